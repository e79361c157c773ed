"""The pipeline study: synthetic patients in, population summaries out, with an estimated covariance.

Study s has L ~ N(μ_s, I) with μ_s ~ N(0, 0.3² I), and u = ΣL / √p. With X a fair coin and
γ_s ~ N(0, 0.15²), Y = 0.5u + X(0.5 + γ_s + 0.5u) + N(0, 1). So θ = 0.5 and ω² = ξ² = 0.0225.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmeta.data.trial_arrays import TrialArrays
from jaxmeta.engine.interval import Estimate
from jaxmeta.pooling.options import Options as PoolOptions
from jaxmeta.pooling.pool import pool
from jaxmeta.transport.standardize import standardize

_EFFECT, _SLOPE, _CASE_MIX_SD, _VERSION_SD = 0.5, 0.5, 0.3, 0.15
_PARAMETERS = ("theta", "omega2", "xi2", "tau2")
# Shorter chains than one analysis gets: their noise is small beside the spread between replications.
_CHAINS: dict[str, Any] = {"draws": 250, "warmup": 60}


class Data(NamedTuple):
    """The trials, and the true θ + β_j of each one's population."""

    trials: TrialArrays
    populations: jax.Array


def generate(key: jax.Array, trials: int, covariates: int, patients: int = 400) -> Data:
    """The first half of the trials give summaries only."""
    keys = jax.random.split(key, 5)
    means = _CASE_MIX_SD * jax.random.normal(keys[0], (covariates, trials))
    version = _VERSION_SD * jax.random.normal(keys[1], (trials, 1))
    columns = means[..., None] + jax.random.normal(keys[2], (covariates, trials, patients))
    treated = jax.random.bernoulli(keys[3], 0.5, (trials, patients))
    score = _SLOPE * columns.sum(0) / covariates**0.5
    outcome = score + treated * (_EFFECT + version + score) + jax.random.normal(keys[4], (trials, patients))
    arrays = TrialArrays(
        {f"L{i + 1}": column for i, column in enumerate(columns)},
        treated.astype(jnp.int32),
        outcome,
        summaries=tuple(range(1, trials // 2 + 1)),
    )
    return Data(arrays, _EFFECT + _SLOPE * means.sum(0) / covariates**0.5)


def analysis(data: Data, key: jax.Array, **options: Any) -> dict[str, Estimate]:
    """`standardize` and then `pool`, each with those of the `options` that it takes."""
    names = {field.name for field in fields(PoolOptions)}
    first = {name: value for name, value in options.items() if name not in names or name == "level"}
    second = _CHAINS | {name: value for name, value in options.items() if name in names}
    keys = jax.random.split(key)
    pooled = pool(standardize(data.trials, seed=keys[0], **first), seed=keys[1], **second)
    return {"population": pooled.populations(), **{name: pooled.parameter(name) for name in _PARAMETERS}}


def truth(data: Data) -> dict[str, Any]:
    """Each replication draws its own populations."""
    omega2, xi2 = (_SLOPE * _CASE_MIX_SD) ** 2, _VERSION_SD**2
    values = (_EFFECT, omega2, xi2, omega2 + xi2)
    return {"population": data.populations, **dict(zip(_PARAMETERS, values, strict=True))}
