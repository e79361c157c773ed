"""The cells of a printed table, and the study and arm that each of its columns describes."""

import itertools
import os
import re
from dataclasses import dataclass

import pandas as pd

from jaxmeta.data.formats.delimited import SEPARATORS, decode, split_rows
from jaxmeta.data.formats.loading import WORKBOOK_STARTS, Source, read_bytes
from jaxmeta.data.formats.numbers import FULL_WIDTH
from jaxmeta.data.formats.table import Findings
from jaxmeta.data.formats.workbook import read_sheet
from jaxmeta.data.request import FileOptions
from jaxmeta.data.text import MISSING, clean, fold, listed
from jaxmeta.errors import InputError

_SIZE = re.compile(r"[,;]?\s*[(\[]?\s*\bn\s*=\s*(\d{1,3}(?:[,. ]\d{3})+|\d+)\s*[)\]]?", re.IGNORECASE)
_FIGURE = re.compile(r"[-−<>]?[.·]?\d[^a-z]*(to[^a-z]*)?[a-e]?", re.IGNORECASE)
_COMPARISON = re.compile(r"p|p[- ]?val(ue)?|smd|(std\.? |standardi[sz]ed )?(mean )?diff(erence)?\.?")
_TOTAL = re.compile(r"(total|overall|all)( (patients|participants|subjects|population|cohort))?")
_STATISTICS = re.compile(r"(\b(mean|sd|median|iqr|n|no|or)\b|[\W_])+")
_ARM_ROW = re.compile(r"(treatment|arm|group|treatment (arm|group))s?")
_STUDY_ROW = re.compile(r"study|studies|trials?")
FOOTNOTE_MARKS = "*†‡§¶‖ᵃᵇᶜᵈᵉ "


@dataclass
class PrintedArm:
    """One column of figures."""

    position: int
    study: str
    arm: str
    size: int | None


def load_grid(source: Source, options: FileOptions, findings: Findings) -> tuple[str, list[list[str]]]:
    """The table's name in messages, and its cleaned cells as a rectangle."""
    if isinstance(source, pd.DataFrame):
        name, rows = "the table", _frame_rows(source)
    elif isinstance(source, str) and "\n" in source:
        name, rows = "the table", _text_rows("the table", source)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"table must be a path, a DataFrame or text, not {type(source).__name__}.")
    elif (content := read_bytes(name := os.fspath(source))).startswith(WORKBOOK_STARTS):
        name, rows = read_sheet(name, content, (), options)
    else:
        text, note = decode(name, content, options.encoding)
        if note:
            findings.note(note)
        rows = _text_rows(name, text)
    width = max(map(len, rows), default=0)
    grid = [[clean(cell).translate(FULL_WIDTH) for cell in row] + [""] * (width - len(row)) for row in rows]
    used = [position for position in range(width) if any(row[position] for row in grid)]
    if len(used) < 2:
        raise InputError(f"{name} needs a column of labels and one for each arm. Separate cells by tabs.")
    return name, [[row[position] for position in used] for row in grid]


def _frame_rows(frame: pd.DataFrame) -> list[list[str]]:
    if not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(names=[" "] * frame.index.nlevels, allow_duplicates=True)
    levels = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    head = [[re.sub(r"^Unnamed: \d.*", "", clean(cell)) for cell in level] for level in levels]
    body = [[clean(cell) for cell in row] for row in frame.to_numpy(dtype=object)]
    return [*([] if pd.api.types.is_integer_dtype(frame.columns) else head), *body]


def _text_rows(name: str, text: str) -> list[list[str]]:
    lines = text.splitlines()
    if any("&" in line and "\\\\" in line for line in lines):
        return [_latex_cells(line) if "&" in line else [] for line in lines]
    if sum(line.lstrip().startswith("|") for line in lines) > 1:
        rule = re.compile(r"[\s|:]*---[\s|:-]*")
        return [[] if rule.fullmatch(line) else line.strip().removeprefix("|").split("|") for line in lines]
    # Commas come last, because labels and figures hold them too.
    for separator in ("\t", "|", ";", ","):
        rows = split_rows(name, text, separator)
        if 2 * sum(len(row) > 1 for row in rows) > sum(map(any, rows)):
            return rows
    return max(
        (split_rows(name, text, separator) for separator in SEPARATORS), key=lambda r: sum(map(len, r))
    )


