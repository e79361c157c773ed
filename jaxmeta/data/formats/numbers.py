"""Columns of cells to numbers, whatever their decimal mark, grouping and signs."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxmeta.data.formats.table import Table
from jaxmeta.data.text import MISSING_NUMBER, YES_NO, shown
from jaxmeta.errors import InputError

_SPACES = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"
_GROUPERS = " \xa0\u2009\u202f'’"
EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 and 1.234 are numbers under both decimal marks
_INFINITE = r"[+-]?inf(inity)?"
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type them
_SAMPLE = 1000


def number_pattern(decimal: str) -> str:
    group = "," if decimal == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_GROUPERS}]\d{{3}})+)"
    return rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?"


@dataclass(frozen=True)
class Numbers:
    """A column read as numbers. `values` is NaN where a cell is missing or is other `text`.

    `words` marks the yes/no words, which are read as 1 and 0, and `percent` the cells with that sign.
    """

    values: np.ndarray
    text: np.ndarray
    words: np.ndarray
    percent: np.ndarray

    @classmethod
    def plain(cls, values: np.ndarray) -> "Numbers":
        nowhere = np.zeros(len(values), dtype=bool)
        return cls(values, nowhere, nowhere, nowhere)


def read_numbers(table: Table, column: int, whole: bool = False) -> Numbers:
    """Read a column, perhaps of `whole` numbers. Raises only where the decimal mark is ambiguous."""
    if column in table.joined:  # its own file shows its decimal mark
        other, there, rows = table.joined[column]
        read = read_numbers(other, there, whole)
        return Numbers(read.values[rows], read.text[rows], read.words[rows], read.percent[rows])
    cells = table.frame[column]
    if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_complex_dtype(cells):
        return Numbers.plain(cells.to_numpy(dtype=float, na_value=np.nan, copy=True))
    if isinstance(cells.dtype, pd.StringDtype) and (values := _plain_numbers(cells)) is not None:
        return Numbers.plain(values)

    codes, uniques = pd.factorize(cells, use_na_sentinel=False)
    values = np.full(len(uniques), np.nan)
    if not isinstance(uniques.dtype, pd.StringDtype):
        uniques = uniques.astype(object)
        typed = np.array([isinstance(value, Real | np.bool_) for value in uniques], dtype=bool)
        values[typed] = uniques[typed].astype(float)
        uniques = uniques.where(~typed, "")
    text = _tidy(pd.Series(uniques))
    percent = text.str.endswith("%").to_numpy()
    bare = text.str.removesuffix("%").str.rstrip(_SPACES)

    decimal = _decimal_mark(table, column, bare, codes, whole)
    number = bare.str.fullmatch(f"{number_pattern(decimal)}|{_INFINITE}").to_numpy()
    digits = bare[number].str.replace(f"[{',' if decimal == '.' else '.'}{_GROUPERS}]", "", regex=True)
    values[number] = _cast(digits.str.replace(",", ".", regex=False))
    words = text.isin(YES_NO).to_numpy()
    values[words] = text[words].map(YES_NO)
    other = ~(number | words | text.isin(MISSING_NUMBER).to_numpy())
    return Numbers(values[codes], other[codes], words[codes], percent[codes])


def _cast(text: pd.Series) -> np.ndarray:
    """Arrow rounds correctly, so a number written at full precision comes back exactly."""
    return np.array(pa.array(text, pa.large_string()).cast(pa.float64()), dtype=float)


def _plain_numbers(cells: pd.Series) -> np.ndarray | None:
    """The values of a column of plain numbers whose first rows show the point to be its decimal mark."""
    sample = _tidy(cells.iloc[:_SAMPLE])
    if not sample.str.fullmatch(number_pattern(".")).all():
        return None
    try:
        values = _cast(cells)
    except pa.ArrowInvalid:
        return None
    return (
        values if "." in decimal_evidence(sample) or not cells.str.contains(".", regex=False).any() else None
    )


def _tidy(cells: pd.Series) -> pd.Series:
    text = cells.astype("str").fillna("").str.strip(_SPACES).str.lower()
    if text.str.contains("[！-～]").any():
        text = text.str.translate(FULL_WIDTH)
    text = text.str.replace("^'?[-−–‐‑]([0-9.,])", r"-\1", regex=True)
    return text.str.replace("·", ".", regex=False).replace("∞", "inf")


def decimal_evidence(text: pd.Series) -> dict[str, int]:
    """For each decimal mark, the position of the first cell that is a number under that mark alone."""
    point, comma = (text.str.fullmatch(number_pattern(mark) + " ?%?").to_numpy() for mark in ".,")
    alone = {".": point & ~comma, ",": comma & ~point}
    return {mark: int(cells.argmax()) for mark, cells in alone.items() if cells.any()}


def _decimal_mark(table: Table, column: int, text: pd.Series, codes: np.ndarray, whole: bool) -> str:
    """The mark that the column shows, else the rest of the table, else the user, else the kind of file."""

    def cell(unique: int) -> tuple[int, str]:
        row = int((codes == unique).argmax())
        return row, shown(table.frame[column].iloc[row])

    own = decimal_evidence(text)
    if len(own) == 2:
        (point_row, point), (comma_row, comma) = cell(own["."]), cell(own[","])
        raise InputError(
            f"{table.place(comma_row, column)}: {comma} has a decimal comma, but {point} in row "
            f"{table.rows[point_row]} has a decimal point. Use one decimal mark in a column."
        )
    either = text.str.fullmatch(EITHER).to_numpy()
    if own or not either.any():
        return next(iter(own), ".")

    marks: set[str] = set()
    for _, cells in table.frame.iloc[:_SAMPLE].drop(columns=list(table.joined)).items():
        if cells.dtype == object:
            cells = cells[[isinstance(value, str) for value in cells]]
        if pd.api.types.is_string_dtype(cells):
            marks.update(decimal_evidence(_tidy(cells)))
    if len(marks) == 1:
        return marks.pop()
    if table.decimal:
        return table.decimal
    if (
        table.usual_decimal
        and not marks
        and text[either].str.contains(table.usual_decimal, regex=False).all()
    ):
        return table.usual_decimal
    used = set(text[either].str[-4])
    if whole and len(used) == 1 and not text[either].str.endswith("000").all():
        return "." if used == {","} else ","  # 1,200 patients cannot be 1.2
    row, value = cell(int(either.argmax()))
    raise InputError(
        f"{table.place(row, column)}: {value} may have decimals or a thousands separator, and the table "
        "does not show which. Give its decimal mark: decimal='.' or decimal=','."
    )
