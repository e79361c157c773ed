"""How one row moves the estimates of a solved stack. The sum of its outer products is their covariance.

`sandwich` uses the whole bread (Stefanski and Boos, 2002). `jackknife` uses the bread without that row,
which is one Newton step toward the estimate without it.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.linalg import invert, nonzero
from jaxmeta.engine.precision import by_precision
from jaxmeta.engine.products import SHORT, dot
from jaxmeta.engine.sample import project
from jaxmeta.engine.stack import ArrayStack, Params, Solved, Term, unknowns, varying

# The derivatives of some outputs in each stage's flat parameters, on the axes (output, parameter).
Gradient = Mapping[str, Array]


def loadings(stack: ArrayStack, solved: Solved, gradient: Gradient) -> dict[str, Array]:
    """How a change in each stage's equations moves the outputs: −gradient · bread⁻¹, by back-substitution."""
    pull, found = dict(gradient), {}
    for name in reversed(stack.square_stages(solved.params)):
        if name in pull:
            block = solved.blocks[name]
            found[name] = -pull[name] @ block.inverse[: pull[name].shape[1]]
            pull |= {other: pull.get(other, 0) + found[name] @ slope for other, slope in block.slopes.items()}
    return found


def sandwich(stack: ArrayStack, solved: Solved, loading: Gradient, sample: str, row: Any) -> Array:
    """A row's influence on the outputs, for each unit of its share of its sample."""
    total = jnp.zeros(len(next(iter(loading.values()))))
    for name, stage in stack.square_stages(solved.params).items():
        if sample in stage.terms and name in loading:
            centre = loading[name] @ solved.blocks[name].centres[sample]
            total += project(loading[name], stage.terms[sample](solved.params, row)) - centre
    return total


def jackknife(
    stack: ArrayStack, solved: Solved, gradient: Gradient, sample: str, row: Any, share: Array
) -> tuple[Array, Array]:
    """The same by the bread without the row, and whether there is no solution without it.

    Such a row keeps the sandwich's influence.
    """
    params, moves, regular = solved.params, dict[str, Array](), jnp.array(True)
    for name, stage in stack.square_stages(params).items():
        inverse, slopes, centres, *_ = solved.blocks[name]
        steps = [dot(inverse @ slopes[other], move) for other, move in moves.items()]
        if sample in stage.terms:
            step = partial(_step, inverse, stage.terms[sample], row)
            x, place = unknowns(params, name)
            value, leverage = jax.linearize(partial(step, place), x)
            steps.append(value - inverse @ centres[sample])
            for other, move in moves.items():
                at, place = varying(params, other)
                steps.append(-jax.jvp(partial(step, place), (at,), (share * move,))[1])
            whole, solvable = _without_row(leverage, share, sum(steps[1:], steps[0]), stage.rank)
            steps, regular = [whole], regular & solvable
        if steps:
            moves[name] = -sum(steps[1:], steps[0])[: len(varying(params, name)[0])]
    plain = sandwich(stack, solved, loadings(stack, solved, gradient), sample, row)
    moved = sum(dot(gradient[name], move) for name, move in moves.items() if name in gradient)
    return jnp.where(regular, moved, plain), ~regular


def _step(inverse: Array, term: Term, row: Any, place: Callable[[Array], Params], x: Array) -> Array:
    return project(inverse, term(place(x), row))


def _without_row(
    leverage: Callable[[Array], Array], share: Array, step: Array, rank: int | None
) -> tuple[Array, Array]:
    """(I − A)⁻¹ step, for the row's leverage A = share · bread⁻¹ · Jacobian, and whether it exists.

    The step changes only within the range of A. If A has a low rank, Arnoldi's method spans what is needed
    of that range; for rank one this is the formula of Sherman and Morrison.
    """
    if rank is None and len(step) <= SHORT:
        columns = [share * leverage(unit) for unit in jnp.eye(len(step))]
        entries, regular = _eliminate([list(row) for row in zip(*columns, strict=True)], list(step))
        return jnp.stack(entries), regular
    if rank is None:
        inverse = invert(jnp.eye(len(step)) - share * jax.vmap(leverage, 1, 1)(jnp.eye(len(step))))
        return inverse @ step, (jnp.abs(jnp.diag(inverse)) * _least_pivot(step) < 1).all()
    first, basis, images = share * leverage(step), list[Array](), list[Array]()
    for _ in range(rank):
        whole = fresh = images[-1] if images else first
        for old in basis:
            fresh = fresh - _inner(old, fresh) * old
        square = _inner(fresh, fresh)
        new = square > by_precision(step, 1e-20, 1e-8) * _inner(whole, whole)
        basis.append(jnp.where(new, jax.lax.rsqrt(nonzero(square)), 0) * fresh)
        images.append(share * leverage(basis[-1]))
    matrix = [[_inner(vector, image) for image in images] for vector in basis]
    entries, regular = _eliminate(matrix, [_inner(vector, first) for vector in basis])
    return sum((entry * vector for entry, vector in zip(entries, basis, strict=True)), step), regular


def _inner(first: Array, second: Array) -> Array:
    return dot(first, second) if len(first) <= SHORT else (first * second).sum()


def _least_pivot(like: Array) -> float:
    """A leverage this near to one is one."""
    return by_precision(like, 1e-7, 1e-3)


def _eliminate(leverage: list[list[Array]], step: list[Array]) -> tuple[list[Array], Array]:
    """Solve a tiny (I − leverage) x = step in scalars, which fuse. The pivots do not depend on units."""
    table = [[(i == j) - entry for j, entry in enumerate(row)] + [step[i]] for i, row in enumerate(leverage)]
    regular = jnp.array(True)
    for i in range(len(table)):
        sound = jnp.abs(table[i][i]) > _least_pivot(step[0])
        pivot, regular = [entry / jnp.where(sound, table[i][i], 1) for entry in table[i]], regular & sound
        table = [
            pivot if j == i else [entry - row[i] * part for entry, part in zip(row, pivot, strict=True)]
            for j, row in enumerate(table)
        ]
    return [row[-1] for row in table], regular
