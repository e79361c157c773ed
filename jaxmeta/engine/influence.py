"""How one row moves the estimates of a solved stack. The sum of its outer products is their covariance.

`sandwich` uses the whole bread (Stefanski and Boos, 2002). `jackknife` uses the bread without that row,
which is one Newton step toward the estimate without it.
"""

from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.numerics.row_algebra import Vector, plus, scaled, solve_complement, times, vector
from jaxmeta.engine.sample import Outer, is_outer, over_rows, project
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
    stack: ArrayStack, solved: Solved, gradient: Gradient, sample: str, rows: Any, share: Array
) -> tuple[Array, Array]:
    """The same by the bread without the row, for rows on the last axis, and which rows the fit needs.

    A row without which there is no solution keeps the sandwich's influence. A row's Jacobian has no more
    rank than its term has residuals, so Woodbury's identity needs a system of only that size. For one
    residual it is the step of Sherman and Morrison, which divides by one less the leverage.
    """
    params, moves, regular = solved.params, dict[str, Vector](), jnp.array(True)
    for name, stage in stack.square_stages(params).items():
        inverse, slopes, centres, *_ = solved.blocks[name]
        steps = [times(-inverse @ slopes[other], move) for other, move in moves.items()]
        if sample in stage.terms:
            # The row's term is bread · reach · residual, and its Jacobian is bread · reach · slope.
            term = stage.terms[sample]
            reach, residual = (
                _reach(term, params, inverse, rows),
                scaled(-1, vector(_residuals(term, params, rows))),
            )
            for other, move in moves.items():
                residual = plus(residual, times(share * _slope(term, rows, *varying(params, other)), move))
            step = plus(*steps, times(reach, residual), vector((inverse @ centres[sample])[:, None]))
            slope = share * _slope(term, rows, *unknowns(params, name))
            more, solvable = solve_complement(slope, reach, times(slope, step))
            steps, regular = [step, times(reach, more)], regular & solvable
        if steps:
            whole, size = plus(*steps), len(varying(params, name)[0])
            moves[name] = whole if size == len(inverse) else vector(jnp.vstack(whole)[:size])
    moved = jnp.vstack(plus(*(times(gradient[name], moves[name]) for name in moves if name in gradient)))
    plain = over_rows(partial(sandwich, stack, solved, loadings(stack, solved, gradient), sample))(rows)
    return jnp.where(regular[None], moved, plain), ~regular


def _parts(term: Term, params: Params, row: Any) -> list[Outer]:
    leaves = jax.tree.leaves(term(params, row), is_leaf=is_outer)
    return [leaf if isinstance(leaf, Outer) else Outer(leaf, None) for leaf in leaves]  # type: ignore[arg-type]


def _residuals(term: Term, params: Params, rows: Any) -> Array:
    parts = over_rows(lambda row: [part.residual for part in _parts(term, params, row)])(rows)
    return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])


def _slope(term: Term, rows: Any, x: Array, place: Any) -> Array:
    """The residuals' derivatives, on the axes (residual, parameter, row)."""

    def along(direction: Array) -> Array:
        return jax.jvp(lambda x: _residuals(term, place(x), rows), (x,), (direction,))[1]

    return jax.vmap(along, out_axes=1)(jnp.eye(len(x)))


def _reach(term: Term, params: Params, inverse: Array, rows: Any) -> Array:
    """bread⁻¹ times the term's derivatives in its residuals, on the axes (unknown, residual, row)."""
    reaches, start = [], 0
    for residual, instrument in over_rows(lambda row: _parts(term, params, row))(rows):
        size, width = prod(residual.shape[:-1]), 1 if instrument is None else len(instrument)
        block = inverse[:, start : start + size * width].reshape(-1, width)
        reach = block if instrument is None else block @ instrument
        reaches.append(
            jnp.broadcast_to(reach, (len(reach), residual.shape[-1])).reshape(len(inverse), size, -1)
        )
        start += size * width
    return jnp.concatenate(reaches, axis=1)
