"""Own cells from a trial's summary by the delta method, and what a summary lends to the cells of its rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxmeta.engine.numerics.checks import first_failure, require, select
from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.linalg import nonzero, value_and_jacobian
from jaxmeta.engine.status import Status
from jaxmeta.engine.whole_sample import moves
from jaxmeta.equations.measures import SMD
from jaxmeta.equations.survival import TimeEstimator
from jaxmeta.transport.kernel.cell import Arms, on_link_scale
from jaxmeta.transport.kernel.covariance import Covariance
from jaxmeta.transport.kernel.inputs import Plan, Published, PublishedTimes


class OwnCell(NamedTuple):
    """The fields of a `Summary`, with the covariance of its components and the variances of its arms' means.

    `corrected` says that 0.5 was added to the trial's counts, and `empty` marks the components that needed
    it. Under `smd` a component is `unit` times its distance from `origin`, and the error of that unit has
    the relative variance `unit_variance`, which `cov` leaves out.
    """

    estimate: Array
    status: Array
    noise: Array
    arms: Arms
    cov: Array
    arm_variance: Array
    corrected: Array
    empty: Array
    origin: Array
    unit: Array
    unit_variance: Array

    @property
    def variance(self) -> Array:
        return jnp.diagonal(self.cov, axis1=-2, axis2=-1)


def _needs_half(plan: Plan, trial: Published) -> tuple[Array, Array]:
    """The arms with no events or only events, and whether they leave a contrast infinite or certain."""
    bounds = jnp.array(plan.outcome.bounds, trial.mean.dtype)
    empty = (trial.size > 0) & (trial.mean[:, None] == bounds[None]).any(1)
    return empty, (empty & ~on_link_scale(plan, trial.link, trial.mean)[2]).any() | (empty.sum() > 1)


def _hedges(trial: Published) -> tuple[Array, Array]:
    """The trial's mean, and its pooled SD's reciprocal with Hedges' (1981) correction; 0 if it has none."""
    freedom = jnp.maximum(trial.size - 1, 0)
    df, squares = freedom.sum(), jnp.where(freedom > 0, freedom * trial.sd**2, 0).sum()
    mean = jnp.where(trial.size > 0, trial.size * trial.mean, 0).sum() / nonzero(trial.size.sum())
    varies = squares > df * (by_precision(mean, 1e-12, 1e-6) * mean) ** 2
    unbiased = jnp.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / jnp.sqrt(df / 2)
    return mean, jnp.where(varies & (df > 1), unbiased * jnp.sqrt(df / nonzero(squares)), 0)


def own_cell(plan: Plan, trial: Published) -> OwnCell:
    size, matrix, reported = trial.size, plan.components, ~jnp.isnan(trial.level)
    empty, corrected = _needs_half(plan, trial)
    corrected &= plan.measure != SMD
    mean, arm_variance = plan.outcome.published(size, trial.mean, trial.sd, trial.exposure, corrected)
    level, slope, defined = on_link_scale(plan, trial.link, mean)
    variance, noise = slope**2 * arm_variance, by_precision(mean, 1e-12, 1e-6) * jnp.abs(slope * mean)
    origin, unit, unit_variance = jnp.zeros(()), jnp.ones(()), jnp.zeros(())
    if plan.measure == SMD:
        origin, unit = _hedges(trial)
        level, variance, noise = unit * (level - origin), (unit > 0) / size, unit * noise
        unit_variance = jnp.where(reported.any(), 0, 0.5 / nonzero(size.sum()))
    found = first_failure(
        trial.status,
        require(size > 1, Status.TOO_FEW_PATIENTS),
        require(jnp.isfinite(mean), Status.NOT_FINITE),
    )
    by_arm = first_failure(
        found,
        require(defined | ~empty, Status.NO_EVENTS),
        require(defined, Status.UNDEFINED_MEASURE),
        require(jnp.isfinite(variance), Status.NOT_FINITE),
    )
    level, variance, noise = (
        jnp.where(reported, given, jnp.where(by_arm == 0, part, 0))
        for given, part in ((trial.level, level), (trial.variance, variance), (0.0, noise))
    )
    by_arm = jnp.where(reported, 0, by_arm)
    return OwnCell(
        estimate=matrix @ level,
        status=by_arm if plan.network else first_failure(*by_arm)[None],
        noise=abs(matrix) @ noise,
        arms=Arms(mean, found, slope, size, size, size),
        cov=jnp.diag(abs(matrix) @ variance),
        arm_variance=arm_variance,
        corrected=corrected,
        empty=corrected & (empty if plan.network else empty.any()[None]),
        origin=origin * matrix.sum(1),
        unit=unit,
        unit_variance=unit_variance,
    )


def from_times(plan: Plan, trial: Published, given: PublishedTimes, other: OwnCell) -> OwnCell:
    """The own cell of a trial's times, with weights of one. A trial that has none keeps the `other`."""
    estimator, counts, matrix = plan.estimator, given.counts, plan.components
    assert isinstance(estimator, TimeEstimator)
    solution, by_entry = moves(estimator.equations(plan.arms, given.spans), counts, counts)
    mean, picks = value_and_jacobian(estimator.arm_means, solution.x)
    size = counts.reshape(2, plan.arms, -1).sum((0, 2))
    level, slope, defined = on_link_scale(plan, trial.link, mean)
    found = first_failure(
        trial.status,
        require(size > 1, Status.TOO_FEW_PATIENTS),
        solution.status,
        require(~jnp.asarray(solution.idle), estimator.lacking),
    )
    by_arm = first_failure(found, require(defined, Status.UNDEFINED_MEASURE))
    level, slope = (jnp.where(by_arm == 0, part, 0) for part in (level, slope))
    by_entry = jnp.where((by_arm == 0)[:, None], picks @ by_entry, 0)
    arm_cov = (by_entry * counts[None]) @ by_entry.T
    cell = other._replace(
        estimate=matrix @ level,
        status=by_arm if plan.network else first_failure(*by_arm)[None],
        noise=by_precision(mean, 1e-12, 1e-6) * (abs(matrix) @ jnp.abs(slope * mean)),
        arms=Arms(mean, found, slope, size, size, size),
        cov=matrix @ (jnp.outer(slope, slope) * arm_cov) @ matrix.T,
        arm_variance=jnp.diag(arm_cov),
    )
    return select(size.any(), cell, other)


def add_unit_error(cov: Covariance, places: Array, estimate: Array, unit_variance: Array) -> Covariance:
    """All standardized differences of one trial share the error of its SD (Gleser and Olkin, 2009).

    `places` and `estimate` have a row for each trial.
    """
    error = unit_variance[:, None, None] * estimate[:, :, None] * estimate[:, None, :]
    return cov.plus(places, error)
