"""Stages of estimating equations, solved in order.

A stage reads its own parameters and those before it, so the bread is block triangular. It is kept as its
blocks, and never formed whole.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmeta.engine.numerics.checks import first_failure, require, select
from jaxmeta.engine.numerics.dtypes import as_float
from jaxmeta.engine.numerics.linalg import checked_inverse, pin
from jaxmeta.engine.sample import Outer, Sample, flatten, project
from jaxmeta.engine.solvers import steps
from jaxmeta.engine.solvers.newton import Solution
from jaxmeta.engine.solvers.search import find_root
from jaxmeta.engine.solvers.system import System
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.branching import only_if
from jaxmeta.engine.tracing.row_program import RowProgram
from jaxmeta.errors import InputError

Params = Mapping[str, Any]
Samples = Mapping[str, Sample]
Term = Callable[[Params, Any], Any]
Programs = Mapping[str, RowProgram]


@dataclass(frozen=True, eq=False)
class ArrayStage:
    """The equations Σ_s mean_s[terms[s](params, row)] + offset(params) = 0, over independent samples s.

    `init(earlier parameters, samples)` gives the start. A stage with no terms stays there, as a constant.
    `solver` may use what it knows of the equations, and `linear` promises that one step solves them.
    `minimised` asks for least squares, and None does so where the equations outnumber the parameters.
    `padded` holds still any parameter that no equation reads. `index(row)` is a vector that starts with 1,
    if the terms read their parameters only through its product with them. `label` names it in messages.

    `care` is for a user's equations, which nobody has vouched for. With "checked", Newton's method solves
    them and the root is judged; any doubt, a step included, is a failure. "searched" goes on from there with
    surer solvers and smooths steps, and takes longer to compile. Neither believes `linear`, which only
    spares the search.

    `whole(earlier parameters, samples)` solves equations that are no mean of rows, in place of `init` and
    `solver`. It gives all the parameters and a solution with its inverse: see `whole_sample`.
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
    care: Literal["trusted", "checked", "searched"] = "trusted"
    whole: Callable[[Params, Samples], tuple[dict[str, Any], Solution]] | None = None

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
    `smoothed` says that the equations have steps, so that the block is an estimate by smoothing.
    """

    inverse: Array
    slopes: dict[str, Array]
    centres: dict[str, Array]
    status: Array
    idle: Array | None
    smoothed: Any = False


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
        solved = Solved({}, {})
        for name, stage in self._stages.items():
            if stage.terms:
                params, solution = solve_stage(name, stage, solved.params, samples, differentiable)
                solved = self.with_block(name, Solved(params, solved.blocks), samples, solution)
            else:
                solved.params[name] = jax.tree.map(as_float, stage.init(solved.params, samples))
        return solved

    def with_block(self, name: str, solved: Solved, samples: Samples, solution: Solution) -> Solved:
        """`solved` with the bread of its last stage, whose parameters it already has."""
        params, stage = solved.params, self.square_stages(solved.params)[name]

        def jacobian(x: Array, place: Callable[[Array], Params]) -> Array:
            return jax.jacfwd(lambda x: stage.mean(place(x), samples))(x)

        status, inverse = solution.status, solution.inverse
        smoothed: Any = False
        slopes = {other: jacobian(*varying(params, other)) for other in solved.blocks}
        programs = _programs(stage, params, samples)
        stepping = [other for other in (*solved.blocks, name) if _steps_in(programs, other)]
        if inverse is None or name in stepping:
            own = jacobian(*unknowns(params, name))
            if solution.window is not None:
                # Steps make equations look idle, so only the solver can tell which are.
                own += jnp.diag(jnp.asarray(solution.idle, own.dtype))
            elif stage.padded:
                own = pin(own)
        if inverse is None:
            inverse, regular = checked_inverse(own)
            # Least squares has judged the rank on a better conditioned matrix.
            status = first_failure(status, require(regular | (_multiplier(name) in params), Status.SINGULAR))
        block = Block(inverse, slopes, _centres(stage, params, samples, len(inverse)), status, solution.idle)
        rough = Solved(params, solved.blocks | {name: block})
        for other in stepping:
            window = solution.window if other == name else None
            found, slope = self._step_slope(name, other, rough, samples, programs, window)
            smoothed |= found
            if stage.care == "checked":
                status = first_failure(status, require(~found, Status.UNRESOLVED_STEPS))
            elif other != name:
                slopes = slopes | {other: slopes[other] + slope}
            else:
                whole, regular = checked_inverse(own.at[:, : slope.shape[1]].add(slope))
                inverse = jnp.where(found, whole, inverse)
                status = first_failure(status, require(regular | ~found, Status.UNRESOLVED_STEPS))
        block = block._replace(inverse=inverse, slopes=slopes, status=status, smoothed=smoothed)
        return Solved(params, solved.blocks | {name: block})

    def _step_slope(
        self, name: str, other: str, solved: Solved, samples: Samples, programs: Programs, window: Any
    ) -> tuple[Array, Array]:
        """Whether a stage has steps in the parameters of `other`, and what they add to its slopes."""
        stage = self.square_stages(solved.params)[name]
        x, place = varying(solved.params, other)
        system = _system(stage, x, place, samples, programs)
        none = jnp.zeros((len(solved.blocks[name].inverse), len(x)))

        def measure() -> tuple[Array, Array]:
            spread, widest = self._rough_covariance(other, solved, samples), steps.widest_window(system, x)
            # A published mean has no rows here to tell its error, which is counted all the same.
            unknown = ~(jnp.diag(spread) > 0)
            spread = jnp.where(unknown[:, None] | unknown[None], 0, spread)
            spread += jnp.where(unknown[:, None] & unknown[None], widest / system.rows, 0)
            used = steps.narrow_window(system, x, widest, spread)
            used = used if window is None else jnp.where(window.any(), window, used)
            found = steps.with_steps(system, x, used)
            if stage.care == "checked":
                return found.any(), none
            slope = only_if(found.any(), lambda: steps.smoothing(system, x, used)[1], none)
            return found.any(), jnp.where(found[:, None], slope, 0)

        return only_if(solved.blocks[name].status == Status.OK, measure, (jnp.array(False), none))

    def _rough_covariance(self, name: str, solved: Solved, samples: Samples) -> Array:
        """A stage's covariance as if the stages' errors were independent. It only sets a window's width."""
        block, stage = solved.blocks[name], self.square_stages(solved.params)[name]
        spread = jnp.zeros_like(block.inverse)
        for sample, term in stage.terms.items():
            centre = jnp.outer(block.centres[sample], block.centres[sample])
            rows = samples[sample]
            spread += jnp.where(rows.size > 1, (_meat(term, solved.params, rows) - centre) / rows.worth, 0)
        for other, slope in block.slopes.items():
            spread += slope @ self._rough_covariance(other, solved, samples) @ slope.T
        inverse = block.inverse[: len(varying(solved.params, name)[0])]
        return inverse @ spread @ inverse.T


