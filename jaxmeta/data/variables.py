"""What kind each covariate and the outcome are, judged from both tables, and their patient values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmeta.data import limits
from jaxmeta.data.aggregate import SHARES, Aggregate
from jaxmeta.data.arms import spellings
from jaxmeta.data.numbers import Numbers, read_numbers
from jaxmeta.data.patients import PatientTable
from jaxmeta.data.request import Request
from jaxmeta.data.table import Findings
from jaxmeta.data.text import MISSING, factorize, fold, fold_code, listed, truth
from jaxmeta.data.trials import Covariate, OutcomeType
from jaxmeta.errors import suggestion

_MOST_NUMBERED_LEVELS = 20


@dataclass
class _Column:
    """One variable in one patient table."""

    patients: PatientTable
    position: int
    numbers: Numbers

    @property
    def cells(self) -> pd.Series:
        return self.patients.table.frame[self.position]

    def refuse(self, findings: Findings, wrong: np.ndarray, complaint: str) -> None:
        findings.add_cells(self.patients.table, self.position, wrong, complaint)

    def use_codes(self, only_binary: bool) -> None:
        """Read the numbers behind value labels, unless the labels say yes and no themselves."""
        codes = self.patients.table.codes.get(self.position)
        if codes is not None and self.numbers.text.any():
            values = pd.to_numeric(codes, errors="coerce").to_numpy(dtype=float)
            if np.isnan(values).sum() == codes.isna().sum() and not (
                only_binary and _beyond_binary(values).any()
            ):
                self.numbers = Numbers.plain(values)


def _beyond_binary(values: np.ndarray) -> np.ndarray:
    return (values != 0) & (values != 1) & ~np.isnan(values)


def _columns(name: str, tables: Sequence[PatientTable], findings: Findings) -> list[_Column]:
    """The patient columns with this name."""
    columns = []
    for patients in tables:
        if (position := patients.table.find(name)) is not None:
            columns.append(_Column(patients, position, read_numbers(patients.table, position)))
            if position in patients.table.notes:
                findings.note(patients.table.notes[position])
    return columns


def _nowhere(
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


def _is_empty(columns: Sequence[_Column]) -> bool:
    return all(np.isnan(column.numbers.values).all() and not column.numbers.text.any() for column in columns)


def _keep_numbers(name: str, columns: Sequence[_Column], remedy: str, findings: Findings) -> bool:
    """Store a variable's numbers, refuse its other cells, and say whether it is 0 or 1 throughout."""
    binary = not any(_beyond_binary(column.numbers.values).any() for column in columns)
    words = sum(column.numbers.words.sum() for column in columns)
    for column in columns:
        values = column.numbers.values
        if words > sum(_beyond_binary(other.numbers.values).sum() for other in columns):
            column.refuse(
                findings, column.numbers.text | _beyond_binary(values), f"is not yes or no. {remedy}"
            )
        else:
            wrong = column.numbers.text | (column.numbers.words & (not binary))
            column.refuse(findings, wrong, f"is not a number. {remedy}")
        column.refuse(findings, np.isinf(values), "is not finite. Correct it, or leave the cell empty.")
        column.patients.values[name] = values
    return binary


def read_covariate(
    name: str,
    tables: Sequence[PatientTable],
    aggregate: Aggregate | None,
    request: Request,
    findings: Findings,
) -> Covariate:
    """Decide a covariate's kind, and store its values in the patient tables."""
    columns = _columns(name, tables, findings)
    measured = bool(aggregate and aggregate.gives(name, "mean", "sd", "median"))
    counted = bool(aggregate and aggregate.gives(name, *SHARES))
    levels = aggregate.levels(name) if aggregate else []
    declared = fold(name) in map(fold, request.categories)
    by_level = not measured and not counted and any(truth(level) is None for level in levels)

    if _is_empty(columns):
        if not (measured or counted or levels):
            _nowhere("covariate", name, tables, aggregate, findings)
        if declared or by_level:
            return _read_category(name, columns, levels, findings)
        return Covariate(name, "numeric" if measured and not counted else "binary")

    if not declared and not by_level:
        for column in columns:
            column.use_codes(only_binary=not measured)
    if declared or _is_category(columns, levels if by_level else [], measured):
        covariate = _read_category(name, columns, levels, findings)
        if aggregate and (measured or counted) and not levels:
            findings.add(
                f"{aggregate.table.name}: {name!r} is a category with the levels {listed(covariate.levels)} in "
                f"the patient rows. Name the level in each column, as in '{name}_{covariate.levels[0]}_count', "
                "or give the patients' values as numbers or yes/no."
            )
        return covariate

    remedy = f"Correct it, or use categories=[{name!r}] if the column is a category."
    binary = _keep_numbers(name, columns, remedy, findings)
    if counted and not measured and not binary:
        for column in columns:
            complaint = (
                "is not 0 or 1, though the aggregate table counts it as yes/no. Code it 0/1 or no/yes."
            )
            column.refuse(findings, _beyond_binary(column.numbers.values), complaint)
    if binary and aggregate and not counted and not any(column.numbers.words.any() for column in columns):
        binary = not (np.abs(aggregate.figures(f"{name}_mean") - 0.5) > 0.5).any()
    return Covariate(name, "binary" if binary else "numeric")


