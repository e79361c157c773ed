"""`Weights`, and the built-in ways to weight a source to a target: their equations and their solvers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.numerics.checks import first_failure, require
from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.linalg import pin, value_and_jacobian
from jaxmeta.engine.numerics.products import dot
from jaxmeta.engine.sample import Outer
from jaxmeta.engine.solvers.least_squares import least_squares
from jaxmeta.engine.solvers.newton import Convex, Evaluate, Solution, newton
from jaxmeta.engine.solvers.search import find_root
from jaxmeta.engine.solvers.system import System
from jaxmeta.engine.stack import ArrayStage, Params, Samples
from jaxmeta.engine.status import Status
from jaxmeta.equations.target import SOURCE, TARGET, Patient, Setting
from jaxmeta.errors import InputError

WEIGHTS, CAP = "weights", "cap"


class WeightRow(NamedTuple):
    """What `Weights` see of one patient. `basis`, `target_basis`, `features` and `arm` are as in `Row`.

    `model` is to the weight model what `basis` is to the moments, and `size_ratio` is the target's size
    over the source's. `weight` is there for `psi` and `target`.
    """

    basis: Array
    target_basis: Array
    features: Array
    arm: Array
    model: Array
    size_ratio: Array
    weight: Any = None


@dataclass(frozen=True, eq=False)
class Weights:
    """A family of weights, `weight(params, row)`, and the equations that fit it in each cell.

    `init(terms)` gives starting values from the length of `row.basis`. The equations are
    mean[psi(params, row)] = 0 over the source, by default with `row.weight * row.basis - row.target_basis`.
    `target(params, row)` adds its mean over the target's rows to them. More equations than parameters are
    met by least squares. In a trial's own cell every weight is one.
    """

    weight: Callable[[Any, WeightRow], Any]
    init: Callable[[int], Any]
    psi: Callable[[Any, WeightRow], Any] | None = None
    target: Callable[[Any, WeightRow], Any] | None = None

    def __post_init__(self) -> None:
        given = [part for part in (self.psi, self.target) if part is not None]
        if not all(map(callable, (self.weight, self.init, *given))):
            raise InputError("Weights take functions: weight(params, row), init(terms), and perhaps psi.")
        if self.target and not self.psi:
            raise InputError("Weights with target= need psi= too, for the source's part of the equations.")

    def row(self, setting: Setting, params: Params, patient: Patient) -> WeightRow:
        own, aim = patient.at, setting.population(params)
        row = WeightRow(
            own.basis, aim.basis, own.features - aim.features, patient.arm, own.model, setting.ratio
        )
        weight = self.weight(params[WEIGHTS], row)
        if jnp.shape(weight):
            raise InputError(f"Weights must give one number for a row, not the shape {jnp.shape(weight)}.")
        return row._replace(weight=patient.eligible * weight)

    def stage(self, setting: Setting) -> ArrayStage:
        def term(function: Any, params: Params, patient: Patient) -> Any:
            row = self.row(setting, params, patient)
            return function(params[WEIGHTS], row) if function else Outer(row.weight, patient.at.matched)

        def solver(system: System) -> Solution:
            solution = self.solve(setting, system)
            return solution._replace(x=jnp.where(setting.own, system.start, solution.x))

        return ArrayStage(
            {SOURCE: partial(term, self.psi)} | ({TARGET: partial(term, self.target)} if self.target else {}),
            init=lambda *_: self.init(len(setting.kept)),
            offset=None if self.psi else lambda params: -setting.population(params).matched,
            solver=solver,
            minimised=None,
            padded=True,
            label="The psi of the Weights",
            care="searched",
        )

    def solve(self, setting: Setting, system: System) -> Solution:
        """Where the solver fails and no positive weights meet the moments, that is the cause."""
        solution = find_root(system)
        cause = first_failure(_on_gate(setting, system).status, solution.status)
        return solution._replace(status=jnp.where(solution.status == 0, 0, cause))


@dataclass(frozen=True, eq=False, kw_only=True)
class _BuiltIn(Weights):
    """Weights that are a function of one index, with a solver that knows their form."""

    solver: Callable[[Setting, System], Solution]
    minimised: bool = False

    def stage(self, setting: Setting) -> ArrayStage:
        return replace(
            super().stage(setting),
            minimised=self.minimised,
            index=lambda patient: patient.at.model,
            care="trusted",
        )

    def solve(self, setting: Setting, system: System) -> Solution:
        return self.solver(setting, system)


def _exponential(beta: Array, row: WeightRow) -> Array:
    """w = exp(βᵀh) (Signorovitch et al., 2010; Vo, Le, Afach and Vansteelandt)."""
    return jnp.exp(dot(beta, row.model))


def _truncated_linear(beta: Array, row: WeightRow) -> Array:
    """w = max(0, βᵀφ), of largest effective size (Jackson, Rhodes and Ouwens, 2021)."""
    index = dot(beta, row.basis)
    return jnp.where(index > 0, index, 0)


def _source_score(beta: Array, row: WeightRow) -> Outer:
    """A source row's part of the logistic score for being in the target."""
    return Outer(row.weight / (1 + row.size_ratio * row.weight), row.model)


def _target_score(beta: Array, row: WeightRow) -> Outer:
    return Outer(-1 / (1 + row.size_ratio * row.weight), row.model)


