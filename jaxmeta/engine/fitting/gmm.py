"""More equations than parameters: the efficient weight matrix, and the J test of Hansen (1982)."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.scipy.special import gammaincc

from jaxmeta.engine import influence
from jaxmeta.engine.fitting.sampling import ROWS, Units
from jaxmeta.engine.numerics.checks import first_failure
from jaxmeta.engine.numerics.linalg import nonzero, value_and_jacobian, whiten
from jaxmeta.engine.sample import flatten, over_rows, project
from jaxmeta.engine.solvers.newton import Solution
from jaxmeta.engine.stack import ArrayStack, ArrayStage, Params, Samples, Solved, solve_stage, varying

# A pilot fit on equations of one size, the first step, and the second.
_FITS = 3


class Moments(NamedTuple):
    """A stage's equations, their Jacobian, and each unit's part in their error, earlier stages' included."""

    value: Array
    jacobian: Array
    totals: Array


def moments(
    name: str, stage: ArrayStage, stack: ArrayStack, solved: Solved, samples: Samples, units: Units
) -> Moments:
    """`solved` has this stage's parameters, and the blocks of those before it."""

    def slopes(of: str) -> tuple[Array, Array]:
        x, place = varying(solved.params, of)
        return value_and_jacobian(lambda x: stage.mean(place(x), samples), x)

    value, jacobian = slopes(name)
    earlier = {other: slopes(other)[1] for other in solved.blocks if other != name}
    if name in solved.blocks:
        # The squared system ends with these equations, and its slopes include those of any steps.
        earlier = {other: slope[-len(value) :] for other, slope in solved.blocks[name].slopes.items()}
    loading = influence.loadings(stack, solved, earlier)

    def error(row: Any) -> Array:
        own = flatten(stage.terms[ROWS](solved.params, row)) - value
        return own + influence.sandwich(stack, solved, loading, ROWS, row) if loading else own

    errors = over_rows(error)(samples[ROWS].rows)
    # Their covariance is taken about zero, the value that the restrictions claim.
    claimed = units.totals(jnp.broadcast_to(value[:, None], errors.shape))
    return Moments(value, jacobian, units.centred(units.totals(errors)) + claimed)


def _whitening(cov: Array) -> tuple[Array, Array]:
    found = whiten(jnp.zeros(len(cov)), cov, jnp.ones(len(cov), bool))
    return found.matrix, found.kept.sum()


def _combined(stage: ArrayStage, matrix: Array, **changes: Any) -> ArrayStage:
    return replace(stage, terms={ROWS: lambda *at: project(matrix, stage.terms[ROWS](*at))}, **changes)


def two_step(
    name: str,
    stage: ArrayStage,
    stack: ArrayStack,
    solved: Solved,
    samples: Samples,
    units: Units,
    grad: bool,
) -> tuple[ArrayStage, Params, Solution, Moments]:
    """Efficient GMM: the square stage that it solves, the parameters, the solver's end, and the moments."""
    start = stage.init(solved.params, samples)

    def at(own: Any) -> Moments:
        return moments(
            name, stage, stack, Solved({**solved.params, name: own}, solved.blocks), samples, units
        )

    def refit(state: tuple[Any, Array], number: Array) -> tuple[tuple[Any, Array], tuple[Array, Array]]:
        own, status = state
        totals = at(own).totals
        cov = units.covariance(totals)
        matrix = _whitening(jnp.where(number == 0, jnp.diag(nonzero(jnp.diag(cov))), cov))[0]
        weighted = _combined(stage, matrix, init=lambda *_: own)
        params, solution = solve_stage(name, weighted, solved.params, samples, grad)
        return (params[name], first_failure(status, solution.status)), (matrix, totals)

    (own, status), used = lax.scan(refit, (start, jnp.int32(0)), jnp.arange(_FITS))
    matrix, totals = jax.tree.map(lambda array: array[-1], used)
    found = at(own)._replace(totals=totals)
    # The weight matrix and the Jacobian count as known, as in the usual variance of GMM.
    square = _combined(stage, _least_squares(matrix @ found.jacobian) @ matrix, minimised=False)
    return square, {**solved.params, name: own}, Solution(flatten(own), None, status), found


def _least_squares(design: Array) -> Array:
    """The matrix that takes a vector to its coefficients on these columns."""
    root = _whitening(design.T @ design)[0]
    return root.T @ (root @ design.T)


def j_test(stages: list[Moments], units: Units) -> tuple[Array, Array]:
    """The statistic and its p-value: the least that the efficient criterion can be, whatever the fit."""
    matrix, rank = _whitening(units.covariance(jnp.vstack([one.totals for one in stages])))
    value = matrix @ jnp.concatenate([one.value for one in stages])
    design = matrix @ block_diag(*(one.jacobian for one in stages))
    statistic = ((value - design @ (_least_squares(design) @ value)) ** 2).sum()
    freedom = rank - design.shape[1]
    tail = gammaincc(jnp.maximum(freedom, 1).astype(value.dtype) / 2, lax.stop_gradient(statistic) / 2)
    return statistic, jnp.where(freedom > 0, tail, 1)


def shift_by_units(found: Moments, units: Units) -> Array:
    """The most standard errors by which an estimate would move if its equations were put on one scale."""
    cov = units.covariance(found.totals)
    size = nonzero(jnp.sqrt(jnp.diag(cov)))
    solver = _least_squares(found.jacobian / size[:, None]) / size[None]
    return (jnp.abs(solver @ found.value) / nonzero(jnp.sqrt(jnp.diag(solver @ cov @ solver.T)))).max()
