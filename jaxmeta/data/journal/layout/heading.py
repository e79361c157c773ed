"""Which columns of a printed table hold labels, and which study and arm each of the others describes."""

import itertools
import re
from dataclasses import dataclass

from jaxmeta.data.formats.table import Findings
from jaxmeta.data.journal.documents.printed_table import TITLE, Cell
from jaxmeta.data.journal.figures import is_figure
from jaxmeta.data.journal.wording import SIZE, forms_in, is_comparison, is_section, without_statistics
from jaxmeta.data.text import MISSING, clean, fold, listed
from jaxmeta.errors import InputError

_ARM_ROW = re.compile(r"(treatment|arm|group|treatment (arm|group))s?", re.IGNORECASE)
_STUDY_ROW = re.compile(r"study|studies|trials?", re.IGNORECASE)
_MOST_HEADING_ROWS = 12
_AT_ENTRY = re.compile(r"(at )?baseline|before|pre\W?(test|treatment|intervention)?|week 0", re.IGNORECASE)
_TEST = re.compile(r"[ptzfuhd]|x2?|df|tests?|or|rr|hr|es|asd|std", re.IGNORECASE)
_BARE_SIZE = re.compile(
    r"[(\[]?(?<![\w.,-])(\d{1,9}) (?:patients|participants|subjects|cases)[)\]]?$", re.IGNORECASE
)


@dataclass
class PrintedArm:
    """The columns of one arm, each with the statistics that the heading names for it."""

    study: str
    name: str
    size: int | None
    columns: dict[int, str]


@dataclass
class Heading:
    """`labels` counts the columns of labels, and `end` the rows down to the last of the heading."""

    arms: list[PrintedArm]
    labels: int
    rows: list[list[Cell]]
    end: int


def holds_figure(cell: Cell) -> bool:
    if not cell.lines or SIZE.fullmatch(cell.lines[0]):
        return False
    return is_figure(cell.lines[0]) or cell.text.lower() in MISSING


def names_only_statistics(text: str) -> bool:
    return bool(forms_in(text)) and not re.sub(
        r"\b(or|and|x|s)\b|[\W_]", "", without_statistics(text).lower()
    )


def read_heading(source: str, grid: list[list[Cell]], study: str | None, findings: Findings) -> Heading:
    rows, end = _heading_rows(source, grid)
    body = grid[end:]
    labels = _count_label_columns(source, rows, body)
    if not any(left is right for row in rows for left, right in itertools.pairwise(row[labels:])):
        rows = _with_spans(rows, labels)

    groups: list[list[int]] = []
    for column in range(labels, len(grid[0])):
        cells = _own_cells(body, column, labels)
        sized = any(SIZE.search(row[column].text) for row in rows) and bool(cells)
        if not sized and not any(re.search(r"\d|^±$", cell.text) for cell in cells):
            continue
        if _is_test([row[column].text for row in rows], cells):
            continue
        if groups and _continues(rows, body, groups[-1][-1], column):
            groups[-1].append(column)
        elif any(_name(row[column]) for row in rows):
            groups.append([column])
        elif sized or not any(row[column].text for row in rows):
            raise InputError(
                f"{source}, column {column + 1} has figures and no name. Name its arm, and put quotes "
                "around cells that hold commas."
            )
    if not groups:
        raise InputError(f"{source} has no column of figures under the name of an arm.")

    naming = rows
    for row in rows[1:]:
        at_entry = [group for group in groups if _AT_ENTRY.fullmatch(_name(row[group[0]]))]
        if 1 < len(at_entry) < len(groups):
            findings.note(f"{source}: only the columns headed {row[at_entry[0][0]].text!r} were read.")
            groups, naming = at_entry, [other for other in rows if other is not row]
    arms = [
        PrintedArm(*names, _size(naming, group), {column: _statistics(rows, column) for column in group})
        for group, names in zip(groups, _names(source, naming, groups, study), strict=True)
    ]
    keys = [(fold(arm.study), fold(arm.name)) for arm in arms]
    for arm, key in zip(arms, keys, strict=True):
        if not all(key) or keys.count(key) > 1:
            raise InputError(
                f"{source}, column {min(arm.columns) + 1}: its study and arm, "
                f"{listed([arm.study, arm.name])}, are missing or repeated. Give each arm a name of its own."
            )
    return Heading(arms, labels, rows, end)


