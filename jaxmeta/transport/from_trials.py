"""Pack `Trials` into the kernel's arrays."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmeta.data.limits import require_rows
from jaxmeta.data.trials import PatientStudy, Study, SummaryStudy
from jaxmeta.design.copula import CENSUS_ROWS, Margins
from jaxmeta.design.options import Options
from jaxmeta.design.roles import given_allocation
from jaxmeta.design.study_columns import Columns
from jaxmeta.design.terms import is_linear
from jaxmeta.engine.hardware import cores, current_hardware
from jaxmeta.equations.outcomes import OUTCOMES
from jaxmeta.equations.survival import slotted, spans
from jaxmeta.errors import InputError
from jaxmeta.transport.kernel.inputs import AtOnce, Plan, PublishedTimes, Rows, Studies, rounded_up
from jaxmeta.transport.own_evidence import reported_in_use
from jaxmeta.transport.survival.timeline import entries, most_events, tabulated, timelines

BLOCK = 512
_FEWEST_BLOCKS = 64
_LIGHT_WORK, _HEAVY_WORK = 2e7, 1e9
_MOST_PSEUDO_ROWS = 2**17
_CPU_CELLS, _CPU_CELL_TERMS = 16, 128  # at once: with a block of rows, they stay in a core's cache


def _row_counts(columns: Columns) -> np.ndarray:
    counts = np.zeros(len(columns.roles.names), int)
    for i in columns.roles.with_rows:
        size = columns.population(i)
        counts[i] = round(size) if np.isfinite(size) else CENSUS_ROWS
        if i in columns.roles.imputed:
            require_rows(f"Each imputation of study {columns.roles.names[i]!r}", counts[i])
    return counts


def make_plan(columns: Columns, options: Options) -> Plan:
    trials, roles = columns.trials, columns.roles
    sizes = [size for j in roles.summary_targets if np.isfinite(size := columns.population(j))]
    return Plan.of(
        options,
        trials.analysed_as,
        most_blocks=rounded_up(np.ceil(_row_counts(columns).max() / BLOCK), 8),
        pseudo_rows=min(rounded_up(np.ceil(max(sizes, default=1)), BLOCK), _MOST_PSEUDO_ROWS),
        most_events=most_events(
            [study.follow_up for study in trials.studies], options.variance == "bootstrap"
        ),
        design=columns.design,
        arms=roles.arms,
        network=trials.network,
        blocked=True,
    )


def _work(plan: Plan, studies: Studies) -> int:
    refits = (plan.imputations or 1) * (plan.resamples if plan.variance == "bootstrap" else 1)
    return studies.rows.outcome.size * len(studies.n) * refits * (len(plan.design.terms) + 1) ** 2


def is_light(plan: Plan, studies: Studies | None) -> bool:
    """Whether the analysis takes a second or so without optimisation. Only shapes decide it."""
    return studies is None or _work(plan, studies) < _LIGHT_WORK


def is_heavy(plan: Plan, studies: Studies) -> bool:
    """Whether it is worth sharing the sources among a CPU's cores. An analysis that refits them does not."""
    once = not plan.imputations and plan.variance != "bootstrap"
    spare = min(cores(), len(studies.sources)) > 1 and not current_hardware().accelerated
    return once and spare and _work(plan, studies) > _HEAVY_WORK


def _has_one_frame(columns: Columns, plan: Plan, studies: Studies) -> bool:
    """Whether no target cuts a source's terms at its median, lacks one, or excludes a kind of patient."""
    roles, indicators = columns.roles, np.flatnonzero(plan.design.indicator).tolist()
    known = columns.known[roles.targets]
    if plan.design.median.any() or (known != known[0]).any():
        return False
    if not indicators:
        return True
    if roles.imputed or plan.variance == "bootstrap":
        return False  # a drawn proportion may be 0 or 1
    shares = [columns.matrix(j, indicators).mean(1) for j in roles.row_targets]
    shares += [np.asarray(studies.mean)[j, indicators] for j in roles.summary_targets]
    return all(((share > 0) & (share < 1)).all() for share in shares)


