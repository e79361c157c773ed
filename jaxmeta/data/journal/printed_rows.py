"""The rows of a printed table to columns of the aggregate table."""

import re
from dataclasses import dataclass

import pandas as pd

from jaxmeta.data.formats.table import Findings
from jaxmeta.data.journal.printed_arms import PrintedArm
from jaxmeta.data.journal.printed_figures import (
    Cell,
    UnclearCell,
    figures_of,
    parse_cell,
    statistics_in,
    statistics_shown,
    subject_of,
)
from jaxmeta.data.text import MISSING, fold, listed, shown

_SIZE_ROW = re.compile(
    r"(total )?(n|no\.|number|sample size|(no\.? of |number of )?(patients|participants|subjects))"
    r"( randomi[sz]ed)?(,? ?(n|no\.?))?( ?\((%|n)\))?"
)
_SPOKEN = {"mean": "a mean and SD", "median": "a median", "count": "a count", "pct": "a share of patients"}


@dataclass(frozen=True)
class PrintedRow:
    """A row of figures. `parent` is the label without figures that it stands under, if any."""

    number: int
    label: str
    parent: str
    cells: list[str]

    @property
    def spellings(self) -> list[str]:
        """The ways in which the user may refer to this row."""
        own = [self.label, subject_of(self.label)]
        return [f"{subject_of(self.parent)}: {label}" for label in own if self.parent] + own


