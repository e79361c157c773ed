"""The paper's second simulation study: pooling cells whose covariance is known.

Ten trials have patient rows and give a cell in every population. The others give their own cell only.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.engine.interval import Estimate
from jaxmeta.engine.numerics.dtypes import as_float, precise
from jaxmeta.equations.measures import MEASURES
from jaxmeta.errors import InputError
from jaxmeta.pooling.pool import pool
from jaxmeta.transport.effect_arrays import EffectArrays

TRUTH = {"theta": 0.0, "omega2": 0.5, "xi2": 0.5, "tau2": 1.0}
WITH_ROWS = 10
MOST_TRIALS = 60
MEAN_VARIANCE = 0.1
OPTIONS: dict[str, Any] = {
    "model": "submodel",
    "residual": "full",
    "priors": "uniform_variance",
    "chains": 4,
    "draws": 600,
    "warmup": 60,
}


@cache
def design(trials: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The target and the source of each cell, counted from zero, and the cells' covariance.

    It follows the paper's appendix, with NumPy's random numbers, and has a mean variance of 0.1.
    """
    if not WITH_ROWS <= trials <= MOST_TRIALS:
        raise InputError(f"trials must be between {WITH_ROWS} and {MOST_TRIALS}, not {trials}.")
    size = trials**2
    rotation = np.linalg.qr(np.random.default_rng(1).normal(0.5, 0.2, (size, size)))[0]
    spectrum = 5e-3 * np.arange(size)[::-1]
    source, target = np.divmod(np.arange(size), trials)
    exists = (source >= trials - WITH_ROWS) | (source == target)
    source, target, columns = source[exists], target[exists], rotation[:, exists]
    cov = columns.T @ (spectrum[:, None] * columns) * MEAN_VARIANCE / spectrum.mean()
    related = (source[:, None] == source[None]) | (target[:, None] == target[None])
    return target, source, np.where(related, cov, 0)


@precise
def generate(key: jax.Array, trials: int) -> EffectArrays:
    """One replication's cells."""
    target, source, cov = design(trials)
    beta, gamma, noise = jnp.split(jax.random.normal(key, (2 * trials + len(cov),)), [trials, 2 * trials])
    estimate = TRUTH["theta"] + TRUTH["omega2"] ** 0.5 * beta[target] + TRUTH["xi2"] ** 0.5 * gamma[source]
    estimate += as_float(np.linalg.cholesky(cov)) @ noise
    half = as_float(1.959963984540054 * np.sqrt(np.diag(cov)))
    labels = tuple((str(j + 1), str(k + 1), "1", "0") for j, k in zip(target, source, strict=True))
    unknown, status = jnp.full(len(cov), jnp.nan), jnp.zeros(len(cov), jnp.int32)
    numbers = (estimate, as_float(cov), estimate - half, estimate + half, unknown, status)
    return EffectArrays(*numbers, None, labels, MEASURES["md"], ("0", "1"), (), False)


def analysis(data: EffectArrays, key: jax.Array, **options: Any) -> dict[str, Estimate]:
    """The paper's submodel and priors, by NUTS. `options` replace those given to `pool`."""
    pooled = pool(data, seed=key, **OPTIONS | options)
    return {name: pooled.parameter(name) for name in TRUTH}
