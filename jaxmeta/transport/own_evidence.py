"""What each trial says of its own patients: its summary for the kernel, and Mantel-Haenszel over them."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmeta.data.text import listed
from jaxmeta.data.trials import ArmOutcome, PatientStudy, ReportedEffects, Study, SummaryStudy, Trials
from jaxmeta.equations.measures import LOG_HR, MEASURES, Measure
from jaxmeta.equations.outcomes import OUTCOMES, Outcome
from jaxmeta.errors import InputError
from jaxmeta.transport.cell_table import with_interval

if TYPE_CHECKING:
    from jaxmeta.transport.kernel.inputs import Published


def _compared(trials: Trials) -> list[Study]:
    return [study for study in trials.studies if len(study.treatments) >= (1 if trials.network else 2)]


def reported_in_use(study: Study, measure: Measure) -> ReportedEffects | None:
    """A trial's reported effects, unless its arms' outcomes give the measure for as many treatments."""
    if isinstance(study, PatientStudy) or (study.by_arm and (measure != LOG_HR or study.times)):
        return None
    return study.reported


def require_measure(trials: Trials, measure: Measure, targets: Sequence[str]) -> None:
    """Refuse a measure that some trial cannot give. A published one matters only among the `targets`."""
    studies = [one for one in _compared(trials) if isinstance(one, PatientStudy) or one.name in targets]
    for study in studies:
        reported = reported_in_use(study, measure)
        if reported and reported.measure != measure.name:
            option = f"measure={reported.measure!r}" if reported.measure in MEASURES else "its measure"
            remedy = "its times" if trials.analysed_as == "survival" else "the outcome of each of its arms"
            raise InputError(
                f"Study {study.name!r} reports its effect with the measure {reported.measure!r}, but the "
                f"analysis uses {measure.name!r}. Use {option}, or give {remedy}."
            )
        if study.follow_up and not reported:
            continue
        if measure == LOG_HR and isinstance(study, PatientStudy):
            raise InputError(
                f"measure='log_hr' needs each patient's time and a column that marks an event, and the rows "
                f"of study {study.name!r} have no event column. Name one with event= or censored=, or give "
                "its hazard ratio in the aggregate table."
            )
        if measure == LOG_HR and not (reported and tuple(sorted(reported.levels)) == study.treatments):
            raise InputError(
                f"Study {study.name!r} reports no hazard ratio for some of its arms, and their outcomes do "
                "not give one. Add its estimate, lower and upper with the measure 'hr', or use another "
                "measure."
            )
    timed = {study.name: study.has_exposure for study in studies if study.arms}
    if any(timed.values()) and not all(timed.values()) and not measure.ratio:
        raise InputError(
            f"Study {listed(name for name, has in timed.items() if not has)} has no exposure, though others "
            f"do, so their differences are in other units. Give its '{trials.outcome}_time', or use 'log_rr'."
        )


def _arm_figures(study: Study) -> np.ndarray:
    """Rows of size, mean, SD and exposure. Events without an SD are Poisson."""
    arms = [study.arms[code] for code in study.treatments]
    size, mean, sd, exposure = np.array([(a.size, a.mean, a.sd, a.exposure) for a in arms]).T
    poisson = np.sqrt(abs(mean))
    return np.array(
        [size, mean, np.where(np.isnan(sd), poisson, sd), np.where(np.isnan(exposure), size, exposure)]
    )


def summaries(trials: Trials, chosen: Sequence[int], arms: int, measure: Measure) -> "Published":
    """Some trials as the kernel takes them, whether they have rows or not."""
    from jaxmeta.transport.kernel.inputs import Published

    table = np.zeros((6, len(chosen), arms))
    table[4:] = np.nan
    for row, study in enumerate(trials.studies[i] for i in chosen):
        held = len(study.treatments)
        if reported := reported_in_use(study, measure):
            table[4:, row, :held] = np.array([reported.levels[code] for code in study.treatments]).T
        else:
            table[:4, row, :held] = _arm_figures(study)
    return Published(*table, np.zeros(len(chosen), np.int32))  # type: ignore[arg-type, call-arg]


def outcome_sd(trials: Trials, outcome: Outcome, horizon: float | None) -> float | None:
    """The outcome's SD within arms, pooled over every arm that gives it.

    That of a rate is in its units, and times are cut at the `horizon`.
    """
    parts = [(0.0, 0.0)]
    for study in (study for study in trials.studies if study.arms):
        if isinstance(study, SummaryStudy) and not study.by_arm:
            continue
        size, mean, sd, exposure = _arm_figures(study)
        if times := study.follow_up:
            cut = np.minimum(times.time, horizon or np.inf)
            sd = np.array([ArmOutcome.of(cut[times.arm == code]).sd for code in study.treatments])
        with np.errstate(all="ignore"):
            parts += zip(size - 1, outcome.squares(size, mean, sd) * (size / exposure) ** 2, strict=True)
    freedom, squares = np.array([part for part in parts if np.isfinite(part).all()]).sum(0)
    return float(np.sqrt(squares / freedom)) if squares > 0 else None


def mantel_haenszel(
    trials: Trials, measure: Measure, corrected: Sequence[str], level: float
) -> pd.DataFrame | None:
    """A row for each pair of treatments that trials compare by their events, if the measure has a formula."""
    formula = OUTCOMES[trials.analysed_as].mantel_haenszel.get(measure.name)
    if formula is None or measure.link is not MEASURES[measure.name].link:
        return None
    pairs: dict[tuple[int, int], dict[str, list[float]]] = {}
    for study in (study for study in _compared(trials) if not reported_in_use(study, measure)):
        size, mean, _, exposure = _arm_figures(study)
        for (low, baseline), (high, treatment) in combinations(enumerate(study.treatments), 2):
            counts = [x for arm in (high, low) for x in (size[arm] * mean[arm], exposure[arm])]
            pairs.setdefault((baseline, treatment), {})[study.name] = counts
    if not pairs:
        return None
    keys, names = sorted(pairs), trials.treatments
    with np.errstate(all="ignore"):
        estimate, variance = np.array([formula(*np.array(list(pairs[key].values())).T) for key in keys]).T
    found = np.isfinite(estimate + variance) & (variance > 0)
    return pd.DataFrame(
        {"treatment": [names[key[1]] for key in keys], "baseline": [names[key[0]] for key in keys]}
        | with_interval(np.where(found, estimate, np.nan), np.where(found, variance, np.nan), level, np.inf)
        | {"trials": [len(pairs[key]) for key in keys]}
        | {"corrected": [len(set(corrected) & set(pairs[key])) for key in keys]}
    )


def where_corrected(common: pd.DataFrame) -> pd.DataFrame:
    """The Mantel-Haenszel estimates to show beside a result: of several trials, where one had 0.5 added."""
    return common[(common["corrected"] > 0) & (common["trials"] > 1)].dropna()


def notes(
    trials: Trials, measure: Measure, corrected: Sequence[str], common: pd.DataFrame | None
) -> Iterator[str]:
    """Warnings on reported effects that were passed over, and on the trials that had 0.5 added."""
    bounds = OUTCOMES[trials.analysed_as].bounds
    for study in trials.studies:
        if isinstance(study, SummaryStudy) and study.reported and not reported_in_use(study, measure):
            (first, _), *others = (study.reported.levels[code] for code in sorted(study.reported.levels))
            figures = ", ".join(f"{level - first:.4g}" for level, _ in others)
            yield (
                f"Study {study.name!r} gives both its arms' outcomes and a reported estimate "
                f"({study.reported.measure} {figures}), which was passed over for them. To use it, as where "
                "it is adjusted, leave out the arms' outcomes."
            )
        if study.name in corrected:
            empty = [trials.treatments[code] for code, arm in study.arms.items() if arm.mean in bounds]
            yield (
                f"Study {study.name!r} has no events, or only events, in arm {listed(empty)}, so 0.5 was "
                "added to each of its counts as a continuity correction."
            )
    if common is None:
        return
    shown = np.exp if measure.ratio else float
    texts = [
        f"{shown(row.estimate):.3g} ({shown(row.lower):.3g} to {shown(row.upper):.3g}) for {row.treatment} "
        f"against {row.baseline}"
        for row in where_corrected(common).itertuples()
    ]
    if texts:
        yield (
            "Where events are rare, the 0.5 that was added as a continuity correction can move a pooled "
            f"effect toward none. The Mantel-Haenszel {measure.label} needs no correction, and is "
            f"{'; '.join(texts)}."
        )
