"""The table of `times`: a row for each patient of a published trial, with no covariates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmeta.data.adam import Selection
from jaxmeta.data.formats.loading import load_table
from jaxmeta.data.formats.table import Findings, Table
from jaxmeta.data.patients import (
    PatientTable,
    each_table,
    find_columns,
    patient_studies,
    patient_table,
)
from jaxmeta.data.published.aggregate_table import Aggregate, StudyRows
from jaxmeta.data.request import FileOptions, Request, TrialsRequest
from jaxmeta.data.survival.events import read_events
from jaxmeta.data.text import fold, listed
from jaxmeta.data.treatments import Treatments
from jaxmeta.data.trials import PatientStudy, Reading, SummaryStudy
from jaxmeta.errors import suggestion

COLUMNS = ("study", "arm", "time", "event")
_REBUILT_WITHIN = 0.05  # how near a count of rebuilt events comes to the published one


class PublishedTimes:
    """The tables of `times`, each with the names of its own columns."""

    def __init__(
        self, request: TrialsRequest, options: FileOptions, aggregate: Aggregate | None, findings: Findings
    ) -> None:
        self.request, self.aggregate, self.findings = request, aggregate, findings
        self.tables: list[tuple[PatientTable, Request]] = []
        self.readings: list[Reading] = []
        self._homes: dict[str, str] = {}
        for given in each_table(request.times, "times"):
            table = load_table(given.source, given.role, (*request.columns, *COLUMNS), options)
            own = _own_names(table, request)
            table = Selection(given.source, own, options, findings).patients(table)
            self._add(patient_table(table, given, own, findings), own)
        if aggregate:
            aggregate.with_times = set(self._homes)

    def _add(self, patients: PatientTable, own: Request) -> None:
        table, findings = patients.table, self.findings
        if None in table.notes:
            findings.note(table.notes[None])
        for name in (own.treatment, own.outcome):
            if table.find(name) is None:
                usual = f"Name its columns as in the patient rows, or else {listed(COLUMNS)}."
                findings.add(table.lacks(name, usual))
        for column in find_columns(own.outcome, [patients], findings):
            read_events(column, own, findings)
        for name, rows in patients.members.items():
            if fold(name) in self._homes:
                findings.add(
                    f"{table.name}: study {name!r} is also in {self._homes[fold(name)]}. Give each study's "
                    "times in one table."
                )
            if own.outcome in patients.values and not patients.records(own.outcome, rows):
                findings.add(f"{table.name}: study {name!r} has no times. Fill them in, or remove its rows.")
            self._homes[fold(name)] = table.name
        self.tables.append((patients, own))

    @property
    def arms(self) -> list[str]:
        return [label for patients, _ in self.tables for label in patients.arm_labels if label]

    def studies(self, treatments: Treatments) -> dict[str, PatientStudy]:
        """Each study's rows by its folded name, once they are checked against the aggregate table."""
        summaries = {fold(one.name): one for one in self.aggregate.studies} if self.aggregate else {}
        studies = {}
        for patients, own in self.tables:
            for study in patient_studies([patients], (), treatments, own, self.findings):
                studies[fold(study.name)] = study
            for name, rows in patients.members.items() if own.flag in patients.values else ():
                counts = self._count(patients, own, name, rows, treatments)
                if self.aggregate and fold(name) in summaries:
                    _compare(self.aggregate, summaries[fold(name)], counts, treatments, patients.table.name)
        return studies

    def _count(
        self, patients: PatientTable, own: Request, study: str, rows: np.ndarray, treatments: Treatments
    ) -> pd.DataFrame:
        """Each arm's `size`, `events` and `label`, by the key of its label."""
        arms = patients.arm_codes[rows]
        frame = pd.DataFrame(
            {
                "key": np.array(list(map(treatments.key, patients.arm_labels)))[arms],
                "label": np.array(patients.arm_labels)[arms],
                "time": patients.values[own.outcome][rows],
                "event": patients.values[own.flag][rows],
            }
        )
        counts = (
            frame[frame["label"] != ""]
            .dropna()
            .groupby("key")
            .agg(
                label=("label", "first"),
                size=("event", "size"),
                events=("event", "sum"),
                last=("time", "max"),
            )
        )
        for label, size, events, last in counts.itertuples(index=False):
            read_as = f"{events:.0f} events among {size} patients, followed up to {last:.6g}"
            read_as = read_as if treatments.code(label) >= 0 else "not compared"
            self.readings.append(Reading(study, label, f"{size} times", read_as))
        return counts

    def without_summaries(self, study: PatientStudy) -> SummaryStudy:
        """A study that has times and no row in the aggregate table. It serves if nothing is adjusted for."""
        if self.aggregate or self.request.covariates:
            known = [one.name for one in self.aggregate.studies] if self.aggregate else []
            table = self.aggregate.table.name if self.aggregate else "an aggregate table"
            start = f"Study {study.name!r} of {self._homes[fold(study.name)]} has no row in {table}"
            hint = suggestion(study.name, [name for name in known if fold(name) not in self._homes])
            if self.request.covariates:
                self.findings.add(
                    f"{start}, so its covariates are unknown.{hint} Add it, or remove its times."
                )
            else:
                self.findings.note(f"{start}, and was read as a study of its own.{hint}")
        return SummaryStudy(study.name, study.size, {}, {}, {}, study.arms, times=study.follow_up)


