"""`Estimate`, one number with its uncertainty, and the quantile of Student's t for its interval."""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import stdtrit


class Estimate(NamedTuple):
    """An estimate, its estimated variance and its interval. They mean nothing unless `status` is 0.

    Every field is a number, or an array of one shape.
    """

    estimate: Any
    variance: Any
    lower: Any
    upper: Any
    status: Any = 0


@cache
def _series(probability: float) -> np.ndarray:
    return np.polynomial.chebyshev.chebinterpolate(lambda x: np.log(stdtrit(2 / (x + 1), probability)), 40)


def t_quantile(probability: float, df: Array) -> Array:
    """The quantile above the median, for `df` from 1 to infinity: SciPy's, interpolated in 1/df."""
    series = _series(probability)
    angle = jnp.arccos(jnp.clip(2 / df - 1, -1, 1))
    return jnp.exp(
        jnp.cos(jnp.tensordot(angle, jnp.arange(len(series), dtype=angle.dtype), 0))
        @ series.astype(angle.dtype)
    )
