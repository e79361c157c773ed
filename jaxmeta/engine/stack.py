"""Stages of estimating equations, solved in order.

A stage reads its own parameters and those before it, so the bread is block triangular. It is kept as its
blocks, and never formed whole.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmeta.engine.checks import first_failure, require
from jaxmeta.engine.linalg import checked_inverse, pin
from jaxmeta.engine.precision import as_float
from jaxmeta.engine.sample import Outer, Sample, flatten, project
from jaxmeta.engine.solvers.newton import Solution
from jaxmeta.engine.solvers.system import System, find_root
from jaxmeta.engine.status import Status
from jaxmeta.errors import InputError

Params = Mapping[str, Any]
Samples = Mapping[str, Sample]
Term = Callable[[Params, Any], Any]


@dataclass(frozen=True, eq=False)
class ArrayStage:
    """The equations Σ_s mean_s[terms[s](params, row)] + offset(params) = 0, over independent samples s.

    `init(earlier parameters, samples)` gives the start. A stage with no terms stays there, as a constant.
    `solver` may use what it knows of the equations, and `linear` promises that one step solves them.
    `minimised` asks for least squares, and None does so where the equations outnumber the parameters.
    `padded` holds still any parameter that no equation reads. `index(row)` is a vector that starts with 1,
    if the terms read their parameters only through its product with them. `label` names it in messages.

    A stack asks only two things of a stage: `mean` for the bread, and `terms` for a row's influence. So
    equations that are no mean of rows, such as Cox's score, override `mean`, and take as a row's term
    their gradient in its case weight.
    """

    terms: Mapping[str, Term]
    init: Callable[[Params, Samples], Any]
    offset: Callable[[Params], Array] | None = None
    solver: Callable[[System], Solution] = find_root
    linear: bool = False
    minimised: bool | None = False
    padded: bool = False
    index: Callable[[Any], Array] | None = None
    label: str = "psi"

    def parts(self, params: Params, samples: Samples) -> dict[str, Array]:
        """Each sample's mean of its term."""
        return {
            name: flatten(samples[name].mean(lambda row, term=term: term(params, row)))  # type: ignore[misc]
            for name, term in self.terms.items()
        }

    def mean(self, params: Params, samples: Samples) -> Array:
        first, *others = self.parts(params, samples).values()
        others += [self.offset(params)] if self.offset else []
        if any(part.shape != first.shape for part in others):
            sizes = " and ".join(str(part.size) for part in (first, *others))
            raise InputError(f"{self.label} comes in parts of {sizes} equations. Give them one shape.")
        return sum(others, first)

    def squared(self, name: str) -> "ArrayStage":
        """The square system [Gᵀλ; g − λ] for a minimum of ‖g‖², which is valid where g is not zero there."""

        def stationary(function: Callable[..., Any], params: Params, *row: Any) -> tuple[Array, Array]:
            value, pull_back = jax.vjp(
                lambda own: flatten(function({**params, name: own}, *row)), params[name]
            )
            return flatten(pull_back(params[_multiplier(name)])), value

        def offset(params: Params) -> Array:
            multiplier = params[_multiplier(name)]
            slope, value = stationary(self.offset or (lambda _: jnp.zeros_like(multiplier)), params)
            return jnp.concatenate([slope, value - multiplier])

        def squared_term(term: Term, params: Params, row: Any) -> Any:
            if self.index is None:
                return stationary(term, params, row)
            # Gᵀλ is a multiple of the index, which keeps the row's Jacobian in factors of low rank.
            x, place = varying(params, name)
            multiplier, first = params[_multiplier(name)][None], jnp.zeros_like(x).at[0].set(1)
            _, slope = jax.jvp(lambda x: project(multiplier, term(place(x), row))[0], (x,), (first,))
            return Outer(slope, self.index(row)), term(params, row)

        terms = {
            sample: lambda *at, term=term: squared_term(term, *at) for sample, term in self.terms.items()
        }
        return replace(self, terms=terms, offset=offset)


def _multiplier(name: str) -> str:
    return f"{name} λ"


class Block(NamedTuple):
    """One stage's row of the bread: the `inverse` of its own block, and its `slopes` in earlier stages.

    `centres` is the mean of its term in each sample, and `idle` marks parameters that were held still.
    """

    inverse: Array
    slopes: dict[str, Array]
    centres: dict[str, Array]
    status: Array
    idle: Array | None


class Solved(NamedTuple):
    """Every stage's parameters, with the residuals λ of any least squares, and the blocks of the bread."""

    params: dict[str, Any]
    blocks: dict[str, Block]

    def residuals(self, name: str) -> Array | None:
        """What is left of a minimised stage's equations."""
        return self.params.get(_multiplier(name))


