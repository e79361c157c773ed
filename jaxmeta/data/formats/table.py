"""A table as it was given: where it lies in a sheet of cells, and the means to point at one in a message."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxmeta.data.text import clean, fold, listed, shown
from jaxmeta.errors import InputError, suggestion, warn

_MOST_PROBLEMS = 20
_MOST_CELLS = 3
HEADER_ROWS = 200  # how far down the header may be

_NOTE = re.compile(r"[*†‡§¶#]|(foot)?notes?\b|sources?\s*:|abbreviations?\b", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?[\d.,]+%?")


@dataclass(eq=False)
class Table:
    """Cells under headers. The columns of `frame` are numbered, since headers may repeat.

    `rows` are the rows' names in messages: their numbers in a file, or a DataFrame's index.
    `decimal` is the user's decimal mark, and `usual_decimal` the one that this kind of table implies.
    `codes` holds the numbers behind each column that is shown as its value labels. `joined` holds, for each
    column that is from another table, that table, its position there, and its row for each row here.
    """

    name: str
    headers: list[str]
    frame: pd.DataFrame
    rows: pd.Index
    decimal: str | None = None
    usual_decimal: str | None = "."
    codes: dict[int, pd.Series] = field(default_factory=dict)
    notes: dict[int | None, str] = field(default_factory=dict)
    joined: dict[int, tuple["Table", int, np.ndarray]] = field(default_factory=dict)
    digest: str = ""

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def keys(self) -> list[str]:
        return [fold(header) for header in self.headers]

    @property
    def inputs(self) -> dict[str, str]:
        """The digest of each table that this one was made from."""
        return {table.name: table.digest for table in (self, *(other for other, *_ in self.joined.values()))}

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these positions, under the names that they had."""
        return replace(
            self,
            frame=self.frame.iloc[rows],
            rows=self.rows[rows],
            codes={position: codes.iloc[rows] for position, codes in self.codes.items()},
            joined={here: (other, there, at[rows]) for here, (other, there, at) in self.joined.items()},
        )

    def note(self, message: str) -> None:
        """Add a warning about the whole table."""
        self.notes[None] = f"{self.notes.get(None, '')} {message}".lstrip()

    def find(self, name: str) -> int | None:
        """The position of the column with this name, in any letter case."""
        key = fold(name)
        found = [position for position, known in enumerate(self.keys) if known == key]
        if len(found) > 1:
            exact = [position for position in found if self.headers[position] == name]
            if len(exact) != 1:
                places = " and ".join(str(position + 1) for position in found)
                raise InputError(f"{self.name}: columns {places} are each named {name!r}. Keep one of them.")
            return exact[0]
        return found[0] if found else None

    def lacks(self, name: str, remedy: str) -> str:
        """The message for a column that is not there."""
        hint = suggestion(name, self.headers) or f" Its columns are {listed(filter(None, self.headers))}."
        return f"{self.name} has no column {name!r}.{hint} {remedy}"

    def place(self, row: int, column: int | str) -> str:
        """The file, row and column of a cell."""
        position = self.find(column) if self.joined and isinstance(column, str) else column
        if isinstance(position, int) and position in self.joined:
            other, there, at = self.joined[position]
            return other.place(at[row], there)
        header = column if isinstance(column, str) else self.headers[column]
        return f"{self.name}, row {self.rows[row]}, column {header!r}"


def impossible_date(name: str, column: object) -> InputError:
    return InputError(
        f"{name}, column {column!r} holds an impossible date or time. Correct it, or empty the cell."
    )


