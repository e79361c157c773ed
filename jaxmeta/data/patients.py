"""Patient tables: their studies and arms, a variable's columns in them, and the rows that are complete."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxmeta.data import limits
from jaxmeta.data.adam import Selection
from jaxmeta.data.formats.loading import Source, load_table
from jaxmeta.data.formats.numbers import Numbers, read_numbers
from jaxmeta.data.formats.table import Findings, Table
from jaxmeta.data.request import FileOptions, Request
from jaxmeta.data.text import MISSING_NUMBER, UNKNOWN, YES_NO, clean, code_and_label, factorize, fold, listed
from jaxmeta.data.treatments import Treatments, spellings
from jaxmeta.data.trials import Covariate, PatientStudy
from jaxmeta.errors import suggestion

Patients: TypeAlias = Source | Mapping[str, Source] | Sequence[Source]
_MISSING_CODES = (-9999, -999, -99, -9, 99, 999, 9999, 99999)


@dataclass(eq=False)
class PatientTable:
    """One table of patients, filled in as it is read.

    `members` are the row positions of each study. `values` holds the outcome and the covariates that the
    table has, as floats with NaN for missing; for a category they are positions in its levels.
    """

    table: Table
    members: dict[str, np.ndarray]
    arm_codes: np.ndarray
    arm_labels: list[str]
    values: dict[str, np.ndarray] = field(default_factory=dict)

    def records(self, name: str, rows: np.ndarray) -> bool:
        """Whether any of these rows has a value in the column."""
        return name in self.values and not np.isnan(self.values[name][rows]).all()

    def arms_in(self, rows: np.ndarray) -> list[str]:
        return [self.arm_labels[code] for code in np.unique(self.arm_codes[rows]) if self.arm_labels[code]]


def load_patients(
    ipd: Patients | None, request: Request, options: FileOptions, findings: Findings
) -> list[PatientTable]:
    """Load each table, and split its rows by study."""
    selection = Selection(ipd, request, options, findings)
    tables, rows = [], 0
    for given in each_table(ipd, "ipd"):
        table = selection.patients(load_table(given.source, given.role, selection.columns, options))
        rows += len(table)
        limits.require_rows("ipd", rows)
        tables.append(patient_table(table, given, request, findings))
    return tables


class Given(NamedTuple):
    """One table of an argument. `role` names it in messages, and `study` is its key in a dict."""

    source: Source
    role: str
    study: str | None = None
    listed: bool = False


def each_table(tables: Patients | None, argument: str) -> list[Given]:
    if isinstance(tables, Mapping):
        return [Given(source, f"{argument}[{key!r}]", clean(key)) for key, source in tables.items()]
    if isinstance(tables, list | tuple):
        return [Given(source, f"{argument}[{at}]", listed=True) for at, source in enumerate(tables)]
    return [] if tables is None else [Given(cast(Source, tables), argument)]


def patient_table(table: Table, given: Given, request: Request, findings: Findings) -> PatientTable:
    """Split a table's rows by study and arm."""
    column, source = table.find(request.study), given.source
    if given.study is not None:
        members = _one_study(table, given.study, column, findings)
    elif column is not None:
        members = _split(table, column, request, findings)
    elif given.listed and not isinstance(source, pd.DataFrame) and not _misspelt(table, request):
        members = _one_study(table, clean(Path(Path(source).name.removesuffix(".gz")).stem), None, findings)
    else:
        remedy = "Name the column with study=, or give one table for each trial, as in {'name': table}."
        findings.add(table.lacks(request.study, remedy))
        members = {}
    arm = table.find(request.treatment)
    codes, labels = (np.zeros(len(table), dtype=int), [""]) if arm is None else factorize(table.frame[arm])
    return PatientTable(table, members, codes, labels)


def _misspelt(table: Table, request: Request) -> bool:
    return bool(suggestion(request.study, set(table.keys) - set(map(fold, request.columns))))


def _one_study(table: Table, name: str, column: int | None, findings: Findings) -> dict[str, np.ndarray]:
    if not name:
        findings.add(f"{table.name} is given without a name for its study. Name it.")
    if column is not None and len(found := spellings([factorize(table.frame[column])[1]], fold)) > 1:
        findings.add(
            f"{table.name} is given as the study {name!r}, but its column {table.headers[column]!r} holds "
            f"{listed(found.values())}. Give the table itself, or drop that column."
        )
    return {name: np.arange(len(table))}


def _split(table: Table, column: int, request: Request, findings: Findings) -> dict[str, np.ndarray]:
    if (count := table.frame[column].nunique()) > 10 * limits.MAX_CELLS:  # too many to tidy first
        limits.require_studies(table.name, table.headers[column], count)
    codes, labels = factorize(table.frame[column])
    names = spellings([labels], fold)
    limits.require_studies(table.name, table.headers[column], len(names))
    positions = {key: position for position, key in enumerate(names)}
    study = np.array([positions.get(fold(label), -1) for label in labels], dtype=np.int16)[codes]
    if (study < 0).any():
        if request.missing == "drop":
            findings.note(f"Dropped {(study < 0).sum():,} row(s) of {table.name} that name no study.")
        else:
            findings.add_cells(table, column, study < 0, "names no study. Fill it in, or use missing='drop'.")
    unnamed_and_studies = np.split(np.argsort(study, kind="stable"), np.cumsum(np.bincount(study + 1))[:-1])
    return dict(zip(names.values(), unnamed_and_studies[1:], strict=True))


