"""The one traceable computation behind every call of `pool`, and the estimates that follow from its fits.

Effects are points on the axes of the treatments' simplex, so a contrast is an `edge` times an effect. A
`place` is a population's number, or None for the overall effect. Batch axes may lead every array of a fit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import chdtri, stdtrit

from jaxmeta.engine.interval import Estimate
from jaxmeta.engine.numerics.checks import all_finite, first_failure, require
from jaxmeta.engine.numerics.dtypes import as_float
from jaxmeta.engine.status import Status
from jaxmeta.pooling.kernel import likelihood
from jaxmeta.pooling.kernel.batches import in_batches
from jaxmeta.pooling.kernel.design import Cells, Design
from jaxmeta.pooling.kernel.likelihood import Parts, Reduced, heterogeneity
from jaxmeta.pooling.kernel.reml import maximize, profile_intervals
from jaxmeta.pooling.kernel.working_covariance import eigen, is_null, outer

WORST_R_HAT = 1.1


def namespace(array: Any) -> Any:
    """JAX under tracing. Otherwise NumPy, which keeps float64 and compiles nothing."""
    return jnp if isinstance(array, jax.core.Tracer) else np


def _new_trial_variance(model: str, variances: Any, place: int | slice | None) -> Any:
    """ξ² in a given population, and τ² where the population is new too."""
    xp = namespace(variances)
    variance = heterogeneity(model, xp.asarray(variances), xp)[2 if place is None else 1]
    return variance[..., None] if isinstance(place, slice) else variance


def _along(points: Any, edge: np.ndarray) -> Any:
    # No matrix product, whose precision would be the caller's.
    return (namespace(points).asarray(points) * np.array(edge, points.dtype, ndmin=points.ndim)).sum(-1)


class Normal(NamedTuple):
    mean: Any
    cov: Any


class RemlFit(NamedTuple):
    """`quantile` is Student's t at the level, on `df` degrees of freedom."""

    overall: Normal
    populations: Normal
    variances: Any
    sampling_variances: Any
    intervals: Any
    quantile: Any
    df: Any
    iterations: Any

    def law(self, place: int | slice | None) -> Normal:
        if place is None:
            return self.overall
        return Normal(self.populations.mean[..., place, :], self.populations.cov[..., place, :, :])

    def effect(self, model: str, level: float, edge: np.ndarray, place: Any, new_trial: bool) -> Estimate:
        xp = namespace(self.variances)
        mean, cov = self.law(place)
        estimate, variance = _along(mean, edge), _along(_along(cov, edge), edge)
        if new_trial:
            variance = variance + _new_trial_variance(model, self.variances, place)
        quantile = xp.asarray(self.quantile)
        half = (quantile[..., None] if isinstance(place, slice) else quantile) * xp.sqrt(variance)
        return Estimate(estimate, variance, estimate - half, estimate + half)

    def heterogeneity(self, model: str, level: float, i: int) -> Estimate:
        xp = namespace(self.variances)
        estimate, ends = heterogeneity(model, xp.asarray(self.variances), xp)[i], self.intervals[..., i, :]
        return Estimate(estimate, self.sampling_variances[..., i], ends[..., 0], ends[..., 1])


class Posterior(NamedTuple):
    """Draws, with axes for chains and draws after any batch axes. `noise` is for predictions."""

    overall: Any
    populations: Any
    variances: Any
    noise: Any
    diverging: Any
    r_hat: Any

    def points(self, place: int | slice | None) -> Any:
        return self.overall if place is None else self.populations[..., place, :]

    def effect(self, model: str, level: float, edge: np.ndarray, place: Any, new_trial: bool) -> Estimate:
        xp = namespace(self.variances)
        draws, many = _along(self.points(place), edge), isinstance(place, slice)
        if new_trial:
            noise = xp.asarray(self.noise[..., None] if many else self.noise)
            draws = draws + noise * xp.sqrt(_new_trial_variance(model, self.variances, place))
        return _summary(xp.moveaxis(draws, -1, -3) if many else draws, level)

    def heterogeneity(self, model: str, level: float, i: int) -> Estimate:
        xp = namespace(self.variances)
        return _summary(heterogeneity(model, xp.asarray(self.variances), xp)[i], level)


