"""Call the kernel on labelled contrasts, and turn what it finds into messages."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.linalg import lapack
from scipy.sparse import issparse

from jaxmeta.engine.hardware import one_thread
from jaxmeta.engine.numerics.dtypes import as_key, is_tracing, precise
from jaxmeta.engine.numerics.lapack import without_deadlock
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.engine.tracing.meanwhile import meanwhile
from jaxmeta.errors import InputError, warn
from jaxmeta.pooling import agreement
from jaxmeta.pooling.contrasts import (
    Contrasts,
    check_structure,
    connected_parts,
    grouped,
    listed,
    unreplicated,
)
from jaxmeta.pooling.kernel.design import Design, Sizes, build_design, padded, population_names
from jaxmeta.pooling.kernel.fit import Normal, Plan, Posterior, RemlFit, Result, fit_cells, namespace
from jaxmeta.pooling.kernel.likelihood import SCALES, Reduced
from jaxmeta.pooling.kernel.reml import MAX_ITERATIONS
from jaxmeta.pooling.options import Options
from jaxmeta.pooling.pooled_arrays import PooledArrays
from jaxmeta.pooling.priors import choose_priors, conflicts, sentence
from jaxmeta.pooling.summaries import diagnostics_table
from jaxmeta.transport.effects import Effects

ILL_CONDITIONED, _GOOD_R_HAT, _ENOUGH_DRAWS = 1e4, 1.01, 400
_MOST_UNMODELLED = 0.3  # with so much more variance than it allows for, a 95% interval covers 91%
_MOST_DENSE_CELLS, _DENSE_COPIES = 5000, 8
_STATUS = {Status.OK: "ok", Status.SINGULAR: "flat_likelihood", Status.NOT_CONVERGED: "not_converged"}
NOT_A_COVARIANCE = "The cells' covariance is not positive semi-definite, so they cannot be pooled."


def _fit(plan: Plan, *arrays: Any) -> Result:
    return without_deadlock(partial(fit_cells, plan), *arrays)


# One analysis spends far longer compiling than running, and its work is in LAPACK and BLAS anyway.
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 1}
_kernel = compiled(_fit, static_argnums=0, compiler_options=QUICK_TO_COMPILE)
_LIGHT_WORK = 3e6


def _is_light(plan: Plan, design: Design, estimate: Any, *_: Any) -> bool:
    """Whether optimised code would take longer to compile than it saves in several fits."""
    return len(estimate) * max(plan.chains * (plan.warmup + plan.draws), 2000) < _LIGHT_WORK


def _concrete(*arguments: Any) -> Result:
    # A kept kernel needs no NumPyro, which is slow to import, but the diagnostics of its draws do.
    chores = [partial(import_module, "numpyro.diagnostics")] if arguments[0].method == "nuts" else []
    with one_thread(), meanwhile(*chores):
        return jax.block_until_ready(_kernel(*arguments, light=_is_light(*arguments)))


@precise
def prepare_kernel(contrasts: Contrasts, options: Options) -> None:
    """Start compiling what `fit_contrasts` needs for contrasts of this shape."""
    arguments = kernel_arguments(contrasts, options, shared=True)
    _kernel.prepare(*arguments, _key(options), light=_is_light(*arguments))


def _key(options: Options) -> Any:
    return as_key(options.seed) if options.method == "nuts" else None


def _design(contrasts: Contrasts, related: bool, shared: bool) -> tuple[Design, Sizes]:
    def room(needed: Sizes) -> Sizes:
        if contrasts.whole is None:
            return needed.rounded()
        return Sizes._make(map(max, needed, _design(contrasts.whole, related, shared)[1]))

    about = contrasts.labels, contrasts.treatments, contrasts.external
    return build_design(*about, related, room if shared else None)


def _covariance(cov: Any, design: Design, whole: bool) -> tuple[Any, Any]:
    """Each contrast's covariance with its mates, and the whole matrix if that is needed."""
    (count, width), mates = design.rows.mates.shape, design.rows.mates[: cov.shape[0]]
    dense = (lambda part: part.toarray()) if issparse(cov) else (lambda part: part)
    with_mates = padded(dense(cov[np.arange(len(mates))[:, None], mates]), count, width)
    return with_mates, padded(dense(cov), count, count) if whole else None


def kernel_arguments(contrasts: Contrasts, options: Options, shared: bool = False) -> tuple[Any, ...]:
    """The plan for the model that the contrasts allow, the design, the numbers and the priors.

    With `shared` they are padded, so that similar analyses and parts of this one use the same kernel.
    """
    model, priors, sampled = contrasts.model(options.model), None, options.method == "nuts"
    check_structure(model, contrasts.fitted, contrasts.treatments)
    if sampled:
        priors = choose_priors(options, SCALES[model], contrasts.measure, contrasts.outcome_sd)
    lengths = map(int, (options.chains, options.warmup, options.draws) if sampled else (0, 0, 0))
    # Only REML needs the level inside the kernel.
    plan = Plan(model, options.method, options.residual, 0.0 if sampled else options.level, *lengths)
    full = options.residual == "full"
    design, sizes = _design(contrasts, model != "classical" and not full, shared)
    numbers = [contrasts.estimate, contrasts.cov, contrasts.ok]
    estimate, cov, ok = (x if issparse(x) else namespace(x).asarray(x) for x in numbers)
    cov = _covariance(cov, design, full)
    return plan, design, padded(estimate, sizes.rows), cov, padded(ok, sizes.rows), priors