def _is_category(columns: Sequence[_Column], levels: Sequence[str], measured: bool) -> bool:
    """A column of words is a category. One that mixes words with numbers is so only on other evidence."""
    text = any(column.numbers.text.any() for column in columns)
    if text and all(np.isnan(column.numbers.values[~column.numbers.words]).all() for column in columns):
        words = sum(column.numbers.words.sum() for column in columns)
        both = {
            value for column in columns for value in np.unique(column.numbers.values[column.numbers.words])
        }
        if len(both) < 2 or words < 10 * sum(column.numbers.text.sum() for column in columns):
            return True
    if not measured and any(isinstance(column.cells.dtype, pd.CategoricalDtype) for column in columns):
        return text or any(_beyond_binary(column.numbers.values).any() for column in columns)
    keys = set(map(fold_code, levels))
    return bool(keys) and any(
        not keys.isdisjoint(map(fold_code, column.cells.unique())) for column in columns
    )


def _read_category(
    name: str, columns: Sequence[_Column], reported: Sequence[str], findings: Findings
) -> Covariate:
    for column in columns:
        if (count := column.cells.nunique()) > 10 * limits.MAX_TERMS:
            findings.add(_too_many_levels(name, column, count))
            findings.stop_if_any()
    factors = [factorize(column.cells) for column in columns]
    named = set(map(fold_code, reported))
    seen = [
        label
        for _, labels in factors
        for label in labels
        if label.lower() not in MISSING or fold_code(label) in named
    ]
    spelling = spellings([seen, reported], fold_code)
    levels = sorted(spelling.values(), key=lambda level: (level.casefold(), level))
    numbered = len(levels) > _MOST_NUMBERED_LEVELS and all(
        level[0].isdigit() and not level.isdigit() for level in levels
    )
    if columns and (len(levels) > limits.MAX_TERMS or numbered):
        findings.add(_too_many_levels(name, columns[0], len(levels)))
    positions = {fold_code(level): float(position) for position, level in enumerate(levels)}
    for column, (codes, labels) in zip(columns, factors, strict=True):
        column.patients.values[name] = np.array(
            [positions.get(fold_code(label), np.nan) for label in labels]
        )[codes]
    for level in reported:
        if seen and fold_code(level) not in map(fold_code, seen):
            findings.note(
                f"The aggregate table has a level {level!r} of {name!r} that no patient row has."
                f"{suggestion(level, set(seen))} The patients' levels are {listed(sorted(set(seen)))}."
            )
    return Covariate(name, "category", tuple(levels))


def _too_many_levels(name: str, column: _Column, count: int) -> str:
    row = int(column.numbers.text.argmax())
    return (
        f"{column.patients.table.place(row, column.position)}: {listed([column.cells.iloc[row]])} makes {name!r} "
        f"a category, with {count:,} levels. Give plain numbers without units, or group the levels "
        f"(a model has at most {limits.MAX_TERMS} terms)."
    )


def read_outcome(
    tables: Sequence[PatientTable], aggregate: Aggregate | None, request: Request, findings: Findings
) -> OutcomeType:
    """Decide the outcome's type, and store its values in the patient tables."""
    name, declared = request.outcome, request.outcome_type
    columns = _columns(name, tables, findings)
    events, means = (bool(aggregate and aggregate.gives(name, statistic)) for statistic in ("events", "mean"))
    if _is_empty(columns):
        if not (events or means or (aggregate and not np.isnan(aggregate.figures("estimate")).all())):
            _nowhere("outcome", name, tables, aggregate, findings)
        if aggregate and events and means and not declared:
            findings.add(f"{aggregate.table.name} has both events and means of {name!r}. Give outcome_type=.")
        differences = aggregate and "md" in map(fold, aggregate.labels("measure"))
        return declared or ("continuous" if not events and (means or differences) else "binary")

    for column in columns:
        column.use_codes(only_binary=declared in (None, "binary"))
    binary = _keep_numbers(name, columns, "Give a number, or code a binary outcome 0/1 or no/yes.", findings)
    kind = declared or ("binary" if binary else "continuous")
    distinct = set(pd.unique(np.concatenate([column.numbers.values for column in columns]))[:5].tolist())
    distinct = {value for value in distinct if not np.isnan(value)}
    coded = not declared and not binary and (len(distinct) <= 2 or (events and not means))
    for column in columns:
        values = column.numbers.values
        if kind == "binary" or coded:
            remedy = "Code a binary outcome 0/1 or no/yes, or else give outcome_type='continuous' or 'count'."
            column.refuse(findings, _beyond_binary(values), f"is not 0 or 1. {remedy}")
        elif kind == "count":
            wrong = (values < 0) | (np.floor(values) < values)
            column.refuse(findings, wrong, "is not a count. Give a whole number of 0 or more.")
    if not declared and not coded and len(distinct) == 3 and (distinct > {0, 1} or distinct > {1, 2}):
        findings.note(
            f"The outcome {name!r} takes only the values {listed(sorted(distinct))}, and was read as continuous. "
            "If it is binary, code it 0/1 and leave unknown outcomes empty; if not, give outcome_type=."
        )
    return "binary" if coded else kind