def _summary(draws: Any, level: float) -> Estimate:
    """The median, the variance and the equal-tailed interval over the last two axes."""
    xp = namespace(draws)
    draws = draws.reshape(*draws.shape[:-2], draws.shape[-2] * draws.shape[-1])
    shares = xp.asarray([0.5, (1 - level) / 2, (1 + level) / 2], draws.dtype)
    median, lower, upper = xp.quantile(draws, shares, axis=-1)
    return Estimate(median, draws.var(-1), lower, upper)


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
    """A fit, its status, that of each population's summary, and the part that holds the overall effects."""

    fit: RemlFit | Posterior
    status: Array
    population_status: Array
    part: Reduced


class _Method(NamedTuple):
    """`law(function, parts)` gives the law of effects in the data's units; `finish` makes the fit."""

    law: Callable[[Any, Parts], Any]
    finish: Callable[[Any, Any], RemlFit | Posterior]
    join: Callable[[Any, Any], Any]
    status: Array


def prepare(plan: Plan, design: Design, estimate: Any, cov: Any, ok: Any, priors: Any) -> tuple[Any, ...]:
    """The model's parts, the cells of the fit, all the cells, and the root of an effect's prior precision."""
    estimate, (cov, whole) = as_float(estimate), jax.tree.map(as_float, cov)
    every = Cells(estimate, cov, whole, ok, design.rows, design.real, jnp.ones(())).keep(ok)
    cells = every.take(design.inside) if len(design.outside) else every
    unit = jnp.sqrt(cells.variance.sum() / cells.ok.sum())

    def scaled(cells: Cells) -> Cells:
        cov, whole = jax.tree.map(lambda part: part / unit**2, (cells.cov, cells.whole))
        return cells._replace(estimate=cells.estimate / unit, cov=cov, whole=whole, unit=unit)

    cells, every = scaled(cells), scaled(every)
    prior_root = unit / priors.effect_sd if plan.method == "nuts" else jnp.zeros(())
    parts = likelihood.build_parts(plan.model, plan.residual, cells, design.own, prior_root)
    return parts, cells, every, prior_root


def fit_cells(plan: Plan, design: Design, estimate: Any, cov: Any, ok: Any, priors: Any, key: Any) -> Result:
    """Fit the model to the `ok` contrasts. `cov` holds those of `Cells`: with their mates, and any whole one.

    REML reads neither `priors` nor `key`.
    """
    parts, cells, every, prior_root = prepare(plan, design, estimate, cov, ok, priors)
    inside, unit = design.inside, cells.unit
    method = (
        _by_nuts(plan, parts, cells, priors, key) if plan.method == "nuts" else _by_reml(plan, parts, cells)
    )
    overall, populations = method.law(likelihood.fitted_effects, parts)
    targets = cells.rows.counts[0] - len(design.outside) if plan.model != "classical" else 0
    reached = jnp.zeros(targets, bool).at[cells.rows.target].max(cells.ok) if targets else jnp.zeros(0, bool)
    population_status = require(reached, Status.NO_OVERLAP)

    def external(rows: Array) -> tuple[Any, Array]:
        index = jnp.concatenate([inside, rows])
        chosen, marked = every.take(index), jnp.arange(len(index)) >= len(inside)
        part = likelihood.across_targets(plan.model, plan.residual, chosen, prior_root, marked)
        axes = cells.rows.contrast.shape[1]
        law = method.law(partial(likelihood.external_effects, axes), (part, *parts[1:]))
        seen = jnp.trace(part.unseen[-axes:, -axes:]) < axes - 0.5
        sound = part.valid & all_finite(*jax.tree.leaves(law))
        return law, first_failure(require(seen, Status.NO_OVERLAP), require(sound, Status.NOT_FINITE))

    if len(design.outside) and targets:
        outside, outside_status = lax.map(external, design.outside)
        populations = method.join(populations, outside)
        population_status = jnp.concatenate([population_status, outside_status])
    status = first_failure(
        require(((cells.variance > 0) | ~cells.ok).all() | ~jnp.isfinite(unit), Status.ZERO_VARIANCE),
        require(jnp.trace(parts[-1].unseen) < 0.5 + (~design.real.contrast).sum(), Status.SINGULAR),
        require(all_finite(cells.estimate) & jnp.stack([p.valid for p in parts]).all(), Status.NOT_FINITE),
        method.status,
    )
    fit = method.finish(overall, populations)
    return Result(fit, status, first_failure(status, population_status), parts[-1])


