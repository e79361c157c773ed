"""Warnings about what a reading did not use, or used in a way that may not have been meant.

Nothing that bears on the analysis is passed over in silence: a column that is named after the outcome or a
covariate is used or named here, and so is each trial that gives no effect.
"""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from jaxmeta.data.formats.table import Table, filled_rows
from jaxmeta.data.outcomes import OutcomeKind
from jaxmeta.data.patients import PatientTable
from jaxmeta.data.published.aggregate_table import STATISTICS, Aggregate, StudyRows
from jaxmeta.data.published.figures import Figures
from jaxmeta.data.published.studies import has_outcome
from jaxmeta.data.request import Request
from jaxmeta.data.survival.doubts import unit_columns
from jaxmeta.data.text import MISSING, MISSING_NUMBER, clean, fold, listed
from jaxmeta.data.treatments import Treatments, misspelt_arm
from jaxmeta.data.trials import ArmOutcome, PatientStudy, Study, role

_FEWEST_FOR_AN_SD = 10  # in smaller arms an SD is far from the others by chance


def _unused(table: Table, names: Sequence[str], used: Collection[int | None]) -> list[int]:
    """The columns outside `used` that are named after one of these variables."""
    if not names:
        return []
    variables = "|".join(re.escape(fold(name)) for name in names)
    named_after = re.compile(rf"({variables})($|[\W_]|({'|'.join(set(STATISTICS) - {'n'})})$)")
    return [at for at, key in enumerate(table.keys) if at not in used and named_after.match(key)]


def unused_columns(
    tables: Sequence[PatientTable], aggregate: Aggregate | None, request: Request
) -> Iterator[str]:
    names = (request.outcome, *request.covariates)
    roles = (*request.columns, *(request.where or ()), request.subject_id or request.study)
    searched = [(one.table, {one.table.find(name) for name in (*roles, *one.values)}) for one in tables]
    if aggregate:
        labels = {
            aggregate.position(name) for name in (request.study, request.treatment, "measure", "baseline")
        }
        searched.append((aggregate.table, aggregate.used | labels))
    for table, used in searched:
        if request.survival:
            used |= {table.find(name) for name in unit_columns(request)}
        unused = [
            table.headers[at] for at in _unused(table, names, used) if filled_rows(table.frame[[at]]).any()
        ]
        if not unused:
            continue
        note = f"{table.name}: the column(s) {listed(unused, 50)} were not used."
        if fold(request.exposure) in map(fold, unused) and not request.survival:
            yield f"{note} If {request.exposure!r} is the follow-up of a count, give outcome_type='count'."
        else:
            yield f"{note} If one bears on the analysis, give it a name that is read, or make it a covariate."


def trials_without_outcome(aggregate: Aggregate, treatments: Treatments, kind: OutcomeKind) -> Iterator[str]:
    """A trial whose outcome was not read looks like an external target."""
    table, name = aggregate.table, aggregate.request.outcome
    usual, unread = f"{name}_{kind.statistics[0]}", _unused(table, [name], ())
    others = [
        f"{fold(other)}_" for other in aggregate.request.covariates if fold(other).startswith(fold(name))
    ]
    unread = [at for at in unread if not table.keys[at].startswith(tuple(others))]
    unread += [at for column in ("se", "lower", "upper", "measure") if (at := aggregate.position(column))]

    def filled(study: StudyRows, at: int) -> bool:
        return any(clean(cell).lower() not in MISSING_NUMBER for cell in table.frame[at].iloc[study.rows])

    for study in (study for study in aggregate.studies if not has_outcome(aggregate, study)):
        places = [at for at in unread if filled(study, at)]
        held = [table.headers[at] for at in places]
        aggregate.used.update(places)  # they are named here, and need no second warning
        compared = any(treatments.code(aggregate.arm_labels[row]) >= 0 for row in study.arms)
        if not (held or compared or len(study.arms) > 1):
            continue
        arms = f"its {len(study.arms)} arms have" if len(study.arms) > 1 else "it has"
        found = f" It has figures in {listed(held)}." if held else ""
        hint = aggregate.hint(usual) if aggregate.position(usual) is None else ""
        remedy = f"Give {usual!r} for each arm or a reported estimate"
        if aggregate.request.survival:
            hint, remedy = "", "Give its rebuilt times with times=, or its hazard ratio as an estimate"
        yield (
            f"Study {study.name!r} of {table.name} gives no effect, and is one of the external "
            f"targets.{hint} The reason is that {arms} no outcome that was read.{found} {remedy}; if "
            "only its population is wanted, give it one total row."
        )


