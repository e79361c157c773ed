"""Profile-likelihood intervals for ω², ξ², τ² and the case-mix share.

Each quantity is constant along a curve in the plane of the two variances. Its profile is the least deviance
on that curve, and its interval ends where the profile has risen by a chi-squared quantile.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.pooling.batches import in_batches
from jaxmeta.pooling.models import Parts, deviance, heterogeneity, operations
from jaxmeta.pooling.reml import Optimum

_GRID, _GOLDEN_STEPS, _BISECTIONS, _SECANT_STEPS = 17, 18, 9, 5
_GOLDEN = 0.381966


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
    """The lower and upper ends for the four quantities of `heterogeneity`, in the shape (4, 2)."""
    low, high = jnp.log(1e-7 * optimum.knee.min()), jnp.log(1e6 * spread)
    unit, variances = jnp.exp((low + high) / 2), optimum.variances
    estimates = jnp.stack([*heterogeneity(model, variances)[:3], unit * variances[0] / variances[-1]])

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

        start = jnp.clip(jnp.log(estimates[quantity]), low, high)
        x, starts_inside, ends_inside = _crossing(excess, start, jnp.where(upper, high, low))
        found = jnp.where(starts_inside, jnp.exp(x), estimates[quantity])
        return jnp.where(ends_inside, jnp.where(upper, jnp.inf, 0), found)

    if model == "classical":
        return jnp.full((4, 2), jnp.nan).at[2].set(jax.vmap(end)(jnp.array([4, 5])))
    ends = in_batches(end, jnp.arange(8), _GRID * cost).reshape(4, 2)
    ratio = ends[3] / unit
    return ends.at[3].set(1 / (1 + 1 / ratio) if model == "crossed" else jnp.minimum(ratio, 1))