def warn_of_memory(contrasts: Contrasts, options: Options) -> None:
    if options.residual == "full" and (count := len(contrasts.labels)) > _MOST_DENSE_CELLS:
        warn(
            f"residual='full' factorizes the covariance of all {count:,} cells, which may take "
            f"{_DENSE_COPIES * 8 * count**2 / 1e9:.0f} GB of memory. residual='exchangeable' needs far less."
        )


def _unpadded(fit: Any, places: np.ndarray, axes: int) -> RemlFit | Posterior:
    """A fit with only the populations at `places`, and the first `axes`."""
    if isinstance(fit, Posterior):
        return fit._replace(overall=fit.overall[..., :axes], populations=fit.populations[:, :, places, :axes])

    def law(normal: Normal, *at: Any) -> Normal:
        return Normal(normal.mean[*at, :axes], normal.cov[*at, :axes, :axes])

    return fit._replace(overall=law(fit.overall), populations=law(fit.populations, places))


@precise
def fit_arrays(
    contrasts: Contrasts, options: Options, arguments: tuple[Any, ...]
) -> tuple[PooledArrays, Reduced]:
    """Run the kernel on its `kernel_arguments`."""
    model, key = arguments[0].model, _key(options)
    fit, status, by_population, part = (_kernel if is_tracing() else _concrete)(*arguments, key)
    names = () if model == "classical" else population_names(contrasts.labels, contrasts.external)
    design, outside = arguments[1], sum(name in contrasts.external for name in names)
    if not (design.real.contrast.all() and len(by_population) == len(names)):
        first = len(by_population) - len(design.outside)
        places = np.append(np.arange(len(names) - outside), first + np.arange(outside))
        fit, by_population = jax.device_get((fit, by_population))
        fit, by_population = _unpadded(fit, places, len(contrasts.treatments) - 1), by_population[places]
    return PooledArrays(fit, status, by_population, model, options.level, names, contrasts.treatments), part


class Fitted(NamedTuple):
    """A fit with its `status` in a word, its warnings, and its `priors` in a sentence."""

    status: str
    notes: tuple[str, ...]
    priors: str
    arrays: PooledArrays
    diagnostics: pd.DataFrame
    part: Reduced

    @property
    def variances(self) -> np.ndarray:
        """The estimates of the model's variances, which are NaN if the fit failed."""
        return np.array([self.arrays.parameter(f"{name}2").estimate for name in SCALES[self.arrays.model]])


def fit_contrasts(effects: Effects, contrasts: Contrasts, options: Options) -> Fitted:
    """Fit some or all of the contrasts of `effects`. The warnings are returned, and not raised."""
    plan, *_, priors = arguments = kernel_arguments(contrasts, options, shared=True)
    blind = unreplicated(plan.model, contrasts.fitted, contrasts.treatments)
    if blind and options.method == "reml":
        raise InputError(f"{blind} by REML. Use method='nuts', which takes it from its prior.")
    arrays, part = fit_arrays(contrasts, options, arguments)
    if arrays.status not in _STATUS:
        raise InputError(NOT_A_COVARIANCE)
    diagnostics, stated = diagnostics_table(arrays), "REML uses no priors."
    notes = [f"{blind}: its prior decides it, and the width of the intervals."] if blind else []
    notes += _conditioning_notes(contrasts, plan.model) if options.residual == "full" else []
    notes += _population_notes(effects, contrasts, arrays)
    if isinstance(arrays.fit, Posterior):
        notes += _sampler_notes(arrays.status, diagnostics)
        notes += conflicts(priors, arrays.fit) if arrays.status == Status.OK else []
        stated = sentence(priors)
    else:
        notes += _reml_notes(arrays.status)
    return Fitted(_STATUS[Status(arrays.status)], tuple(notes), stated, arrays, diagnostics, part)


def case_mix_notes(contrasts: Contrasts, options: Options, arrays: PooledArrays) -> Iterator[str]:
    """Warn where ω² is clearly above zero, and its interval lacks a material part of its error."""
    omega2 = arrays.parameter("omega2")
    clear = options.residual == "exchangeable" and omega2.lower > omega2.estimate / 10
    if clear and len(contrasts.treatments) == 2 and agreement.unmodelled_error(contrasts) > _MOST_UNMODELLED:
        yield (
            "The interval of ω², and so that of the case-mix share, is too narrow: a source's error in how "
            "the effect varies with the covariates reaches all populations at once, and the model takes it "
            "as independent errors. In simulations such a 95% interval covered 88% to 93%."
        )


