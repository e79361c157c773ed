"""The aggregate table: its studies, their rows, and checked columns of figures."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np

from jaxmeta.data.formats.loading import Source, load_table
from jaxmeta.data.formats.numbers import read_numbers
from jaxmeta.data.formats.table import Findings, Table
from jaxmeta.data.limits import MAX_AGGREGATE_ROWS, require_studies
from jaxmeta.data.request import FileOptions, Request
from jaxmeta.data.text import MISSING, TOTALS, clean, fold, fold_code, listed
from jaxmeta.data.treatments import spellings
from jaxmeta.data.trials import Reading
from jaxmeta.errors import InputError, suggestion

SHARES = ("count", "prop", "pct")
_SPREAD = ("q1", "q3", "min", "max")
STATISTICS = (*SHARES, "mean", "sd", "se", "residual_sd", "median", *_SPREAD, "events", "n", "time")
REPORTED = ("estimate", "se", "lower", "upper", "level", "measure", "baseline", "baseline_se")
# Papers print these as ">90" or "NE". They are seldom needed, so words in them do not stop the reading.
_OPTIONAL = (*_SPREAD, "lower", "upper")
_LIKE_A_TOTAL = re.compile(r"(grand_)?(total|overall|all|pooled|combined|both|sum)(?![a-z])")


@dataclass
class StudyRows:
    """The positions of one study's rows: one for each arm, and perhaps a total."""

    name: str
    arms: list[int] = field(default_factory=list)
    total: int | None = None

    @property
    def rows(self) -> list[int]:
        return self.arms if self.total is None else [*self.arms, self.total]


