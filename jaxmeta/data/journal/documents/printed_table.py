"""A table as it is printed: cells with their spans, indents and footnote marks, and the text around them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from jaxmeta.data.formats.numbers import FULL_WIDTH
from jaxmeta.data.text import clean
from jaxmeta.errors import InputError

MAX_DOCUMENT_BYTES, MAX_DOCUMENT_CELLS, MAX_CODES = 10_000_000, 50_000, 500_000
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 1_000, 200, 20_000
MAX_CELL_LENGTH = 5_000

# Every reader puts superscripts between these two characters of Unicode's private area.
UP, DOWN = "\ue000", "\ue001"
MARK = re.compile(f"{UP}([^{UP}{DOWN}]*){DOWN}")
TITLE = re.compile(r"\W*(\w+ )?table\s+[A-Z]?[\dIVX]", re.IGNORECASE)
_SUPERSCRIPT = re.compile(
    rf"{UP}([^{UP}{DOWN}]*){DOWN}|([*†‡§¶‖]+|[ᵃᵇᶜᵈᵉᶠᵍʰ]|⁻?[⁰¹²³⁴-⁹]+|\[(?<=[a-zA-Z)] \[)[a-z1-9]\])"
)
_MARKS = re.compile(r"([a-z]{1,2}|\d\d?|[^\w\s+,™®−-]+)(, ?([a-z]|\d\d?|[^\w\s,]+))*,?")
_BASE_OF_POWER = re.compile(r"(\b[kcdm]?m|[×x*] ?10|\(10|, 10|χ|\b[XR])$")
_INDENT = re.compile(r"\s*(?:[•·∙▪◦]\s*|[-–—]\s+|-(?=[A-Za-z]))?")
_PARAGRAPHS_BEFORE, _PARAGRAPHS_AFTER = 3, 20


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell that spans several places in the table is the same object in each.

    `lines` lack the footnote `marks`, and `marked_text` has them in their places.
    """

    lines: tuple[str, ...] = ()
    marks: frozenset[str] = frozenset()
    indent: float = 0
    bold: bool = False
    marked_text: str = ""

    @property
    def text(self) -> str:
        return " ".join(self.lines)


def make_cell(raw: object, indent: float = 0, bold: bool = False) -> Cell:
    """Take the footnote marks out of a cell's text, and count its leading spaces and bullet as indent."""
    text = raw if isinstance(raw, str) else clean(raw)
    if len(text) > MAX_CELL_LENGTH:
        raise InputError(f"a cell has over {MAX_CELL_LENGTH:,} characters, which is the limit")
    text = marked = with_marks(text).strip("\r\n")
    marks = frozenset(mark.strip() for found in MARK.findall(text) for mark in found.split(","))
    text = MARK.sub("", text)
    lead = match[0] if (match := _INDENT.match(text)) else ""
    if not re.search(r"[^\W\d]|[<>≤≥]", text):  # a dash or a raised point belongs to a figure
        lead = lead[: len(lead) - len(lead.lstrip())]
    lines = (clean(line).translate(FULL_WIDTH) for line in text[len(lead) :].splitlines())
    return Cell(tuple(filter(None, lines)), marks, indent + len(lead), bold, marked)


def with_marks(text: str) -> str:
    """The text with only footnote marks left between `UP` and `DOWN`. Powers and the like are lowered."""

    def settle(match: re.Match[str]) -> str:
        raised = unicodedata.normalize("NFKC", match[1] or match[2] or "").strip(f" []{UP}")
        after = " " if match[0].rstrip(DOWN)[-1:].isspace() else ""
        before = text[max(0, match.start() - 5) : match.start()]
        if raised.isdigit() and _BASE_OF_POWER.search(before):
            return ("^" if before.endswith("0") else "") + raised + after
        if not _MARKS.fullmatch(raised) or raised in ("st", "nd", "rd", "th"):
            return ("^" if raised and before[-1:].isdigit() and not raised.isalpha() else "") + raised + after
        # A mark between two digits must not join them into one number.
        joins = before[-1:].isdigit() and text[match.end() : match.end() + 1].isdigit()
        return f"{UP}{raised}{DOWN}{' ' if joins else after}"

    return _SUPERSCRIPT.sub(settle, text)


