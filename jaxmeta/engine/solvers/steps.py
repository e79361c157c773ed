"""Equations with steps, such as those of a quantile, whose slope autodiff takes as zero.

The switches alone are moved about the estimate, by a normal law a few standard errors wide, and the mean
change is their slope: the induced smoothing of Brown and Wang (2005). All that is smooth keeps its exact
derivative. The `window` is the covariance of that law, over the parameters that the switches read.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from jaxmeta.engine.numerics.checks import all_finite, require, select
from jaxmeta.engine.numerics.dtypes import as_float, by_precision
from jaxmeta.engine.numerics.linalg import checked_inverse, nonzero, ridge_inverse, value_and_jacobian, whiten
from jaxmeta.engine.solvers.newton import Solution
from jaxmeta.engine.solvers.system import System
from jaxmeta.engine.solvers.verdict import held_still
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.row_program import RowProgram

_MOST_WINDOWS = 150
_FINISHING_STEPS = 200


@cache
def _probes(size: int) -> np.ndarray:
    """Points that, with their opposites, stand for a standard normal law. The farthest come first."""
    count, random = 16 + 8 * size, np.random.default_rng(0)
    scores = ndtri((np.arange(count) + 0.5) / count)
    points = np.column_stack([random.permutation(scores) for _ in range(size)])
    points = points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / count)).T
    return points[np.argsort(-np.linalg.norm(points, axis=1))]


def _axes(window: Array) -> tuple[Array, Array]:
    """A square root of the window, and its inverse on the window's span."""
    inverse = whiten(jnp.zeros(len(window)), window, jnp.ones(len(window), bool)).matrix
    return window @ inverse.T, inverse


def widest_window(system: System, x: Array) -> Array:
    """A window across which the switches' margins move by their own size, so that most of them turn."""
    gram = jnp.zeros((len(x),) * 2)
    for name, program in system.programs.items():

        def slopes(row: Any, program: RowProgram = program) -> tuple[Array, Array]:
            margins, slopes = value_and_jacobian(lambda x: program.margins(system.place(x), row), x)
            finite = jnp.isfinite(margins) & jnp.isfinite(slopes).all(1)
            return jnp.where(finite, margins, 0), jnp.where(finite[:, None], slopes, 0)

        def squares(row: Any) -> Array:
            margins, slope = slopes(row)
            return jnp.where(slope.any(1), margins**2, 0)

        sample = system.samples[name]
        size = nonzero(jnp.sqrt(sample.mean(squares)))
        gram += sample.mean(lambda row: (scaled := slopes(row)[1] / size[:, None]).T @ scaled)  # noqa: B023
    root = _axes(gram)[1]
    return root.T @ root


def narrow_window(system: System, x: Array, widest: Array, covariance: Array) -> Array:
    """The window for a slope, which for one quantile is about that of Hall and Sheather (1988).

    It shrinks as the cube root of the rows, and toward the tails: the kurtosis of a quantile's equation is
    1/(τ(1 − τ)) − 3.
    """
    read = jnp.diag(widest) > 0
    second, fourth = system.means(lambda program, row: [program(system.place(x), row) ** k for k in (2, 4)])[
        0
    ]
    centrality = jnp.nan_to_num(4 * second**2 / (3 * second**2 + fourth)).max()
    width = 1.1 * system.rows ** (1 / 6) * jnp.sqrt(centrality) / jnp.maximum(read.sum(), 1) ** 0.25
    return jnp.where(read[:, None] & read[None], jnp.maximum(width, 1.2) ** 2 * covariance, 0)


def _turned(system: System, x: Array, move: Array) -> Array:
    """How the equations change when their switches, and nothing else, follow a move."""

    def change(program: RowProgram, row: Any) -> Array:
        here = system.place(x)
        jump = program.switched(here, system.place(x + move), row) - program(here, row)
        return jnp.where(jnp.isfinite(jump), jump, 0)

    return jnp.stack(system.means(change)).sum(0)


def smoothing(system: System, x: Array, window: Array) -> tuple[Array, Array]:
    """What smoothing adds to the equations, and to their Jacobian."""
    root, inverse = _axes(window)
    probes = as_float(np.vstack([_probes(len(x)), -_probes(len(x))]))
    changes = lax.map(lambda probe: _turned(system, x, root @ probe), probes)
    return changes.mean(0), changes.T @ probes / len(probes) @ inverse


def with_steps(system: System, x: Array, window: Array) -> Array:
    """Which equations jump within the window.

    Each row's switch is hunted down by bisection. A step keeps its height there, and a kink has none.
    """

    def jumps(move: Array, program: RowProgram, row: Any) -> Array:
        def switched(length: Array) -> Array:
            return program.switched(system.place(x), system.place(x + length * move), row)

        def halve(_: Array, ends: tuple[Any, Any]) -> tuple[Any, Any]:
            (low, at_low), (high, at_high) = ends
            middle = (low + high) / 2, switched((low + high) / 2)
            lower = ~(jnp.abs(middle[1] - at_low).sum() <= jnp.abs(at_high - middle[1]).sum())
            return select(lower, (ends[0], middle), (middle, ends[1]))

        ends = jnp.arange(2, dtype=x.dtype)
        near, far = jax.vmap(switched)(ends)
        halvings = int(by_precision(x, 36, 16))
        (low, _), (high, _) = lax.fori_loop(0, halvings, halve, ((ends[0], near), (ends[1], far)))
        before, after = jax.vmap(lambda at: program(system.place(x + at * move), row))(jnp.stack([low, high]))
        size = jnp.abs(near) + jnp.abs(before) + jnp.nan_to_num(jnp.abs(far - near), posinf=0)
        return as_float((near != far) & (jnp.abs(after - before) > by_precision(x, 1e-4, 1e-2) * size))

    moves = as_float(np.vstack([_probes(len(x))[:3], -_probes(len(x))[:3]])) @ _axes(window)[0].T
    return lax.map(lambda move: sum(system.means(lambda *at: jumps(move, *at))), moves).sum(0) > 0


