"""Synthetic trials with known truth. The last study is always the target, and the others are sources."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmeta as jm

SQUARES = "a + b + I(a**2) + I(b**2)"
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def _mean_outcome(xp: Any, outcome: str, arm: Any, a: Any, b: Any, modification: Any, curve: Any) -> Any:
    predictor = 0.5 * (a + b) + arm * (0.5 + modification * (a + b) + curve * a**2)
    if outcome == "continuous":
        return predictor
    return xp.exp(predictor / 2) if outcome == "count" else 1 / (1 + xp.exp(-predictor))


def generate(
    key: Array,
    shift: Any = 0.3,
    spread: Any = 1.0,
    modification: Any = 0.5,
    curve: Any = 0.0,
    target_n: int = 500,
    outcome: str = "continuous",
    target: str = "summaries",
) -> jm.TrialArrays:
    """A source of 500 patients with two standard normal covariates, and a target with mean `shift` in both.

    The target's SD of `a` is `spread`, so a weight model of main effects is right only where that is 1.
    An outcome model of main effects is right only where `curve` is 0.
    """
    width = max(500, target_n)
    covariates, arms, noise = jax.random.split(key, 3)
    first, second = jax.random.normal(covariates, (2, 2, width))
    moved = jnp.array([[0.0], [1.0]])
    a, b = shift * moved + spread**moved * first, shift * moved + second
    arm = jax.random.bernoulli(arms, 0.5, a.shape).astype(int)
    mean = _mean_outcome(jnp, outcome, arm, a, b, modification, curve)
    if outcome == "continuous":
        y = mean + jax.random.normal(noise, a.shape)
    else:
        y = jax.random.poisson(noise, mean) if outcome == "count" else jax.random.bernoulli(noise, mean)
    summaries = (2,) if target == "summaries" else ()
    size = jnp.array([500, target_n])
    return jm.TrialArrays({"a": a, "b": b}, arm, y, size, outcome, summaries=summaries, external=(2,))


def truth(
    shift: float = 0.3,
    spread: float = 1.0,
    modification: float = 0.5,
    curve: float = 0.0,
    outcome: str = "continuous",
) -> dict[str, float]:
    """The difference of means in the target, or for a count their log ratio, by Gauss-Hermite quadrature."""
    a, b = np.meshgrid(shift + spread * _NODES, shift + _NODES)
    control, treated = (
        np.average(
            _mean_outcome(np, outcome, arm, a, b, modification, curve), weights=np.outer(_WEIGHTS, _WEIGHTS)
        )
        for arm in (0, 1)
    )
    return {"effect": float(np.log(treated / control) if outcome == "count" else treated - control)}


def analysis(**options: Any) -> Any:
    """An analysis for `jm.simulate` that standardizes the source to the target with these options."""

    def analyse(data: jm.TrialArrays, key: Array) -> dict[str, jm.Estimate]:
        measure = "log_rom" if data.outcome_type == "count" else None
        return {"effect": jm.standardize(data, measure=measure, targets="2", seed=key, **options).cell(2, 1)}

    return analyse