def patient_studies(
    tables: Sequence[PatientTable],
    covariates: Sequence[Covariate],
    treatments: Treatments,
    request: Request,
    findings: Findings,
) -> list[PatientStudy]:
    """Each study's complete rows."""
    studies, dropped = [], []
    for patients in tables:
        arm = np.array([treatments.code(label) for label in patients.arm_labels])[patients.arm_codes]
        gaps = _gaps(patients, arm, request)
        incomplete = np.logical_or.reduce(list(gaps.values()))
        for name, rows in patients.members.items():
            lost = incomplete[rows]
            if lost.any():
                columns = listed(column for column, gap in gaps.items() if gap[rows].any())
                dropped.append(f"{lost.sum():,} of {len(rows):,} in {name} ({columns})")
            if not lost.all():
                studies.append(_study(patients, name, rows[~lost], arm, covariates, request))
            elif request.missing == "drop":
                findings.add(f"{patients.table.name}: study {name!r} has no complete row. See {columns}.")
        if request.missing == "error":
            for column, gap in gaps.items():
                if (position := patients.table.find(column)) is not None:
                    complaint = "is a missing value. Fill it in, or use missing='drop'."
                    findings.add_cells(patients.table, position, gap, complaint)
    if dropped and request.missing == "drop":
        findings.note(f"Dropped rows with missing values: {'; '.join(sorted(dropped))}.")
    return studies


def _gaps(patients: PatientTable, arm: np.ndarray, request: Request) -> dict[str, np.ndarray]:
    """For each column, the rows that need a value in it and have none."""
    gaps = {name: np.isnan(values) for name, values in patients.values.items()}
    gaps[request.treatment] = np.array([not label for label in patients.arm_labels])[patients.arm_codes]
    for name in {request.outcome, request.exposure, request.flag} & set(gaps):
        gaps[name] &= arm >= 0
    for name, rows in [(name, rows) for name in gaps for rows in patients.members.values()]:
        if not patients.records(request.outcome if name in (request.treatment, request.flag) else name, rows):
            gaps[name][rows] = False
    return gaps


def _study(
    patients: PatientTable,
    name: str,
    rows: np.ndarray,
    arm: np.ndarray,
    covariates: Sequence[Covariate],
    request: Request,
) -> PatientStudy:
    columns = {}
    for covariate in covariates:
        if patients.records(covariate.name, rows):
            values = _frozen(patients.values[covariate.name][rows])
            if covariate.kind == "category":
                values = pd.Categorical.from_codes(values.astype(int), covariate.levels)
            columns[covariate.name] = values
    frame = pd.DataFrame(columns, index=patients.table.frame.index[rows], copy=False)
    if not patients.records(request.outcome, patients.members[name]):
        return PatientStudy(name, frame, _frozen(np.full(len(rows), -1)), _frozen(np.zeros(len(rows))), True)
    outcome = np.where(arm[rows] >= 0, patients.values[request.outcome][rows], 0.0)
    exposure = None
    if patients.records(request.exposure, rows):
        exposure = _frozen(np.where(arm[rows] >= 0, patients.values[request.exposure][rows], 1.0))
    event = None
    if request.flag in patients.values:
        event = _frozen(np.where(arm[rows] >= 0, patients.values[request.flag][rows], 0.0))
    return PatientStudy(name, frame, _frozen(arm[rows]), _frozen(outcome), exposure=exposure, event=event)


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


@dataclass
class Column:
    """One variable in one patient table."""

    patients: PatientTable
    position: int
    numbers: Numbers

    @property
    def cells(self) -> pd.Series:
        return self.patients.table.frame[self.position]

    def refuse(self, findings: Findings, wrong: np.ndarray, complaint: str) -> None:
        findings.add_cells(self.patients.table, self.position, wrong, complaint)


def use_codes(columns: Sequence[Column], only_binary: bool) -> None:
    """Read the numbers behind value labels that are not yes and no, if the tables agree on their meaning."""
    labelled = [column for column in columns if column.numbers.text.any()]
    numbers, meanings = [], set()
    for column in labelled:
        codes = column.patients.table.codes.get(column.position)
        if codes is None or not pd.api.types.is_numeric_dtype(codes):
            return
        numbers.append(Numbers.plain(codes.to_numpy(dtype=float, na_value=np.nan)))
        if only_binary and beyond_binary(numbers[-1].values).any():
            return
        pairs = pd.DataFrame({"code": codes, "label": column.cells}).dropna().drop_duplicates()
        meanings |= {(code, fold(label)) for code, label in pairs.itertuples(index=False)}
    if len(meanings) == len({code for code, _ in meanings}) == len({label for _, label in meanings}):
        for column, read in zip(labelled, numbers, strict=True):
            column.numbers = read


