"""ML-NMR against weighting, on a marginal risk difference in a published population. The data are synthetic.

A trial of A against placebo has the rows of 500 patients. A trial of B against placebo, of 500, is published.
The estimand is A against placebo in the population of the second. Two normal covariates are prognostic and
modify both drugs alike, and the second trial's means are 0.3 SDs away (good overlap) or 1 (poor). Both trials
have one baseline, so that weighting, which carries the first trial's over, has the same estimand as ML-NMR.
The outcome model is wrong where A's effect is curved in the first covariate. The weight model is right.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmeta as jm


def log_odds(a: Any, b: Any, arm: Any, curve: Any) -> Any:
    return (
        -1 + 0.3 * (a + b) + (arm > 0) * (0.4 + 0.2 * arm - 0.4 * (a + b)) + (arm == 1) * curve * (a**2 - 1)
    )


def generate(key: Array, shift: Array, curve: Array) -> jm.TrialArrays:
    covariates, coin, noise = jax.random.split(key, 3)
    a, b = jax.random.normal(covariates, (2, 2, 500)) + shift * jnp.array([[[0.0], [1.0]]])
    arm = jax.random.bernoulli(coin, 0.5, (2, 500)) * jnp.array([[1], [2]])
    outcome = jax.random.logistic(noise, (2, 500)) < log_odds(a, b, arm, curve)
    design: dict[str, Any] = {"outcome_type": "binary", "summaries": (2,), "arms": ((0, 1), (0, 2))}
    return jm.TrialArrays({"a": a, "b": b}, arm, outcome, **design)


def truth(shift: float, curve: float) -> dict[str, float]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    a, b = np.meshgrid(nodes + shift, nodes + shift)
    risks = [weights @ (1 / (1 + np.exp(-log_odds(a, b, arm, curve)))) @ weights for arm in (0, 1)]
    return {"effect": (risks[1] - risks[0]) / weights.sum() ** 2}


def by_regression(data: jm.TrialArrays, key: Array) -> dict[str, jm.Estimate]:
    return {"effect": jm.ml_nmr(data, points=256, seed=key).contrast(1, 0, 2, "rd")}


def by_weighting(data: jm.TrialArrays, key: Array, **options: Any) -> dict[str, jm.Estimate]:
    return {"effect": jm.standardize(data, targets="2", measure="rd", seed=key, **options).cell(2, 1)}


def run(quick: bool) -> list[dict]:
    rivals = {"ml_nmr": by_regression} | {
        one: partial(by_weighting, estimator=one) for one in ("hajek", "augmented")
    }
    study = jm.simulate(
        generate,
        rivals,
        {"shift": [0.3, 1.0], "curve": [0.0, 0.5]},
        replications=50 if quick else 1000,
        truth=truth,
        traced=["shift", "curve"],
        seed=1,
        progress=False,
    )
    table = study.summary().assign(rmse=lambda table: table["mse"] ** 0.5)
    table["overlap"] = table["shift"].map({0.3: "good", 1.0: "poor"})
    table["outcome model"] = np.where(table["curve"] == 0, "right", "wrong")
    columns = [
        "overlap",
        "outcome model",
        "analysis",
        "truth",
        "bias",
        "bias_mcse",
        "rmse",
        "coverage",
        "failed",
    ]
    return table[columns].to_dict("records")
