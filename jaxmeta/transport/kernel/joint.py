"""The one path behind every analysis and simulation: fit the cells, and give their joint covariance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.design.copula import Margins, draw_covariates
from jaxmeta.engine.numerics.checks import first_failure, require
from jaxmeta.engine.status import Status
from jaxmeta.transport.kernel.all_cells import Grid, Variances, fit_grid, observed_means, row_variances
from jaxmeta.transport.kernel.bootstrap import MOST_FAILED, bootstrap
from jaxmeta.transport.kernel.inputs import Plan, Rows, Studies
from jaxmeta.transport.kernel.target_covariance import add_target_term, target_covariances


class Joint(NamedTuple):
    """`aims` are the means that were matched. `failed` is the share of failed resamples for each estimate."""

    grid: Grid
    variances: Variances
    aims: Array
    failed: Array
    pseudo_patients: Array | None


class Passes(NamedTuple):
    """From the passes over the rows: the `observed_means`, the cells, and each source's `row_products`."""

    observed: Array
    grid: Grid
    by_source: Any = None


def aims_of(plan: Plan, observed: Array) -> Array:
    return jnp.where(plan.design.median[None], 0.5, observed)


def analyse(plan: Plan, studies: Studies, key: Array, passes: Passes | None = None) -> Joint:
    """The `passes` are made here, unless they are given."""
    if passes is None:
        observed = observed_means(plan, studies)
        passes = Passes(observed, fit_grid(plan, studies, observed, aims_of(plan, observed)))
    observed, grid, aims = passes.observed, passes.grid, aims_of(plan, passes.observed)
    summary, patients = grid.summary, None
    spread, failed = target_covariances(plan, studies, summary), jnp.zeros(summary.estimate.size)
    if plan.variance == "bootstrap":
        variances, failed = bootstrap(plan, studies, observed, aims, spread, key)
    else:
        variances = row_variances(plan, studies, grid, passes.by_source)
        if spread.size:
            variances, patients = add_target_term(plan, studies, summary, spread, variances, key)
    status = first_failure(
        summary.status.ravel(),
        require(failed <= MOST_FAILED + 1e-6, Status.UNSTABLE_BOOTSTRAP),
        require(jnp.isfinite(variances.cov.diagonal()), Status.NOT_FINITE),
    )
    summary = summary._replace(status=status.reshape(summary.status.shape))
    return Joint(grid._replace(summary=summary), variances, aims, failed, patients)


def _with_pseudo_patients(plan: Plan, studies: Studies, margins: Margins, key: Array) -> Studies:
    design, blocks, width = plan.design, len(margins.mean), studies.rows.arm.shape[1]
    values, moments = draw_covariates(design.covariates, margins, width, key), design.terms[: design.moments]
    origin = {name: studies.origin[moments.index(design.linear_term(name))] for name in design.centred}
    columns = jnp.zeros((blocks, len(design.terms), width))
    for i, term in enumerate(design.terms):
        columns = columns.at[:, i].set(design.column(term, values, origin))
    outcome = jnp.zeros((blocks, *studies.rows.outcome.shape[1:]))
    drawn = Rows(columns, jnp.full((blocks, width), -1, studies.rows.arm.dtype), outcome)
    return studies._replace(rows=jax.tree.map(lambda *parts: jnp.concatenate(parts), studies.rows, drawn))


def _on_floats(function: Callable[..., Array], *trees: Any) -> Any:
    """Places and other whole numbers stay as the first tree has them."""
    return jax.tree.map(lambda *x: function(*x) if jnp.issubdtype(x[0].dtype, jnp.floating) else x[0], *trees)


def analyse_imputed(plan: Plan, studies: Studies, margins: Margins, key: Array) -> Joint:
    """Average over sets of pseudo-patients (Remiro-Azócar et al., 2022; Rott et al., 2024).

    A cell that fails in any set fails. Weights and balance are the last set's. Each target's patients are
    drawn apart from the others', so the covariance between sets is kept only within a target.
    """
    count = plan.imputations or 1

    @jax.jit
    def one_set(key: Array) -> Joint:
        rows_key, analysis_key = jax.random.split(key)
        return analyse(plan, _with_pseudo_patients(plan, studies, margins, rows_key), analysis_key)

    def step(last: Joint, key: Array) -> tuple[Joint, Any]:
        joint = one_set(key)
        summary, variances = joint.grid.summary, _on_floats(jnp.add, joint.variances, last.variances)
        joint = joint._replace(variances=variances, failed=jnp.maximum(last.failed, joint.failed))
        return joint, (summary.estimate, summary.status, summary.arms)

    def over_sets(each: Array) -> Array:
        return each.mean(0) if jnp.issubdtype(each.dtype, jnp.floating) else first_failure(*each)

    start = jax.tree.map(jnp.zeros_like, one_set.eval_shape(key))
    joint, each = lax.scan(step, start, jax.random.split(key, count))
    estimate, status, arms = jax.tree.map(over_sets, each)
    deviations = (each[0] - estimate[None]).reshape(count, len(estimate), -1).swapaxes(0, 1)
    places, arm_deviations = (
        jnp.arange(estimate.size).reshape(len(estimate), -1),
        each[2].mean - arms.mean[None],
    )
    total = joint.variances
    total = total._replace(
        cov=total.cov.plus(places, deviations.mT @ deviations / (count - 1)),
        arms=total.arms + jnp.einsum("m...a,m...b->...ab", arm_deviations, arm_deviations) / (count - 1),
    )
    summary = joint.grid.summary._replace(estimate=estimate, status=status, arms=arms)
    variances = _on_floats(lambda part: part / count, total)
    return joint._replace(grid=joint.grid._replace(summary=summary), variances=variances)
