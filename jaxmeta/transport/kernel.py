"""The array kernel behind every analysis, bootstrap and simulation. It holds no labels and raises nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.checks import first_failure, require
from jaxmeta.engine.status import Status
from jaxmeta.transport.bootstrap import MOST_FAILED, bootstrap
from jaxmeta.transport.grid import Grid, fit_grid, observed_means, row_covariance
from jaxmeta.transport.plan import Plan, Studies
from jaxmeta.transport.target_covariance import add_target_term, target_covariances


class Joint(NamedTuple):
    """The cells, and the covariance of their flattened estimates.

    `aims` are the means that were matched. `failed` is the share of failed resamples for each estimate.
    """

    grid: Grid
    cov: Array
    aims: Array
    failed: Array
    pseudo_patients: Array | None


def analyse(plan: Plan, studies: Studies, key: Array) -> Joint:
    observed = observed_means(plan, studies)
    aims = jnp.where(plan.design.median[None], 0.5, observed)
    grid = fit_grid(plan, studies, observed, aims)
    summary, patients = grid.summary, None
    spread, failed = target_covariances(plan, studies, summary), jnp.zeros(summary.estimate.size)
    if plan.variance == "bootstrap":
        cov, failed = bootstrap(plan, studies, observed, aims, spread, key)
    else:
        cov = row_covariance(plan, studies, observed, grid)
        if spread.size:
            cov, patients = add_target_term(plan, studies, summary, spread, cov, key)
    shape, finite = summary.status.shape, jnp.isfinite(jnp.diag(cov))
    jackknife = plan.variance == "jackknife"
    status = first_failure(
        summary.status,
        require(failed.reshape(shape) <= MOST_FAILED + 1e-6, Status.UNSTABLE_BOOTSTRAP),
        require(finite.reshape(shape), Status.TOO_FEW_PATIENTS if jackknife else Status.NOT_FINITE),
        require((summary.ess[..., None] >= 3) | (not jackknife), Status.TOO_FEW_PATIENTS),
    )
    return Joint(grid._replace(summary=summary._replace(status=status)), cov, aims, failed, patients)