def varying(params: Params, *names: str) -> tuple[Array, Callable[[Array], Params]]:
    """The named parameters as one vector, and the function that puts another vector in their place."""
    present = [name for name in names if name in params]
    flat, unravel = ravel_pytree([params[name] for name in present])
    return flat, lambda x: {**params, **dict(zip(present, unravel(x), strict=True))}


def unknowns(params: Params, name: str) -> tuple[Array, Callable[[Array], Params]]:
    """`varying` for all that a stage's square system solves for."""
    return varying(params, name, _multiplier(name))


class ArrayStack:
    """Named stages on `Sample`s. It has fixed shapes, and gives a status in place of an error."""

    def __init__(self, stages: Mapping[str, ArrayStage]) -> None:
        self._stages = dict(stages)

    def square_stages(self, params: Params) -> dict[str, ArrayStage]:
        """The stages that have equations, in order, each with one equation for each unknown."""
        return {
            name: stage.squared(name) if _multiplier(name) in params else stage
            for name, stage in self._stages.items()
            if stage.terms and name in params
        }

    def solve(self, samples: Samples, differentiable: bool = False) -> Solved:
        """`differentiable` lets `grad` pass through the solvers, by the implicit function theorem."""
        params: dict[str, Any] = {}
        blocks: dict[str, Block] = {}
        for name, stage in self._stages.items():
            start = jax.tree.map(as_float, stage.init(params, samples))
            if not stage.terms:
                params[name] = start
                continue
            system, place = _system(name, stage, {**params, name: start}, samples)
            solution = _implicit(stage.solver, system) if differentiable else stage.solver(system)
            params = dict(place(solution.x))
            if system.minimised:
                params[_multiplier(name)] = system.mean(solution.x)
            square = self.square_stages(params)[name]
            blocks[name] = _block(name, square, params, list(blocks), samples, solution)
        return Solved(params, blocks)


def _system(
    name: str, stage: ArrayStage, params: Params, samples: Samples
) -> tuple[System, Callable[[Array], Params]]:
    start, place = varying(params, name)

    def mean(x: Array) -> Array:
        value = stage.mean(place(x), samples)
        if not 0 < x.size <= value.size or (stage.minimised is False and value.size > x.size):
            raise InputError(
                f"{stage.label} gives {value.size} equations for {x.size} parameters; it needs one for each."
            )
        return value

    def meat(x: Array) -> Array:
        sample, term = next(iter(stage.terms.items()))
        return samples[sample].mean(lambda row: Outer(*(flatten(term(place(x), row)),) * 2))

    minimised = jax.eval_shape(mean, start).size > start.size if stage.minimised is None else stage.minimised
    return System(mean, meat, start, stage.linear, minimised, stage.padded, params, samples), place


def _implicit(solver: Callable[[System], Solution], system: System) -> Solution:
    def stationarity(x: Array) -> Array:
        value, pull_back = jax.vjp(system.mean, x)
        return pull_back(value)[0]

    def solve(_: Any, start: Array) -> tuple[Array, Array]:
        solution = solver(replace(system, start=start))
        return solution.x, solution.status.astype(start.dtype)

    def solve_tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        return checked_inverse(jax.jacfwd(linear)(jnp.zeros(y.shape, y.dtype)))[0] @ y

    equations = stationarity if system.minimised else system.mean
    x, status = lax.custom_root(equations, system.start, solve, solve_tangent, has_aux=True)
    return Solution(x, None, lax.stop_gradient(status).astype(jnp.int32))


def _block(
    name: str, stage: ArrayStage, params: Params, earlier: list[str], samples: Samples, solution: Solution
) -> Block:
    def jacobian(x: Array, place: Callable[[Array], Params]) -> Array:
        return jax.jacfwd(lambda x: stage.mean(place(x), samples))(x)

    inverse, status = solution.inverse, solution.status
    if inverse is None:
        own = jacobian(*unknowns(params, name))
        inverse, regular = checked_inverse(pin(own) if stage.padded else own)
        # Least squares has judged the rank on a better conditioned matrix.
        status = first_failure(status, require(regular | (_multiplier(name) in params), Status.SINGULAR))
    # At the root the first sample's part is minus the rest, which saves a pass over its rows.
    first, *others = stage.terms
    centres = replace(stage, terms={other: stage.terms[other] for other in others}).parts(params, samples)
    centres[first] = -sum(centres.values(), stage.offset(params) if stage.offset else jnp.zeros(len(inverse)))
    slopes = {other: jacobian(*varying(params, other)) for other in earlier}
    return Block(inverse, slopes, centres, status, solution.idle)
