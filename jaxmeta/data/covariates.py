"""What kind each covariate is, judged from both tables, and its patient values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmeta.data import limits
from jaxmeta.data.formats.table import Findings
from jaxmeta.data.patients import (
    Column,
    PatientTable,
    beyond_binary,
    find_columns,
    is_empty,
    keep_numbers,
    read_coded_labels,
    refuse_absent,
    use_codes,
)
from jaxmeta.data.published.aggregate_table import SHARES, Aggregate
from jaxmeta.data.published.bands import Band, read_bands
from jaxmeta.data.request import Request
from jaxmeta.data.text import MISSING, UNKNOWN, factorize, fold, fold_code, listed, truth
from jaxmeta.data.treatments import spellings
from jaxmeta.data.trials import Covariate
from jaxmeta.errors import suggestion

_MOST_NUMBERED_LEVELS = 20


def read_covariate(
    name: str,
    tables: Sequence[PatientTable],
    aggregate: Aggregate | None,
    request: Request,
    findings: Findings,
) -> Covariate:
    """Decide a covariate's kind, and store its values in the patient tables."""
    columns = find_columns(name, tables, findings)
    measured = bool(aggregate and aggregate.gives(name, "mean", "sd", "se", "median"))
    counted = bool(aggregate and aggregate.gives(name, *SHARES))
    levels = aggregate.levels(name) if aggregate else []
    declared = fold(name) in map(fold, request.categories)
    by_level = not measured and not counted and _has_own_levels(levels, columns)

    if columns or measured or counted or levels:
        _check_unrecorded(name, tables, request, findings)
    if is_empty(columns):
        if not (measured or counted or levels):
            refuse_absent("covariate", name, tables, aggregate.table if aggregate else None, findings)
        if declared or by_level:
            return _read_category(name, columns, levels, findings)
        return Covariate(name, "numeric" if measured and not counted else "binary")

    bands = read_bands(levels) if by_level else None
    if bands and not any(column.numbers.text.any() or column.numbers.words.any() for column in columns):
        return _cut_into_bands(name, columns, bands, findings)
    if not declared and not by_level:
        use_codes(columns, only_binary=not measured)
        read_coded_labels(columns, by_code=counted)
    if declared or _is_category(columns, levels if by_level else [], measured, counted):
        covariate = _read_category(name, columns, levels, findings)
        if aggregate and (measured or counted) and not levels:
            findings.add(
                f"{aggregate.table.name}: {name!r} is a category with the levels {listed(covariate.levels)} "
                "in the patient rows. Name the level in each column, as in "
                f"'{name}_{covariate.levels[0]}_count', or give the patients' values as numbers or yes/no."
            )
        return covariate

    remedy = f"Correct it, or use categories=[{name!r}] if the column is a category."
    binary = keep_numbers(name, columns, remedy, findings)
    if counted and not measured and not binary:
        for column in columns:
            complaint = (
                "is not 0 or 1, though the aggregate table counts it as yes/no. Code it 0/1 or no/yes."
            )
            column.refuse(findings, beyond_binary(column.numbers.values), complaint)
    if binary and aggregate and not counted and not any(column.numbers.words.any() for column in columns):
        binary = not (np.abs(aggregate.figures(f"{name}_mean") - 0.5) > 0.5).any()
    return Covariate(name, "binary" if binary else "numeric")


def _has_own_levels(levels: Sequence[str], columns: Sequence[Column]) -> bool:
    """Whether the published levels are more than yes, no and a count of unknowns that no patient row has."""
    others = {fold(level) for level in levels if truth(level) is None}
    if not others or not others <= UNKNOWN or len(others) == len(levels):
        return bool(others)
    return any(not others.isdisjoint(map(fold, column.cells.unique())) for column in columns)


def _cut_into_bands(
    name: str, columns: Sequence[Column], bands: dict[str, Band], findings: Findings
) -> Covariate:
    """Make a category of a number that is published only in bands. Patients in none of them are "other"."""
    keep_numbers(name, columns, "Correct it.", findings)
    outside = False
    for column in columns:
        values = column.numbers.values
        codes = np.select(
            [band.holds(values) for band in bands.values()], list(range(len(bands))), len(bands)
        )
        column.patients.values[name] = np.where(np.isnan(values), np.nan, codes)
        outside |= bool((column.patients.values[name] == len(bands)).any())
    findings.note(
        f"The aggregate table gives {name!r} only in bands, so the patients' values were put in these, and "
        f"their shares are matched: {', '.join(band.described(name) for band in bands.values())}"
        f"{', and any other value' * outside}."
    )
    return Covariate(name, "category", (*bands, *["other"] * outside))


def _check_unrecorded(
    name: str, tables: Sequence[PatientTable], request: Request, findings: Findings
) -> None:
    """Some patient tables may lack a covariate, but if all do it can never be matched."""
    lacking = [patients.table for patients in tables if patients.table.find(name) is None]
    used = set(map(fold, request.columns))
    for table in lacking:
        if len(lacking) == len(tables):
            findings.add(table.lacks(name, "A covariate needs patient rows: add it, or leave it out."))
        elif hint := suggestion(name, [header for header in table.headers if fold(header) not in used]):
            findings.note(f"{table.name} has no column {name!r}, so it counts as not recorded.{hint}")


def _is_category(columns: Sequence[Column], levels: Sequence[str], measured: bool, counted: bool) -> bool:
    """A column of words is a category. One that mixes words with numbers is so only on other evidence."""
    text = sum(column.numbers.text.sum() for column in columns)
    if text and all(np.isnan(column.numbers.values[~column.numbers.words]).all() for column in columns):
        answers = np.concatenate([column.numbers.values[column.numbers.words] for column in columns])
        # Among many a yes and no, other words are more likely slips than levels.
        if len(np.unique(answers)) < 2 or (len(answers) < 3 * text and not counted):
            return True
    if not measured and any(isinstance(column.cells.dtype, pd.CategoricalDtype) for column in columns):
        return bool(text) or any(beyond_binary(column.numbers.values).any() for column in columns)
    keys = set(map(fold_code, levels))
    return bool(keys) and any(
        not keys.isdisjoint(map(fold_code, column.cells.unique())) for column in columns
    )


def _read_category(
    name: str, columns: Sequence[Column], reported: Sequence[str], findings: Findings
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


def _too_many_levels(name: str, column: Column, count: int) -> str:
    row = int(column.numbers.text.argmax())
    return (
        f"{column.patients.table.place(row, column.position)}: {listed([column.cells.iloc[row]])} makes "
        f"{name!r} a category, with {count:,} levels. Give plain numbers without units, or group the levels "
        f"(a model has at most {limits.MAX_TERMS} terms)."
    )