class Findings:
    """The problems and warnings of one reading, so that the user hears of several problems at once."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self.notes: list[str] = []
        self._refused: dict[tuple[Table, int], np.ndarray] = {}

    def add(self, problem: str) -> None:
        self.problems.append(problem)

    def has_refused(self, table: Table, row: int, column: str) -> bool:
        """Whether a cell has a problem already, so that its consequences need no message."""
        position = table.find(column)
        return (
            position is not None
            and (table, position) in self._refused
            and self._refused[table, position][row]
        )

    def add_cell(self, table: Table, row: int, column: str, problem: str) -> None:
        """Add a cell's problem, unless it has one already."""
        if self.has_refused(table, row, column):
            return
        self.add(problem)
        if (position := table.find(column)) is not None:
            self._refused.setdefault((table, position), np.zeros(len(table), dtype=bool))[row] = True

    def add_cells(self, table: Table, column: int, wrong: np.ndarray, complaint: str) -> None:
        """Add a problem for the first few cells of a column where `wrong` is true, and count the rest."""
        if not wrong.any():
            return
        before = self._refused.get((table, column), np.zeros_like(wrong))
        self._refused[table, column] = before | wrong
        rows = np.flatnonzero(wrong & ~before)
        for row in rows[:_MOST_CELLS]:
            cell = shown(table.frame[column].iloc[row]).replace("''", "an empty cell", 1)
            self.add(f"{table.place(row, column)}: {cell} {complaint}")
        if len(rows) > _MOST_CELLS:
            self.problems[-1] += f" The same holds for {len(rows) - _MOST_CELLS:,} more in this column."

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def stop_if_any(self) -> None:
        """Raise one `InputError` with every problem so far."""
        problems = list(dict.fromkeys(self.problems))
        if len(problems) == 1:
            raise InputError(problems[0])
        if problems:
            lines = [f"- {problem}" for problem in problems[:_MOST_PROBLEMS]]
            if len(problems) > _MOST_PROBLEMS:
                lines.append(f"... and {len(problems) - _MOST_PROBLEMS:,} more.")
            raise InputError("\n".join([f"{len(problems)} problems in the input:", *lines]))

    def finish(self) -> tuple[str, ...]:
        """Raise the problems, or else give the warnings and return them."""
        self.stop_if_any()
        return tuple(warn(note) for note in self.notes)


def header_score(row: Sequence[object], wanted: Collection[str]) -> tuple[int, int]:
    """How many of the `wanted` (folded) names a row holds, then how many cells it fills."""
    keys = {fold(cell) for cell in row} - {""}
    return sum(key in wanted for key in keys), len(keys)


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> tuple[int, tuple[int, int]]:
    """The position and score of the first row that looks most like the header."""
    scores = [header_score(row, wanted) for row in rows[:HEADER_ROWS]] or [(0, 0)]
    best = max(scores)
    return scores.index(best), best


def filled_rows(frame: pd.DataFrame) -> np.ndarray:
    """Which rows hold anything."""
    empty = np.arange(len(frame))
    for position in range(frame.shape[1]):
        cells = frame.iloc[empty, position]
        blank = cells.isna()
        if not pd.api.types.is_numeric_dtype(cells):
            blank |= cells.astype("str").str.strip() == ""
        empty = empty[blank.to_numpy()]
    filled = np.ones(len(frame), dtype=bool)
    filled[empty] = False
    return filled


def data_rows(frame: pd.DataFrame, headers: Sequence[str]) -> np.ndarray:
    """Which rows under a header are data: not empty, not the header again, and not a footnote."""
    keep = filled_rows(frame)
    if not keep.any():
        return keep
    named = [position for position, header in enumerate(headers) if header]
    repeats = np.flatnonzero(keep)
    for position in named:
        cells = frame[position].iloc[repeats].astype("str").str.strip().str.lstrip("\ufeff")
        repeats = repeats[(cells.str.lower() == headers[position].lower()).to_numpy()]
    keep[repeats] = False

    lead = frame[0].astype("str").str.lstrip().str.startswith("#").to_numpy()
    comments = np.flatnonzero(lead)
    keep[comments[~filled_rows(frame.iloc[comments, 1:])]] = False

    for row in np.flatnonzero(keep)[::-1][:HEADER_ROWS]:
        if not _is_footnote(frame, row, len(named)):
            break
        keep[row] = False
    return keep


def _is_footnote(frame: pd.DataFrame, row: int, width: int) -> bool:
    """Prose that repeats no label from the rows above. Separators in it may have split it."""
    cells = {position: text for position, text in enumerate(map(clean, frame.iloc[row])) if text}
    position, first = next(iter(cells.items()))
    words = [position for position, text in cells.items() if not _NUMBER.fullmatch(text)]
    if position not in words or any((frame[at].iloc[:row] == frame[at].iloc[row]).any() for at in words):
        return False
    numbers = len(cells) - len(words)
    if _NOTE.match(first) and " " in first:
        return numbers == 0 or (numbers == 1 and len(cells) < width)
    if len(cells) == 1:
        return width > 1
    return numbers == 0 and len(cells) < width and (len(first.split()) > 2 or bool(re.search("[:=]", first)))