def _degrees_of_freedom(cells: Cells) -> Array:
    """Those left for heterogeneity: each source's independent contrasts, less the treatments' effects."""
    contrast = cells.masked(cells.rows.contrast)
    grams = jax.ops.segment_sum(outer(contrast, contrast), cells.rows.source, cells.rows.counts[1])
    return (~is_null(eigen(grams)[0])).sum() - cells.real.contrast.sum()


def _by_reml(plan: Plan, parts: Parts, cells: Cells) -> _Method:
    unit, spread = cells.unit, (cells.estimate**2 + cells.variance).max()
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
        slopes = jax.jacfwd(lambda v: jnp.stack(heterogeneity(plan.model, v)))(optimum.variances)
        if plan.model == "submodel":
            slopes = slopes.at[1].set(jnp.array([-1.0, 1.0]))
        sampling = ((slopes @ optimum.cov) * slopes).sum(1) * units**2
        df = _degrees_of_freedom(cells)
        table = stdtrit(np.arange(cells.rows.by_source.shape[1]), (1 + plan.level) / 2)
        variances, quantile = unit**2 * optimum.variances, as_float(table)[df]
        return RemlFit(overall, populations, variances, sampling, intervals, quantile, df, optimum.iterations)

    return _Method(law, finish, partial(jax.tree.map, lambda *both: jnp.concatenate(both)), optimum.status)


def _noise(key: Array, count: int, real: Array) -> Array:
    """Standard normal draws, of which those for the `real` columns do not depend on the padding."""
    stream = jax.random.normal(key, (count * len(real),))
    places = jnp.arange(count)[:, None] * real.sum() + (jnp.cumsum(real) - 1)[None]
    return jnp.where(real[None], stream[places], 0)


def _by_nuts(plan: Plan, parts: Parts, cells: Cells, priors: Any, key: Array) -> _Method:
    from jaxmeta.pooling.kernel import model, nuts  # NumPyro takes a second to import, and REML needs none.

    keys, cost, unit = jax.random.split(key, 4), likelihood.operations(parts), cells.unit
    potential = partial(model.potential, plan.model, priors, parts)
    chains = nuts.sample(potential, len(priors.sites), cost, keys[0], plan.chains, plan.warmup, plan.draws)
    shape, count = (plan.chains, plan.draws), plan.chains * plan.draws
    variances = jax.vmap(priors.variances)(chains.points.reshape(count, -1))
    # The noise turns with the data, so that swapping two treatments mirrors every draw.
    sign = jnp.where(cells.estimate @ cells.rows.contrast[:, 0] < 0, -1, 1)

    def law(function: Any, parts: Parts) -> Any:
        noise = [sign * _noise(keys[2 + i], count, part.real) for i, part in enumerate(parts)]
        drawn = in_batches(lambda x: function(parts, *x), (variances / unit**2, noise), cost)
        return jax.tree.map(lambda draws: unit * draws.reshape(*shape, *draws.shape[1:]), drawn)

    def finish(overall: Array, populations: Array) -> Posterior:
        noise = sign * jax.random.normal(keys[1], shape)
        return Posterior(overall, populations, variances.reshape(*shape, -1), noise, *chains[1:])

    def join(populations: Array, outside: Array) -> Array:
        return jnp.concatenate([populations, jnp.moveaxis(outside, 0, 2)], axis=2)

    return _Method(law, finish, join, require(chains.r_hat < WORST_R_HAT, Status.NOT_CONVERGED))
