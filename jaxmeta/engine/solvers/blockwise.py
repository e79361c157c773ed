"""A slow and sure approach to a root, for when Newton's method fails from the start.

Stacked equations are block triangular, so the blocks are found and solved in order. A block whose Jacobian
is symmetric is the score of some likelihood, and is climbed: least squares on a score is drawn as much to
its plateaus and saddles as to its maximum. Each step goes as far as the equations keep their sign along it,
which needs neither the likelihood's value nor a slope.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.numerics.checks import all_finite
from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.linalg import checked_inverse, invert, nonzero, ridge_inverse, value_and_jacobian
from jaxmeta.engine.solvers.system import System
from jaxmeta.engine.solvers.verdict import crossed, irregular, is_symmetric

_MOST_STEPS = 200
_MOST_TRIALS = 120


class Manner(NamedTuple):
    """`reach` bounds a step, in Newton steps. `climb` takes any block for a score, and `poles` lets a step
    cross one.
    """

    reach: Array
    climb: Array
    poles: Array


class _Progress(NamedTuple):
    """`sense` is 1 for a score, −1 for the gradient of a loss, and 0 until that is guessed."""

    x: Array
    entry: Array
    block: Array
    steps: Array
    sense: Array
    reversed: Array


def approach(system: System, manner: Manner) -> Array:
    """A point near a root, if one is found."""
    blocks, pairing = _blocks(system)
    last = blocks.max()

    def advance(state: _Progress) -> _Progress:
        x, active = state.x, blocks == state.block

        def own(vector: Array) -> Array:
            return jnp.where(active, vector[pairing], 0)

        value, jacobian = value_and_jacobian(system.mean, x)
        both = active[:, None] & active[None]
        value, jacobian = own(value), jnp.where(both, jacobian[pairing], 0)
        meat = jnp.where(both, system.meat(x)[pairing][:, pairing], 0)
        guess = jnp.where(jnp.sign(jnp.diag(jacobian)).sum() > 0, -1, 1).astype(x.dtype)
        sense = jnp.where(state.sense == 0, guess, state.sense)
        pull = _regularised_inverse(meat) @ value
        climbing = manner.climb | is_symmetric(jacobian)
        step = jnp.where(climbing, sense * _ascent(value, jacobian, meat), _newton(value, jacobian, active))
        step = jnp.where(active, step, 0)
        along = jnp.where(climbing, step, pull)

        def remaining(length: Array) -> Array:
            pole, edge = crossed(system, x + length * step)
            share = along @ own(system.mean(x + length * step)) / (along @ value)
            return jnp.where(edge | (pole & ~manner.poles), jnp.nan, share)

        solved = value @ pull <= by_precision(x, 1e-14, 1e-8)
        length = _line_search(remaining, manner.reach, ~solved & all_finite(step))
        moved = jnp.where(length > 0, x + length * step, x)
        still = (jnp.abs(moved - x) <= by_precision(x, 1e-13, 1e-6) * jnp.abs(x)).all()
        lost = ~all_finite(moved, step) | (state.steps >= _MOST_STEPS)
        # Having run away, it may have been going downhill.
        again = lost & ~solved & ~state.reversed
        done = (solved | still | lost) & ~again
        x = jnp.where(again | ~all_finite(moved), state.entry, moved)
        return _Progress(
            x,
            jnp.where(done, x, state.entry),
            jnp.where(done, jnp.where(blocks > state.block, blocks, last + 1).min(), state.block),
            jnp.where(done | again, 0, state.steps + 1),
            jnp.where(done, 0, jnp.where(again, -sense, sense)),
            (state.reversed | again) & ~done,
        )

    start = system.start
    first = _Progress(start, start, blocks.min(), jnp.int32(0), jnp.zeros((), start.dtype), jnp.array(False))
    return lax.while_loop(lambda state: state.block <= last, advance, first).x


def _blocks(system: System) -> tuple[Array, Array]:
    """Each parameter's block, numbered in an order that can be solved; and the equation that goes with it."""
    start, size = system.start, len(system.start)
    nudge = by_precision(start, 1e-9, 1e-5) * irregular(start) * (1 + jnp.abs(start))
    reads = jax.jacfwd(system.mean)(start + nudge) != 0
    # An equation that is flat here is taken to read its own parameter, and the others that are flat.
    flat = ~reads.any(1)
    reads |= flat[:, None] & flat[None]
    # The inverse of a matrix with this pattern shows which equations each parameter waits for.
    inverse, regular = checked_inverse(jnp.where(reads, irregular(jnp.zeros((size, size), start.dtype)), 0))
    waits = (jnp.abs(inverse) > by_precision(start, 1e-10, 1e-4)) | ~regular
    blocks = waits.sum(1) * size + (waits[:, None] == waits[None]).all(2).argmax(1)
    of_equations = jnp.where(reads, blocks[None], 0).max(1)
    return blocks, jnp.argsort(of_equations)[jnp.argsort(jnp.argsort(blocks))]


