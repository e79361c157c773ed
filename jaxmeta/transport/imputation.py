"""Pseudo-patients from a Gaussian copula, as rows (Remiro-Azócar et al., 2022; Rott et al., 2024)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxmeta.engine.linalg import symmetric_root
from jaxmeta.transport.kernel import Joint, analyse
from jaxmeta.transport.plan import Plan, Rows, Studies

CENSUS_ROWS = 10_000


class Margins(NamedTuple):
    """The covariates' laws in each block of pseudo-patients, on the axes (block, covariate).

    A number is normal. A yes/no or a category takes the level at which `cumulative` passes a uniform draw.
    `correlation` is that of the covariates within the sources. The blocks follow those of real patients.
    """

    mean: Array
    sd: Array
    cumulative: Array
    correlation: Array


def _filled(plan: Plan, studies: Studies, margins: Margins, key: Array) -> Studies:
    design, (blocks, count), width = plan.design, margins.mean.shape, studies.rows.arm.shape[1]
    latent = jax.random.normal(key, (blocks, count, width))
    if count:
        root = symmetric_root(margins.correlation)
        latent = (root / jnp.linalg.norm(root, axis=1, keepdims=True))[None] @ latent
    values = {}
    for i, covariate in enumerate(design.covariates):
        if covariate.kind == "numeric":
            values[covariate.name] = margins.mean[:, i, None] + margins.sd[:, i, None] * latent[:, i]
        else:
            passed = ndtr(latent[:, i, None]) > margins.cumulative[:, i, :, None]
            values[covariate.name] = passed.sum(1).astype(latent.dtype)
    moments = design.terms[: design.moments]
    origin = {name: studies.origin[moments.index(design.linear_term(name))] for name in design.centred}
    columns = jnp.zeros((blocks, len(design.terms), width))
    for i, term in enumerate(design.terms):
        columns = columns.at[:, i].set(design.column(term, values, origin))
    drawn = Rows(columns, jnp.full((blocks, width), -1, studies.rows.arm.dtype), jnp.zeros((blocks, width)))
    return studies._replace(rows=jax.tree.map(lambda *parts: jnp.concatenate(parts), studies.rows, drawn))


def analyse_imputed(plan: Plan, studies: Studies, margins: Margins, key: Array) -> Joint:
    """Average over the sets. A cell that fails in any set fails; weights and balance are the last set's."""
    count = plan.imputations or 1

    @jax.jit
    def one_set(key: Array) -> Joint:
        rows_key, analysis_key = jax.random.split(key)
        return analyse(plan, _filled(plan, studies, margins, rows_key), analysis_key)

    def step(last: Joint, key: Array) -> tuple[Joint, Any]:
        joint = one_set(key)
        summary = joint.grid.summary
        joint = joint._replace(cov=last.cov + joint.cov, failed=jnp.maximum(last.failed, joint.failed))
        return joint, (summary.estimate, summary.status, summary.ess)

    start = jax.tree.map(jnp.zeros_like, one_set.eval_shape(key))
    joint, each = lax.scan(step, start, jax.random.split(key, count))
    estimates, statuses, sizes = each
    estimate = estimates.mean(0)
    deviations = (estimates - estimate[None]).reshape(count, -1)
    failure = jnp.take_along_axis(statuses, jnp.argmax(statuses != 0, axis=0)[None], axis=0)[0]
    summary = joint.grid.summary._replace(estimate=estimate, status=failure, ess=sizes.mean(0))
    cov = (joint.cov + deviations.T @ deviations / (count - 1)) / count
    return joint._replace(grid=joint.grid._replace(summary=summary), cov=cov)
