"""From the fitted cells and the published trials' own to the contrasts that a user sees."""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.design.copula import Margins
from jaxmeta.engine.interval import combined_df
from jaxmeta.engine.numerics.checks import first_failure, require
from jaxmeta.engine.numerics.linalg import nonzero
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.equations.estimators import find_estimator
from jaxmeta.equations.measures import SMD
from jaxmeta.transport.kernel.cell import Arms
from jaxmeta.transport.kernel.inputs import Plan, Published, PublishedTimes, Studies
from jaxmeta.transport.kernel.joint import Joint, Passes, analyse, analyse_imputed
from jaxmeta.transport.kernel.own_cells import OwnCell, add_unit_error, from_times, own_cell


class Components(NamedTuple):
    """The fitted cells and then the published trials' own.

    The first four are flat over cells and the plan's components. The others have the axes (cell, arm).
    `df` has a further axis for the arm that is compared, and is that of an arm alone on its diagonal.
    """

    estimate: Array
    status: Array
    noise: Array
    cov: Any
    arms: Arms
    arm_variance: Array
    df: Array


class Contrasts(NamedTuple):
    """A failed contrast has NaN for its numbers. `ess` counts the two compared arms."""

    estimate: Array
    status: Array
    ess: Array
    df: Array


@partial(compiled, static_argnums=0)
def components(
    plan: Plan,
    studies: Studies | None,
    margins: Margins | None,
    summaries: Published,
    times: PublishedTimes | None,
    key: Array,
    passes: Passes | None = None,
) -> tuple[Components, Joint | None, Array]:
    """The whole analysis: every component, the fitted cells, and which trials had 0.5 added.

    `summaries` are those of the sources, and then those of the published trials, which may have `times`.
    """
    every, skip = jax.vmap(partial(own_cell, plan))(summaries), 0 if studies is None else len(studies.sources)
    of_sources, own = (jax.tree.map(itemgetter(run), every) for run in (slice(skip), slice(skip, None)))
    if times is not None:
        published = jax.tree.map(itemgetter(slice(skip, None)), summaries)
        own = jax.vmap(partial(from_times, plan))(published, times, own)
    normal = jnp.full((*own.arm_variance.shape, plan.arms), jnp.inf)
    estimate, status, noise = (part.ravel() for part in (own.estimate, own.status, own.noise))
    places = jnp.arange(len(estimate)).reshape(own.estimate.shape)
    cov = plan.no_covariance(len(estimate)).plus(places, own.cov)
    if plan.measure == SMD:
        cov = add_unit_error(cov, places, own.estimate, own.unit_variance)
    parts = Components(estimate, status, noise, cov, own.arms, own.arm_variance, normal)
    if studies is None:
        return parts, None, every.corrected
    joint = (
        analyse(plan, studies, key, passes)
        if margins is None
        else analyse_imputed(plan, studies, margins, key)
    )
    cells, (cov, arm_cov, from_source, _) = joint.grid.summary, joint.variances
    df = jnp.full(arm_cov.shape, jnp.inf)
    if plan.variance == "jackknife":
        by_source = jax.vmap(_degrees_of_freedom, (0, 0, 0, None))
        df = jax.vmap(by_source)(cells.arms, arm_cov, from_source, studies.n[studies.targets])
    arm_variance = jnp.diagonal(arm_cov, axis1=-2, axis2=-1)
    fitted = Components(cells.estimate, cells.status, cells.noise, cov, cells.arms, arm_variance, df)
    if plan.measure == SMD:
        fitted = _in_sds(plan, studies, fitted, of_sources)
    elif plan.outcome.bounds:
        fitted = _as_summarised(plan, studies, fitted, of_sources, of_sources.corrected)
    joined = jax.tree.map(
        lambda fitted, given: jnp.concatenate([fitted.reshape(-1, *given.shape[1:]), given]),
        fitted._replace(cov=None),
        parts._replace(cov=None),
    )
    return joined._replace(cov=fitted.cov.beside(parts.cov)), joint, every.corrected


