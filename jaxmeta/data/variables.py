"""One variable across the patient tables: what reading a covariate and the outcome share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmeta.data.aggregate import Aggregate
from jaxmeta.data.numbers import Numbers, read_numbers
from jaxmeta.data.patients import PatientTable
from jaxmeta.data.table import Findings
from jaxmeta.data.text import fold, listed
from jaxmeta.errors import suggestion

_MISSING_CODES = (-9999, -999, -99, -9, 99, 999, 9999, 99999)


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
    role: str, name: str, tables: Sequence[PatientTable], aggregate: Aggregate | None, findings: Findings
) -> None:
    searched = [patients.table for patients in tables]
    known = {header for table in searched for header in table.headers if header}
    if aggregate:
        searched.append(aggregate.table)
        known |= {header.rpartition("_")[0] for header in aggregate.table.headers} - {""}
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
