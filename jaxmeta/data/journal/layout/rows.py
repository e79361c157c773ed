"""The rows below a table's heading, each with its label, its depth and the figures of each arm."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from jaxmeta.data.journal.documents.printed_table import Cell
from jaxmeta.data.journal.figures import Figures, Unclear, decimal_mark, is_figure, parse_figures
from jaxmeta.data.journal.layout.heading import Heading, PrintedArm, names_only_statistics
from jaxmeta.data.journal.wording import CENTRES, SIZE, Form, forms_in, subject_of
from jaxmeta.data.text import MISSING, fold, shown

_LONGEST_LABEL = 300


@dataclass(eq=False)
class Row:
    """A row of figures, or a heading without any.

    `depth` is the label's column and indent. The mappings are by the arm's position, and lack the arms that
    give nothing. `column_forms` is what the headings of an arm's columns say that they hold.
    `parent` is the row that it stands under, which is only a guess unless `surely_under`.
    """

    number: int
    label: str
    depth: tuple[int, float] = (0, 0)
    bold: bool = False
    marks: frozenset[str] = frozenset()
    printed: dict[int, str] = field(default_factory=dict)
    cells: dict[int, Figures] = field(default_factory=dict)
    column_forms: dict[int, tuple[Form, ...]] = field(default_factory=dict)
    problems: dict[int, str] = field(default_factory=dict)
    parent: "Row | None" = None
    surely_under: bool = True
    children: list["Row"] = field(default_factory=list)

    @property
    def subject(self) -> str:
        return subject_of(self.label)

    @property
    def ancestors(self) -> list["Row"]:
        """The rows above it in the outline, nearest first."""
        return [self.parent, *self.parent.ancestors] if self.parent else []

    @property
    def gives_only_sizes(self) -> bool:
        """Whether its cells are like "n=45"."""
        return bool(self.cells) and not any(cell.has_figures for cell in self.cells.values())

    @property
    def sizes(self) -> dict[int, int]:
        """Its figures as numbers of patients, if that is what they could all be."""
        sizes = {arm: cell.count if cell.has_figures else cell.assessed for arm, cell in self.cells.items()}
        return (
            {arm: int(size or 0) for arm, size in sizes.items()}
            if all(sizes.values()) and not self.problems
            else {}
        )

    @property
    def is_heading(self) -> bool:
        return not self.printed or self.gives_only_sizes

    @property
    def headings(self) -> list["Row"]:
        """The rows above it that speak for it. A row of figures speaks only for its own statistics."""
        return [above for above in self.ancestors if above.is_heading or not self.subject]

    def keep_arms(self, kept: list[int]) -> None:
        for by_arm in (self.printed, self.cells, self.column_forms, self.problems):
            _renumber(by_arm, kept)

    def __str__(self) -> str:
        above = f"{self.parent.subject}: " if self.parent and not self.subject else ""
        return f"row {self.number} ({shown(above + self.label)[1:-1]})"


def _renumber(by_arm: dict[int, Any], kept: list[int]) -> None:
    renumbered = {at: by_arm[arm] for at, arm in enumerate(kept) if arm in by_arm}
    by_arm.clear()
    by_arm.update(renumbered)


def read_rows(grid: list[list[Cell]], heading: Heading, decimal: str | None) -> list[Row]:
    """The rows down to the last with figures. What follows is footnotes."""
    texts = (cell.text for row in grid[heading.end :] for cell in row[heading.labels :])
    decimal = decimal or decimal_mark(texts, (cell.text for row in heading.rows for cell in row))
    statistics = {column: text for arm in heading.arms for column, text in arm.columns.items()}
    repeated = {tuple(row[column].text for column in statistics) for row in heading.rows}
    rows: list[Row] = []
    for position in range(heading.end, len(grid)):
        # A cell that spans rows belongs to the first of them.
        line = [
            Cell() if cell is above else cell
            for cell, above in zip(grid[position], grid[position - 1], strict=True)
        ]
        own = {at: line[at] for at in statistics if line[at].text and line[at] not in line[: heading.labels]}
        labels = [
            (at, cell)
            for at, cell in enumerate(line[: heading.labels])
            if cell.text and cell not in line[:at]
        ]
        if tuple(grid[position][column].text for column in statistics) in repeated and own:
            rows.append(Row(position + 1, ""))
            continue
        if own and all(names_only_statistics(cell.text) for cell in own.values()):
            statistics, own = {at: own[at].text if at in own else "" for at in statistics}, {}
        if not labels and not own:
            continue
        *headings, (column, label) = labels or [(heading.labels, Cell())]
        rows += [_row(position, at, cell) for at, cell in headings]
        for part, cells in _stacked(label, own):
            rows.append(row := _row(position, column, part))
            row.marks = row.marks.union(*(cell.marks for cell in cells.values()))
            _fill(row, cells, heading.arms, statistics, decimal)
    _spell_out_no(rows)
    rows = list(_with_n_apart(rows))
    last = max(
        (at for at, row in enumerate(rows) if any(map(is_figure, row.printed.values()))), default=len(rows)
    )
    # Commas cut a footnote into cells as well.
    return rows[: last + 1] + [
        row for row in rows[last + 1 :] if any(text[0].isdigit() for text in row.printed.values())
    ]


def _row(position: int, column: int, label: Cell) -> Row:
    return Row(position + 1, label.text[:_LONGEST_LABEL], (column, label.indent), label.bold, label.marks)


def _stacked(label: Cell, cells: dict[int, Cell]) -> Iterator[tuple[Cell, dict[int, Cell]]]:
    """The rows within a row whose cells have a line for each level, perhaps below a heading."""
    count = max((len(cell.lines) for cell in cells.values()), default=0)
    stacked = count > 1 and all(
        len(cell.lines) == count and all(is_figure(line) and line[0] not in "([±" for line in cell.lines)
        for cell in cells.values()
    )
    if not stacked or len(label.lines) - count not in (0, 1):
        yield label, cells
        return
    if titled := len(label.lines) > count:
        yield replace(label, lines=label.lines[:1]), {}
    for at, line in enumerate(label.lines[-count:]):
        part = Cell((line,), label.marks, label.indent + titled)
        yield part, {column: replace(cell, lines=(cell.lines[at],)) for column, cell in cells.items()}


def _fill(
    row: Row, cells: dict[int, Cell], arms: list[PrintedArm], statistics: dict[int, str], decimal: str | None
) -> None:
    owners: dict[Cell, int] = {}
    for position, arm in enumerate(arms):
        parts = {
            cells[at]: statistics[at]
            for at in arm.columns
            if at in cells and cells[at].text.lower() not in MISSING
        }
        if not parts:
            continue
        row.printed[position] = text = " ".join(cell.text for cell in parts)
        try:
            if any(owners.setdefault(cell, position) != position for cell in parts):
                raise Unclear("cannot be divided among the arms")
            if not re.search(r"\d", text):
                raise Unclear("is not a figure")
            row.cells[position], row.column_forms[position] = _parse(parts, decimal)
        except Unclear as unclear:
            row.problems[position] = f"in column {arm.name!r}, {shown(text)} {unclear}"


def _parse(parts: dict[Cell, str], decimal: str | None) -> tuple[Figures, tuple[Form, ...]]:
    """An arm's cells as one, and the forms that their columns' headings allow."""
    cells, headings = list(parts), [forms_in(text) or ((),) for text in parts.values()]
    if (size := SIZE.search(cells[0].text)) and not any(is_figure(cell.text) for cell in cells):
        return Figures(assessed=int(re.sub(r"\D", "", size[1]))), ()
    assessed = None
    if len(cells) > 1 and headings[0] == (("count",),) and re.fullmatch(r"\d{1,9}", cells[0].text):
        # A column "n" holds the number assessed, unless the one figure beside it may be its percentage.
        beside_share = any("pct" in form or not form for form in headings[1])
        if len(cells) > 2 or not beside_share or re.search(r"\d.*[(±]", cells[1].text):
            assessed, cells, headings = int(cells[0].text), cells[1:], headings[1:]
    figures = parse_figures(_joined(cells), decimal)
    if len(set(headings)) == 1 and max(map(len, headings[0])) > 1:  # one heading over all of them
        headings = headings[:1]
    forms = (sum(choice, ()) for choice in itertools.islice(itertools.product(*headings), 100))
    return replace(figures, assessed=assessed or figures.assessed), tuple(filter(None, forms))


def _joined(cells: list[Cell]) -> str:
    """One text, such as "54.2 (9.1)" for the cells "54.2" and "9.1"."""
    text = cells[0].text
    for cell in cells[1:]:
        set_off = text.endswith("±") or cell.text[0] in "([±"
        text += f" {cell.text}" if set_off else f" ({cell.text})"
    return text


def _with_n_apart(rows: list[Row]) -> Iterator[Row]:
    """Above "Mean (SD)", a row "Age, n" is a heading and the number assessed."""
    for row, below in itertools.zip_longest(rows, rows[1:]):
        measured = below and not below.subject and any(form[0] in CENTRES for form in forms_in(below.label))
        if measured and row.subject and row.sizes and forms_in(row.label) == (("count",),):
            yield Row(row.number, row.subject, row.depth, row.bold, row.marks)
            row.label, row.depth, row.bold = "n", below.depth, False
        yield row


def _spell_out_no(rows: list[Row]) -> None:
    """Beside "Yes", the labels "No (%)" and "N" are an answer and not a number."""
    for pair in itertools.pairwise(rows):
        for row, other in (pair, pair[::-1]):
            if (fold(other.subject), fold(row.label).replace("_", "")) in (("yes", "no(%)"), ("y", "n")):
                row.label = "No, %"
