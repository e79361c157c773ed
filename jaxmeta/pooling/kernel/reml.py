"""Restricted maximum likelihood, and profile-likelihood intervals for ω², ξ², τ² and the case-mix share.

The search is a grid, and then Newton steps from each of its peaks, which may end on the boundary. Each of the
four quantities is constant along a curve in the plane of the two variances. Its profile is the least deviance
on that curve, and its interval ends where the profile has risen by a chi-squared quantile for the last time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.numerics.checks import first_failure, require
from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.status import Status
from jaxmeta.pooling.kernel.batches import in_batches
from jaxmeta.pooling.kernel.likelihood import Parts, deviance, heterogeneity, likelihood_terms, operations
from jaxmeta.pooling.kernel.working_covariance import spectral

MAX_ITERATIONS = 50
_START_GRID, _PEAKS = {1: 96, 2: 20}, 4
_GRID, _GOLDEN_STEPS, _BISECTIONS, _SECANT_STEPS = 17, 18, 9, 5
_GOLDEN = 0.381966


class Optimum(NamedTuple):
    """The variances, and their covariance from the expected information.

    `knee` is the size below which each variance hardly matters. A flat likelihood is `SINGULAR`. `peaks`
    holds the variances at each local maximum, and `depths` how far its deviance is above the best.
    """

    variances: Array
    cov: Array
    deviance: Array
    knee: Array
    iterations: Array
    status: Array
    peaks: Array
    depths: Array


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

    def climb(start: tuple[Array, Array]) -> _State:
        decrement = jnp.where(jnp.isfinite(start[1]), jnp.inf, 0 * knee[0])
        return lax.while_loop(unfinished, advance, _State(*start, jnp.eye(size), decrement, jnp.int32(0)))

    axes = jnp.outer(visible * jnp.log1p(4 * spread / knee), jnp.linspace(0, 1, _START_GRID[size]))
    grid = jnp.stack(jnp.meshgrid(*axes), -1).reshape(-1, size)
    values = values_at(grid) if size == 1 else _on_grid(parts, *(knee[:, None] * jnp.expm1(axes)))
    nearby = lax.reduce_window(values, jnp.inf, lax.min, (3,) * size, (1,) * size, "SAME")
    heights, places = lax.top_k(jnp.where(values <= nearby, -values, -jnp.inf).ravel(), _PEAKS)
    ends = lax.map(climb, (grid[places], -heights))
    end = jax.tree.map(lambda each: each[jnp.argmin(ends.value)], ends)
    scale = jnp.sqrt(jnp.diag(end.information))
    correlation = end.information / jnp.outer(scale, scale)
    distinct = size == 1 or 1 - correlation[0, 1] ** 2 > by_precision(knee, 1e-9, 1e-4)
    status = first_failure(
        require(visible.all() & distinct, Status.SINGULAR),
        require(
            jnp.isfinite(end.value) & (end.decrement < by_precision(knee, 1e-6, 1e-3)), Status.NOT_CONVERGED
        ),
    )
    slope = knee * jnp.exp(end.t) / scale
    cov = spectral(jnp.reciprocal, correlation) * jnp.outer(slope, slope)
    peaks, depths = knee[None] * jnp.expm1(ends.t), ends.value - end.value
    return Optimum(knee * jnp.expm1(end.t), cov, end.value, knee, end.steps, status, peaks, depths)


def _on_grid(parts: Parts, firsts: Array, seconds: Array) -> Array:
    """The deviance on the axes (second variance, first). Most of its work depends on the first alone."""

    def line(first: Array) -> Array:
        return jax.vmap(lambda second: deviance(parts, [first, second]))(seconds)

    return in_batches(line, firsts, len(seconds) * operations(parts)).T


def _steps(gradient: Array, hessian: Array, free: Array) -> Array:
    """Newton's step in the free coordinates, and a scaled gradient step for where a bound blocks it."""
    gradient = jnp.where(free, gradient, 0)
    hessian = jnp.where(free[:, None] & free[None], hessian, jnp.eye(len(free)))

    def invert(values: Array) -> Array:
        return 1 / jnp.maximum(jnp.abs(values), 1e-12)

    steps = -jnp.stack([spectral(invert, hessian) @ gradient, invert(jnp.diag(hessian)) * gradient])
    return jnp.where(free[None], steps, 0)