def _heading_rows(source: str, grid: list[list[Cell]]) -> tuple[list[list[Cell]], int]:
    rows: list[list[Cell]] = []
    end = 0
    for position, row in enumerate(grid):
        cells = [cell for cell in row if cell.text and cell is not row[0]]
        if not cells or (not rows and (TITLE.match(row[0].text) or TITLE.match(cells[0].text))):
            continue
        if rows and not (_ARM_ROW.fullmatch(row[0].text) or _STUDY_ROW.fullmatch(row[0].text)):
            labelled = bool(row[0].text) and row[0] is not rows[-1][0]
            parted = any(line[0].text for line in grid[end:position])
            sized = any(SIZE.search(cell.text) for line in rows for cell in line[1:])
            names_arms = any(SIZE.search(cell.text) and _name(cell) for cell in cells)
            if any(map(holds_figure, cells)):
                if labelled or parted or sized or any(re.search(r"[(±]", cell.text) for cell in cells):
                    return rows, end
            elif sized and (parted or (labelled and not is_section(row[0].text))) and not names_arms:
                return rows, end
        if len(rows) == _MOST_HEADING_ROWS:
            break
        rows.append(row)
        end = position + 1
    raise InputError(f"{source} has no rows of figures under a heading that names the arms.")


def _own_cells(body: list[list[Cell]], column: int, labels: int) -> list[Cell]:
    """The filled cells of a column, less the labels that run into it."""
    return [row[column] for row in body if row[column].text and row[column] not in row[:labels]]


def _count_label_columns(source: str, heading: list[list[Cell]], body: list[list[Cell]]) -> int:
    labels = 0
    for column in range(len(heading[0])):
        above = [row[column].text for row in heading if row[column] not in row[:column]]
        cells = _own_cells(body, column, column)
        mostly_figures = 2 * sum(map(holds_figure, cells)) >= len(cells) > 0
        compound = 2 * sum(holds_figure(cell) and bool(re.search("[(±]", cell.text)) for cell in cells) > len(
            cells
        )
        if labels and (any(map(SIZE.search, above)) or compound or (mostly_figures and any(above))):
            break
        labels += 1
    if all(holds_figure(cell) or not cell.text for row in body for cell in row[:labels]):
        raise InputError(f"{source} has no labels in its first column. Put the characteristics' names there.")
    return labels


def _with_spans(rows: list[list[Cell]], labels: int) -> list[list[Cell]]:
    """Text has no merged cells, so a heading spans the empty cells after it that have one below."""
    rows = [list(row) for row in rows]
    for at, row in enumerate(rows):
        for column in range(labels + 1, len(row)):
            same_above = all(
                upper[column] is upper[column - 1] or not upper[column].text for upper in rows[:at]
            )
            if not row[column].text and same_above and any(lower[column].text for lower in rows[at + 1 :]):
                row[column] = row[column - 1]
    return rows


def _is_test(headings: list[str], cells: list[Cell]) -> bool:
    """Whether a column compares the arms. An arm may be called "T" or "Test", but has fuller figures."""
    bare = all(re.fullmatch(r"[<>=≤]? ?[-−]?[\d.,·]+ ?[a-h]?|\D+", cell.text) for cell in cells)
    if not any(headings):
        return bare and all(re.match(r"[<>]? ?(0?[.,·]\d|1[.,·]0|[^\d±]+$)", cell.text) for cell in cells)
    lowest = next(text for text in reversed(headings) if text)
    if bare and all(map(_TEST.fullmatch, re.split(r" ?/ ?|, | or ", lowest))):
        return True
    return any(is_comparison(text) and (bare or len(text) > 2) and not SIZE.search(text) for text in headings)


