"""One cell: its weights, its estimate, and how each patient moves that estimate.

The stack of equations is block triangular (target's means, weights, arms' means), so the rows of the
inverse bread that the estimate needs come by back-substitution, and the bread is never formed whole.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.checks import first_failure, require
from jaxmeta.engine.linalg import checked_inverse, pin
from jaxmeta.engine.precision import by_precision
from jaxmeta.engine.sample import Outer, Sample, flatten
from jaxmeta.engine.status import Status
from jaxmeta.equations.weights import Point
from jaxmeta.transport.arm_means import ArmMeans, arm_support, on_link_scale
from jaxmeta.transport.frame import Frame, make_frame, point_of, terms_of, with_one
from jaxmeta.transport.plan import Plan, Rows, Studies
from jaxmeta.transport.weighting import Weighting


class Summary(NamedTuple):
    """A cell's numbers, with an entry of `estimate`, `status` and `noise` for each of the plan's components.

    A standard error below `noise` is rounding error. `reached` is the status of the weights alone.
    `before` and `before_cov` describe φ in the source, and `after` is mean[w (1, φ)] with any cap.
    `spread` is the weighted mean of the outer product of (1, φ − m_j), with no cap. `by_aim` is ∂θ/∂m_j.
    """

    estimate: Array
    status: Array
    noise: Array
    ess: Array
    reached: Array
    before: Array
    before_cov: Array
    after: Array
    spread: Array
    by_aim: Array


class Fitted(NamedTuple):
    """What gives a patient's weight and influence.

    `by_weights` and `by_means` turn the two blocks of equations into influence, and `offsets` are those
    blocks' means over the source. `gradient` is ∂θ/∂x, and `bread` has the blocks that the jackknife needs.
    """

    frame: Frame
    u: Array
    x: Array
    cap: Array
    by_weights: Array
    by_means: Array
    by_aim: Array
    offsets: tuple[Array, Array]
    gradient: Array
    bread: tuple[Array, ...]


def fit_cell(
    plan: Plan, method: type[Weighting], studies: Studies, aim: Array, j: Array, k: Array
) -> tuple[Summary, Fitted]:
    """Standardize source k to target j, whose columns have the means `aim`."""
    source, size = studies.sample(plan, k), plan.design.moments
    frame, framed = make_frame(plan, studies, source, aim, j, k)
    points, target = (rows.map(partial(point_of, plan, frame)) for rows in (source, studies.sample(plan, j)))
    weighting = method(plan, frame)
    u, weights_inverse, weighted = weighting.solve(points, target)
    reached = first_failure(framed, jnp.where(frame.own, 0, weighted))
    cap = jnp.array(jnp.inf)
    if plan.truncate:
        cap = jnp.where(frame.own, 1, points.quantile(partial(weighting.weight, u), plan.truncate))

    arms = ArmMeans(weighting, cap)
    (x, inverse, solved), idle = arms.solve(points, target, u)
    means, picks = arms.means(x), jax.jacfwd(arms.means)(x)
    level, slope, defined = on_link_scale(plan.measure, means)
    by_arm = first_failure(
        reached,
        arm_support(arms, points),
        solved,
        require(((picks == 0) | ~idle[None]).all(1) & (picks != 0).any(1), Status.SINGULAR),
        require(defined, Status.UNDEFINED_MEASURE),
    )
    level, slope = (jnp.where(by_arm == 0, part, 0) for part in (level, slope))
    gradient = plan.components @ (slope[:, None] * picks)
    by_means = -gradient @ inverse

    def moved(u: Array, aim: Array, point: Point) -> Array:
        return by_means @ flatten(arms.source(x, u, aim, point))

    through_weights, direct = points.mean(lambda point: jax.jacrev(moved, (0, 1))(u, frame.aim, point))
    by_weights = jnp.where(frame.own, 0, -through_weights @ weights_inverse)
    by_aim = direct + by_weights @ jax.jacfwd(weighting.from_aim)(frame.aim)

    def tally(point: Point) -> tuple[Array, Outer, Outer]:
        weight, gap = arms.weight(u, point), with_one((point.terms - frame.aim)[:size])
        return (
            weight**2,
            Outer(weight, with_one(point.terms[:size])),
            Outer(weighting.weight(u, point) * gap, gap),
        )

    square, after, spread = points.mean(tally)
    _, before, before_cov = source.moments(
        lambda row: (jnp.ones(()), terms_of(plan.design, frame.threshold, row)[:size])
    )
    summary = Summary(
        estimate=plan.components @ level,
        status=by_arm if plan.network else first_failure(*by_arm)[None],
        noise=by_precision(x, 1e-12, 1e-6) * abs(plan.components) @ jnp.abs(slope * means),
        ess=source.size * after[0] ** 2 / square,
        reached=reached,
        before=before,
        before_cov=before_cov,
        after=after,
        spread=spread / spread[0, 0],
        by_aim=by_aim[:, :size],
    )
    offsets = _offsets(arms, points, target, x, u)
    bread = _bread(arms, points, target, x, u) if plan.variance == "jackknife" else ()
    return summary, Fitted(frame, u, x, cap, by_weights, by_means, by_aim, offsets, gradient, bread)


def _offsets(arms: ArmMeans, points: Sample, target: Sample, x: Array, u: Array) -> tuple[Array, Array]:
    """At the root, the source's part of each block is minus the target's."""
    weighting, of_means = arms.weighting, jnp.zeros_like(x)
    of_weights = weighting.from_aim(weighting.frame.aim)
    if weighting.reads_target_rows:
        of_weights += flatten(target.mean(partial(weighting.target, u)))
    if weighting.plan.estimator.target is not None:
        of_means = flatten(target.mean(partial(arms.target, x)))
    return -of_weights, -of_means


def _bread(arms: ArmMeans, points: Sample, target: Sample, x: Array, u: Array) -> tuple[Array, ...]:
    of_weights = arms.weighting.evaluate(points, target, u)[1]
    return of_weights, *jax.jacfwd(partial(arms.total, points, target), (0, 1))(x, u)


def weight_of(plan: Plan, method: type[Weighting], fitted: Fitted, row: Rows) -> Array:
    arms = ArmMeans(method(plan, fitted.frame), fitted.cap)
    return arms.weight(fitted.u, point_of(plan, fitted.frame, row))


def source_influence(plan: Plan, method: type[Weighting], fitted: Fitted, size: Array, row: Rows) -> Array:
    """How one of the source's `size` rows moves the estimate, times `size`."""
    frame, x, u = fitted.frame, fitted.x, fitted.u
    weighting, point = method(plan, frame), point_of(plan, frame, row)
    arms = ArmMeans(weighting, fitted.cap)

    def of_weights(u: Array) -> Array:
        return jnp.where(frame.own, 0, flatten(weighting.source(u, point)) - fitted.offsets[0])

    def of_means(x: Array, u: Array) -> Array:
        return flatten(arms.source(x, u, frame.aim, point)) - fitted.offsets[1]

    if plan.variance != "jackknife":
        return fitted.by_weights @ of_weights(u) + fitted.by_means @ of_means(x, u)
    own_parts = jax.jacfwd(of_weights)(u), *jax.jacfwd(of_means, (0, 1))(x, u)
    weights_by_u, by_x, by_u = (
        whole - part / size for whole, part in zip(fitted.bread, own_parts, strict=True)
    )
    step = jnp.where(frame.own, 0, _solved(weights_by_u, of_weights(u)))
    return -fitted.gradient @ _solved(by_x, of_means(x, u) - by_u @ step)


def _solved(matrix: Array, vector: Array) -> Array:
    """NaN where the equations have no solution without the row."""
    if not vector.size:
        return vector
    inverse, regular = checked_inverse(pin(matrix))
    return jnp.where(regular, inverse @ vector, jnp.nan)


def target_influence(plan: Plan, method: type[Weighting], fitted: Fitted, mean: Array, row: Rows) -> Array:
    """How one of the target's rows, whose columns average `mean`, moves the estimate, times their number."""
    weighting, point = method(plan, fitted.frame), point_of(plan, fitted.frame, row)
    influence = fitted.by_aim @ jnp.where(fitted.frame.used, point.terms - mean, 0)
    if weighting.reads_target_rows:
        influence += fitted.by_weights @ (flatten(weighting.target(fitted.u, point)) + fitted.offsets[0])
    if plan.estimator.target is not None:
        value = ArmMeans(weighting, fitted.cap).target(fitted.x, point)
        influence += fitted.by_means @ (flatten(value) + fitted.offsets[1])
    return influence
