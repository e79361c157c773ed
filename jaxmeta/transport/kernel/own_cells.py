"""A published trial's own cell, by the delta method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.numerics.checks import first_failure, require
from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.status import Status
from jaxmeta.transport.kernel.cell import Arms, on_link_scale
from jaxmeta.transport.kernel.inputs import Plan, Published


class OwnCell(NamedTuple):
    """The fields of a `Summary`, with the variances of its components and of its arms' means.

    `corrected` says that 0.5 was added to the trial's counts.
    """

    estimate: Array
    status: Array
    noise: Array
    arms: Arms
    variance: Array
    arm_variance: Array
    corrected: Array


def own_cell(plan: Plan, trial: Published) -> OwnCell:
    size, bounds = trial.size, jnp.array(plan.outcome.bounds, trial.mean.dtype)
    at_bound = (trial.mean[:, None] == bounds[None]).any(1)
    infinite = ((size > 0) & at_bound & ~on_link_scale(plan, trial.mean)[2]).any()
    mean, arm_variance, corrected = plan.outcome.published(size, trial.mean, trial.sd, infinite)
    level, slope, defined = on_link_scale(plan, mean)
    variance = slope**2 * arm_variance
    found = first_failure(
        trial.status,
        require(size > 1, Status.TOO_FEW_PATIENTS),
        require(jnp.isfinite(mean), Status.NOT_FINITE),
    )
    by_arm = first_failure(
        found,
        require(defined | ~at_bound, Status.NO_EVENTS),
        require(defined, Status.UNDEFINED_MEASURE),
        require(jnp.isfinite(variance), Status.NOT_FINITE),
    )
    noise = by_precision(mean, 1e-12, 1e-6) * jnp.abs(slope * mean)
    reported, second = ~jnp.isnan(trial.estimate), jnp.arange(plan.arms) == 1
    level, variance, noise = (
        jnp.where(reported, second * given, jnp.where(by_arm == 0, part, 0))
        for given, part in ((trial.estimate, level), (trial.se**2, variance), (0.0, noise))
    )
    by_arm, matrix = jnp.where(reported, 0, by_arm), plan.components
    return OwnCell(
        estimate=matrix @ level,
        status=by_arm if plan.network else first_failure(*by_arm)[None],
        noise=abs(matrix) @ noise,
        arms=Arms(mean, found, slope, size, size, size),
        variance=abs(matrix) @ variance,
        arm_variance=arm_variance,
        corrected=corrected & ~reported,
    )