def _own_names(table: Table, request: Request) -> Request:
    """A column has the name that it has in the patient rows, or else the one that `reconstruct` gives it."""

    def name(asked: str, usual: str) -> str:
        return usual if table.find(asked) is None and table.find(usual) is not None else asked

    study, arm, time, flag = map(
        name, (request.study, request.treatment, request.outcome, request.flag), COLUMNS
    )
    censoring = flag == request.censored
    return Request(
        study=study,
        treatment=arm,
        outcome=time,
        event=None if censoring else flag,
        censored=flag if censoring else None,
        missing=request.missing,
        where={name: kept for name, kept in (request.where or {}).items() if table.find(name) is not None},
    )


def _compare(
    aggregate: Aggregate, study: StudyRows, counts: pd.DataFrame, treatments: Treatments, table: str
) -> None:
    """Hold a study's times against its arms, sizes and events in the aggregate table."""
    request = aggregate.request
    rows = {treatments.key(aggregate.arm_labels[row]): row for row in study.arms}
    if rows and (strays := [label for key, label in counts["label"].items() if key not in rows]):
        aggregate.findings.note(
            f"Study {study.name!r} has the arm {listed(strays)} in {table}, but its arms in "
            f"{aggregate.table.name} are {listed(aggregate.arm_labels[row] for row in study.arms)}. If they "
            "are the same arms, give them the same names."
        )
    found = {row: counts.loc[key, ["size", "events"]] for key, row in rows.items() if key in counts.index}
    for row, (size, _) in found.items():
        n = aggregate.figures("n")[row]
        if size > 1.5 * n or n > 1.5 * size:
            remark = (
                f"the arm has {n:g} patients here and {size:g} times in {table}. Check that both are of it."
            )
            aggregate.doubt(study, row, "n", remark)
    if study.total is not None and set(rows) <= set(counts.index):
        found[study.total] = counts[["size", "events"]].sum()

    for column in dict.fromkeys(["events", f"{request.outcome}_events", f"{request.flag}_events"]):
        for row, (size, events) in found.items():
            published = aggregate.figures(column)[row]
            slack = max(2, _REBUILT_WITHIN * published)
            if not abs(events - published) > slack:
                continue
            start = f"{published:g} events are published, but {table} has {events:g} among {size:g} times"
            if abs(size - events - published) <= min(slack, abs(events - published) / 4):
                complaint = (
                    f"{start}, and {size - events:g} censored. Its flag is reversed, or this count is."
                )
                aggregate.refuse(study, row, column, complaint)
            else:
                remedy = "Check that both are of one endpoint and cut-off, or give reconstruct the events."
                aggregate.doubt(study, row, column, f"{start}, which were used. {remedy}")


def times_table(studies: Sequence[PatientStudy], arms: Treatments, request: Request) -> pd.DataFrame:
    """Patient rows as a table for `times`. Its order does not link a time to a patient's other values."""
    columns = [request.study, request.treatment, "time", "event"]
    parts = [
        pd.DataFrame(
            dict(
                zip(
                    columns,
                    [study.name, np.array(arms.names)[one.arm], one.time, one.event.astype(int)],
                    strict=True,
                )
            )
        )
        for study in studies
        if (one := study.follow_up)
    ]
    return pd.concat(parts).sort_values(columns, ignore_index=True)
