"""A safeguarded Newton solver for square systems."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.numerics.checks import all_finite, first_failure, require, select
from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.linalg import checked_inverse, nonzero, ridge_inverse
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.branching import only_if

MAX_EVALUATIONS = 200

Evaluate = Callable[[Array], tuple[Array, Array]]
Gauge = Callable[[Array, Array], Array]


class Solution(NamedTuple):
    """A root and the inverse of the Jacobian there. Both mean nothing unless `status` is `OK`.

    A solver that does not have the inverse gives None. `idle` marks parameters that no equation reads.
    `window` is the one over which steps were smoothed, or zero if they were not.
    """

    x: Array
    inverse: Any
    status: Array
    idle: Array | None = None
    window: Any = None


class Convex(NamedTuple):
    """For equations that are the gradient of a convex `potential(x, value)`.

    The potential is `at_start` at the start, and `guess` is the first step. There is no root if the
    potential falls below `floor`.
    """

    potential: Callable[[Array, Array], Array]
    at_start: Array
    guess: Array
    floor: Array


class _Point(NamedTuple):
    x: Array
    step: Array
    inverse: Array
    gauge: Array
    size: Array
    merit: Array
    regular: Array


def unit_gauge(x: Array, inverse: Array) -> Array:
    """Judge steps for parameters whose natural scale is one."""
    return inverse / (1 + jnp.abs(x))[:, None]


def noise_scale(x: Array, inverse: Array, meat: Array) -> Array:
    """Each parameter's size plus the spread of one row's influence on it: a scale in its own units.

    `meat` is the mean outer product of the rows' equations.
    """
    return nonzero(jnp.abs(x) + jnp.sqrt(jnp.abs(((inverse @ meat) * inverse).sum(1))))


def noise_gauge(meat: Callable[[Array], Array]) -> Gauge:
    """Judge steps against `noise_scale`, for parameters in any units."""
    return lambda x, inverse: inverse / noise_scale(x, inverse, meat(x))[:, None]


def newton(
    evaluate: Evaluate,
    start: Array,
    gauge: Gauge = unit_gauge,
    convex: Convex | None = None,
    hasty: bool = False,
) -> Solution:
    """Find a root. `evaluate(x)` gives the equations and their Jacobian.

    `gauge(x, inverse) @ value` is the next step in relative units. Convergence is judged on that step and
    not on the value, which also vanishes when a parameter runs off to infinity. A step is shortened until
    it lowers the convex potential, or else the gauged value (Deuflhard's natural monotonicity test).

    A caller who checks the root itself may be `hasty`: the last step, which the steps so far predict to be
    negligible, is then not evaluated.
    """
    goal, good_enough = by_precision(start, 1e-9, 1e-4), by_precision(start, 1e-7, 1e-3)
    slack = by_precision(start, 1e-13, 1e-5)

    def advance(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        best, length, count = state
        x = best.x + length * best.step
        value, jacobian = evaluate(x)
        inverse, regular = checked_inverse(jacobian)
        if convex is None:
            inverse = only_if(~regular, lambda: ridge_inverse(jacobian), inverse, cheap=True)
        measure = gauge(x, inverse)
        size = jnp.linalg.norm(measure @ value)
        if convex is None:
            merit = size
            better = jnp.linalg.norm(best.gauge @ value) < (1 - 1e-4 * length) * best.merit
        else:
            merit = convex.potential(x, value)
            better = regular & (merit <= best.merit + slack * (1 + jnp.abs(best.merit)))
        finite = all_finite(size, merit, jacobian)
        if hasty:
            quadratic = (length == 1) & jnp.isfinite(best.merit)
            size *= jnp.where(quadratic, jnp.minimum(1, 1e3 * (size / best.merit) ** 2), 1)
        point = _Point(x, -inverse @ value, inverse, measure, size, merit, regular)
        accept = better & finite
        shorter = length * jnp.where(finite, 0.5, 0.1)
        return select(accept, point, best), jnp.where(accept, 1, shorter), count + 1

    def unfinished(state: tuple[_Point, Array, Array]) -> Array:
        best, length, count = state
        stalled = length < jnp.where(best.size <= good_enough, 1, 1e-20)
        hopeless = False if convex is None else best.merit < convex.floor
        return (best.size > goal) & (count < MAX_EVALUATIONS) & ~(stalled | hopeless)

    square, infinite = jnp.zeros((len(start),) * 2, start.dtype), jnp.array(jnp.inf, start.dtype)
    step, merit = (0 * start, infinite) if convex is None else (convex.guess, convex.at_start)
    first = _Point(start, step, square, square, infinite, merit, jnp.array(False))
    best, _, _ = lax.while_loop(unfinished, advance, (first, jnp.ones((), start.dtype), jnp.int32(0)))
    status = first_failure(
        require(jnp.isfinite(best.size), Status.NOT_FINITE),
        require(best.regular, Status.SINGULAR),
        require(best.size <= good_enough, Status.NOT_CONVERGED),
    )
    return Solution(best.x + best.step, best.inverse, status)


def solve_linear(value: Array, jacobian: Array, start: Array) -> Solution:
    """The root of linear equations, from their value at `start`: one exact step."""
    inverse, regular = checked_inverse(jacobian)
    status = first_failure(
        require(all_finite(value, jacobian), Status.NOT_FINITE), require(regular, Status.SINGULAR)
    )
    return Solution(start - inverse @ value, inverse, status)
