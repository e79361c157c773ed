"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
import zlib
from collections.abc import Collection
from posixpath import normpath
from typing import Any
from xml.etree import ElementTree

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from jaxmeta.data import limits
from jaxmeta.data.formats.table import HEADER_ROWS, Table, data_rows, find_header
from jaxmeta.data.request import FileOptions
from jaxmeta.data.text import clean, fold, listed
from jaxmeta.errors import InputError, suggestion

Grid = list[list[Any]]
_DAMAGE = (
    *(CalamineError, ElementTree.ParseError, zipfile.BadZipFile, zlib.error),
    *(KeyError, ValueError, RuntimeError, EOFError, OSError),  # as zipfile meets a bad header
)


def read_workbook(name: str, content: bytes, wanted: Collection[str], options: FileOptions) -> Table:
    """Read the sheet that holds the `wanted` columns."""
    name, grid = read_sheet(name, content, wanted, options)
    position, _ = find_header(grid, wanted)
    headers = [clean(cell) for cell in grid[position]]
    frame = pd.DataFrame(grid[position + 1 :], columns=range(len(headers)), dtype=object)
    keep = data_rows(frame, headers)
    rows = pd.RangeIndex(len(frame)) + position + 2
    return Table(name, headers, frame[keep].reset_index(drop=True).infer_objects(), rows[keep])


def read_sheet(name: str, content: bytes, wanted: Collection[str], options: FileOptions) -> tuple[str, Grid]:
    """The name for messages, and the cells from A1, of the one sheet that fits."""
    for attempt in (lambda: content, lambda: _without_wild_dates(content)):
        try:
            return _read_sheet(name, attempt(), wanted, options)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{name} cannot be read as a workbook ({error}). Remove any password, and save it again as "
                ".xlsx."
            ) from None
        except BaseException as error:
            # A panic in calamine's Rust is no `Exception`, and its class cannot be imported.
            if not isinstance(error, OverflowError) and type(error).__name__ != "PanicException":
                raise
    raise InputError(
        f"{name} is damaged, or holds an impossible date or time. Save it again as .xlsx, or as CSV."
    )


def _without_wild_dates(content: bytes) -> bytes:
    """An .xlsx whose numbers of a billion or more have no format, which might make them dates or times."""
    if not content.startswith(b"PK"):
        return content
    formula = rb"(?:<(?:\w+:)?f\b[^<]*(?:</[^>]*>)?)?"
    huge = rb'(<(?:\w+:)?c [^>]*?)\bs="\d+"(?=[^>]*>' + formula + rb"<(?:\w+:)?v>([-+.\deE]+)<)"

    def tamed(cell: re.Match[bytes]) -> bytes:
        return cell[1] if abs(pd.to_numeric(cell[2].decode(), errors="coerce")) >= 999_999_999 else cell[0]

    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(copy, "w") as changed:
        for part in archive.namelist():
            changed.writestr(part, re.sub(huge, tamed, archive.read(part)))
    return copy.getvalue()


def _read_sheet(name: str, content: bytes, wanted: Collection[str], options: FileOptions) -> tuple[str, Grid]:
    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    parts = _check_size(name, archive) if archive else {}
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    title = _choose_sheet(name, book, titles, wanted, options)
    sheet = book.get_sheet_by_name(title)
    grid: Grid = sheet.to_python(skip_empty_area=False)
    if archive and title in parts:
        _show_percentages(grid, archive, parts[title])
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right and bottom < len(grid) and left < len(grid[top]):
            _repeat_label(grid, top, bottom, left)
    return (name if len(titles) == 1 else f"{name} (sheet {title})"), grid


def _choose_sheet(
    name: str, book: CalamineWorkbook, titles: list[str], wanted: Collection[str], options: FileOptions
) -> str:
    if options.sheet is not None and len(titles) > 1:
        asked = list(options.sheet) if isinstance(options.sheet, list | tuple) else [options.sheet]
        named = [title for title in titles if fold(title) in map(fold, asked)]
        if not named:
            hint = "".join(suggestion(one, titles) for one in asked)
            raise InputError(f"{name} has no sheet {listed(asked)}.{hint} Its sheets are {listed(titles)}.")
        titles = named
    scores = {}
    for title in titles:
        head = book.get_sheet_by_name(title).to_python(nrows=HEADER_ROWS)
        _, (matches, filled) = find_header(head, wanted)
        if filled:
            scores[title] = (matches, filled > 1)
    if not scores:
        raise InputError(f"{name} is empty.")
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"{name} has several sheets that could be the table: {listed(best)}. Give sheet=.")
    return best[0]


def _repeat_label(grid: Grid, top: int, bottom: int, column: int) -> None:
    """A label merged down several rows belongs to each. A merged figure does not."""
    if column == 0 or isinstance(grid[top][column], str):
        for row in grid[top + 1 : bottom + 1]:
            row[column] = grid[top][column]


def _check_size(name: str, archive: zipfile.ZipFile) -> dict[str, str]:
    """Refuse a workbook that is too large to unpack. Return the part that holds each sheet of an .xlsx."""
    size = sum(member.file_size for member in archive.infolist())
    if size > limits.MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{name} unpacks to {size / 1e6:,.0f} MB, and the limit for a workbook is "
            f"{limits.MAX_WORKBOOK_BYTES / 1e6:,.0f} MB. Save the table as CSV or Parquet."
        )
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    parts = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = next((targets[link] for key, link in sheet.items() if key.endswith("}id")), "")
        part = normpath(target[1:] if target.startswith("/") else f"xl/{target}")
        if part in archive.namelist():
            parts[sheet.get("name", "")] = part
            _check_span(name, sheet.get("name", ""), archive.read(part))
    return parts


def _check_span(name: str, title: str, xml: bytes) -> None:
    """A sheet is held as a full rectangle, so one stray cell far away can exhaust memory."""
    letters, last = set(), b"0"
    for match in re.finditer(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>(?!</)', xml):
        letters.add(match[1])
        last = match[2]
    if int(last) * max(map(_column_number, letters), default=0) > limits.MAX_SHEET_CELLS:
        raise InputError(
            f"{name}: sheet {title!r} spans more than the limit of {limits.MAX_SHEET_CELLS:,} cells. "
            "Delete stray cells far from the table, or save it as CSV."
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _show_percentages(grid: Grid, archive: zipfile.ZipFile, part: str) -> None:
    """Excel stores a cell typed as 68% as 0.68. Give it back as it is shown, without rounding."""
    if "xl/styles.xml" not in archive.namelist():
        return
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = {"9", "10"} | {
        entry.get("numFmtId")
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
        if "%" in re.sub(r'"[^"]*"|[\\_*].', "", entry.get("formatCode", ""))
    }
    entries = styles.iterfind("{*}cellXfs/{*}xf")
    percent = [str(number) for number, entry in enumerate(entries) if entry.get("numFmtId") in formats]
    if not percent:
        return
    cell = rf'<(?:\w+:)?c (?=[^>]*\bs="(?:{"|".join(percent)})")[^>]*\br="([A-Z]+)(\d+)"'
    for letters, number in re.findall(cell.encode(), archive.read(part)):
        row, column = int(number) - 1, _column_number(letters) - 1
        if row < len(grid) and column < len(grid[row]) and type(grid[row][column]) in (int, float):
            digits = f"{100 * grid[row][column]:.15g}"
            # With exactly three decimals, the point could be taken for a thousands separator.
            grid[row][column] = digits + ("0%" if re.search(r"\.\d{3}$", digits) else "%")