def rows_without_outcome(tables: Sequence[PatientTable], request: Request) -> Iterator[str]:
    for patients in (patients for patients in tables if request.outcome in patients.values):
        for name, rows in patients.members.items():
            if not patients.records(request.outcome, rows) and len(arms := patients.arms_in(rows)) > 1:
                yield (
                    f"Study {name!r} of {patients.table.name} has the arms {listed(arms)} but no value of "
                    f"{request.outcome!r}, so it gives no effect and is an external target."
                )


def trials_without_effect(studies: Sequence[Study], treatments: Treatments, network: bool) -> Iterator[str]:
    names = treatments.names
    for study in (study for study in studies if role(study) == "target only"):
        absent = [repr(name) for code, name in enumerate(names) if code not in study.treatments]
        if network and study.treatments:
            yield (
                f"Study {study.name!r} has one arm, {names[study.treatments[0]]!r}, so it is a target only "
                "and adds no contrast to a pooled result. indirect(..., anchored_only=False) compares "
                "single arms."
            )
        else:
            lack = f"no outcome for {' or '.join(absent)}" if len(names) == 2 else "fewer than two arms"
            yield f"Study {study.name!r} has {lack}, so it is a target only and gives no effect."


def doubtful_arms(labels: Sequence[Sequence[str]], treatments: Treatments) -> Iterator[str]:
    for label in sorted({label for group in labels for label in group}):
        if label.lower() in MISSING and (treatments.code(label) < 0 or len(treatments.names) > 2):
            yield f"{label!r} was read as the name of an arm. If the arm is unknown, leave the cell empty."
        if meant := misspelt_arm(label, treatments):
            yield (
                f"{label!r} was read as an arm of its own, which is left out of the comparison. If it means "
                f"{meant!r}, correct it."
            )


def missing_exposure(studies: Sequence[Study], request: Request) -> Iterator[str]:
    timed = {study.name: study.has_exposure for study in studies if study.arms}
    if any(timed.values()) and not all(timed.values()):
        yield (
            f"Study {listed(name for name, has in timed.items() if not has)} has no {request.exposure!r}, "
            "though others do. Its ratio of counts is a ratio of rates only if its arms were followed "
            "equally long."
        )


def mistaken_spreads(aggregate: Aggregate, studies: Sequence[Study], variable: str) -> Iterator[str]:
    """An SD that is the other trials' divided by √n may be a standard error, and the reverse."""
    if not aggregate.gives(variable, "sd", "se"):
        return
    mean, sd, se = (aggregate.peek(f"{variable}_{each}") for each in ("mean", "sd", "se"))
    size = np.fmin(aggregate.peek("n"), aggregate.peek(f"{variable}_n"))
    spread = np.where(np.isnan(sd), se * np.sqrt(size), sd)
    usable = (spread > 0) & (size >= _FEWEST_FOR_AN_SD) & np.isfinite(spread + mean + size)
    trials = [
        (study, rows) for study in aggregate.studies if (rows := [row for row in study.rows if usable[row]])
    ]
    typical = [(abs(mean[rows]).mean(), spread[rows].mean()) for _, rows in trials]
    for one in (one for one in studies if isinstance(one, PatientStudy)):
        arms = list(one.arms.values()) if variable == aggregate.request.outcome else []
        if (
            arms := [ArmOutcome.of(one.covariates[variable].to_numpy())]
            if variable in one.covariates
            else arms
        ):
            typical.append((np.mean([abs(arm.mean) for arm in arms]), np.mean([arm.sd for arm in arms])))
    table = np.array(typical)
    for place, (study, rows) in enumerate(trials if len(typical) > 1 else []):
        # The upper median, so that one trial of standard errors does not mask another.
        centre, usual = np.quantile(np.delete(table, place, axis=0), 0.5, axis=0, method="higher")
        for row in rows:
            ratio, figures = (
                spread[row] / usual if usual > 0 else 1.0,
                Figures(aggregate, study, row, variable),
            )
            # A mean that is smaller or larger in step shows another scale.
            if centre > 1.5 * usual and not 0.5 < abs(mean[row]) / centre < 2:
                continue
            if not np.isnan(sd[row]) and ratio < 1 / 3 and 0.4 < ratio * np.sqrt(size[row]) < 2.5:
                given, meant, what = "sd", "se", "about 1/√n of the other trials' SDs"
            elif np.isnan(sd[row]) and ratio > 3 and 0.5 < se[row] / usual < 2:
                given, meant, what = "se", "sd", "as large as the other trials' SDs"
            else:
                continue
            yield (
                f"{aggregate.where(study, row, figures.column(given))}: {figures[given]:g} is {what}, "
                f"{usual:.3g}, so the study's figures may be "
                f"{'standard errors' if meant == 'se' else 'SDs'}. They were used as given; if they are, "
                f"move them to {figures.column(meant)!r}."
            )
            break
