"""`Estimate`, one number with its uncertainty, and Student's t for its interval. It loads without JAX."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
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


def combined_df(*parts: tuple[Any, Any]) -> Any:
    """The degrees of freedom of a sum of (variance, df) parts, by the rule of Welch and Satterthwaite."""
    total = sum(variance for variance, _ in parts)
    shares = [(variance / (total + (total == 0)), df) for variance, df in parts]
    with np.errstate(divide="ignore"):
        return 1 / sum((share**2 / df for share, df in shares), start=np.float64(0))


@cache
def _series(probability: float) -> np.ndarray:
    return np.polynomial.chebyshev.chebinterpolate(lambda x: np.log(stdtrit(2 / (x + 1), probability)), 40)


def t_quantile(probability: float, df: Any) -> Any:
    """The quantile above the median, for `df` from 1 to infinity: SciPy's, interpolated in 1/df."""
    import jax.numpy as jnp

    series = _series(probability)
    angle = jnp.arccos(jnp.clip(2 / df - 1, -1, 1))
    return jnp.exp(
        jnp.cos(jnp.tensordot(angle, jnp.arange(len(series), dtype=angle.dtype), 0))
        @ series.astype(angle.dtype)
    )