def _continues(rows: list[list[Cell]], body: list[list[Cell]], before: int, column: int) -> bool:
    """Whether a column holds more figures of the arm on its left, as "SD" beside "Mean" does."""
    if not any(row[column].text for row in rows):
        cells = _own_cells(body, column, 1)
        after_sign = any(row[before].text == "±" for row in body)
        return 2 * sum(cell.text[0] in "([±" for cell in cells) > len(cells) or after_sign
    names = [[_name(row[at]) for row in rows] for at in (before, column)]
    lowest = max((at for at, name in enumerate(names[0]) if name), default=0)
    one_cell = rows[lowest][before] is rows[lowest][column]
    return names[0] == names[1] and (one_cell or _statistics(rows, before) != _statistics(rows, column))


def _name(cell: Cell) -> str:
    """A heading less its size, and less statistics at its end: "Drug" for "Drug, n (%) (N=52)"."""
    name = " ".join(_BARE_SIZE.sub(" ", SIZE.sub(" ", cell.text[:300])).split())
    starts = (match.start() for match in re.finditer(r"(?<![^\s,(])\S", name))
    cut = next(
        (at for at in starts if names_only_statistics(name[at:]) and (not at or name[at:] != "N")), None
    )
    return name[:cut].strip(" ,;:(")


def _statistics(rows: list[list[Cell]], column: int) -> str:
    for row in reversed(rows):
        text = " ".join(SIZE.sub(" ", row[column].text).split()).removeprefix(_name(row[column]))
        if forms_in(text):
            return text
    return ""


def _size(rows: list[list[Cell]], group: list[int]) -> int | None:
    """The arm's (N=52). One above its name is that of several arms, and two of them leave it open."""
    lowest = max((at for at, row in enumerate(rows) if _name(row[group[0]])), default=0)
    texts = [row[column].text for row in rows[lowest:] for column in group]
    found = {
        re.sub(r"\D", "", size) for text in texts for size in SIZE.findall(text) + _BARE_SIZE.findall(text)
    }
    return int(found.pop()) or None if len(found) == 1 else None


def _names(
    source: str, heading: list[list[Cell]], groups: list[list[int]], study: str | None
) -> list[tuple[str, str]]:
    """Each arm's study and name."""
    named = [(row[0].text, [_name(row[group[0]]) for group in groups]) for row in heading]
    named = [(label, names) for label, names in named if any(names)]
    if study is None and named and (_STUDY_ROW.fullmatch(named[-1][0]) or _ARM_ROW.fullmatch(named[0][0])):
        named.reverse()
    if study is not None and len(named) > 1 and any(_STUDY_ROW.fullmatch(label) for label, _ in named):
        raise InputError(f"{source} names its studies in a row of its heading. Leave out study=.")
    rows = [names for _, names in named]
    if study is None:
        if len(rows) != 2:
            raise InputError(
                f"{source} has {len(rows)} heading row(s) with names. Give the trial's name with study=, "
                "or use one row for the studies and one below it for their arms."
            )
        return list(zip(*rows, strict=True))
    # A heading over all the arms, such as "Treatment group", is no part of their names.
    while len(rows) > 1:
        over = [upper for upper, lower in zip(rows[0], rows[1], strict=True) if lower and lower != upper]
        if len(over) < 2 or len(set(over)) > 1 or not over[0]:
            break
        rows[:2] = [[lower or upper for upper, lower in zip(rows[0], rows[1], strict=True)]]
    parts = ([row[at] for row in rows if row[at]] for at in range(len(groups)))
    return [(clean(study), " ".join(dict.fromkeys(each))) for each in parts]
