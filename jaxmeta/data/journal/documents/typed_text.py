"""A table typed as text: with tabs, bars, semicolons or commas, or in Markdown or LaTeX."""

import re

from jaxmeta.data.formats.delimited import split_rows
from jaxmeta.data.journal.documents.pdf_text import pdf_table
from jaxmeta.data.journal.documents.printed_table import (
    DOWN,
    MAX_CELL_LENGTH,
    UP,
    Cell,
    PrintedTable,
    lay_out,
    make_cell,
    plain_table,
    require_size,
)
from jaxmeta.data.journal.figures import is_figure
from jaxmeta.errors import InputError

_LONGEST = 500_000
_GROUP = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}"
_LATEX_SIGNS = {"pm": "±", "geq": "≥", "ge": "≥", "leq": "≤", "le": "≤", "dag": "†", "dagger": "†"}
_LATEX_SIGNS |= {"ddag": "‡", "ddagger": "‡", "chi": "χ", "cdot": "·", "times": "×", "textpm": "±"}
_LATEX_SIGNS |= {"quad": "  ", "qquad": "    ", "hspace": "  ", "textless": "<", "textgreater": ">"}
_LATEX_LAYOUT = re.compile(
    r"\\(begin|end|label|c(mid)?(rule|line)|[a-z]*space|(row|cell)color|h?phantom)\*?"
    r"(\(\w*\)|\[[^\]]{0,20}\])?\{[^{}]*\}|\\multirow\{[^{}]*\}\{[^{}]*\}"
)


def text_table(text: str) -> PrintedTable:
    lines = text.rstrip().splitlines()
    if not lines:
        raise InputError("it is empty")
    require_size(len(lines), 1)
    if len(text) > _LONGEST:
        raise InputError(f"it is over the limit of {_LONGEST:,} characters for a table as text")
    if any("&" in line and "\\\\" in line for line in lines):
        return _latex_table(lines)
    if sum(line.lstrip().startswith("|") and line.rstrip().endswith("|") for line in lines) > len(lines) / 2:
        lines = [line.strip().removeprefix("|") for line in lines]
    lines = [
        "" if re.fullmatch(r"[\s|:+=_-]*", line) and re.search("---|===", line) else line for line in lines
    ]
    for separator in "\t|;,":
        if sum(separator in line for line in lines) > 1:
            rows = _split(lines, separator)
            if separator in "\t|" or _has_columns(rows):
                return plain_table(_with_corner(rows))
    return pdf_table(lines)


def _split(lines: list[str], separator: str) -> list[list[str]]:
    """The cells of each row. The first keeps its indent, which the reader of CSV would skip."""
    kept = (re.sub(r'^ +(?=[^" ])', lambda spaces: "\xa0" * len(spaces[0]), line) for line in lines)
    return split_rows("the table", "\n".join(kept), separator)


def _has_columns(rows: list[list[str]]) -> bool:
    """Commas and semicolons also occur inside labels and figures, which they would cut into scraps."""
    cells = [cell for row in rows for cell in row[1:] if re.search(r"\d", cell) and "=" not in cell]
    unpaired = (len(re.findall(r"[(\[]", cell)) != len(re.findall(r"[)\]]", cell)) for cell in cells)
    several = (re.search(r"[\d)\]%] +(\d{1,2}|\d{4,})(?!\d)", cell) for cell in cells)
    scraps = sum(
        bool(odd or many or not is_figure(cell))
        for cell, odd, many in zip(cells, unpaired, several, strict=True)
    )
    return 3 * scraps < len(cells)


def _with_corner(rows: list[list[str]]) -> list[list[str]]:
    """Copying a table often drops the empty cell above its labels, which shifts the heading left."""
    width = max(map(len, rows))
    for row in rows:
        if any(map(is_figure, row[1:])):
            break
        if len(row) == width - 1 > 1 and re.search(r"\bn ?=", row[0], re.IGNORECASE):
            row.insert(0, "")
    return rows


def _latex_table(lines: list[str]) -> PrintedTable:
    text = "\n".join(re.sub(r"(?<!\\)%.*", "", line) for line in lines)
    pattern = rf"\\begin\{{(?:tabular|longtable)[x*]?\}}(?:\[\w\])?(?:{_GROUP}){{1,2}}"
    starts = list(re.finditer(pattern, text))
    if len(starts) > 1:
        raise InputError("it has several tabular environments. Give only the one table")
    before, text = (text[: starts[0].start()], text[starts[0].end() :]) if starts else ("", text)
    body, *after = re.split(r"\\end\{(?:tabular|longtable)[x*]?\}", text, maxsplit=1)
    caption = re.search(rf"\\caption{_GROUP}", before[-MAX_CELL_LENGTH:])
    rows = re.split(r"\\\\(?:\[[^\]]{0,9}\])?|\\tabularnewline", body)
    cells = ((_latex_cell(cell) for cell in re.split(r"(?<!\\)&", row)) for row in rows)
    notes = re.split(r"\\item|\\\\|\n\n", "".join(after).split(r"\end{table")[0][:MAX_CELL_LENGTH])
    return PrintedTable(lay_out(cells), _unmarked(caption[1]) if caption else "", list(map(_unmarked, notes)))


def _latex_cell(source: str) -> tuple[Cell, int, int]:
    span = re.search(rf"\\multicolumn\{{(\d{{1,9}})\}}{_GROUP}", source)
    text = _unmarked(source[span.end() :] if span else source)
    return make_cell(text, bold=r"\textbf" in source), max(1, int(span[1])) if span else 1, 1


def _unmarked(source: str) -> str:
    text = _LATEX_LAYOUT.sub(lambda match: "~~" if match[1] == "hspace" else "", source)
    text = re.sub(r"(?:\^|\\textsuperscript|\\tnote)\{([^{}]*)\}|\^(\\[a-z]+|.)", rf"{UP}\1\2{DOWN}", text)
    text = re.sub(r"\\([a-zA-Z]+)", lambda match: _LATEX_SIGNS.get(match[1], "").replace(" ", "~"), text)
    text = " ".join(re.sub(r"\\[,;!]|[\\{}$]", "", text).split())
    return text.replace("~", " ").replace("--", "–")
