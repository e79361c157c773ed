"""One cell: its weights, its estimate, and how each patient moves that estimate.

The stack of equations is block triangular (target's means, weights, arms' means), so the rows of the
inverse bread that the estimate needs come by back-substitution, and the bread is never formed whole.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.checks import first_failure, require
from jaxmeta.engine.linalg import checked_inverse, pin
from jaxmeta.engine.precision import by_precision
from jaxmeta.engine.products import dot
from jaxmeta.engine.sample import Outer, Sample, flatten, project
from jaxmeta.engine.status import Status
from jaxmeta.equations.weights import Point
from jaxmeta.transport.arm_means import ArmMeans, arm_support, on_link_scale
from jaxmeta.transport.frame import Frame, make_frame, point_of, terms_of
from jaxmeta.transport.plan import Plan, Rows, Studies
from jaxmeta.transport.weighting import Weighting


class Summary(NamedTuple):
    """A cell's numbers, with an entry of `estimate`, `status` and `noise` for each of the plan's components.

    A standard error below `noise` is rounding error. `reached` is the status of the weights alone.
    `before` and `before_cov` describe φ in the source, and `after` is the weighted mean of φ − m_j. `drift`
    is the same without any cap, and `spread` is that of its outer product. `by_aim` is ∂θ/∂m_j.
    """

    estimate: Array
    status: Array
    noise: Array
    ess: Array
    reached: Array
    before: Array
    before_cov: Array
    mean_weight: Array
    after: Array
    drift: Array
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
    u, weights_inverse, weighted, _ = weighting.solve(points, target)
    # In a trial's own cell the weights are known to be one.
    u, reached = jnp.where(frame.own, 0, u), first_failure(framed, jnp.where(frame.own, 0, weighted))
    cap = jnp.array(jnp.inf)
    if plan.truncate:
        cap = jnp.where(frame.own, 1, points.quantile(partial(weighting.weight, u), plan.truncate))

    arms = ArmMeans(weighting, cap)
    (x, inverse, solved, _), idle = arms.solve(points, target, u)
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
    means_by_u = jax.jacfwd(lambda u: arms.total(points, target, x, u, frame.aim))(u)
    means_by_aim = jax.jacfwd(lambda aim: arms.total(points, target, x, u, aim))(frame.aim)
    by_weights = jnp.where(frame.own, 0, -by_means @ means_by_u @ weights_inverse)
    by_aim = by_means @ means_by_aim + by_weights @ jax.jacfwd(weighting.from_aim)(frame.aim)

    def tally(point: Point) -> tuple[Any, ...]:
        weight, free, gap = (
            arms.weight(u, point),
            weighting.weight(u, point),
            (point.terms - frame.aim)[:size],
        )
        return weight, weight**2, Outer(weight, gap), free, Outer(free, gap), Outer(free * gap, gap)

    mass, square, after, free_mass, drift, spread = points.mean(tally)
    _, before, before_cov = source.moments(
        lambda row: (jnp.ones(()), terms_of(plan.design, frame.threshold, row)[:size])
    )
    summary = Summary(
        estimate=plan.components @ level,
        status=by_arm if plan.network else first_failure(*by_arm)[None],
        noise=by_precision(x, 1e-12, 1e-6) * (jnp.abs(plan.components) @ jnp.abs(slope * means)),
        ess=source.size * mass**2 / square,
        reached=reached,
        before=before,
        before_cov=before_cov,
        mean_weight=mass,
        after=after / mass,
        drift=drift / free_mass,
        spread=spread / free_mass,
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
    return of_weights, *jax.jacfwd(partial(arms.total, points, target), (0, 1))(
        x, u, arms.weighting.frame.aim
    )


def weight_of(plan: Plan, method: type[Weighting], fitted: Fitted, row: Rows) -> Array:
    arms = ArmMeans(method(plan, fitted.frame), fitted.cap)
    return arms.weight(fitted.u, point_of(plan, fitted.frame, row))


def source_influence(plan: Plan, method: type[Weighting], fitted: Fitted, size: Array, row: Rows) -> Array:
    """How one of the source's `size` rows moves the estimate, times `size`."""
    frame, x, u = fitted.frame, fitted.x, fitted.u
    weighting, point = method(plan, frame), point_of(plan, frame, row)
    arms = ArmMeans(weighting, fitted.cap)
    if plan.variance != "jackknife":
        centre = fitted.by_weights @ fitted.offsets[0] + fitted.by_means @ fitted.offsets[1]
        through_weights = project(fitted.by_weights, weighting.source(u, point))
        return through_weights + project(fitted.by_means, arms.source(x, u, frame.aim, point)) - centre

    def of_weights(u: Array) -> Array:
        return flatten(weighting.source(u, point)) - fitted.offsets[0]

    def of_means(x: Array, u: Array) -> Array:
        return flatten(arms.source(x, u, frame.aim, point)) - fitted.offsets[1]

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
    influence = dot(fitted.by_aim, jnp.where(fitted.frame.used, point.terms - mean, 0))
    if weighting.reads_target_rows:
        influence += fitted.by_weights @ (flatten(weighting.target(fitted.u, point)) + fitted.offsets[0])
    if plan.estimator.target is not None:
        value = ArmMeans(weighting, fitted.cap).target(fitted.x, point)
        influence += fitted.by_means @ (flatten(value) + fitted.offsets[1])
    return influence
