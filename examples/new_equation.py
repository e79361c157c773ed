"""A new estimator in a few lines: each arm's geometric mean in each population, on synthetic patients.

Only the equation is written. The errors in the weights and in each target's means reach the standard errors
and the covariance with no more code.
"""

import jax.numpy as jnp
from jax import Array

import jaxmeta as jm


def psi(params: dict[str, Array], row: jm.Row) -> dict[str, Array]:
    return {"log_mean": row.weight * row.arm * (jnp.log(row.outcome) - params["log_mean"])}


geometric_mean = jm.Estimator(
    psi,
    init=lambda arms, features: {"log_mean": jnp.zeros(arms)},
    means=lambda params: jnp.exp(params["log_mean"]),
)

# Only trials with rows: a published trial's own cell would compare arithmetic means.
ipd, _ = jm.demo_tables()
ipd["score"] = 1 + ipd["pasi12"]
trials = jm.read_trials(ipd, outcome="score", covariates=["age", "male", "pasi"], treated="risankizumab")
print(jm.standardize(trials, estimator=geometric_mean, measure="log_rom"))
