"""Restricted maximum likelihood: a grid, and then Newton steps that may end on the boundary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.checks import first_failure, require
from jaxmeta.engine.precision import by_precision
from jaxmeta.engine.status import Status
from jaxmeta.pooling.batches import in_batches
from jaxmeta.pooling.cells import spectral
from jaxmeta.pooling.models import Parts, deviance, likelihood_terms, operations

MAX_ITERATIONS = 50
_GRID = {1: 96, 2: 14}


class Optimum(NamedTuple):
    """The variances, and their covariance from the expected information.

    `knee` is the size below which each variance hardly matters. A flat likelihood is `SINGULAR`.
    """

    variances: Array
    cov: Array
    deviance: Array
    knee: Array
    iterations: Array
    status: Array


class _State(NamedTuple):
    t: Array
    value: Array
    information: Array
    decrement: Array
    steps: Array


def maximize(parts: Parts, spread: Array) -> Optimum:
    """Search over t = log(1 + variance / knee) ≥ 0. `spread` bounds the square of any contrast."""
    visible = jnp.concatenate([part.visible for part in parts])
    knee = 1 / jnp.where(visible, jnp.concatenate([part.information for part in parts]), 1)
    size = len(knee)

    def values_at(points: Array) -> Array:
        return in_batches(lambda t: deviance(parts, knee * jnp.expm1(t)), points, operations(parts))

    def slopes(t: Array) -> tuple[Array, Array]:
        first = jax.jacfwd(lambda t: likelihood_terms(parts, knee * jnp.expm1(t)))(t)
        return first, first

    def advance(state: _State) -> _State:
        second, first = jax.jacfwd(slopes, has_aux=True)(state.t)
        gradient = first.sum(0)
        steps = _steps(gradient, second.sum(0), visible & ((state.t > 0) | (gradient < 0)))
        lengths = 0.25 ** jnp.arange(6.0)
        moves = (steps / jnp.maximum(jnp.abs(steps).max(1, keepdims=True) / 2, 1))[:, None]
        points = jnp.maximum(state.t[None] + (moves * lengths[None, :, None]).reshape(-1, size), 0)
        values = values_at(points)
        # Near the optimum the values differ only by rounding, and the full Newton step is best.
        slack = by_precision(values, 1e-11, 1e-5) * (1 + jnp.abs(state.value))
        best = jnp.argmin(values.at[0].add(-slack))
        # Whatever the data, the expected information is minus half the log determinant's curvature.
        information = (jnp.diag(first[0]) - second[0]) / 2
        return _State(points[best], values[best], information, -gradient @ steps[0], state.steps + 1)

    def unfinished(state: _State) -> Array:
        return (state.decrement > by_precision(knee, 1e-17, 1e-7)) & (state.steps < MAX_ITERATIONS)

    axes = jnp.meshgrid(*[jnp.linspace(0, 1, _GRID[size])] * size)
    grid = jnp.stack(axes, -1).reshape(-1, size) * (visible * jnp.log1p(4 * spread / knee))[None]
    values = values_at(grid)
    start = _State(grid[jnp.argmin(values)], values.min(), jnp.eye(size), jnp.inf + knee[0], jnp.int32(0))
    end = lax.while_loop(unfinished, advance, start)
    scale = jnp.sqrt(jnp.diag(end.information))
    correlation = end.information / jnp.outer(scale, scale)
    distinct = size == 1 or 1 - correlation[0, 1] ** 2 > by_precision(knee, 1e-9, 1e-4)
    status = first_failure(
        require(visible.all() & distinct, Status.SINGULAR),
        require(end.decrement < by_precision(knee, 1e-6, 1e-3), Status.NOT_CONVERGED),
    )
    slope = knee * jnp.exp(end.t) / scale
    cov = spectral(jnp.reciprocal, correlation) * jnp.outer(slope, slope)
    return Optimum(knee * jnp.expm1(end.t), cov, end.value, knee, end.steps, status)


def _steps(gradient: Array, hessian: Array, free: Array) -> Array:
    """Newton's step in the free coordinates, and a scaled gradient step for where a bound blocks it."""
    gradient = jnp.where(free, gradient, 0)
    hessian = jnp.where(free[:, None] & free[None], hessian, jnp.eye(len(free)))

    def invert(values: Array) -> Array:
        return 1 / jnp.maximum(jnp.abs(values), 1e-12)

    steps = -jnp.stack([spectral(invert, hessian) @ gradient, invert(jnp.diag(hessian)) * gradient])
    return jnp.where(free[None], steps, 0)
