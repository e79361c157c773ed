"""The ways to fit a cell's weights. Each states its equations, and solves them."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.checks import first_failure, require
from jaxmeta.engine.linalg import checked_inverse, pin, value_and_jacobian
from jaxmeta.engine.precision import by_precision
from jaxmeta.engine.sample import Sample, flatten
from jaxmeta.engine.solvers.least_squares import least_squares, squared_up
from jaxmeta.engine.solvers.newton import Convex, Solution, newton
from jaxmeta.engine.status import Status
from jaxmeta.equations import weights
from jaxmeta.equations.weights import Point
from jaxmeta.transport.frame import Frame, agrees, coordinates, matched, take, whitening, with_one
from jaxmeta.transport.plan import Plan


@dataclass(frozen=True)
class Weighting:
    """Weights of one. A subclass solves mean_k[source] + mean_j[target] + from_aim(m_j) = 0 for u.

    u starts with β. `target` is used only where `reads_target_rows`.
    """

    plan: Plan
    frame: Frame
    reads_target_rows = False

    def weight(self, u: Array, point: Point) -> Array:
        return jnp.ones_like(point.eligible)

    def source(self, u: Array, point: Point) -> Any:
        return u

    def target(self, u: Array, point: Point) -> Any:
        return jnp.zeros_like(u)

    def from_aim(self, aim: Array) -> Array:
        return jnp.zeros(0)

    def solve(self, points: Sample, target: Sample) -> Solution:
        return Solution(jnp.zeros(0), jnp.zeros((0, 0)), jnp.int32(Status.OK))

    def evaluate(self, points: Sample, target: Sample, u: Array) -> tuple[Array, Array]:
        """The equations at u, and their Jacobian."""

        def total(u: Array) -> Array:
            value = flatten(points.mean(lambda point: self.source(u, point))) + self.from_aim(self.frame.aim)
            if self.reads_target_rows:
                value += flatten(target.mean(lambda point: self.target(u, point)))
            return value

        value, jacobian = value_and_jacobian(total, u)
        return value, pin(jacobian)


class ExactMoments(Weighting):
    """φ = h: the gradient of a convex function, which has a minimum only inside the convex hull."""

    def weight(self, u: Array, point: Point) -> Array:
        return weights.weight(u[: len(point.model)], point)

    def source(self, u: Array, point: Point) -> Any:
        return weights.weighted_moments(u, point)

    def from_aim(self, aim: Array) -> Array:
        return -matched(self.plan, self.frame, aim)

    def solve(self, points: Sample, target: Sample) -> Solution:
        return _tilt(points, -self.from_aim(self.frame.aim), self.frame.share)

    def _start(self, points: Sample) -> tuple[Array, Array]:
        """Check the overlap on the design's gate, and give the β that comes nearest to the weights found."""
        frame, gate, model = self.frame, self.plan.design.gate, self.plan.design.model
        basis = whitening(frame.center, frame.cov, frame.used, gate)

        def on_gate(point: Point) -> Point:
            terms = coordinates(frame, basis, gate, point.terms)
            return point._replace(model=terms, matched=terms)

        beta, _, status, _ = _tilt(
            points.map(on_gate), coordinates(frame, basis, gate, frame.aim), frame.share
        )
        cross = take(take(frame.cov, gate).T, model)
        slopes = frame.model.matrix @ cross @ basis.matrix.T @ beta[1:]
        # A hopeless cell starts from uniform weights, so that it does not hold up its batch.
        return jnp.where(status == 0, jnp.concatenate([beta[:1], slopes]), 0), status


class NearestMoments(ExactMoments):
    """φ differs from h: least squares. u is β followed by the moments' residuals λ."""

    def source(self, u: Array, point: Point) -> Any:
        size = len(point.model)
        return squared_up(lambda beta: flatten(weights.weighted_moments(beta, point)), u[:size], u[size:])

    def from_aim(self, aim: Array) -> Array:
        return jnp.concatenate([jnp.zeros(len(self.plan.design.model) + 1), super().from_aim(aim)])

    def solve(self, points: Sample, target: Sample) -> Solution:
        frame, goal = self.frame, matched(self.plan, self.frame, self.frame.aim)
        start, reached = self._start(points)

        def residual(beta: Array) -> Array:
            return points.mean(lambda point: weights.weighted_moments(beta, point)) - goal

        beta, solved = least_squares(residual, start, idle=~with_one(frame.model.kept))
        u = jnp.concatenate([beta, residual(beta)])
        inverse, regular = checked_inverse(self.evaluate(points, target, u)[1])
        # With as many moments as parameters this is a root problem, and a mere minimum is no answer.
        met = (jnp.abs(u[len(beta) :]) < by_precision(u, 1e-7, 1e-3) * (1 + jnp.abs(goal))).all()
        spare = frame.moments.kept.sum() - frame.model.kept.sum()
        status = first_failure(
            reached,
            require(spare >= 0, Status.SINGULAR),
            require(((solved == 0) & met) | (spare > 0), Status.NO_OVERLAP),
            solved,
            require(regular, Status.SINGULAR),
        )
        return Solution(u, inverse, status)


class Likelihood(ExactMoments):
    """Logistic regression of membership of the target, on the rows of both trials."""

    reads_target_rows = True

    def source(self, u: Array, point: Point) -> Any:
        return weights.source_score(u, point, self.frame.ratio)

    def target(self, u: Array, point: Point) -> Any:
        return weights.target_score(u, point, self.frame.ratio)

    def from_aim(self, aim: Array) -> Array:
        return jnp.zeros(len(self.plan.design.model) + 1)

    def solve(self, points: Sample, target: Sample) -> Solution:
        start, reached = self._start(points)
        solution = newton(lambda u: self.evaluate(points, target, u), jnp.zeros_like(start))
        overlap = (solution.status == 0) & agrees(self.frame, self.frame.model, self.plan.design.model)
        return solution._replace(status=first_failure(reached, require(overlap, Status.NO_OVERLAP)))


def _tilt(points: Sample, goal: Array, share: Array) -> Solution:
    """Match the mean `goal` of orthonormal terms exactly."""

    def evaluate(beta: Array) -> tuple[Array, Array]:
        value, jacobian = value_and_jacobian(
            lambda beta: points.mean(lambda point: weights.weighted_moments(beta, point)) - goal, beta
        )
        return value, pin(jacobian)

    convex = Convex(
        potential=lambda beta, value: value[0] + 1 - beta @ goal,
        at_start=share,
        # Exact for normal covariates.
        guess=goal.at[0].set(-jnp.log(share) - goal[1:] @ goal[1:] / 2),
        # At a root the potential is 1 − mean[w log w], and no weight exceeds the number of rows.
        floor=1 - jnp.log(points.size.astype(goal.dtype)),
    )
    solution = newton(evaluate, jnp.zeros_like(goal), convex=convex)
    return solution._replace(status=require(solution.status == 0, Status.NO_OVERLAP))


def weighting_for(plan: Plan, target_has_rows: bool) -> type[Weighting]:
    if not plan.estimator.weighted:
        return Weighting
    if plan.weighting == "likelihood" and target_has_rows:
        return Likelihood
    return ExactMoments if plan.design.square else NearestMoments