def with_batches(columns: Columns, plan: Plan, studies: Studies) -> Plan:
    """A CPU gains from a batch of cells only where they share a frame and pass over the source's rows alone.

    A light analysis takes its cells in turn, so that its kernel does not depend on its data.
    """
    one_frame = not is_light(plan, studies) and _has_one_frame(columns, plan, studies)
    weights = plan.weights(len(studies.row_targets) > 0)
    gains = one_frame and weights is not None and not weights.target
    cells = min(_CPU_CELLS, _CPU_CELL_TERMS // (len(plan.design.terms) + 1)) if gains else 1
    return replace(plan, one_frame=one_frame).batched(studies, AtOnce(cells=cells))


def make_studies(columns: Columns, options: Options) -> Studies:
    trials, roles, design = columns.trials, columns.roles, columns.design
    size, shape = _row_counts(columns), columns.known.shape
    blocks, first = -(-size // BLOCK), np.zeros_like(size)
    real, imputed = [i for i in roles.with_rows if i not in roles.imputed], list(roles.imputed)
    capacity = rounded_up(blocks[real].sum(), _FEWEST_BLOCKS)
    first[real] = np.cumsum(blocks[real]) - blocks[real]
    first[imputed] = capacity + np.cumsum(blocks[imputed]) - blocks[imputed]
    times = _timelines(columns, range(len(size)), options)
    held = {i: _outcome(columns, trials.studies[i], None if times is None else times[i]) for i in real}
    rows = Rows(
        np.zeros((capacity, shape[1], BLOCK)),  # type: ignore[arg-type]
        np.full((capacity, BLOCK), -1, np.int32),  # type: ignore[arg-type]
        np.zeros((capacity, *held[real[0]].shape[:-1], BLOCK)),  # type: ignore[arg-type]
    )
    mean, sd, threshold = np.zeros(shape), np.full(shape, np.nan), np.zeros(shape)
    observed = np.zeros((len(size), roles.arms))
    for i in {*real, *roles.targets}:
        study = trials.studies[i]
        if isinstance(study, SummaryStudy):
            mean[i], sd[i], threshold[i] = _published_moments(columns, i, study, options)
            continue
        place = _pack(columns, i, study, held[i], [part[first[i] : first[i] + blocks[i]] for part in rows])
        observed[i] = (place == np.arange(roles.arms)[:, None]).mean(1)
        threshold[i, design.median] = np.median(
            columns.matrix(i, list(np.flatnonzero(design.median))), axis=1
        )
    allocation = given_allocation(options, roles, trials.treatments)
    arrays: dict[str, Any] = {
        name: np.array(getattr(roles, name), int)
        for name in ("sources", "row_targets", "summary_targets", "with_rows")
    } | {
        "first": first,
        "size": size,
        "n": np.where(np.isinf(n := list(map(columns.population, range(len(size))))) | (size == 0), n, size),
        "status": np.zeros(len(size), np.int32),
        "mean": mean,
        "sd": sd,
        "threshold": threshold,
        "known": columns.known,
        "allocation": observed if allocation is None else allocation,
        "origin": np.array(design.at_linear_terms(columns.origin, 0.0)),
    }
    return Studies(rows, **arrays, spans=None if times is None else spans(times, options.measure))


def _timelines(columns: Columns, chosen: Iterable[int], options: Options) -> np.ndarray | None:
    if columns.trials.analysed_as != "survival":
        return None
    return timelines([columns.trials.studies[i].follow_up for i in chosen], options.horizon)


def make_published_times(columns: Columns, options: Options) -> PublishedTimes | None:
    """The tables of the published trials, with an empty one for a trial whose times are not used."""
    roles, measure = columns.roles, options.measure_for(columns.trials.analysed_as)
    times = _timelines(columns, roles.published, options)
    if times is None or not len(times):
        return None
    counts: Any = np.zeros((len(times), 2 * roles.arms * times.shape[1]))
    for row, study in enumerate(columns.trials.studies[i] for i in roles.published):
        if study.follow_up and not reported_in_use(study, measure):
            places = entries(study.follow_up, study.treatments, times[row], roles.arms)
            counts[row] = tabulated(places, times[row], roles.arms)
    return PublishedTimes(spans(times, options.measure), counts)


def _outcome(columns: Columns, study: Study, times: np.ndarray | None) -> np.ndarray:
    """The outcome's columns, with patients on the last axis."""
    assert isinstance(study, PatientStudy)
    if times is not None:
        return np.array(slotted(times, study.outcome, 0 if study.event is None else study.event))
    compared = study.arm >= 0
    # The other arms get an outcome that occurs, in case an estimator takes its logarithm.
    values = np.where(compared, study.outcome, study.outcome[np.argmax(compared)])
    exposure = np.ones_like(values) if study.exposure is None else study.exposure
    held = OUTCOMES[columns.trials.analysed_as].columns(values, exposure)
    return held[0] if len(held) == 1 else np.array(held)


def _pack(
    columns: Columns, i: int, study: PatientStudy, outcome: np.ndarray, blocks: list[Any]
) -> np.ndarray:
    """Write a study's rows into its blocks, and return the place of each patient's arm."""
    place = np.where(study.arm >= 0, np.searchsorted(study.treatments, study.arm), -1)
    parts = columns.matrix(i, range(len(columns.design.terms))), place, outcome
    for block, part in zip(blocks, parts, strict=True):
        padded = np.pad(
            part, [(0, 0)] * (part.ndim - 1) + [(0, len(block) * BLOCK - len(place))], mode="edge"
        )
        block[:] = np.moveaxis(padded.reshape(*part.shape[:-1], len(block), BLOCK), -2, 0)
    return place


def _published_moments(columns: Columns, j: int, study: SummaryStudy, options: Options) -> np.ndarray:
    """A study's mean, SD and median threshold for each column that it reports."""
    design = columns.design
    mean, sd, threshold = table = np.zeros((3, len(design.terms)))
    sd[:] = np.nan
    for i, term in enumerate(design.terms):
        if not columns.known[j, i] or (i >= design.moments and i in design.model and not design.median[i]):
            continue
        figures, factor = [figure.value for figure in columns.statistics(j, term)], term[0]
        if factor.kind == "median":
            mean[i], sd[i], threshold[i] = 0.5, 0.5, figures[0]
        elif j in columns.roles.imputed:
            continue
        elif factor.kind != "numeric":
            mean[i], sd[i] = figures[0], np.sqrt(figures[0] * (1 - figures[0]))
        else:
            gap = figures[0] - columns.origin.get(factor.name, 0.0)
            mean[i] = gap if is_linear(term) else gap**2 + figures[1]
            variance = study.variances[factor.name]
            sd[i] = np.sqrt(variance.value) if is_linear(term) else np.nan
            required = options.target_covariance == "correlation" and np.isfinite(study.size)
            if required and np.isnan(variance.value) and (options.unreported == "error" or variance.partial):
                raise InputError(f"target_covariance='correlation' needs reported SDs. {variance.problem}")
    return table


def make_margins(columns: Columns) -> Margins | None:
    roles, covariates = columns.roles, columns.design.covariates
    if not roles.imputed:
        return None
    most = max([1, *(len(covariate.levels) - 1 for covariate in covariates)])
    shape = len(roles.imputed), len(covariates)
    mean, sd, cumulative = np.zeros(shape), np.zeros(shape), np.full((*shape, most), 2.0)
    for row, j in enumerate(roles.imputed):
        study = columns.trials.studies[j]
        assert isinstance(study, SummaryStudy)
        for i, covariate in enumerate(covariates):
            shares = [study.means[covariate.name, level].value for level in covariate.levels or [None]]
            if covariate.kind == "numeric":
                mean[row, i], sd[row, i] = shares[0], np.sqrt(study.variances[covariate.name].value)
            else:
                steps = np.cumsum(shares[:-1]) if covariate.levels else [1 - shares[0]]
                cumulative[row, i, : len(steps)] = steps
    scatter, count = np.zeros((2, len(covariates), len(covariates)))
    for k in roles.sources:
        held = [i for i, covariate in enumerate(covariates) if covariate.name in columns.values[k]]
        if held:
            values = np.array([columns.values[k][covariates[i].name] for i in held])
            scatter[np.ix_(held, held)] += np.cov(values, ddof=0) * values.shape[1]
            count[np.ix_(held, held)] += values.shape[1]
    cov = scatter / np.maximum(count, 1)
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
    correlation: Any = np.where(np.eye(len(cov)), 1, cov / np.outer(scale, scale))
    blocks = -(-_row_counts(columns)[list(roles.imputed)] // BLOCK)
    parts: Any = [np.repeat(np.nan_to_num(part), blocks, axis=0) for part in (mean, sd, cumulative)]
    return Margins(parts[0], parts[1], parts[2], correlation)