def _regularised_inverse(meat: Array) -> Array:
    size = nonzero(jnp.sqrt(jnp.diag(meat)))
    scale = jnp.outer(size, size)
    return invert(meat / scale + by_precision(meat, 1e-12, 1e-5) * jnp.eye(len(meat))) / scale


def _newton(value: Array, jacobian: Array, active: Array) -> Array:
    jacobian += jnp.diag(~active).astype(value.dtype)
    inverse, regular = checked_inverse(jacobian)
    return -jnp.where(regular, inverse, ridge_inverse(jacobian)) @ value


def _ascent(value: Array, jacobian: Array, meat: Array) -> Array:
    """Newton's step with every curvature made positive. Where there is none, the meat stands in for it."""
    curvature = jnp.abs(jnp.diag(jacobian))
    most = (curvature / nonzero(jnp.diag(meat))).max()
    stand_in = jnp.where(most > 0, by_precision(value, 1e-10, 1e-5) * most, 1) * meat
    size = nonzero(jnp.sqrt(jnp.where(curvature > 0, curvature, jnp.diag(stand_in))))
    scale, eye = jnp.outer(size, size), jnp.eye(len(value))
    sizes, axes = jnp.linalg.eigh(jnp.nan_to_num(jacobian / scale))
    positive = (axes * jnp.abs(sizes)[None]) @ axes.T + by_precision(value, 1e-14, 1e-6) * eye
    flat = jnp.abs(sizes) < by_precision(value, 1e-13, 1e-6)
    level = (axes * flat[None]) @ axes.T
    return invert(positive + level @ (stand_in / scale) @ level) @ (value / size) / size


def _line_search(remaining: Callable[[Array], Array], reach: Array, wanted: Array) -> Array:
    """A length at which little of the equations remains. It is infinite if they never give way."""

    def trial(state: Any) -> Any:
        short, long, length, count, _ = state
        share = remaining(length)
        met, ahead = jnp.abs(share) <= 0.3, share > 0.3
        short, long = jnp.where(ahead | met, length, short), jnp.where(ahead | met, long, length)
        # Do not press against a wall.
        done = met | (short >= reach) | (~jnp.isfinite(share) & (short > 0)) | (long - short < 1e-6 * short)
        between = jnp.where(short > 0, (short + long) / 2, long / 3)
        return short, long, jnp.where(jnp.isinf(long), 2 * length, between), count + 1, done

    zero = jnp.zeros_like(reach)
    first = (zero, zero + jnp.inf, jnp.minimum(reach, 1), jnp.int32(0), ~wanted)
    short, long, *_, done = lax.while_loop(lambda state: ~state[4] & (state[3] < _MOST_TRIALS), trial, first)
    return jnp.where(~done & jnp.isinf(long), jnp.inf, short)
