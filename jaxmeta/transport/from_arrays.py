"""`standardize` for `TrialArrays`: the same kernel, with nothing that stops `jit` or `vmap`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxmeta.data.trial_arrays import TrialArrays
from jaxmeta.data.trials import Covariate
from jaxmeta.design.copula import Margins
from jaxmeta.design.formula import read_design
from jaxmeta.design.known_terms import beyond_summaries, known_columns
from jaxmeta.design.options import Options
from jaxmeta.design.roles import Roles, given_allocation
from jaxmeta.design.terms import Design, Term, covariates_of, is_linear
from jaxmeta.engine.interval import t_quantile
from jaxmeta.engine.numerics.checks import first_failure, require
from jaxmeta.engine.numerics.dtypes import as_float, as_key, precise
from jaxmeta.engine.numerics.linalg import nonzero
from jaxmeta.engine.sample import Outer, Sample
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.equations.measures import LOG_HR
from jaxmeta.equations.survival import entry, slotted, spans
from jaxmeta.errors import InputError
from jaxmeta.transport.effect_arrays import EffectArrays
from jaxmeta.transport.kernel.contrasts import components, contrasts
from jaxmeta.transport.kernel.covariance import of_contrasts
from jaxmeta.transport.kernel.inputs import AtOnce, Plan, Published, PublishedTimes, Rows, Studies

_CPU_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class _Static:
    """Options without their seed, in a form that `jit` can compare."""

    options: Options = field(compare=False)
    identity: tuple[Any, ...]


@precise
def standardize_arrays(data: TrialArrays, options: Options) -> EffectArrays:
    data.checked_shape()
    if options.measure_for(data.analysed_as) == LOG_HR and data.event is None:
        raise InputError("measure='log_hr' needs times to an event: give the TrialArrays event=.")
    rest = replace(options, seed=0)
    static = _Static(rest, (repr(rest.plain()), rest.estimator, rest.weighting, rest.measure))
    return _standardize(static, data, as_key(options.seed))


@partial(compiled, static_argnums=0)
def _standardize(static: _Static, data: TrialArrays, key: Array) -> EffectArrays:
    options = static.options
    count, width = data.checked_shape()
    held = [() if i + 1 in data.external else data.arms[i] if data.arms else (0, 1) for i in range(count)]
    names, summaries = [str(i + 1) for i in range(count)], {number - 1 for number in data.summaries}
    roles = Roles.of(names, [sorted(arms) for arms in held], summaries, data.arms is not None, options)
    treatments = tuple(map(str, range(1 + max(code for arms in held for code in arms))))
    covariates = [
        Covariate(name, "binary" if name in data.binary else "numeric") for name in sorted(data.covariates)
    ]
    design = read_design(covariates, options, _refuse_computed)
    plan = Plan.of(
        options,
        data.analysed_as,
        most_blocks=1,
        pseudo_rows=max(width, design.moments + 1),
        most_events=width,
        design=design,
        arms=roles.arms,
        network=roles.network,
        blocked=False,
    )

    def lacks(i: int, term: Term) -> str:
        absent = [name for name in sorted(covariates_of(term)) if (i + 1, name) in data.unreported]
        if absent:
            return f"it does not report {absent[0]!r}."
        return beyond_summaries(term, i in roles.imputed) if i in summaries else ""

    known = known_columns(design, roles, options, lacks)
    studies, values = _studies(data, design, roles, known, given_allocation(options, roles, treatments))
    size, mean, variance = _arm_outcomes(plan, studies, options.horizon)
    times = None
    if data.event is not None:
        studies, times = _with_times(plan, studies, data.event, options, np.array(roles.published, int))
    own = np.array([*roles.sources, *roles.published], int)
    unreported = jnp.full((len(own), plan.arms), jnp.nan)
    published = Published(
        size[own], mean[own], jnp.sqrt(variance[own]), size[own], unreported, unreported, studies.status[own]
    )
    margins = None
    if roles.imputed:
        margins = _margins(data, design, roles, values, studies.size)
        first = studies.first.at[np.array(roles.imputed)].set(count + np.arange(len(roles.imputed)))
        studies = studies._replace(first=first)
    few = len(roles.targets) * len(roles.sources) * width <= _CPU_ROWS_AT_ONCE
    plan = plan.batched(studies, AtOnce(count if few else 1, count))
    parts, _, _ = components(plan, studies if roles.sources else None, margins, published, times, key)
    table = roles.contrasts({})
    sides = table[:, 4], table[:, 5] if roles.network else None
    cov = of_contrasts(parts.cov.matrix, *sides)
    result = contrasts(parts, *sides, jnp.diag(cov))
    cov = jnp.where((result.status[:, None] == 0) & (result.status[None] == 0), cov, jnp.nan)
    probability = (1 + options.level) / 2
    jackknife = options.variance == "jackknife"
    quantile = t_quantile(probability, result.df) if jackknife else float(ndtri(probability))
    half = quantile * jnp.sqrt(jnp.diag(cov))
    freedom = jnp.maximum(size - 1, 0)
    return EffectArrays(
        estimate=result.estimate,
        cov=cov,
        lower=result.estimate - half,
        upper=result.estimate + half,
        ess=result.ess,
        status=result.status,
        outcome_sd=jnp.sqrt(jnp.where(freedom > 0, freedom * variance, 0).sum() / freedom.sum()),
        labels=tuple((names[j], names[k], treatments[t], treatments[b]) for j, k, t, b in table[:, :4]),
        measure=options.measure_for(data.analysed_as),
        treatments=treatments,
        external=tuple(names[j] for j in roles.targets if j + 1 in data.external),
        network=roles.network,
        df=result.df,
        level=options.level,
    )


def _refuse_computed(expression: str, reads: tuple[str, ...]) -> Sequence[str]:
    raise InputError(f"TrialArrays take products, powers and medians. Give {expression} as a covariate.")


def _studies(
    data: TrialArrays, design: Design, roles: Roles, known: np.ndarray, allocation: Any
) -> tuple[Studies, dict[str, Array]]:
    count, width = data.checked_shape()
    size = jnp.full(count, width) if data.size is None else jnp.asarray(data.size, int)
    status, size = require(size <= width, Status.TOO_MANY_ROWS), jnp.minimum(size, width)
    present = jnp.arange(width)[None] < size[:, None]

    def padded(array: Any, reported: Any = True) -> Array:
        """Padding may hold anything, so a study's first patient stands in for it."""
        array = as_float(array)
        return jnp.where(reported, jnp.where(present, array, array[:, :1]), 0)

    values = {
        name: padded(column, np.array([[(i + 1, name) not in data.unreported] for i in range(count)]))
        for name, column in data.covariates.items()
    }
    origin = {
        name: jnp.nan_to_num(values[name][[*roles.sources, 0][0], 0], posinf=0) for name in design.centred
    }
    stacked = [design.column(term, values, origin) for term in design.terms]
    columns = jnp.stack(stacked, axis=1) if stacked else jnp.zeros((count, 0, width))
    place = jnp.full((count, width), -1, jnp.int32)
    for slot in range(roles.arms):
        codes = np.array([[[*arms[slot:], -2][0]] for arms in roles.treatments])
        place = jnp.where(jnp.asarray(data.arm) == codes, slot, place)
    outcome = jnp.where(np.array([[bool(arms)] for arms in roles.treatments]), padded(data.outcome), 0)

    def describe(block: Array, arm: Array, size: Array) -> tuple[Array, ...]:
        sample, threshold = Sample(block, size), jnp.zeros(len(block))
        for i in np.flatnonzero(design.median):
            threshold = threshold.at[i].set(sample.quantile(lambda row, i=i: row[i], 0.5))  # type: ignore[misc]
        _, mean, cov = sample.moments(lambda row: (jnp.ones(()), row))
        shares = Sample(arm, size).mean(lambda arm: as_float(arm == jnp.arange(roles.arms)))
        sd = jnp.where(
            np.array([is_linear(term) for term in design.terms], bool), jnp.sqrt(jnp.diag(cov)), jnp.nan
        )
        return jnp.where(design.median, 0.5, mean), jnp.where(design.median, 0.5, sd), threshold, shares

    mean, sd, threshold, shares = jax.vmap(describe)(columns, place, size)
    lists = (roles.sources, roles.row_targets, roles.summary_targets, roles.with_rows)
    sources, row_targets, summary_targets, with_rows = (jnp.asarray(np.array(part, int)) for part in lists)
    studies = Studies(
        rows=Rows(columns, place, outcome),
        first=jnp.arange(count),
        size=size,
        n=as_float(size),
        status=status,
        mean=mean,
        sd=sd,
        threshold=threshold,
        known=jnp.asarray(known),
        allocation=shares if allocation is None else as_float(allocation),
        sources=sources,
        row_targets=row_targets,
        summary_targets=summary_targets,
        with_rows=with_rows,
        origin=as_float(design.at_linear_terms(origin, 0.0)),
    )
    return studies, values