class Aggregate:
    """An aggregate table. A column is read and checked when it is first asked for.

    `used` holds the positions of the columns that were, and `readings` says what their figures became.
    `with_times` holds the folded names of the studies whose outcome is in a table of times.
    """

    def __init__(self, table: Table, request: Request, findings: Findings) -> None:
        self.table, self.request, self.findings = table, request, findings
        self.used: set[int | None] = set()
        self.readings: list[Reading] = []
        self.with_times: set[str] = set()
        self._figures: dict[str, np.ndarray] = {}
        self._percent: dict[str, np.ndarray] = {}
        self._labels: dict[str, list[str]] = {}
        self._positions: dict[str, int | None] = {}
        self._names = {*map(fold, request.columns), "n", *REPORTED}
        self.arm_labels = self.labels(request.treatment)
        self.studies = self._group()

    def position(self, name: str) -> int | None:
        if name not in self._positions:
            self._positions[name] = self.table.find(name)
        return self._positions[name]

    def labels(self, name: str) -> list[str]:
        if name not in self._labels:
            column = self.position(name)
            cells = [""] * len(self.table) if column is None else self.table.frame[column]
            self._labels[name] = [clean(cell) for cell in cells]
        return self._labels[name]

    def has(self, name: str, *statistics: str) -> bool:
        """Whether the table has a column for any of these statistics of a variable."""
        return any(self.table.find(f"{name}_{statistic}") is not None for statistic in statistics)

    def gives(self, name: str, *statistics: str) -> bool:
        """Whether any of those columns holds a figure."""
        return any(not np.isnan(self.peek(f"{name}_{statistic}")).all() for statistic in statistics)

    def hint(self, column: str) -> str:
        """A suggestion for an absent column, among the headers that have no meaning of their own."""
        standard = {f"{name}_{statistic}" for name in self._names for statistic in STATISTICS}
        spare = [header for header in self.table.headers if fold(header) not in standard | self._names]
        return suggestion(
            column, [h for h in spare if get_close_matches(fold(column), [fold(h)], cutoff=0.8)]
        )

    def levels(self, covariate: str) -> list[str]:
        """The levels that the headers name, less any header that belongs to another variable."""
        start = f"{fold(covariate)}_"
        others = [f"{key}_" for key in map(fold, self.request.columns) if key.startswith(start)]
        found = []
        for header, key in zip(self.table.headers, self.table.keys, strict=True):
            stem, _, statistic = key.rpartition("_")
            if statistic in SHARES and stem.startswith(start) and not key.startswith(tuple(others)):
                words = list(re.finditer("[_ ]", header))
                found.append(header[words[start.count("_") - 1].end() : words[-1].start()])
        return list(dict.fromkeys(found))

    def figures(self, name: str) -> np.ndarray:
        """A column as numbers, NaN where it is empty or absent. `_prop` and `_pct` come as fractions."""
        self.used.add(self.position(name))
        return self.peek(name)

    def peek(self, name: str) -> np.ndarray:
        """`figures`, for a look that does not count as using the column."""
        if name not in self._figures:
            column = self.table.find(name)
            absent = np.full(len(self.table), np.nan)
            self._figures[name] = absent if column is None else self._read(column, name)
        return self._figures[name]

    def has_percent_sign(self, name: str, row: int) -> bool:
        return name in self._percent and bool(self._percent[name][row])

    def record(
        self,
        study: StudyRows,
        rows: Sequence[int],
        columns: Sequence[str],
        read_as: str,
        arm: str = "",
        prefix: str = "",
    ) -> None:
        """Keep what some cells were read as, unless they are all empty. With no rows it is derived."""
        given = []
        for name in columns:
            filled = [row for row in rows if not np.isnan(self.figures(name)[row])]
            if filled and (position := self.position(name)) is not None:
                cells = (clean(self.table.frame[position].iloc[row]) for row in filled)
                given.append(f"{self.table.headers[position]} {' | '.join(map(_shortened, cells))}")
        if given or not rows:
            arm = arm or (self.arm_labels[rows[0]] if len(rows) == 1 else "") or "total"
            figures = ", ".join(given)
            self.readings.append(
                Reading(study.name, arm, f"{prefix}: {figures}" if prefix else figures, read_as)
            )

    def where(self, study: StudyRows, row: int, column: str) -> str:
        """The file, row, column, study and arm of a cell."""
        arm = "total row" if row == study.total else f"arm {self.arm_labels[row]!r}"
        return f"{self.table.place(row, column)} (study {study.name!r}, {arm})"

    def refuse(self, study: StudyRows, row: int, column: str, complaint: str) -> None:
        """Add a problem with a cell, unless it has one already."""
        self.findings.add_cell(self.table, row, column, f"{self.where(study, row, column)}: {complaint}")

    def doubt(self, study: StudyRows, row: int, column: str, remark: str) -> None:
        """Warn about a cell."""
        self.findings.note(f"{self.where(study, row, column)}: {remark}")

    def _read(self, column: int, name: str) -> np.ndarray:
        statistic = name.rpartition("_")[2]
        whole = statistic in ("n", "events", "count")
        numbers = read_numbers(self.table, column, whole)
        values, self._percent[name] = numbers.values.copy(), numbers.percent

        def refuse(wrong: np.ndarray, complaint: str) -> None:
            self.findings.add_cells(self.table, column, wrong, complaint)
            values[wrong] = np.nan

        if statistic in _OPTIONAL and (wrong := numbers.text | numbers.words | np.isinf(values)).any():
            values[wrong] = np.nan
            self.findings.note(
                f"{self.table.place(int(wrong.argmax()), column)}: "
                f"{listed(self.table.frame[column][wrong].unique(), 3)} is no finite number, and was not "
                "used."
            )
        else:
            refuse(numbers.text | numbers.words, "is not a number. Give one number, or leave the cell empty.")
        if name != "n":
            refuse(np.isinf(values), "is not finite. Give a number, or leave the cell empty.")
        if whole:
            least = 1 if statistic == "n" else 0
            wrong = (values < least) | (np.floor(values) < values) | numbers.percent
            refuse(wrong, f"is not a whole number of {least} or more. Give a number of patients or events.")
        elif statistic == "sd":
            refuse(values < 0, "is negative, which an SD cannot be. It may be a mean or a limit.")
        elif statistic == "time":
            refuse(values <= 0, "is not above zero. Give the total follow-up of the arm's patients.")
        elif statistic == "se":
            refuse(values <= 0, "is not above zero, as a standard error must be. It may be a limit.")
        elif statistic == "prop":
            values = np.where(numbers.percent, values / 100, values)
            refuse((values < 0) | (values > 1), "is not between 0 and 1. Put percentages in a _pct column.")
        elif statistic == "pct":
            refuse((values < 0) | (values > 100), "is not between 0 and 100. It may be a count.")
            if (values[~numbers.percent] > 0).any() and not (values > 1).any():
                self.findings.note(
                    f"{self.table.name}, column {self.table.headers[column]!r}: every value was read as 1% "
                    "or less. If they are proportions, name the column _prop; if not, add % signs."
                )
            values = values / 100
        return values

    def _group(self) -> list[StudyRows]:
        table, request = self.table, self.request
        labels = self.labels(request.study)
        studies = {key: StudyRows(name) for key, name in spellings([labels], fold).items()}
        seen: dict[tuple[str, str], int] = {}
        for row, (label, arm) in enumerate(zip(labels, self.arm_labels, strict=True)):
            if not label:
                self.findings.add(
                    f"{table.place(row, request.study)}: no study is named. Name it on each row."
                )
                continue
            study = studies[fold(label)]
            first = seen.setdefault((study.name, "" if fold(arm) in TOTALS else fold_code(arm)), row)
            if first != row and table.find(request.treatment) is None:
                self.findings.add(table.lacks(request.treatment, "Name the column of arms with treatment=."))
            elif first != row:
                self.findings.add(
                    f"{table.place(row, request.treatment)}: study {study.name!r} repeats the arm "
                    f"{arm or 'total'!r} of row {table.rows[first]}. Keep one row for each arm."
                )
            elif fold(arm) in TOTALS:
                study.total = row
            else:
                study.arms.append(row)
        self._refuse_disguised_totals(list(studies.values()))
        return list(studies.values())

    def _refuse_disguised_totals(self, studies: list[StudyRows]) -> None:
        """A row of sums that is read as an arm or a study would count its patients twice."""
        size = self.figures("n")
        arms = [row for study in studies for row in study.arms]
        for study in studies:
            for row in study.arms:
                label = self.arm_labels[row]
                suspect = label.lower() in MISSING or _LIKE_A_TOTAL.match(fold(label))
                if suspect and len(study.arms) > 2 and 2 * size[row] == size[study.arms].sum():
                    self.findings.add(
                        f"{self.where(study, row, self.request.treatment)}: its n is the sum of the other "
                        "arms. Name it 'total' if it describes the whole trial, or else give it a "
                        "treatment's name."
                    )
            if fold(study.name) not in TOTALS or study.total is None:
                continue
            others = [row for row in arms if row not in study.arms]
            if len(others) > 2 and size[study.total] == size[others].sum():
                self.findings.add(
                    f"{self.table.place(study.total, self.request.study)}: {study.name!r} is the sum of the "
                    "other studies, not a study. Remove the row."
                )


