"""The covariance of φ in a target that gives only summaries, and what it adds to the cells' covariance."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.numerics.linalg import nonzero, symmetric_root
from jaxmeta.engine.sample import masked
from jaxmeta.transport.kernel.all_cells import Variances
from jaxmeta.transport.kernel.cell import Summary
from jaxmeta.transport.kernel.coordinates import expansion
from jaxmeta.transport.kernel.inputs import Plan, Studies


def target_covariances(plan: Plan, studies: Studies, summary: Summary) -> Array:
    """cov(φ | j) for each target of summaries."""
    size, targets = plan.design.moments, studies.summary_targets
    if plan.target_covariance == "fixed" or not size:
        return jnp.zeros((len(targets), size, size))

    def one_target(j: Array, cells: Summary) -> Array:
        used = (studies.known[j][None] & studies.known[studies.sources])[:, :size]
        both = used[:, :, None] & used[:, None, :]
        reach = cells.reached == 0
        first = _average(cells.drift, used & reach[:, None])
        cov = _average(cells.spread, both & reach[:, None, None]) - jnp.outer(first, first)
        if plan.target_covariance == "correlation":
            cov = _from_correlation(plan, studies, j, cells, both, cov)
        if plan.ragged:
            # Entries that come from different sources need not fit together.
            root = symmetric_root(cov)
            return root @ root.T
        return cov

    cells = jax.tree.map(lambda leaf: leaf[len(studies.row_targets) :], summary)
    return plan.across(one_target, targets, cells)


def _average(values: Array, weights: Array) -> Array:
    return (jnp.where(weights > 0, values, 0) * weights).sum(0) / nonzero(weights.sum(0))


def _from_correlation(
    plan: Plan, studies: Studies, j: Array, cells: Summary, both: Array, cov: Array
) -> Array:
    """Squares and products are taken about each trial's own means, so that no origin can matter."""
    design, size = plan.design, plan.design.moments

    def shifted(shift: Array, cov: Array) -> Array:
        matrix = expansion(design, shift)[:, 1:]
        return matrix @ cov @ matrix.T

    within = jax.vmap(shifted)(-cells.before, cells.before_cov)
    pooled = _average(within, (both & jnp.isfinite(within)) * studies.size[studies.sources][:, None, None])
    scale = nonzero(jnp.sqrt(jnp.diag(pooled)))
    correlation = jnp.where(jnp.eye(size, dtype=bool), 1, pooled / jnp.outer(scale, scale))
    mean, reported = studies.mean[j, :size], studies.sd[j, :size]
    weighted = jnp.sqrt(jnp.maximum(jnp.diag(shifted(-mean, cov)), 0))
    sd = jnp.where(jnp.isnan(reported), weighted, reported)
    return shifted(mean, correlation * jnp.outer(sd, sd))


def pseudo_patients(key: Array, cov: Array, n: Array, width: int) -> tuple[Array, Array]:
    """Columns of patients with mean zero and exactly the covariance `cov`, and which of them count.

    There are `n`, but no more than `width`, and no fewer than that covariance needs.
    """
    count = jnp.clip(jnp.round(n), len(cov) + 1, width)
    present = jnp.arange(width) < count
    draws = jnp.vstack([jnp.ones(width), jax.random.normal(key, (len(cov), width))])
    white = jnp.linalg.qr(masked(present, draws).T)[0][:, 1:].T * jnp.sqrt(count)
    return symmetric_root(cov) @ white, present


def add_target_term(
    plan: Plan, studies: Studies, summary: Summary, spread: Array, variances: Variances, key: Array
) -> tuple[Variances, Array | None]:
    """Add D cov(φ | j) Dᵀ / n_j for each target of summaries. Also give any pseudo-patients."""
    skip, n, patients = len(studies.row_targets), studies.n[studies.summary_targets], None
    if plan.variance == "pseudo_ipd":
        keys = jax.random.split(key, len(n))
        patients, present = plan.across(partial(pseudo_patients, width=plan.pseudo_rows), keys, spread, n)
        spread = patients @ patients.mT / present.sum(1)[:, None, None]
    spread, by_aim = spread / n[:, None, None], summary.by_aim[skip:]
    places = jnp.arange(summary.estimate.size).reshape(len(summary.estimate), -1)[skip:]
    slopes = plan.to_components(summary.arms.slope[skip:], by_aim).reshape(*places.shape, -1)
    cov = variances.cov.plus(places, slopes @ spread @ slopes.mT)
    arms = variances.arms.at[skip:].add(by_aim @ spread[:, None] @ by_aim.mT)
    return variances._replace(cov=cov, arms=arms), patients
