"""Solve an `Estimator` in one cell, and put the arms' means on the measure's scale."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmeta.engine.checks import first_failure, require
from jaxmeta.engine.linalg import idle_parameters, pin, value_and_jacobian
from jaxmeta.engine.precision import as_float
from jaxmeta.engine.sample import Outer, Sample, flatten
from jaxmeta.engine.solvers.newton import Solution, newton, noise_gauge, solve_linear
from jaxmeta.engine.status import Status
from jaxmeta.equations.estimators import Row
from jaxmeta.equations.measures import Measure
from jaxmeta.equations.weights import Point, capped
from jaxmeta.errors import InputError
from jaxmeta.transport.frame import orthonormal
from jaxmeta.transport.weighting import Weighting


@dataclass(frozen=True)
class ArmMeans:
    """The estimator's equations in its flat parameters x, the weights' u, and the target's means."""

    weighting: Weighting
    cap: Array

    @cached_property
    def _start(self) -> tuple[Array, Any]:
        plan = self.weighting.plan
        return ravel_pytree(jax.tree.map(as_float, plan.estimator.init(plan.arms, plan.design.moments)))

    def weight(self, u: Array, point: Point) -> Array:
        """The weight that the estimator sees."""
        value = self.weighting.weight(u, point)
        return capped(value, self.cap) if self.weighting.plan.truncate else value

    def _row(self, u: Array, aim: Array, point: Point) -> Row:
        plan, frame = self.weighting.plan, self.weighting.frame
        return Row(
            weight=self.weight(u, point),
            arm=point.arm,
            outcome=point.outcome,
            features=frame.raw[:, 1:] @ (point.terms - aim)[: plan.design.moments],
            allocation=frame.allocation,
            basis=point.basis,
            target_basis=orthonormal(plan, frame, aim),
        )

    def source(self, x: Array, u: Array, aim: Array, point: Point) -> Any:
        return self.weighting.plan.estimator.psi(self._start[1](x), self._row(u, aim, point))

    def target(self, x: Array, point: Point) -> Any:
        function, frame = self.weighting.plan.estimator.target, self.weighting.frame
        if function is None:
            return jnp.zeros_like(x)
        row = self._row(jnp.zeros(len(point.model)), frame.aim, point)
        return function(self._start[1](x), row._replace(weight=jnp.ones_like(row.weight)))

    def means(self, x: Array) -> Array:
        plan = self.weighting.plan
        try:
            means = jnp.asarray(plan.estimator.arm_means(self._start[1](x)))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The Estimator needs means= to pick the arms' means out: {error}") from error
        if means.shape != (plan.arms,):
            raise InputError(
                f"The Estimator's means have shape {means.shape}, but there are {plan.arms} arms."
            )
        return means

    def total(self, points: Sample, target: Sample, x: Array, u: Array, aim: Array) -> Array:
        value = flatten(points.mean(lambda point: self.source(x, u, aim, point)))
        if value.shape != x.shape:
            raise InputError(f"The Estimator's psi gives {value.size} equations for {x.size} parameters.")
        if self.weighting.plan.estimator.target is not None:
            value += flatten(target.mean(lambda point: self.target(x, point)))
        return value

    def solve(self, points: Sample, target: Sample, u: Array) -> tuple[Solution, Array]:
        """The root, and the parameters that no equation determines."""
        start, aim = self._start[0], self.weighting.frame.aim

        def evaluate(x: Array) -> tuple[Array, Array]:
            return value_and_jacobian(lambda x: self.total(points, target, x, u, aim), x)

        def meat(x: Array) -> Array:
            return points.mean(lambda point: Outer(*(flatten(self.source(x, u, aim, point)),) * 2))

        if self.weighting.plan.estimator.linear:
            value, jacobian = evaluate(start)
            return solve_linear(value, pin(jacobian), start), idle_parameters(jacobian)

        def pinned(x: Array) -> tuple[Array, Array]:
            value, jacobian = evaluate(x)
            return value, pin(jacobian)

        solution = newton(pinned, start, noise_gauge(meat))
        return solution, idle_parameters(evaluate(solution.x)[1])


def on_link_scale(measure: Measure, means: Array) -> tuple[Array, Array, Array]:
    """Each mean's link and its slope, and whether both are finite."""
    level, slope = jax.vmap(lambda mean: jax.jvp(measure.link, (mean,), (jnp.ones_like(mean),)))(means)
    if level.shape != means.shape:
        raise InputError(f"The link of the measure {measure.name!r} must take one number to one number.")
    return level, slope, jnp.isfinite(level) & jnp.isfinite(slope)


def arm_support(arms: ArmMeans, points: Sample) -> Array:
    """For each arm, whether its eligible patients can give an estimate on the measure's scale."""
    plan = arms.weighting.plan

    def tally(point: Point) -> Outer:
        kinds = jnp.stack([jnp.ones((), bool), point.outcome != 0, point.outcome != 1])
        return Outer(point.eligible * point.arm, kinds.astype(point.arm.dtype))

    count, events, others = (points.mean(tally) * points.size).T
    at_zero, at_one = on_link_scale(plan.measure, jnp.arange(2.0))[2]
    infinite = (events == 0) & ~at_zero & (plan.outcome_type != "continuous")
    infinite |= (others == 0) & ~at_one & (plan.outcome_type == "binary")
    return first_failure(require(count > 1.5, Status.TOO_FEW_PATIENTS), require(~infinite, Status.NO_EVENTS))
