"""`read_trials`, from tables to `Trials`, and `summarize`, from patient rows to the aggregate table."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxmeta.data import limits, passed_over
from jaxmeta.data.covariates import read_covariate
from jaxmeta.data.formats.loading import Source
from jaxmeta.data.formats.table import Findings
from jaxmeta.data.outcomes import OutcomeKind, read_outcome
from jaxmeta.data.patients import Patients, PatientTable, load_patients, patient_studies, refuse_absent
from jaxmeta.data.published.aggregate_table import Aggregate, load_aggregate
from jaxmeta.data.published.studies import has_outcome, published_arms, summary_study
from jaxmeta.data.request import FileOptions, Request, SummaryRequest, TrialsRequest
from jaxmeta.data.survival import doubts
from jaxmeta.data.survival.published_times import PublishedTimes, times_table
from jaxmeta.data.text import TOTALS, clean, fold
from jaxmeta.data.treatments import Treatments, choose_treatments, every_arm, several
from jaxmeta.data.trials import ArmOutcome, Covariate, OutcomeType, Study, Trials
from jaxmeta.errors import InputError, suggestion
from jaxmeta.options import takes


@takes(TrialsRequest, FileOptions)
def read_trials(
    ipd: Patients | None,
    aggregate: Source | None = None,
    *,
    outcome: str,
    event: str | None = None,
    censored: str | None = None,
    times: Patients | None = None,
    covariates: str | Iterable[str] = (),
    treatment: str = "arm",
    study: str = "study",
    treated: object = None,
    control: object = None,
    outcome_type: OutcomeType | None = None,
    missing: str = "error",
    ddof: int = 1,
    network: bool = False,
    categories: str | Iterable[str] = (),
    where: Mapping[str, object] | None = None,
    subjects: Patients | None = None,
    subject_id: str | None = "USUBJID",
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
) -> Trials:
    """Read and check the studies of one analysis.

    Bad input raises `InputError`, with the file, row, column and remedy of each problem.

    ipd: One row per patient: a path or DataFrame, a dict of them by study, a list of files, or None.
    aggregate: One row per arm of the studies without patient rows: a path or DataFrame.
    """
    return read_request(ipd, aggregate, TrialsRequest.of(locals()), FileOptions.of(locals()))


def read_request(
    ipd: Patients | None,
    aggregate: Source | None,
    request: TrialsRequest,
    options: FileOptions,
    every_target: bool = False,
) -> Trials:
    """`read_trials`. If `every_target` will be wanted, too many cells are refused before the slow part."""
    outcome, network, ddof = request.outcome, request.network, request.ddof
    treated, control = request.treated, request.control
    findings = Findings()
    tables = load_patients(ipd, request, options, findings)
    summaries = None if aggregate is None else load_aggregate(aggregate, request, options, findings)
    times = PublishedTimes(request, options, summaries, findings)
    kinds, kind = read_variables(tables, summaries, request, findings, times.tables)
    labels = [patient_arms(tables, request), published_arms(summaries) if summaries else [], times.arms]
    if summaries and not any(labels) and not np.isnan(summaries.figures("estimate")).all():
        # Reported effects alone name no arms.
        control, treated = (
            "control" if control is None else control,
            "treated" if treated is None else treated,
        )
        labels = [[clean(label) for label in (*several("control", control), *several("treated", treated))]]
    try:
        treatments = choose_treatments(labels, treated, control, network)
    except InputError as error:
        if not findings.problems:
            raise
        if any(labels):
            findings.add(str(error))
        findings.stop_if_any()

    if every_target:
        _count_cells(tables, summaries, treatments, request)
    studies: list[Study] = [*patient_studies(tables, kinds, treatments, request, findings)]
    timed = times.studies(treatments)
    if summaries:
        studies += [
            summary_study(summaries, rows, kinds, treatments, kind, ddof, timed.pop(fold(rows.name), None))
            for rows in summaries.studies
        ]
    studies += map(times.without_summaries, timed.values())
    studies.sort(key=lambda study: study.name)
    findings.stop_if_any()
    notes = [
        *doubts.about_times(studies, treatments, request),
        *passed_over.rows_without_outcome(tables, request),
        *passed_over.trials_without_effect(studies, treatments, network),
        *passed_over.doubtful_arms(labels, treatments),
        *passed_over.missing_exposure(studies, request),
    ]
    if summaries:
        notes += passed_over.trials_without_outcome(summaries, treatments, kind)
        measured = [covariate.name for covariate in kinds if covariate.kind == "numeric"]
        for name in [*[outcome] * ("sd" in kind.statistics), *measured]:
            notes += passed_over.mistaken_spreads(summaries, studies, name)
    for note in (*notes, *passed_over.unused_columns(tables, summaries, request)):
        findings.note(note)
    inputs = [patients.table for patients in tables] + ([summaries.table] if summaries else [])
    inputs += [patients.table for patients, _ in times.tables]
    readings = dict.fromkeys([*times.readings, *(summaries.readings if summaries else ())])
    return Trials(
        studies=tuple(studies),
        covariates=kinds,
        treatments=treatments.names,
        outcome=outcome,
        outcome_type=kind.name,
        network=bool(network),
        ddof=int(ddof),
        notes=findings.finish(),
        inputs={name: digest for table in inputs for name, digest in table.inputs.items()},
        _readings=tuple(sorted(readings, key=lambda one: one.study)),
    )


def _count_cells(
    tables: Sequence[PatientTable], aggregate: Aggregate | None, treatments: Treatments, request: Request
) -> None:
    """Refuse what is sure to be too many cells. `standardize` counts them exactly."""

    def compares(labels: Iterable[str]) -> bool:
        return len({*map(treatments.code, labels)} - {-1}) > 1

    trials = [(patients, rows) for patients in tables for rows in patients.members.values()]
    sources = sum(one.records(request.outcome, rows) and compares(one.arms_in(rows)) for one, rows in trials)
    cells = sources * len(trials)
    if aggregate:
        for study in aggregate.studies:
            arms = [aggregate.arm_labels[row] for row in study.arms]
            cells += sources + (compares(arms) and has_outcome(aggregate, study))
    # Dropped rows may leave some trials with one arm, and so with no cells.
    if request.missing != "drop" or cells > 2 * limits.MAX_CELLS:
        limits.require_cells(cells)


def read_variables(
    tables: Sequence[PatientTable],
    aggregate: Aggregate | None,
    request: Request,
    findings: Findings,
    times: Sequence[tuple[PatientTable, Request]] = (),
) -> tuple[tuple[Covariate, ...], OutcomeKind]:
    """Read the covariates and the outcome, and check that the tables fit together."""
    if not tables and not aggregate and not times:
        raise InputError("There is nothing to read. Give patient rows, an aggregate table, or both.")
    for table in [patients.table for patients in tables] + ([aggregate.table] if aggregate else []):
        if None in table.notes:
            findings.note(table.notes[None])
    kind = read_outcome(tables, aggregate, request, findings)
    if request.survival:
        doubts.refuse_mixed_units([*((patients, request) for patients in tables), *times], findings)
        recorded = any(one.records(request.outcome, np.arange(len(one.table))) for one in tables)
        if not (recorded or times or (aggregate and not np.isnan(aggregate.peek("estimate")).all())):
            refuse_absent(
                "outcome", request.outcome, tables, aggregate.table if aggregate else None, findings
            )
    covariates = tuple(
        read_covariate(name, tables, aggregate, request, findings) for name in request.covariates
    )

    homes: dict[str, str] = {}
    placed = [
        (patients.table, name, rows[0]) for patients in tables for name, rows in patients.members.items()
    ]
    if aggregate:
        placed += [(aggregate.table, study.name, min(study.rows)) for study in aggregate.studies]
    for patients, _ in times:
        for name in patients.members:
            if home := next((one for one in tables if fold(name) in map(fold, one.members)), None):
                findings.add(
                    f"{patients.table.name}: study {name!r} is also in {home.table.name}. times= is for the "
                    "trials that have no patient rows."
                )
    for table, name, row in placed:
        if fold(name) in homes:
            findings.add(
                f"{table.place(row, request.study)}: study {name!r} is also in {homes[fold(name)]}. "
                "Give each study in one table only."
            )
        homes[fold(name)] = table.name

    for patients in tables:
        table = patients.table
        has_arms, has_outcome = (
            table.find(name) is not None for name in (request.treatment, request.outcome)
        )
        if not has_arms and patients.records(request.outcome, np.arange(len(table))):
            findings.add(table.lacks(request.treatment, "Name the column of arms with treatment=."))
        elif not has_outcome and len(set(patients.arm_labels) - {""}) > 1:
            if any(request.outcome in other.values for other in tables):
                findings.note(
                    f"{table.name} has arms but no column {request.outcome!r}, so it is an external target."
                    f"{suggestion(request.outcome, table.headers)}"
                )
            elif request.survival or (
                aggregate and aggregate.gives(request.outcome, "events", "mean", "pct", "prop")
            ):
                findings.add(table.lacks(request.outcome, "Give the outcome one name in both tables."))
    return covariates, kind


def patient_arms(tables: Sequence[PatientTable], request: Request) -> list[str]:
    """The arm labels of the patient studies that have an outcome."""
    return [
        label
        for patients in tables
        for rows in patients.members.values()
        if patients.records(request.outcome, rows)
        for label in patients.arms_in(rows)
    ]


@takes(SummaryRequest, FileOptions)
def summarize(
    ipd: Patients,
    *,
    outcome: str,
    event: str | None = None,
    censored: str | None = None,
    covariates: str | Iterable[str] = (),
    treatment: str = "arm",
    study: str = "study",
    outcome_type: OutcomeType | None = None,
    missing: str = "error",
    totals: bool = False,
    as_times: bool = False,
    categories: str | Iterable[str] = (),
    where: Mapping[str, object] | None = None,
    subjects: Patients | None = None,
    subject_id: str | None = "USUBJID",
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """The aggregate table of some patient rows: one row per arm, at full precision.

    SDs have the divisor n - 1, and medians are those of the arm. An external target has a `total` row alone.
    """
    request, options = SummaryRequest.of(locals()), FileOptions.of(locals())
    findings = Findings()
    tables = load_patients(ipd, request, options, findings)
    kinds, kind = read_variables(tables, None, request, findings)
    arms = every_arm([patient_arms(tables, request)])
    for label in arms.names:
        if fold(label) in TOTALS:
            findings.add(f"An arm is named {label!r}, which marks a total in an aggregate table. Rename it.")
    studies = patient_studies(tables, kinds, arms, request, findings)
    findings.stop_if_any()
    for note in (
        *doubts.about_times(studies, arms, request),
        *passed_over.rows_without_outcome(tables, request),
        *passed_over.unused_columns(tables, None, request),
    ):
        findings.note(note)
    findings.finish()
    if as_times:
        return times_table(studies, arms, request)

    rows = []
    for trial in sorted(studies, key=lambda trial: trial.name):
        for code in trial.treatments:
            members = trial.arm == code
            exposure = None if trial.exposure is None else trial.exposure[members]
            values = trial.outcome if trial.event is None else trial.event
            rows.append(
                {study: trial.name, treatment: arms.names[code], "n": int(members.sum())}
                | kind.summarize(outcome, values[members], exposure)
                | _covariates(kinds, trial.covariates[members])
            )
        if totals or trial.external:
            head = {study: trial.name, treatment: "total", "n": len(trial.arm)}
            rows.append(head | _covariates(kinds, trial.covariates))
    table = pd.DataFrame(rows)
    first = [study, treatment, "n", *kind.summarize(outcome, np.zeros(1), np.ones(1))]
    return table[sorted(table, key=lambda column: first.index(column) if column in first else len(first))]


def _covariates(covariates: Sequence[Covariate], frame: pd.DataFrame) -> dict[str, object]:
    figures: dict[str, object] = {}
    for covariate in covariates:
        name = covariate.name
        if name not in frame:
            continue
        if covariate.kind == "category":
            counts = frame[name].value_counts()
            figures |= {f"{name}_{level}_count": int(counts[level]) for level in covariate.levels}
        elif covariate.kind == "binary":
            figures[f"{name}_count"] = int(frame[name].sum())
        else:
            values = frame[name].to_numpy()
            figures |= {
                f"{name}_mean": values.mean(),
                f"{name}_sd": ArmOutcome.of(values).sd,
                f"{name}_median": np.median(values),
            }
    return figures