def _shortened(cell: str) -> str:
    return f"{float(cell):.6g}" if re.fullmatch(r"-?\d+\.\d{7,}", cell) else cell


def load_aggregate(source: Source, request: Request, options: FileOptions, findings: Findings) -> Aggregate:
    """Load the table, and group its rows by study."""
    figures = [f"{name}_{each}" for name in (request.outcome, *request.covariates) for each in STATISTICS]
    names = (request.study, request.treatment, "n", *REPORTED, *figures, *["events"] * request.survival)
    table = load_table(source, "aggregate", names, options)
    remedies = {request.study: "Name the column with study=.", "n": "It holds each arm's number of patients."}
    if table.find("estimate") is not None and not request.covariates:
        del remedies["n"]  # a reported effect has its own precision
    absent = [table.lacks(name, remedy) for name, remedy in remedies.items() if table.find(name) is None]
    if absent:
        findings.problems.extend(absent)
        findings.stop_if_any()
    if len(table) > MAX_AGGREGATE_ROWS:
        raise InputError(
            f"{table.name} has {len(table):,} rows, and the limit is {MAX_AGGREGATE_ROWS:,}. An aggregate "
            "table has one for each arm."
        )
    studies = set(map(fold, table.frame[table.find(request.study)].unique())) - {""}
    require_studies(table.name, request.study, len(studies))
    return Aggregate(table, request, findings)