def solve_steps(system: System, widest: Array) -> tuple[Solution, Array]:
    """A point where the equations change sign, and the window for their slope there.

    Newton's method follows the smoothed equations while the window narrows to a few standard errors. Ever
    shorter steps on the equations themselves then remove the bias of smoothing.
    """
    start, read = system.start, jnp.diag(widest) > 0
    size = jnp.sqrt(jnp.diag(system.meat(start)))
    # A start that solves the equations exactly, as a sample's median can, is the answer.
    exact = (jnp.abs(system.mean(start)) <= by_precision(start, 1e-13, 1e-6) * size).all()

    def narrow(state: Any) -> Any:
        x, window, *_, count, _ = state
        (value, jacobian), meat = value_and_jacobian(system.mean, x), system.meat(x)
        shift, slope = smoothing(system, x, window)
        bread = jacobian + slope + jnp.diag(held_still(system, value, jacobian, meat).astype(x.dtype))
        inverse, regular = checked_inverse(bread)
        inverse = jnp.where(regular, inverse, ridge_inverse(bread))
        step = jnp.where(exact, 0, -inverse @ (value + shift))
        whitening = _axes(window)[1]
        distance = jnp.linalg.norm(whitening @ step)
        step = _finite_part(system, x, step / jnp.maximum(distance / 2, 1))
        aim = narrow_window(system, x, widest, inverse @ meat @ inverse.T / system.rows)
        ratio = jnp.trace(whitening @ aim @ whitening.T) / jnp.maximum((whitening != 0).any(1).sum(), 1)
        travelled = jnp.where(read, step, 0)
        wider = 0.5 * window + 0.5 * aim / jnp.maximum(ratio / 4, 1) + 0.5 * jnp.outer(travelled, travelled)
        kept = jnp.where(read, jnp.diag(aim) / nonzero(jnp.diag(window)), 1)
        settled = regular & (distance < 0.1) & (jnp.abs(jnp.log(kept)) < 0.3).all() & (ratio > 0.7)
        window = jnp.where(settled, window, jnp.where(regular & all_finite(wider), wider, 3 * window))
        return x + step, window, inverse, slope.any(1), count + 1, settled

    first = (start, widest, jnp.zeros_like(widest), jnp.zeros_like(read), jnp.int32(0), jnp.array(False))
    x, window, inverse, stepping, _, settled = lax.while_loop(
        lambda state: ~state[-1] & (state[-2] < _MOST_WINDOWS), narrow, first
    )

    root, whitening = _axes(window)

    def finish(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, last, haste = state
        value, length = system.mean(x), jnp.minimum(0.94 ** as_float(count - 6), 1)
        step = inverse @ jnp.where(stepping, length * value, 0)
        # Between two steps the equations can be almost zero, so hurry while the direction holds.
        ahead = whitening @ step
        haste = jnp.where(ahead * last > 0, jnp.minimum(1.4 * haste, 1e5), 1)
        step += root @ jnp.clip((haste - 1) * ahead, -0.03, 0.03)
        return x - step - inverse @ jnp.where(stepping, 0, value), ahead, haste

    count = jnp.where(exact | ~settled, 0, _FINISHING_STEPS)
    x = lax.fori_loop(0, count, finish, (x, jnp.zeros_like(x), jnp.ones_like(x)))[0]
    (value, jacobian), meat = value_and_jacobian(system.mean, x), system.meat(x)
    moves = 0.02 * as_float(np.vstack([_probes(len(x)), -_probes(len(x))])) @ root.T
    within_reach = jnp.abs(lax.map(lambda move: _turned(system, x, move), moves)).max(0)
    slack = jnp.where(stepping, 0.05, by_precision(x, 1e-4, 2e-2)) * jnp.sqrt(jnp.diag(meat) / system.rows)
    slack += 1e-3 * jnp.abs(jacobian @ root).sum(1)
    slack += 64 * jnp.finfo(x.dtype).eps * jnp.abs(jacobian) @ jnp.abs(x)
    solved = settled & (jnp.abs(value) <= 2 * within_reach + slack).all()
    idle = held_still(system, value, jacobian, meat)
    return Solution(x, inverse, require(solved, Status.UNRESOLVED_STEPS), idle), window


def _finite_part(system: System, x: Array, step: Array) -> Array:
    """As much of the step as keeps the equations finite."""

    def too_long(state: tuple[Array, Array]) -> Array:
        return ~all_finite(system.mean(x + state[0])) & (state[1] < 30)

    return lax.while_loop(too_long, lambda state: (state[0] / 3, state[1] + 1), (step, jnp.int32(0)))[0]