def read_coded_labels(columns: Sequence[Column], by_code: bool) -> None:
    """Read cells such as 1_yes and 2_no by their words, if all the text is of that kind.

    With `by_code`, other words go by their codes, if those are 0 and 1 and each has one meaning.
    """
    labelled = [column for column in columns if column.numbers.text.any()]
    distinct = {cell for column in labelled for cell in column.cells[column.numbers.text].unique()[:50]}
    parts = {cell: coded for cell in distinct if (coded := code_and_label(cell))}
    if len(parts) < len(distinct) or len(distinct) >= 50:
        return
    answers = {
        part for part in parts.values() if not (by_code and part[1] in UNKNOWN | MISSING_NUMBER - {"none"})
    }
    if all(label in YES_NO for _, label in answers):
        values = {cell: YES_NO.get(label, np.nan) for cell, (_, label) in parts.items()}
    elif (
        by_code
        and {code for code, _ in answers} <= {0, 1}
        and len(dict(answers)) == len(answers) == len({label for _, label in answers})
    ):
        values = {cell: float(part[0]) if part in answers else np.nan for cell, part in parts.items()}
    else:
        return
    for column in labelled:
        read, text = column.numbers.values.copy(), column.numbers.text
        read[text] = column.cells[text].astype(object).map(values)
        words = column.numbers.words | (text & ~np.isnan(read))
        column.numbers = replace(column.numbers, values=read, text=np.zeros_like(text), words=words)


def beyond_binary(values: np.ndarray) -> np.ndarray:
    return (values != 0) & (values != 1) & ~np.isnan(values)


def find_columns(name: str, tables: Sequence[PatientTable], findings: Findings) -> list[Column]:
    """The patient columns with this name."""
    columns = []
    for patients in tables:
        if (position := patients.table.find(name)) is not None:
            columns.append(Column(patients, position, read_numbers(patients.table, position)))
            if position in patients.table.notes:
                findings.note(patients.table.notes[position])
    return columns


def refuse_absent(
    role: str, name: str, tables: Sequence[PatientTable], aggregate: Table | None, findings: Findings
) -> None:
    searched = [patients.table for patients in tables]
    known = {header for table in searched for header in table.headers if header}
    if aggregate:
        searched.append(aggregate)
        known |= {header.rpartition("_")[0] for header in aggregate.headers} - {""}
    files = ", ".join(table.name for table in searched)
    if fold(name) in map(fold, known):
        findings.add(f"The {role} {name!r} has no values in {files}. Fill them in, or choose another column.")
    else:
        hint = suggestion(name, known) or f" The columns are {listed(sorted(known), 30)}."
        findings.add(f"The {role} {name!r} is not a column of {files}.{hint}")


def is_empty(columns: Sequence[Column]) -> bool:
    return all(np.isnan(column.numbers.values).all() and not column.numbers.text.any() for column in columns)


def keep_numbers(name: str, columns: Sequence[Column], remedy: str, findings: Findings) -> bool:
    """Store a variable's numbers, refuse its other cells, and say whether it is 0 or 1 throughout."""
    binary = not any(beyond_binary(column.numbers.values).any() for column in columns)
    words = sum(column.numbers.words.sum() for column in columns)
    for column in columns:
        values = column.numbers.values
        if words > sum(beyond_binary(other.numbers.values).sum() for other in columns):
            column.refuse(
                findings, column.numbers.text | beyond_binary(values), f"is not yes or no. {remedy}"
            )
        else:
            wrong = column.numbers.text | (column.numbers.words & (not binary))
            column.refuse(findings, wrong, f"is not a number. {remedy}")
        column.refuse(findings, np.isinf(values), "is not finite. Correct it, or leave the cell empty.")
        column.refuse(findings, np.abs(values) > 1e150, "is too large to square. Correct it, or rescale it.")
        column.patients.values[name] = values
        _note_missing_codes(column, findings)
    return binary


def _note_missing_codes(column: Column, findings: Findings) -> None:
    """Warn of a usual code for missing that stands apart from the column's other values."""
    values, table = column.numbers.values, column.patients.table
    coded = np.isin(values, _MISSING_CODES)
    if not coded.any() or len(others := values[~coded & np.isfinite(values)]) < 2:
        return
    low, high = others.min(), others.max()
    apart = coded & ((values > 2 * high - low) | (values < 2 * low - high) | ((values < 0) & (low >= 0)))
    if apart.any():
        findings.note(
            f"{table.place(int(apart.argmax()), column.position)}: {listed(np.unique(values[apart]))} was "
            f"read as a number in {apart.sum():,} row(s), though it is far from the other values. If it is a "
            "code for missing, empty those cells."
        )