def _latex_cells(line: str) -> list[str]:
    line = re.sub(
        r"\\multicolumn\{(\d\d?)\}\{[^}]*\}\{((?:[^{}]|\{[^{}]*\})*)\}",
        lambda match: match[2] + "&" * (int(match[1]) - 1),
        line.replace(r"\pm", "±"),
    )
    cells = re.split(r"(?<!\\)&", line)
    return [re.sub(r"\\[a-zA-Z]+|[\\{}$]", "", cell).replace("~", " ").replace("--", "–") for cell in cells]


def read_heading(name: str, grid: list[list[str]], study: str | None) -> tuple[list[PrintedArm], int]:
    """The arms, and the position of the first row below the heading."""
    heading: list[list[str]] = []
    end = 0
    for position, row in enumerate(grid):
        cells = [cell for cell in row[1:] if cell]
        named = _ARM_ROW.fullmatch(row[0].lower()) or _STUDY_ROW.fullmatch(row[0].lower())
        figures = any(_FIGURE.fullmatch(cell) or cell.lower() in MISSING for cell in cells)
        if heading and figures and not named:
            break
        if cells:
            heading.append(row)
            end = position + 1
    else:
        raise InputError(f"{name} has no rows of figures under a heading that names the arms.")

    columns = [
        position
        for position in range(1, len(grid[0]))
        if any(row[position] for row in grid[end:])
        and not any(_COMPARISON.fullmatch(row[position].lower().rstrip(FOOTNOTE_MARKS)) for row in heading)
    ]
    if all(_FIGURE.fullmatch(row[0]) or not row[0] for row in grid[end:]):
        raise InputError(f"{name} has no labels in its first column. Put the characteristics' names there.")
    sizes = _sizes(heading, columns)
    # A column of remarks has neither a size nor a figure.
    columns = [at for at in columns if at in sizes or any(re.search(r"\d", row[at]) for row in grid[end:])]
    studies, arms = _labels(name, heading, columns, study)
    printed = [
        PrintedArm(position, studies[position], arms[position], sizes.get(position)) for position in columns
    ]
    keys = [(fold(arm.study), fold(arm.arm)) for arm in printed]
    for arm, key in zip(printed, keys, strict=True):
        if not all(key) or keys.count(key) > 1:
            raise InputError(
                f"{name}, column {arm.position + 1}: its study and arm, {listed([arm.study, arm.arm])}, are "
                "missing or repeated. Give each arm one column, and put quotes around cells that hold commas."
            )
    return printed, end


def _sizes(heading: list[list[str]], columns: list[int]) -> dict[int, int]:
    """The (N=52) of each column. One above a row of arms is a whole study's, not that of its first arm."""
    sizes = {}
    for position in columns:
        lowest = max((row for row, cells in enumerate(heading) if _name(cells[position])), default=0)
        for cells in heading[lowest:]:
            if match := _SIZE.search(cells[position]):
                sizes[position] = int(re.sub(r"\D", "", match[1]))
    return sizes


def _name(cell: str) -> str:
    name = _SIZE.sub("", cell).strip(FOOTNOTE_MARKS)
    return "" if _STATISTICS.fullmatch(name.lower()) else name


def _labels(
    name: str, heading: list[list[str]], columns: list[int], study: str | None
) -> tuple[dict[int, str], dict[int, str]]:
    rows = [[row[0].lower(), *map(_name, row[1:])] for row in heading]
    rows = [row for row in rows if any(row[position] for position in columns)]
    if len(rows) > 1 and (_STUDY_ROW.fullmatch(rows[-1][0]) or _ARM_ROW.fullmatch(rows[0][0])):
        rows.reverse()
    if study is not None and len(rows) > 1 and _STUDY_ROW.fullmatch(rows[0][0]):
        raise InputError(f"{name} names its studies in a row of its heading. Leave out study=.")
    if study is None and len(rows) != 2:
        raise InputError(
            f"{name} has {len(rows)} heading row(s) with names. Give the trial's name with study=, or use "
            "one row for the studies and one below it for their arms."
        )
    for upper, lower in itertools.pairwise(rows):
        for position in range(2, len(upper)):
            if not upper[position] and lower[position]:
                upper[position] = upper[position - 1]  # a merged cell spans the columns after it
    studies = {position: rows[0][position] if study is None else clean(study) for position in columns}
    arms = {}
    for position in columns:
        parts = [row[position] for row in rows[study is None :] if row[position]]
        arms[position] = "total" if parts and _TOTAL.fullmatch(parts[-1].lower()) else " ".join(parts)
    return studies, arms
