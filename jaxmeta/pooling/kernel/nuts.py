"""NumPyro's NUTS on a posterior of one or two dimensions.

The posterior of a scale has a long tail on one side and a wall on the other, so that no step size suits
both. Each axis is therefore warped first, to make the posterior nearly a standard normal. The warp is a
smooth change of variables with its Jacobian: a poor one costs speed, and leaves the posterior as it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import hmc
from scipy.special import ndtr

from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.pooling.kernel.batches import in_batches

KNOTS = np.linspace(-3.5, 3.5, 8)
_ROUNDING = 0.9
_SLICE, _SWEEPS, _DEPTH = 96, 4, 14.0
_FIRST_STEP, _STAGE, _LEAST_ACCEPTANCE, _TREE_DEPTH = 0.9, 20, 0.85, 6

Potential = Callable[[Array], Array]


class Chains(NamedTuple):
    """The draws, in the shape (chains, draws, scales), and how the sampler fared."""

    points: Array
    diverging: Array
    r_hat: Array


def _quantiles(potential: Potential, size: int, cost: int) -> Array:
    """The quantiles at the knots along each axis, with the other axis at its median."""

    def sweep(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        windows, quantiles = state
        axis = i % size
        grid = jnp.linspace(windows[axis, 0], windows[axis, 1], _SLICE)
        centre, gap = quantiles[:, 3:5].mean(1), grid[1] - grid[0]
        values = in_batches(lambda x: potential(centre.at[axis].set(x)), grid, cost)
        values = jnp.where(jnp.isfinite(values), values, jnp.inf)
        values -= values.min()
        low = jnp.where(values < _DEPTH, grid, jnp.inf).min() - gap
        high = jnp.where(values < _DEPTH, grid, -jnp.inf).max() + gap
        mass = jnp.append(0, jnp.cumsum(jnp.exp(-values)))
        found = jnp.interp(ndtr(KNOTS), mass / mass[-1], jnp.append(grid - gap / 2, grid[-1] + gap / 2))
        window = jnp.stack([low - (high - low) / 4, high + (high - low) / 4])
        return windows.at[axis].set(window), quantiles.at[axis].set(found)

    reach = by_precision(jnp.zeros(()), 60.0, 30.0)
    start = jnp.tile(jnp.array([[-reach, reach]]), (size, 1)), jnp.zeros((size, len(KNOTS)))
    return lax.fori_loop(0, _SWEEPS * size, sweep, start)[1]


def warp(quantiles: Array, z: Array) -> tuple[Array, Array]:
    """A rising curve that rounds the corners of the line through the quantiles, and its slope."""
    slopes = jnp.diff(quantiles, axis=1)
    bends, offset = jnp.diff(slopes, axis=1), z[:, None] - KNOTS[None, 1:-1]
    length = jnp.sqrt(offset**2 + _ROUNDING**2)
    # Each ramp's slope rises from 0 to 1, so the curve's slope is an average of the line's.
    ramp = (offset + length - _ROUNDING**2 / (2 * length)) / 2
    rise = (1 + offset / length + _ROUNDING**2 * offset / (2 * length**3)) / 2
    x = quantiles[:, 0] + slopes[:, 0] * (z - KNOTS[0]) + (bends * ramp).sum(1)
    return x, slopes[:, 0] + (bends * rise).sum(1)


def _split_r_hat(z: Array) -> Array:
    half = z.shape[1] // 2
    halves = jnp.concatenate([z[:, :half], z[:, -half:]])
    within, between = halves.var(1, ddof=1).mean(0), halves.mean(1).var(0, ddof=1)
    return jnp.sqrt((half - 1) / half + between / within).max()


def sample(
    potential: Potential, size: int, cost: int, key: Array, chains: int, warmup: int, draws: int
) -> Chains:
    """Draw from the density exp(-potential), whose LAPACK calls take at most `cost` operations.

    Warm-up shortens the step in whole stages. Unlike dual averaging, this does not amplify rounding
    errors, so that the same cells in another order give the same draws.
    """
    quantiles = _quantiles(potential, size, cost)

    def warped(z: Array) -> Array:
        x, slope = warp(quantiles, z)
        return potential(x) - jnp.log(slope).sum()

    start_chain, move = hmc(warped, algo="NUTS")

    def begin(key: Array) -> Any:
        place, key = jax.random.split(key)
        z = jax.random.uniform(place, (size,), minval=-2, maxval=2)
        fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "max_tree_depth": _TREE_DEPTH}
        return start_chain(z, 0, _FIRST_STEP, trajectory_length=None, rng_key=key, **fixed)

    def advance(carry: tuple[Any, Array], i: Array) -> tuple[tuple[Any, Array], tuple[Array, Array]]:
        state, accepted = carry
        state = in_batches(move, state, cost)
        accepted += jnp.where(state.diverging.any(), -_STAGE, state.accept_prob.mean())
        review = (i % _STAGE == _STAGE - 1) & (i < warmup)
        factor = jnp.where(review & (accepted < _LEAST_ACCEPTANCE * _STAGE), 0.75, 1)
        adapted = state.adapt_state._replace(step_size=state.adapt_state.step_size * factor)
        return (state._replace(adapt_state=adapted), jnp.where(review, 0, accepted)), (
            state.z,
            state.diverging,
        )

    first = in_batches(begin, jax.random.split(key, chains), cost)
    _, history = lax.scan(advance, (first, jnp.zeros(())), jnp.arange(warmup + draws))
    z, diverging = (part[warmup:].swapaxes(0, 1) for part in history)
    points = jax.vmap(jax.vmap(lambda z: warp(quantiles, z)[0]))(z)
    return Chains(points, diverging, _split_r_hat(z))