def _arm_outcomes(plan: Plan, studies: Studies, horizon: float | None) -> tuple[Array, Array, Array]:
    """The size, mean and variance of each arm of each study, as a paper would give them."""
    outcomes = studies.rows.outcome if horizon is None else jnp.minimum(studies.rows.outcome, horizon)

    def one_study(arm: Array, outcome: Array, size: Array) -> tuple[Array, Array, Array]:
        sample = Sample((arm, outcome), size).map(
            lambda row: (as_float(row[0] == jnp.arange(plan.arms)), row[1])
        )
        totals = sample.mean(lambda row: Outer(row[0], jnp.stack([jnp.ones(()), row[1]])))
        count, mean = jnp.round(size * totals[:, 0]), totals[:, 1] / nonzero(totals[:, 0])
        return count, mean, size * sample.mean(lambda row: row[0] * (row[1] - mean) ** 2) / (count - 1)

    return jax.vmap(one_study)(studies.rows.arm, outcomes, studies.size)


def _with_times(
    plan: Plan, studies: Studies, event: Any, options: Options, published: np.ndarray
) -> tuple[Studies, PublishedTimes | None]:
    """The studies with their patients' times as slots, and the tables of the `published` ones."""
    arm, time, horizon = studies.rows.arm, studies.rows.outcome, options.horizon or jnp.inf
    counted = (jnp.arange(arm.shape[1])[None] < studies.size[:, None]) & (arm >= 0)
    possible = ~counted | ((time >= 0) & jnp.isfinite(time) & ((event == 0) | (event == 1)))
    time, event = (jnp.where(counted & possible, as_float(part), 0) for part in (time, event))
    times = jnp.sort(jnp.where(event == 1, jnp.minimum(time, horizon), horizon), axis=1, stable=False)
    times = jnp.pad(times, ((0, 0), (1, 1)), constant_values=((0, 0), (0, horizon)))
    slot, event = jax.vmap(slotted)(times, time, event)
    studies = studies._replace(
        rows=studies.rows._replace(outcome=jnp.stack([slot, event], axis=1)),
        status=first_failure(studies.status, require(possible.all(1), Status.IMPOSSIBLE_TIMES)),
        spans=spans(times, options.measure),
    )
    if not len(published):
        return studies, None
    size = 2 * plan.arms * times.shape[1]
    entries = jnp.where(counted, entry(arm, slot, event, plan.arms, times.shape[1]), size)[published]
    counts = jax.vmap(lambda entries: jnp.zeros(size).at[entries].add(1, mode="drop"))(entries)
    return studies, PublishedTimes(studies.spans[published], counts)


def _margins(
    data: TrialArrays, design: Design, roles: Roles, values: dict[str, Array], size: Array
) -> Margins:
    names = [covariate.name for covariate in design.covariates]
    table = jnp.stack([values[name] for name in names], axis=1) if names else jnp.zeros((len(size), 0, 1))
    _, mean, cov = jax.vmap(lambda *study: Sample(*study).moments(lambda row: (jnp.ones(()), row)))(
        table, size
    )
    sources, imputed = np.array(roles.sources), np.array(roles.imputed)
    has = np.array([[(k + 1, name) not in data.unreported for name in names] for k in sources], bool)
    rows = size[sources][:, None, None] * (has[:, :, None] & has[:, None, :])
    pooled = (rows * cov[sources]).sum(0) / nonzero(rows.sum(0))
    scale = nonzero(jnp.sqrt(jnp.diag(pooled)))
    return Margins(
        mean=mean[imputed],
        sd=jnp.sqrt(jnp.diagonal(cov[imputed], axis1=1, axis2=2)),
        cumulative=1 - mean[imputed][..., None],
        correlation=jnp.where(jnp.eye(len(names), dtype=bool), 1, pooled / jnp.outer(scale, scale)),
    )