@dataclass
class PrintedTable:
    """A rectangle of cells, its caption, and the paragraphs below it."""

    rows: list[list[Cell]]
    caption: str = ""
    notes: Sequence[str] = ()


def lay_out(rows: Iterable[Iterable[tuple[Cell, int, int]]]) -> list[list[Cell]]:
    """Place cells, each with the numbers of columns and rows that it spans, as a browser does."""
    grid: list[list[Cell]] = []
    hanging: dict[int, tuple[Cell, int]] = {}
    width = 0
    for number, cells in enumerate(rows):
        placed = {column: cell for column, (cell, end) in hanging.items() if end > number}
        column = 0
        for cell, across, down in cells:
            while column in placed:
                column += 1
            width = max(width, column + across)
            require_size(number + 1, width)
            for covered in range(column, column + across):
                placed[covered], hanging[covered] = cell, (cell, number + down)
        require_size(number + 1, width)
        grid.append([placed.get(column) or Cell() for column in range(width)])
    return [row + [Cell() for _ in range(width - len(row))] for row in grid]


def plain_table(rows: Iterable[Iterable[object]]) -> PrintedTable:
    """A table without spans."""
    return PrintedTable(lay_out(((make_cell(cell), 1, 1) for cell in row) for row in rows))


def require_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"it is over the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS} columns or {MAX_CELLS:,} cells"
        )


def require_document(size: int = 0, cells: int = 0, codes: int = 0) -> None:
    """Refuse a document with too many bytes of text, cells in all its tables, or tags and RTF codes."""
    for count, limit, what in (
        (size, MAX_DOCUMENT_BYTES, "bytes of text"),
        (cells, MAX_DOCUMENT_CELLS, "cells"),
        (codes, MAX_CODES, "tags or codes"),
    ):
        if count > limit:
            raise InputError(f"it is over the limit of {limit:,} {what}. Put the table in a file of its own")


def count_cells(rows: list[list[Cell]]) -> int:
    return sum(len(row) or 1 for row in rows)


def tables_among(blocks: Sequence[str | list[list[Cell]]], footer: Sequence[str] = ()) -> list[PrintedTable]:
    """The tables of a document of paragraphs and tables, each with the paragraphs that belong to it."""
    tables: list[PrintedTable] = []
    gaps: list[list[str]] = [[]]
    for block in blocks:
        if isinstance(block, str):
            gaps[-1] += [block] if block.strip() else []
        elif any(cell.text for row in block for cell in row):
            if tables and _first_texts(block) == _first_texts(tables[-1].rows) and _is_continued(gaps[-1]):
                tables[-1].rows += block
                require_size(len(tables[-1].rows), len(block[0]))

            else:
                tables.append(PrintedTable(block))
                gaps.append([])

    for table, before, after in zip(tables, gaps, gaps[1:], strict=False):
        before = before[-_PARAGRAPHS_BEFORE:]
        first = max((at for at, text in enumerate(before) if TITLE.match(text)), default=len(before) - 1)
        last = next((at for at, text in enumerate(after) if TITLE.match(text)), len(after))
        table.caption = " ".join(before[first:])
        table.notes = [*after[: min(last, _PARAGRAPHS_AFTER)], *footer]
    return tables


def _first_texts(rows: list[list[Cell]]) -> list[str]:
    return next(texts for row in rows if any(texts := [cell.text for cell in row]))


def _is_continued(between: list[str]) -> bool:
    """Whether a table that repeats the heading of the one before is that table's next page."""
    return all(re.search(r"\bcont(inued|\.|'d)|\bpage \d", text, re.IGNORECASE) for text in between)
