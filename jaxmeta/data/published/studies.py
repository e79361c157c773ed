"""A study's rows of the aggregate table to a `SummaryStudy`."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxmeta.data.outcomes import OutcomeKind, PublishedArm
from jaxmeta.data.published.aggregate_table import SHARES, Aggregate, StudyRows
from jaxmeta.data.published.case_mix import CaseMix
from jaxmeta.data.published.reported_effects import baseline_labels, effect_rows, reported_effects
from jaxmeta.data.text import fold, listed
from jaxmeta.data.treatments import Treatments
from jaxmeta.data.trials import ArmOutcome, Covariate, PatientStudy, SummaryStudy


def has_outcome(aggregate: Aggregate, study: StudyRows) -> bool:
    """Whether the study gives a figure that an outcome is read from. If not, it is an external target."""
    name = aggregate.request.outcome
    if aggregate.request.survival:
        timed = fold(study.name) in aggregate.with_times
        return timed or not np.isnan(aggregate.peek("estimate")[study.rows]).all()
    columns = ["estimate", *(f"{name}_{statistic}" for statistic in ("events", "mean", "sd", *SHARES))]
    if fold(name) in aggregate.table.keys:
        columns.append(name)
    return any(not np.isnan(aggregate.peek(column)[study.rows]).all() for column in columns)


def published_arms(aggregate: Aggregate) -> list[str]:
    """The arm labels of the studies that have an outcome."""
    trials = [study for study in aggregate.studies if has_outcome(aggregate, study)]
    labels = [aggregate.arm_labels[row] for study in trials for row in study.arms]
    return labels + [label for study in trials for label in baseline_labels(aggregate, study)]


def summary_study(
    aggregate: Aggregate,
    study: StudyRows,
    covariates: Sequence[Covariate],
    treatments: Treatments,
    kind: OutcomeKind,
    ddof: int,
    timed: PatientStudy | None = None,
) -> SummaryStudy:
    """Read a study's outcome, and combine its covariates. `timed` is its rows in a table of times."""
    external, reports = not has_outcome(aggregate, study), bool(effect_rows(aggregate, study))
    case_mix = CaseMix(aggregate, study, ddof, sized=bool(covariates) or not reports)
    arms = dict(timed.arms) if timed else {}
    if not external and not aggregate.request.survival:
        arms = _arms(aggregate, study, treatments, kind, required=not reports)
    reported = reported_effects(aggregate, study, treatments, by_arm=len(arms) > 1)
    for covariate in covariates:
        case_mix.read(covariate)
    rows = defaultdict(list)
    for row in study.arms:
        rows[treatments.code(aggregate.arm_labels[row])].append(row)
    summary = SummaryStudy(
        study.name,
        case_mix.size,
        case_mix.means,
        case_mix.variances,
        case_mix.medians,
        arms,
        reported,
        external,
        timed.follow_up if timed else None,
        arm_moments={code: case_mix.of_rows(rows[code]) for code in rows if code >= 0},
    )
    held = set(rows) - {-1}
    if len(summary.treatments) > 1 and (lost := sorted((held | set(arms)) - set(summary.treatments))):
        aggregate.findings.note(
            f"Study {study.name!r} gives its effects without the arm "
            f"{listed(treatments.names[code] for code in lost)}, which was left out. Give every arm an "
            "outcome, or every arm but the baseline a contrast."
        )
    if reported and arms and not summary.by_arm:
        aggregate.findings.note(
            f"Study {study.name!r} gives the outcome of only some arms, so those figures were passed over "
            "for its reported effect."
        )
    return summary


def _arms(
    aggregate: Aggregate, study: StudyRows, treatments: Treatments, kind: OutcomeKind, required: bool
) -> dict[int, ArmOutcome]:
    """The outcome of each treatment whose arms all give it."""
    name, seen, compared = aggregate.request.outcome, set(), []
    columns = [f"{name}_{statistic}" for statistic in kind.statistics]
    parts: dict[int, list[ArmOutcome | None]] = defaultdict(list)
    for row in study.arms:
        label = aggregate.arm_labels[row]
        if treatments.key(label) in seen:
            complaint = "the arm is repeated under another spelling. Keep one row for it."
            aggregate.refuse(study, row, aggregate.request.treatment, complaint)
        elif (code := treatments.code(label)) < 0:
            aggregate.record(study, [row], columns, "not compared")
        else:
            compared.append(arm := PublishedArm(aggregate, study, row, name, required))
            parts[code].append(outcome := kind.read_arm(arm))
            read_as = [kind.describe(outcome), *arm.derived] if outcome else ["not used, as it is incomplete"]
            aggregate.record(study, [row], columns, "; ".join(read_as))
        seen.add(treatments.key(label))
    if study.total is not None:
        aggregate.record(study, [study.total], columns, "not used: an effect needs each arm's outcome")
        _compare_total_events(aggregate, study, study.total)
    kind.check_together(compared)

    arms = {}
    for code, given in sorted(parts.items()):
        complete = [outcome for outcome in given if outcome]
        if len(complete) == len(given):
            arms[code] = ArmOutcome.merged(complete)
            if len(given) > 1:
                aggregate.record(
                    study, [], [], f"{kind.describe(arms[code])}; merged", arm=treatments.names[code]
                )
    return arms


def _compare_total_events(aggregate: Aggregate, study: StudyRows, total: int) -> None:
    column = f"{aggregate.request.outcome}_events"
    events, size = aggregate.peek(column), aggregate.figures("n")
    in_arms = events[study.arms].sum()
    if study.arms and abs(events[total] - in_arms) > 0 and not abs(size[total] - size[study.arms].sum()) > 0:
        remark = f"{events[total]:g} is not the sum of the arms' events, {in_arms:g}, which were used."
        aggregate.doubt(study, total, column, remark)