def _in_hull(evaluate: Evaluate, convex: Convex) -> Solution:
    """Moment equations are the gradient of a function that has a minimum only inside the convex hull."""
    solution = newton(evaluate, jnp.zeros_like(convex.guess), convex=convex)
    return solution._replace(status=require(solution.status == 0, Status.NO_OVERLAP))


def _tilt(evaluate: Evaluate, goal: Array, share: Array, size: Array) -> Solution:
    """Exponential weights that give orthonormal terms the mean `goal`."""
    convex = Convex(
        potential=lambda beta, value: value[0] + 1 - beta @ goal,
        at_start=share,
        # Exact for normal covariates.
        guess=goal.at[0].set(-jnp.log(share) - goal[1:] @ goal[1:] / 2),
        # At a root the potential is 1 − mean[w log w], and no weight exceeds the number of rows.
        floor=1 - jnp.log(size.astype(goal.dtype)),
    )
    return _in_hull(evaluate, convex)


def _solve_exact(setting: Setting, system: System) -> Solution:
    goal = setting.population(system.earlier).basis
    return _tilt(system.evaluate, goal, setting.share, system.samples[SOURCE].size)


def _solve_max_ess(setting: Setting, system: System) -> Solution:
    goal = setting.population(system.earlier).basis
    convex = Convex(
        # mean[w²]/2 − βᵀm, which is −mean[w²]/2 at a root.
        potential=lambda beta, value: beta @ (value - goal) / 2,
        at_start=jnp.zeros_like(setting.share),
        # Exact where no weight is zero.
        guess=goal / setting.share,
        floor=-system.samples[SOURCE].size.astype(goal.dtype) / 2,
    )
    return _in_hull(system.evaluate, convex)


def _on_gate(setting: Setting, system: System) -> Solution:
    """The exact weights for those moments that must overlap, whose status is that of the overlap."""
    source, goal = system.samples[SOURCE], setting.population(system.earlier).gate

    def moments(beta: Array) -> Array:
        return source.mean(lambda p: Outer(p.eligible * jnp.exp(dot(beta, p.at.gate)), p.at.gate)) - goal

    def evaluate(beta: Array) -> tuple[Array, Array]:
        value, jacobian = value_and_jacobian(moments, beta)
        return value, pin(jacobian)

    return _tilt(evaluate, goal, setting.share, source.size)


def _solve_nearest(setting: Setting, system: System) -> Solution:
    """φ differs from h: least squares, from the β that comes nearest to the gate's weights."""
    gate, goal = _on_gate(setting, system), setting.population(system.earlier).matched
    overlap = system.samples[SOURCE].mean(lambda patient: Outer(patient.at.model, patient.at.gate))
    # A hopeless cell starts from uniform weights, so that it does not hold up its batch.
    start = jnp.where(gate.status == 0, overlap @ gate.x / setting.share, 0)
    beta, solved = least_squares(system.mean, start, idle=~setting.kept)
    # With as many moments as parameters this is a root problem, and a mere minimum is no answer.
    met = (jnp.abs(system.mean(beta)) < by_precision(beta, 1e-7, 1e-3) * (1 + jnp.abs(goal))).all()
    status = first_failure(
        gate.status,
        require(setting.spare >= 0, Status.SINGULAR),
        require(((solved == 0) & met) | (setting.spare > 0), Status.NO_OVERLAP),
        solved,
    )
    return Solution(beta, None, status)


def _solve_likelihood(setting: Setting, system: System) -> Solution:
    solution = newton(system.evaluate, system.start)
    overlap = require((solution.status == 0) & setting.agrees, Status.NO_OVERLAP)
    return solution._replace(status=first_failure(_on_gate(setting, system).status, overlap))


_NEAREST_MOMENTS = _BuiltIn(_exponential, jnp.zeros, solver=_solve_nearest, minimised=True)
_BY_NAME = {
    "moments": _BuiltIn(_exponential, jnp.zeros, solver=_solve_exact),
    "max_ess": _BuiltIn(_truncated_linear, jnp.zeros, solver=_solve_max_ess),
    "likelihood": _BuiltIn(_exponential, jnp.zeros, _source_score, _target_score, solver=_solve_likelihood),
}


def find_weights(weighting: str | Weights, square: bool, target_has_rows: bool) -> Weights:
    """A user's `Weights` as they are, or the built-in ones. `square` says that φ is h."""
    if isinstance(weighting, Weights):
        return weighting
    name = "moments" if _BY_NAME[weighting].target and not target_has_rows else weighting
    return _NEAREST_MOMENTS if name == "moments" and not square else _BY_NAME[name]


def free_weight(weights: Weights | None, setting: Setting, params: Params, patient: Patient) -> Array:
    """A patient's weight before any cap."""
    if weights is None:
        return jnp.ones_like(patient.eligible)
    return jnp.where(setting.own, 1, weights.row(setting, params, patient).weight)


def final_weight(weights: Weights | None, setting: Setting, params: Params, patient: Patient) -> Array:
    """min(w, cap). Weights that tie with the cap, to rounding, keep their derivative."""
    value = free_weight(weights, setting, params, patient)
    if CAP not in params:
        return value
    return jnp.where(value > params[CAP] * (1 + by_precision(value, 1e-12, 1e-5)), params[CAP], value)


def cap_stage(weights: Weights, setting: Setting, level: float) -> ArrayStage:
    """A quantile of the weights. It has no equation, so the bread holds it fixed."""

    def quantile(params: Params, samples: Samples) -> Array:
        return samples[SOURCE].quantile(partial(free_weight, weights, setting, params), level)

    return ArrayStage({}, quantile)