@dataclass
class Converter:
    """`names` and `formats` have folded keys. `legend` is what the table says of all its cells."""

    source: str
    arms: list[PrintedArm]
    names: dict[str, str | None]
    formats: dict[str, tuple[str, ...]]
    legend: tuple[str, ...]
    decimal: str | None
    findings: Findings

    def convert(self, rows: list[PrintedRow], outcome: str | None) -> pd.DataFrame:
        size_rows = [row for row in rows if self._name(row) == "n"]
        for row in size_rows:
            self._read_sizes(row)
        if unsized := [arm.arm for arm in self.arms if arm.size is None]:
            self.findings.add(
                f"{self.source} gives no number of patients for {listed(unsized)}. Add (N=52) to the "
                "heading, or map the row that holds it to 'n' in names=."
            )
            self.findings.stop_if_any()

        records: list[dict[str, object]] = [{"study": a.study, "arm": a.arm, "n": a.size} for a in self.arms]
        variables, origins = set(), dict.fromkeys(records[0], 0)
        for row in rows:
            if (name := self._name(row)) is None or row in size_rows:
                continue
            for position, figures in self._figures(row).items():
                variable = name if figures.keys() & {"count", "pct"} else self._name(row, level=False) or name
                variables.add(fold(variable))
                is_outcome = outcome is not None and fold(variable) == fold(outcome)
                for statistic, value in _columns(figures, self.arms[position].size, is_outcome).items():
                    column = f"{variable}_{statistic}"
                    if origins.setdefault(column, row.number) != row.number:
                        self.findings.add(
                            f"{self.source}: rows {origins[column]} and {row.number} both give {column!r}. "
                            "Tell them apart with names=."
                        )
                    records[position][column] = value
        if outcome is not None and fold(outcome) not in variables and not self.findings.problems:
            self.findings.add(f"outcome={outcome!r} is none of the variables, {listed(sorted(variables))}.")
        self.findings.finish()
        return pd.DataFrame(records, columns=list(origins))

    def _name(self, row: PrintedRow, level: bool = True) -> str | None:
        """The row's variable: the user's name for it, else one made from its label and its parent's."""
        for key in map(fold, row.spellings):
            if key in self.names:
                return self.names[key]
        if not row.parent and _SIZE_ROW.fullmatch(row.label.lower()):
            return "n"
        own, parent = fold(subject_of(row.label)), fold(subject_of(row.parent))
        name = self.names.get(fold(row.parent), self.names.get(parent, parent))
        if name is None or (row.parent and _SIZE_ROW.fullmatch(row.label.lower()) and "%" not in row.label):
            return None
        return own if own and not (level and name) else "_".join(filter(None, (name, own)))

    def _cells(self, row: PrintedRow) -> dict[int, Cell]:
        cells = {}
        for position, text in enumerate(row.cells):
            try:
                if text.lower() not in MISSING:
                    cells[position] = parse_cell(text, self.decimal)
            except UnclearCell as unclear:
                self._refuse(row, position, f"{unclear} Retype it, or skip the row with names=.")
                break
        return cells

    def _refuse(self, row: PrintedRow, position: int, complaint: str) -> None:
        arm = self.arms[position]
        place = f"{self.source}, row {row.number} ({row.label}), column {arm.arm!r} of {arm.study!r}"
        self.findings.add(f"{place}: {shown(row.cells[position])} {complaint}")

    def _read_sizes(self, row: PrintedRow) -> None:
        for position, cell in self._cells(row).items():
            arm = self.arms[position]
            if cell.first < 1 or not cell.first.is_integer() or cell.first_percent:
                self._refuse(row, position, "is not a number of patients. Correct it.")
            elif arm.size not in (None, cell.first):
                self._refuse(row, position, f"differs from n = {arm.size} above. Skip one with names=.")
            else:
                arm.size = int(cell.first)

    def _figures(self, row: PrintedRow) -> dict[int, dict[str, float]]:
        own = statistics_in(row.label)
        if not subject_of(row.label) and own and set(own) <= {"interval", "se"}:
            return {}
        cells = self._cells(row)
        statistics = self._statistics(row, cells) if cells else ()
        figures = {}
        for position, cell in cells.items():
            try:
                figures[position] = figures_of(cell, statistics, self.arms[position].size)
            except UnclearCell as unclear:
                remedy = f"Say what the row holds, as in formats={{{row.label!r}: 'mean (SD)'}}, or skip it."
                self._refuse(row, position, f"{unclear} {remedy}")
                break
        if "mean" in statistics and "sd" not in statistics and any(cell.second for cell in cells.values()):
            self.findings.note(
                f"{self.source}, row {row.number} ({row.label}): the figure after the mean is not said to be "
                "an SD, and was left out. If it is one, say so with formats=."
            )
        return figures

    def _statistics(self, row: PrintedRow, cells: dict[int, Cell]) -> tuple[str, ...]:
        """What the row holds: by the user's word, else by its label, else by the look of its cells."""
        for key in map(fold, (*row.spellings, row.parent, subject_of(row.parent))):
            if key in self.formats:
                return self.formats[key]
        said = statistics_in(row.label) or statistics_in(row.parent)
        looks, certain = statistics_shown([(cell, self.arms[at].size) for at, cell in cells.items()])
        bare = all(cell.second is None and not cell.ranged for cell in cells.values())
        # A lone % may be the unit of a measurement, and a lone "mean" leaves the second figure open.
        if said and (bare or set(said) not in ({"pct"}, {"mean"}, {"mean", "pct"})):
            return said
        if "mean" in said:
            return (*said, "sd") if "sd" in self.legend and "se" not in self.legend else said
        if looks[:1] == ("mean",) and "se" in self.legend:
            return () if "sd" in self.legend else ("mean", "se")
        certain |= looks[:1] == ("count",) and "pct" in (*said, *self.legend)
        certain |= looks[:1] in (("mean",), ("median",)) and set(looks) <= set(self.legend)
        if looks and not certain:
            self.findings.note(
                f"{self.source}, row {row.number} ({row.label}): the label does not say what the figures "
                f"are. They were read as {_SPOKEN[looks[0]]}; confirm or change that with formats=."
            )
        return looks


def _columns(figures: dict[str, float], size: int | None, is_outcome: bool) -> dict[str, float]:
    """The aggregate table's statistics for a cell's figures."""
    if "count" not in figures:
        return figures
    count, out_of = int(figures["count"]), figures.get("out_of")
    if is_outcome:
        return {"events": count} | ({"n": int(out_of)} if out_of else {})
    return {"prop": count / out_of} if out_of and out_of != size else {"count": count}