def _as_summarised(
    plan: Plan, studies: Studies, cells: Components, own: OwnCell, chosen: Array
) -> Components:
    """Give the `chosen` sources the own cell of their summary, which keeps its correlation with other cells.

    `cells` has the axes (target, source). With no terms, every cell of a source is its own. In other
    populations an arm that needed the 0.5 has no estimate.
    """
    mine = chosen[None] & ((studies.targets[:, None] == studies.sources[None]) | (not plan.design.terms))
    old = cells.cov.diagonal().reshape(cells.estimate.shape)
    varied = (cells.status == 0) & (old > cells.noise**2) & ~own.empty[None]
    scale = jnp.where(varied, jnp.sqrt(own.variance[None] / nonzero(old)), 0)
    scale, afresh = jnp.where(mine[..., None], scale, 1).ravel(), mine[..., None] & ~varied
    # A block for each component of each source, over the targets.
    places, afresh = (part.reshape(len(old), -1).T for part in (jnp.arange(old.size), afresh))
    blocks = jnp.where(afresh[:, :, None] & afresh[:, None], own.variance.reshape(-1, 1, 1), 0)
    cov = cells.cov.scaled(scale).plus(places, blocks)

    def replaced(fitted: Array, given: Array) -> Array:
        return jnp.where(mine.reshape(mine.shape + (1,) * (fitted.ndim - 2)), given[None], fitted)

    status = first_failure(cells.status, require(~own.empty[None], Status.ZERO_VARIANCE))
    normal = jnp.full(cells.df.shape[1:], jnp.inf)
    given = Components(own.estimate, own.status, own.noise, None, own.arms, own.arm_variance, normal)
    return jax.tree.map(replaced, cells._replace(status=status, cov=None), given)._replace(cov=cov)


def _in_sds(plan: Plan, studies: Studies, cells: Components, own: OwnCell) -> Components:
    """Each source's cells in units of its own pooled SD. By default its own cell is then Hedges' g."""
    unit = jnp.broadcast_to(own.unit[None, :, None], cells.estimate.shape)
    cells = cells._replace(
        estimate=unit * (cells.estimate - own.origin[None]),
        noise=unit * cells.noise,
        cov=cells.cov.scaled(unit.ravel()),
    )
    if plan.estimator is find_estimator("hajek", plan.outcome, False):
        cells = _as_summarised(plan, studies, cells, own, jnp.ones(len(own.unit), bool))
    places, estimate = (
        jnp.swapaxes(part, 0, 1).reshape(len(own.unit), -1)
        for part in (
            jnp.arange(unit.size).reshape(unit.shape),
            jnp.where(cells.status == 0, cells.estimate, 0),
        )
    )
    return cells._replace(cov=add_unit_error(cells.cov, places, estimate, own.unit_variance))


def _degrees_of_freedom(arms: Arms, cov: Array, from_source: Array, target_size: Array) -> Array:
    """The source has (Σa²)²/Σa⁴ + 1, where a is a row's share of its arm's weight, and the target n − 1."""
    alone = jnp.eye(len(cov), dtype=bool)

    def of_pairs(vector: Array) -> Array:
        return jnp.where(alone, vector[None], vector[:, None] + vector[None])

    def variances(cov: Array) -> Array:
        scaled = cov * jnp.outer(arms.slope, arms.slope)
        return jnp.where(alone, cov, of_pairs(jnp.diag(scaled)) - 2 * scaled)

    source = of_pairs(arms.square / arms.mass**2) ** 2 / of_pairs(arms.fourth / arms.mass**4) + 1
    share = variances(from_source) / nonzero(variances(cov))
    return combined_df((share, source), (1 - share, jnp.maximum(target_size - 1, 1)))


@compiled
def contrasts(parts: Components, plus: Any, minus: Any, variance: Array) -> Contrasts:
    """The components at `plus` less, in a network, those at `minus`, which have this `variance`."""
    estimate, status, noise = (part[plus] for part in parts[:3])
    cell, arm, baseline = plus, 1, 0
    if minus is not None:
        estimate, noise = estimate - parts.estimate[minus], noise + parts.noise[minus]
        status = first_failure(parts.status[minus], status)
        (cell, arm), baseline = divmod(plus, parts.df.shape[1]), minus % parts.df.shape[1]
    status = first_failure(status, require(variance > noise**2, Status.ZERO_VARIANCE))
    ok = status == 0
    mass, square = (part[cell, arm] + part[cell, baseline] for part in (parts.arms.mass, parts.arms.square))
    estimate, ess = (jnp.where(ok, part, jnp.nan) for part in (estimate, mass**2 / square))
    return Contrasts(estimate, status, ess, parts.df[cell, arm, baseline])
