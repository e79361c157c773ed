"""The one traceable computation behind every call of `pool`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import chdtri, stdtrit

from jaxmeta.engine.checks import all_finite, first_failure, require
from jaxmeta.engine.precision import as_float
from jaxmeta.engine.status import Status
from jaxmeta.pooling import models
from jaxmeta.pooling.batches import in_batches
from jaxmeta.pooling.cells import Cells
from jaxmeta.pooling.design import Design
from jaxmeta.pooling.fits import Normal, Posterior, RemlFit
from jaxmeta.pooling.models import Parts
from jaxmeta.pooling.profile import profile_intervals
from jaxmeta.pooling.reml import maximize

WORST_R_HAT = 1.1


class Plan(NamedTuple):
    """The choices that a compilation depends on."""

    model: str
    method: str
    residual: str
    level: float
    chains: int
    warmup: int
    draws: int


class Result(NamedTuple):
    """A fit, its status, and the status of each population's summary."""

    fit: RemlFit | Posterior
    status: Array
    population_status: Array


class _Method(NamedTuple):
    """`law(function, parts)` gives the law of effects in the data's units; `finish` makes the fit."""

    law: Callable[[Any, Parts], Any]
    finish: Callable[[Any, Any], RemlFit | Posterior]
    join: Callable[[Any, Any], Any]
    status: Array


def fit_cells(plan: Plan, design: Design, estimate: Any, cov: Any, ok: Any, priors: Any, key: Any) -> Result:
    """Fit the model to the `ok` contrasts. REML reads neither `priors` nor `key`."""
    every = Cells(as_float(estimate), as_float(cov), ok, design.rows).keep(ok)
    inside = design.inside
    unit = jnp.sqrt(jnp.diag(every.cov)[inside].sum() / ok[inside].sum())
    every = every._replace(estimate=every.estimate / unit, cov=every.cov / unit**2)
    cells = every if len(inside) == len(ok) else every.take(inside)
    prior_root = unit / priors.effect_sd if plan.method == "nuts" else jnp.zeros(())
    parts = models.build_parts(plan.model, plan.residual, cells, design.own, prior_root)
    if plan.method == "reml":
        method = _by_reml(plan, parts, cells, unit)
    else:
        method = _by_nuts(plan, parts, cells, unit, priors, key)
    overall, populations = method.law(models.fitted_effects, parts)
    targets = cells.rows.counts[0] - len(design.outside) if plan.model != "classical" else 0
    reached = jnp.zeros(targets, bool).at[cells.rows.target].max(cells.ok) if targets else jnp.zeros(0, bool)
    population_status = require(reached, Status.NO_OVERLAP)

    def external(rows: Array) -> tuple[Any, Array]:
        index = jnp.concatenate([inside, rows])
        chosen, marked = every.take(index).keep(index >= 0), jnp.arange(len(index)) >= len(inside)
        part = models.across_targets(plan.model, plan.residual, chosen, prior_root, marked)
        axes = cells.rows.contrast.shape[1]
        law = method.law(partial(models.external_effects, axes), (part, *parts[1:]))
        seen = jnp.trace(part.unseen[-axes:, -axes:]) < axes - 0.5
        sound = part.valid & all_finite(*jax.tree.leaves(law))
        return law, first_failure(require(seen, Status.NO_OVERLAP), require(sound, Status.NOT_FINITE))

    if len(design.outside) and targets:
        outside, outside_status = lax.map(external, design.outside)
        populations = method.join(populations, outside)
        population_status = jnp.concatenate([population_status, outside_status])
    status = first_failure(
        require(((jnp.diag(cells.cov) > 0) | ~cells.ok).all() | ~jnp.isfinite(unit), Status.ZERO_VARIANCE),
        require(jnp.trace(parts[-1].unseen) < 0.5, Status.SINGULAR),
        require(all_finite(cells.estimate) & jnp.stack([p.valid for p in parts]).all(), Status.NOT_FINITE),
        method.status,
    )
    return Result(method.finish(overall, populations), status, first_failure(status, population_status))


def _by_reml(plan: Plan, parts: Parts, cells: Cells, unit: Array) -> _Method:
    spread = (cells.estimate**2 + jnp.diag(cells.cov)).max()
    optimum = maximize(parts, spread)

    def law(function: Any, parts: Parts) -> Any:
        def at(noise: list[Array]) -> tuple[Any, Any]:
            return (function(parts, optimum.variances, noise),) * 2

        def normal(mean: Array, roots: list[Array]) -> Normal:
            return Normal(unit * mean, unit**2 * sum(root @ root.mT for root in roots))

        roots, means = jax.jacfwd(at, has_aux=True)([jnp.zeros(part.noise_size) for part in parts])
        return jax.tree.map(normal, means, roots)

    def finish(overall: Normal, populations: Normal) -> RemlFit:
        rise = as_float(chdtri(1, 1 - plan.level))
        units = jnp.append(jnp.full(3, unit**2), 1)
        intervals = profile_intervals(plan.model, parts, optimum, spread, rise) * units[:, None]
        slopes = jax.jacfwd(lambda v: jnp.stack(models.heterogeneity(plan.model, v)))(optimum.variances)
        if plan.model == "submodel":
            slopes = slopes.at[1].set(jnp.array([-1.0, 1.0]))
        sampling = ((slopes @ optimum.cov) * slopes).sum(1) * units**2
        df = (cells.cells_per_source() > 0).sum() - 1
        table = stdtrit(np.arange(cells.rows.counts[1]), (1 + plan.level) / 2)
        variances, quantile = unit**2 * optimum.variances, as_float(table)[df]
        return RemlFit(overall, populations, variances, sampling, intervals, quantile, df, optimum.iterations)

    return _Method(law, finish, partial(jax.tree.map, lambda *both: jnp.concatenate(both)), optimum.status)


def _by_nuts(plan: Plan, parts: Parts, cells: Cells, unit: Array, priors: Any, key: Array) -> _Method:
    from jaxmeta.pooling.sampler import sample  # NumPyro takes a second to import, and REML can do without.

    def potential(x: Array) -> Array:
        variances, log_prior = priors.variances(x)
        return models.likelihood_terms(parts, variances / unit**2).sum() / 2 - log_prior

    keys, cost = jax.random.split(key, 4), models.operations(parts)
    chains = sample(potential, len(priors.scales), cost, keys[0], plan.chains, plan.warmup, plan.draws)
    shape, count = (plan.chains, plan.draws), plan.chains * plan.draws
    variances = jax.vmap(lambda x: priors.variances(x)[0])(chains.points.reshape(count, -1))
    # The noise turns with the data, so that swapping two treatments mirrors every draw.
    sign = jnp.where(cells.estimate @ cells.rows.contrast[:, 0] < 0, -1, 1)

    def law(function: Any, parts: Parts) -> Any:
        noise = [sign * jax.random.normal(keys[2 + i], (count, p.noise_size)) for i, p in enumerate(parts)]
        drawn = in_batches(lambda x: function(parts, *x), (variances / unit**2, noise), cost)
        return jax.tree.map(lambda draws: unit * draws.reshape(*shape, *draws.shape[1:]), drawn)

    def finish(overall: Array, populations: Array) -> Posterior:
        noise = sign * jax.random.normal(keys[1], shape)
        return Posterior(overall, populations, variances.reshape(*shape, -1), noise, *chains[1:])

    def join(populations: Array, outside: Array) -> Array:
        return jnp.concatenate([populations, jnp.moveaxis(outside, 0, 2)], axis=2)

    return _Method(law, finish, join, require(chains.r_hat < WORST_R_HAT, Status.NOT_CONVERGED))