def solve_stage(
    name: str, stage: ArrayStage, earlier: Params, samples: Samples, differentiable: bool
) -> tuple[dict[str, Any], Solution]:
    """The earlier parameters with those of one more stage, and how its solver ended."""
    if stage.whole:
        return stage.whole(earlier, samples)
    params = {**earlier, name: jax.tree.map(as_float, stage.init(earlier, samples))}
    programs = _programs(stage, params, samples)
    system = _system(stage, *varying(params, name), samples, programs)
    if stage.minimised is None:
        system = replace(system, minimised=jax.eval_shape(system.mean, system.start).size > system.start.size)
    counted = partial(_counted, stage, system.mean)
    system = replace(system, mean=counted, earlier=params, stepping=_steps_in(programs, name))
    solution = _implicit(stage.solver, system) if differentiable else stage.solver(system)
    if any(program.compares for program in programs.values()):
        at = system.place(lax.stop_gradient(select(solution.status == 0, solution.x, system.start)))
        compared = sum(system.means(lambda program, row: as_float(program.compares_missing(at, row))))
        status = first_failure(require(compared == 0, Status.MISSING_COMPARED), solution.status)
        solution = solution._replace(status=status)
    params = dict(system.place(solution.x))
    if system.minimised:
        params[_multiplier(name)] = system.mean(solution.x)
    return params, solution


def _programs(stage: ArrayStage, params: Params, samples: Samples) -> Programs:
    if stage.care == "trusted":
        return {}
    return {name: RowProgram(term, params, samples[name].row_shape()) for name, term in stage.terms.items()}


def _steps_in(programs: Programs, name: str) -> bool:
    return any(name in program.stepping for program in programs.values())


def _meat(term: Term, params: Params, sample: Sample) -> Array:
    return sample.mean_square(lambda row: flatten(term(params, row)))


def _system(
    stage: ArrayStage, start: Array, place: Callable[[Array], Params], samples: Samples, programs: Programs
) -> System:
    sample, term = next(iter(stage.terms.items()))
    # A search uses these in many places, and `jit` traces them once.
    once: Any = jax.jit if programs else lambda function: function
    return System(
        once(lambda x: stage.mean(place(x), samples)),
        once(lambda x: _meat(term, place(x), samples[sample])),
        *(start, stage.linear, bool(stage.minimised), stage.padded, {}, samples, place, programs, stage.care),
    )


def _counted(stage: ArrayStage, mean: Callable[[Array], Array], x: Array) -> Array:
    value = mean(x)
    if not 0 < x.size <= value.size or (stage.minimised is False and value.size > x.size):
        raise InputError(
            f"{stage.label} gives {value.size} equations for {x.size} parameters; it needs one for each."
        )
    return value


def _centres(stage: ArrayStage, params: Params, samples: Samples, size: int) -> dict[str, Array]:
    # At the root the first sample's part is minus the rest, which saves a pass over its rows.
    first, *others = stage.terms
    centres = replace(stage, terms={other: stage.terms[other] for other in others}).parts(params, samples)
    centres[first] = -sum(centres.values(), stage.offset(params) if stage.offset else jnp.zeros(size))
    return centres


def _implicit(solver: Callable[[System], Solution], system: System) -> Solution:
    def stationarity(x: Array) -> Array:
        value, pull_back = jax.vjp(system.mean, x)
        return pull_back(value)[0]

    def solve(_: Any, start: Array) -> tuple[Array, Solution]:
        solution = solver(replace(system, start=start))
        return solution.x, jax.tree.map(as_float, solution)

    def solve_tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        return checked_inverse(jax.jacfwd(linear)(jnp.zeros(y.shape, y.dtype)))[0] @ y

    equations = stationarity if system.minimised else system.mean
    x, found = lax.custom_root(equations, system.start, solve, solve_tangent, has_aux=True)
    _, inverse, status, idle, window = lax.stop_gradient(found)
    if inverse is not None:
        # Where there are steps, the stack inverts the smoothed bread afresh.
        inverse = _known(inverse, checked_inverse(pin(jax.jacfwd(system.mean)(x)))[0])
    return Solution(x, inverse, status.astype(jnp.int32), None if idle is None else idle > 0, window)


@jax.custom_jvp
def _known(value: Array, recomputed: Array) -> Array:
    """`value`. The compiler drops the work for `recomputed` unless a derivative is asked for."""
    return value


_known.defjvp(lambda primals, tangents: (primals[1], tangents[1]))
