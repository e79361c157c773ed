"""A study's rows of the aggregate table to a `SummaryStudy`."""

from collections.abc import Sequence

import numpy as np

from jaxmeta.data.aggregate import SHARES, Aggregate, StudyRows
from jaxmeta.data.arms import Treatments
from jaxmeta.data.case_mix import CaseMix
from jaxmeta.data.text import MISSING, fold
from jaxmeta.data.trials import ArmOutcome, Covariate, OutcomeType, ReportedEffect, SummaryStudy
from jaxmeta.equations.measures import MEASURES


def has_outcome(aggregate: Aggregate, study: StudyRows) -> bool:
    """Whether the study says anything of the outcome. One that does not is an external target."""
    name = aggregate.request.outcome
    columns = ["estimate", *(f"{name}_{statistic}" for statistic in ("events", "mean", "sd", *SHARES))]
    if fold(name) in aggregate.table.keys:
        columns.append(name)
    return any(not np.isnan(aggregate.figures(column)[study.rows]).all() for column in columns)


def note_absent_outcome(aggregate: Aggregate, outcome_type: OutcomeType) -> None:
    """A misspelt outcome column would turn every trial into an external target."""
    table, name = aggregate.table, aggregate.request.outcome
    if any(has_outcome(aggregate, study) for study in aggregate.studies) or aggregate.has(
        name, "events", "mean"
    ):
        return
    column = f"{name}_mean" if outcome_type == "continuous" else f"{name}_events"
    if not any(len(study.arms) > 1 for study in aggregate.studies):
        return
    aggregate.findings.note(
        f"{table.name} has no column {column!r}, so its trials are external targets.{aggregate.hint(column)}"
    )


def summary_study(
    aggregate: Aggregate,
    study: StudyRows,
    covariates: Sequence[Covariate],
    treatments: Treatments,
    outcome_type: OutcomeType,
    ddof: int,
) -> SummaryStudy:
    """Combine a study's covariates, and read its outcome."""
    case_mix = CaseMix(aggregate, study, ddof)
    means = {key: mean for covariate in covariates for key, mean in case_mix.means(covariate).items()}
    numeric = [covariate.name for covariate in covariates if covariate.kind == "numeric"]
    external = not has_outcome(aggregate, study)
    reported = _reported_effect(aggregate, study)

    arms, seen = {}, set()
    for row in [] if external else study.arms:
        code = treatments.code(aggregate.arm_labels[row])
        if code in seen:
            place = aggregate.where(study, row, aggregate.request.treatment)
            aggregate.findings.add(
                f"{place}: the arm is repeated under another spelling. Keep one row for it."
            )
        elif code >= 0:
            seen.add(code)
            if outcome := _arm_outcome(aggregate, study, row, outcome_type, required=reported is None):
                arms[code] = outcome
    if reported and (len(treatments.names) > 2 or (study.arms and len(seen) < 2)) and len(arms) < 2:
        aggregate.findings.add(
            f"{aggregate.where(study, study.rows[-1], 'estimate')}: a reported effect must be that of "
            f"{treatments.names[-1]!r} against {treatments.names[0]!r} in an analysis of those two alone. "
            "Give each arm's outcome instead."
        )
    return SummaryStudy(
        name=study.name,
        size=case_mix.size,
        means=means,
        variances={name: case_mix.variance(name) for name in numeric},
        medians={name: case_mix.median(name) for name in numeric},
        arms=dict(sorted(arms.items())),
        reported=reported,
        external=external,
    )


def _arm_outcome(
    aggregate: Aggregate, study: StudyRows, row: int, outcome_type: OutcomeType, required: bool
) -> ArmOutcome | None:
    name = aggregate.request.outcome
    assessed, events, mean, sd = (
        float(aggregate.figures(f"{name}_{statistic}")[row]) for statistic in ("n", "events", "mean", "sd")
    )
    size = float(aggregate.figures("n")[row]) if np.isnan(assessed) else assessed
    if outcome_type == "binary":
        needed = {f"{name}_events": events}
    elif outcome_type == "count" and (np.isnan(mean) or not np.isnan(events)):
        needed = {f"{name}_events": events, f"{name}_sd": sd}
    else:
        needed = {f"{name}_mean": mean, f"{name}_sd": sd}

    def refuse(column: str, complaint: str) -> None:
        aggregate.refuse(study, row, column, complaint)

    absent = [column for column, value in (needed | {"n": size}).items() if np.isnan(value)]
    for column in absent if required else []:
        if aggregate.table.find(column) is None:
            aggregate.findings.add(
                f"{aggregate.table.name} has no column {column!r}, which a {outcome_type} outcome needs."
                f"{aggregate.hint(column)} Add it, or give another outcome_type=."
            )
        else:
            refuse(column, "the value is missing. Fill it in, or give the trial's estimate, se and measure.")
    if absent:
        return None
    if np.isinf(size):
        refuse("n", "an arm with an outcome cannot be infinite. Give the number of patients.")
    if outcome_type == "binary" and events > size:
        refuse(
            f"{name}_events",
            f"{events:g} events among {size:g} patients. Correct it, give the number assessed in "
            f"'{name}_n', or use outcome_type='count'.",
        )
    if outcome_type == "count" and mean < 0:
        refuse(f"{name}_mean", "the mean of a count cannot be negative. Correct it.")
    if f"{name}_events" in needed:
        mean = events / max(size, 1)
    return ArmOutcome(size, mean, np.nan if outcome_type == "binary" else sd)


def _reported_effect(aggregate: Aggregate, study: StudyRows) -> ReportedEffect | None:
    estimate, se = aggregate.figures("estimate"), aggregate.figures("se")
    for row in study.arms:
        if not np.isnan(estimate[row]):
            aggregate.findings.add(
                f"{aggregate.where(study, row, 'estimate')}: a reported effect belongs on the study's total "
                "row. Move it to a row whose arm is 'total'."
            )
    if study.total is None or np.isnan(estimate[study.total]):
        return None
    measure = aggregate.labels("measure")[study.total]
    for column, lacking in (("se", np.isnan(se[study.total])), ("measure", measure.lower() in MISSING)):
        if lacking:
            remedy = "A reported effect needs estimate, se and measure (such as log_or)."
            aggregate.refuse(study, study.total, column, f"the value is missing. {remedy}")
    built_in = fold(measure) in MEASURES
    return ReportedEffect(
        float(estimate[study.total]), float(se[study.total]), fold(measure) if built_in else measure
    )