def _least(function: Callable[[Array], Array], low: Array, high: Array, cost: int) -> Array:
    """The least value between two bounds: a grid, and then golden sections in its two deepest dips.

    A large total can be put down to either variance, which makes two dips.
    """
    grid = jnp.linspace(low, high, _GRID)
    values = in_batches(function, grid, cost)
    padded = jnp.pad(values, 1, constant_values=jnp.inf)
    dips = jnp.argsort(jnp.where((values < padded[:-2]) & (values <= padded[2:]), values, jnp.inf))[:2]
    middle, gap = grid[dips], grid[1] - grid[0]

    def section(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        one, other, best, least = state
        swap = jnp.abs(one - best) > jnp.abs(other - best)
        near, far = jnp.where(swap, other, one), jnp.where(swap, one, other)
        probe = best + _GOLDEN * (far - best)
        value = in_batches(function, probe, cost)
        moved, stayed = jnp.stack([best, far, probe, value]), jnp.stack([near, probe, best, least])
        return tuple(jnp.where((value < least)[None], moved, stayed))

    start = (middle - gap, middle + gap, middle, values[dips])
    return lax.fori_loop(0, _GOLDEN_STEPS, section, start)[3].min()


def _crossing(excess: Callable[[Array], Array], start: Array, end: Array) -> tuple[Array, Array, Array]:
    """Where `excess` turns positive between two points, and whether it is negative at each of them."""

    def narrow(state: Any, i: Array) -> tuple[Any, Any]:
        ends, values = state
        secant = values[0] / (values[0] - values[1])
        share = jnp.where((i >= 2 + _BISECTIONS) & (secant >= 0) & (secant <= 1), secant, 0.5)
        x = ends[0] + jnp.where(i < 2, i, share) * (ends[1] - ends[0])
        value = excess(x)
        replaced = jnp.arange(2) == jnp.where(i < 2, i, value > 0)
        return (jnp.where(replaced, x, ends), jnp.where(replaced, value, values)), (x, value)

    steps = jnp.arange(2 + _BISECTIONS + _SECANT_STEPS)
    _, (points, values) = lax.scan(narrow, (jnp.stack([start, end]), jnp.zeros(2)), steps)
    return points[-1], values[0] <= 0, values[1] <= 0


def _curves(model: str, level: Array, free: Array, unit: Array) -> Array:
    """For each quantity, the variances at which it equals `level`. A ratio is in multiples of `unit`."""

    def split(total: Array, ratio: Array) -> list[Array]:
        return [total * (ratio / (unit + ratio)), total * (unit / (unit + ratio))]

    if model == "crossed":
        return jnp.array([[level, free], [free, level], split(level, free), split(free, level)])
    return jnp.array([[level, free], [free, free + level], [free, level], split(free, level)])


def profile_intervals(model: str, parts: Parts, optimum: Optimum, spread: Array, rise: Array) -> Array:
    """The lower and upper ends for the four quantities of `heterogeneity`, in the shape (4, 2).

    Each piece of the confidence region holds a peak, so the search for an end starts at the outermost peak.
    """
    low, high = jnp.log(1e-7 * optimum.knee.min()), jnp.log(1e6 * spread)
    unit, peaks = jnp.exp((low + high) / 2), optimum.peaks
    at_peaks = jnp.stack([*heterogeneity(model, peaks)[:3], unit * peaks[:, 0] / peaks[:, -1]])
    at_peaks = jnp.where((optimum.depths < rise)[None], at_peaks, jnp.nan)
    outermost = jnp.stack([jnp.nanmin(at_peaks, 1), jnp.nanmax(at_peaks, 1)], 1).ravel()
    cost = operations(parts)

    def end(i: Array) -> Array:
        quantity, upper = i // 2, i % 2 == 1

        def excess(x: Array) -> Array:
            def along(free: Array) -> Array:
                if model == "crossed":
                    # A total's two dips can lie close to the even split, so the grid is finer there.
                    offset = free - (low + high) / 2
                    free -= jnp.where(
                        quantity == 2, 0.9 * offset * (1 - 2 * jnp.abs(offset) / (high - low)), 0
                    )
                return deviance(parts, _curves(model, jnp.exp(x), jnp.exp(free), unit)[quantity])

            least = (
                deviance(parts, jnp.exp(x)[None]) if model == "classical" else _least(along, low, high, cost)
            )
            return least - optimum.deviance - rise

        start = jnp.clip(jnp.log(outermost[i]), low, high)
        x, starts_inside, ends_inside = _crossing(excess, start, jnp.where(upper, high, low))
        found = jnp.where(starts_inside, jnp.exp(x), outermost[i])
        return jnp.where(ends_inside, jnp.where(upper, jnp.inf, 0), found)

    if model == "classical":
        return jnp.full((4, 2), jnp.nan).at[2].set(jax.vmap(end)(jnp.array([4, 5])))
    ends = in_batches(end, jnp.arange(8), _GRID * cost).reshape(4, 2)
    ratio = ends[3] / unit
    return ends.at[3].set(1 / (1 + 1 / ratio) if model == "crossed" else jnp.minimum(ratio, 1))
