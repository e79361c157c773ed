"""Φ, log Φ and the log of the logistic function, each with its slope from the same few operations.

Nearly all the time of a binary fit is spent here. JAX's own `log_ndtr` computes several branches for every
patient, and takes several times as long with its gradient.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy.special import erfcx

_KNEE, _DEGREE = 4.0, 15
_DENSITY = (2 * np.pi) ** -0.5


@cache
def _series() -> list[float]:
    """(t + knee) Φ(−t) exp(t²/2) for t ≥ 0, as a polynomial in u = (t − knee)/(t + knee), to 10 digits."""

    def smooth(u: Any) -> Any:
        t = _KNEE * (1 + u) / (1 - u)
        return (t + _KNEE) * erfcx(t * 0.5**0.5) / 2

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, _DEGREE)).tolist()


def _tail(x: Array) -> tuple[Array, Array]:
    """The two factors of Φ(−|x|): exp(−x²/2), and a ratio that never underflows."""
    shifted = jnp.where(x < 0, -x, x) + _KNEE
    terms: list[Any] = _series()
    power = 1 - 2 * _KNEE / shifted
    while len(terms) > 1:  # Estrin's scheme, whose steps do not wait for one another as Horner's do
        terms, power = (
            [low + power * high for low, high in zip(terms[::2], terms[1::2], strict=True)],
            power**2,
        )
    return jnp.exp(-(x**2) / 2), terms[0] / shifted


def _with_slope(both: Callable[[Array], tuple[Array, Array]]) -> Callable[[Array], Array]:
    """A function from one that gives its value and its slope."""
    function = jax.custom_jvp(lambda x: both(x)[0])

    @function.defjvp
    def _(point: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
        value, slope = both(*point)
        return value, slope * change[0]

    return function


def _normal(x: Array) -> tuple[Array, Array]:
    bell, ratio = _tail(x)
    return jnp.where(x < 0, bell * ratio, 1 - bell * ratio), _DENSITY * bell


def _log_normal(x: Array) -> tuple[Array, Array]:
    bell, ratio = _tail(x)
    rest = jnp.where(x < 0, ratio, 1 - bell * ratio)
    return jnp.log(rest) - jnp.where(x < 0, x**2 / 2, 0), _DENSITY * jnp.where(x < 0, 1, bell) / rest


def _log_logistic(x: Array) -> tuple[Array, Array]:
    odds = jnp.exp(jnp.where(x < 0, x, -x))
    return jnp.where(x < 0, x, 0) - jnp.log(1 + odds), jnp.where(x < 0, 1, odds) / (1 + odds)


normal_risk, log_normal_risk, log_logistic_risk = map(_with_slope, (_normal, _log_normal, _log_logistic))
