"""A table as it was given, with the means to point at its cells in a message."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from jaxmeta.data.text import fold, listed, shown
from jaxmeta.errors import InputError, suggestion, warn

_MOST_PROBLEMS = 20
_MOST_CELLS = 3


@dataclass(frozen=True)
class FileOptions:
    """The user's word on what a file leaves ambiguous."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError):
            raise InputError(
                f"encoding must name an encoding, such as 'utf-8' or 'cp1252', not {self.encoding!r}."
            ) from None


@dataclass(eq=False)
class Table:
    """Cells under headers. The columns of `frame` are numbered, since headers may repeat.

    `rows` are the rows' names in messages: their numbers in a file, or a DataFrame's index.
    `decimal` is the user's decimal mark, and `usual_decimal` the one that this kind of table implies.
    `codes` holds the numbers behind each column that is shown as its value labels.
    """

    name: str
    headers: list[str]
    frame: pd.DataFrame
    rows: pd.Index
    decimal: str | None = None
    usual_decimal: str | None = "."
    codes: dict[int, pd.Series] = field(default_factory=dict)
    notes: dict[int | None, str] = field(default_factory=dict)
    digest: str = ""

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def keys(self) -> list[str]:
        return [fold(header) for header in self.headers]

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
        header = column if isinstance(column, str) else self.headers[column]
        return f"{self.name}, row {self.rows[row]}, column {header!r}"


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