def overlap_notes(effects: Effects, contrasts: Contrasts, options: Options, fit: Fitted) -> Iterator[str]:
    """Warn of heterogeneity that the own effects lack, and that goes when the far cells are left out."""
    if fit.arrays.model != "crossed" or fit.status != "ok":
        return
    far = agreement.far_cells(effects)
    if not far or not agreement.shows_heterogeneity(fit.part, fit.variances):
        return
    own, near = agreement.own_effects_agree(contrasts), contrasts.without(far)
    if own is None:
        return
    if near.model(options.model) == "crossed":
        with suppress(InputError):
            refit = fit_contrasts(effects, near, options)
            if refit.status == "ok" and agreement.shows_heterogeneity(refit.part, refit.variances):
                return
    named = agreement.first_few([f"{source} in {target}" for target, source in sorted(far)])
    yield (
        f"The heterogeneity rests on cells far from their sources, with less than half of their effective "
        f"size ({named}). The trials' own effects show none: {own}. A few heavily weighted patients "
        "can cause this, so do not take τ² or its split as established, and compare an unadjusted analysis."
    )


def _condition_number(cov: np.ndarray) -> float:
    """LAPACK's estimate for the correlation matrix, and infinity if that is singular."""
    sd = np.sqrt(np.diag(cov))
    correlation = cov / np.outer(sd, sd)
    root, failed = lapack.dpotrf(correlation)
    inverse = 0 if failed else lapack.dpocon(root, np.abs(correlation).sum(0).max())[0]
    return 1 / inverse if inverse > 0 else np.inf


def _conditioning_notes(contrasts: Contrasts, model: str) -> Iterator[str]:
    target, source = np.array(contrasts.labels).T[:2]
    used = contrasts.ok & ~np.isin(target, contrasts.external)
    cov, source = contrasts.block(used), np.unique(source[used], return_inverse=True)[1]
    condition = _condition_number(cov * (source[:, None] == source[None]) if model == "submodel" else cov)
    if condition > ILL_CONDITIONED:
        size = "it is singular" if condition > 1e14 else f"condition number {condition:.0e}"
        yield (
            f"The cells' covariance is ill-conditioned ({size}). With residual='full', an estimated "
            "covariance like this pushes ω² toward zero and makes the populations' intervals too narrow. "
            "Use residual='exchangeable' unless the covariance is known."
        )


def _population_notes(effects: Effects, contrasts: Contrasts, arrays: PooledArrays) -> Iterator[str]:
    if arrays.model == "classical":
        plain = all(label[0] == label[1] for label in contrasts.fitted)
        why = (
            "Nothing was adjusted for, so the trials' own effects"
            if plain
            else "With one for each trial, the cells"
        )
        yield (
            f"{why} are pooled by the classical random-effects model. The split of τ² into case mix (ω²) and "
            "the rest (ξ²) cannot be estimated, nor can any population's effect."
        )
    elif arrays.status == Status.OK:
        summarised = {n for n, code in zip(arrays.names, arrays.population_status, strict=True) if code == 0}
        if lost := [name for name in effects.to_frame()["target"].unique() if name not in summarised]:
            yield f"These populations have no summary, for want of a usable cell: {', '.join(lost)}."
        for (name,), pairs in grouped(contrasts.usable, 0, 1).items():
            if name in contrasts.external and len(parts := connected_parts(pairs, contrasts.treatments)) > 1:
                yield (
                    f"No source links these groups of treatments in the external population {name!r}: "
                    f"{listed(parts)}. Contrasts between them assume that it is no further from the trials "
                    "than they are from one another."
                )


def _sampler_notes(status: int, table: pd.DataFrame) -> Iterator[str]:
    if status != Status.OK:
        yield "The chains did not converge, so there are no estimates. Raise warmup and draws, or use REML."
        return
    if divergences := table["divergences"].iloc[0]:
        yield f"NUTS diverged {divergences} times, so intervals may be off. Raise warmup, or compare REML."
    if table["r_hat"].max() > _GOOD_R_HAT or table["ess"].min() < _ENOUGH_DRAWS:
        yield (
            f"The chains are too short (R-hat up to {table['r_hat'].max():.3f}, and as few as "
            f"{table['ess'].min():.0f} effective draws). Raise draws."
        )


def _reml_notes(status: int) -> Iterator[str]:
    if status == Status.SINGULAR:
        yield (
            "The restricted likelihood is flat: these cells do not determine both variances, so there are no "
            "estimates. Use method='nuts', whose priors fill the gap."
        )
    elif status != Status.OK:
        yield f"REML did not converge in {MAX_ITERATIONS} iterations, so there are no estimates."
