"""Every estimator on the same synthetic data, under good and poor overlap and right and wrong models.

    python examples/compare_estimators.py [replications]

A trial of 500 patients is standardized to a published population of 500. Both models hold the main effects
of two covariates. The weight model is wrong where the target is narrower than the source, and the outcome
model where the effect is curved.
"""

import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxmeta as jm

RIVALS: dict[str, dict[str, Any]] = {
    "hajek": {},
    "ht": {"estimator": "ht"},
    "augmented": {"estimator": "augmented"},
    "gcomp, imputations": {"estimator": "gcomp", "imputations": 10},
    "hajek, imputations": {"imputations": 10},
}


def generate(key: Array, shift: Array, spread: Array, curve: Array) -> jm.TrialArrays:
    first, second, coin, noise = jax.random.normal(key, (4, 2, 500))
    in_target = jnp.array([[0.0], [1.0]])
    a, b, arm = shift * in_target + spread**in_target * first, shift * in_target + second, coin > 0
    outcome = 1 + 0.5 * (a + b) + arm * (0.5 + a + b + curve * a**2) + noise
    return jm.TrialArrays({"a": a, "b": b}, arm, outcome, summaries=(2,), external=(2,))


def truth(shift: float, spread: float, curve: float) -> dict[str, float]:
    return {"effect": 0.5 + 2 * shift + curve * (shift**2 + spread**2)}


def analysis(data: jm.TrialArrays, key: Array, **options: Any) -> dict[str, jm.Estimate]:
    return {"effect": jm.standardize(data, targets="2", seed=key, **options).cell(2, 1)}


study = jm.simulate(
    generate,
    {name: partial(analysis, **options) for name, options in RIVALS.items()},
    {"shift": [0.3, 1.0], "curve": [0.0, 0.5], "spread": [1.0, 0.7]},
    replications=int(sys.argv[1]) if len(sys.argv) > 1 else 2000,
    truth=truth,
    traced=["shift", "spread", "curve"],
    seed=1,
)
summary = study.summary()
summary["overlap"] = summary["shift"].map({0.3: "good", 1.0: "poor"})
wrong = (summary["spread"] != 1) + 2 * (summary["curve"] != 0)
summary["wrong"] = wrong.map(dict(enumerate(["neither", "weights", "outcome", "both"])))
summary["rmse"] = summary["mse"] ** 0.5
columns = ["overlap", "wrong", "analysis", "bias", "rmse", "coverage", "failed"]
print(summary[columns].to_string(index=False, float_format="{:.3f}".format))
