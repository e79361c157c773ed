"""The bootstrap: resample rows within trials, redraw published means, and refit every cell."""

from math import prod

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.hardware import current_hardware
from jaxmeta.engine.numerics.linalg import symmetric_root
from jaxmeta.engine.tracing.branching import in_pieces
from jaxmeta.transport.kernel.all_cells import Variances, fit_grid, observed_means
from jaxmeta.transport.kernel.covariance import Dense
from jaxmeta.transport.kernel.inputs import Plan, Rows, Studies

MOST_FAILED = 0.1
_CPU_BATCH, _CPU_BATCH_VALUES = 20, 2**22


def _resampled(studies: Studies, key: Array) -> Rows:
    blocks, width = studies.rows.arm.shape
    first, size, n = (part[studies.with_rows] for part in (studies.first, studies.size, studies.n))
    gap = jnp.arange(blocks)[:, None] - first[None]
    owner = jnp.argmin(jnp.where(gap >= 0, gap, blocks), axis=1)
    drawn = jax.random.randint(key, (blocks, width), 0, size[owner][:, None], jnp.int32)
    # The rows that stand for a census have no sampling error.
    in_place = (jnp.arange(blocks) - first[owner])[:, None] * width + jnp.arange(width)[None]
    drawn = jnp.where(jnp.isinf(n[owner])[:, None], in_place, drawn)
    block, place = first[owner][:, None] + drawn // width, drawn % width
    return jax.tree.map(
        lambda part: part[block, place] if part.ndim == 2 else jnp.moveaxis(part[block, :, place], -1, 1),
        studies.rows,
    )


def bootstrap(
    plan: Plan, studies: Studies, observed: Array, aims: Array, spread: Array, key: Array
) -> tuple[Variances, Array]:
    """The covariances over the resamples that succeed, and the share that fail."""
    design, published = plan.design, studies.summary_targets
    roots = plan.across(symmetric_root, spread) if spread.size else spread
    roots /= jnp.sqrt(studies.n[published])[:, None, None]

    def refit(key: Array) -> tuple[tuple[Array, Array], ...]:
        rows_key, means_key = jax.random.split(key)
        again = studies._replace(rows=_resampled(studies, rows_key))
        seen = observed_means(plan, again)
        error = (roots @ jax.random.normal(means_key, (*roots.shape[:2], 1)))[..., 0]
        aimed = aims if plan.exact_targets else seen + (aims - observed)
        aimed = aimed.at[published, : design.moments].add(error)
        aimed = jnp.where(design.indicator[None], jnp.clip(aimed, 0, 1), aimed)
        summary = fit_grid(plan, again, seen, aimed).summary
        return (summary.estimate.ravel(), summary.status.ravel()), (summary.arms.mean, summary.arms.status)

    values = studies.rows.columns.size * (1 if plan.blocked else len(studies.targets))
    on_cpu = _CPU_BATCH if values * _CPU_BATCH <= _CPU_BATCH_VALUES else 1
    room = 2 * values + prod(plan.at_once) * plan.cell_values(studies)
    lanes = current_hardware().lanes(plan.resamples, room, on_cpu)
    cells, arms = in_pieces(refit, jax.random.split(key, plan.resamples), lanes)
    of_cells, of_arms = _deviations(*cells), _deviations(*arms)
    arm_cov = jnp.einsum("r...a,r...b->...ab", of_arms, of_arms)
    variances = Variances(Dense(of_cells.T @ of_cells), arm_cov, arm_cov, jnp.zeros(arm_cov.shape[:2]))
    return variances, (cells[1] != 0).mean(0, of_cells.dtype)


def _deviations(draws: Array, status: Array) -> Array:
    """Scaled so that their squares add up to the variance."""
    count = (status == 0).sum(0, keepdims=True)
    mean = jnp.where(status == 0, draws, 0).sum(0, keepdims=True) / count
    return jnp.where(status == 0, (draws - mean) / jnp.sqrt(count - 1.0), 0)
