"""The tables of a Rich Text file, as statistical programs and word processors write them."""

import re
from dataclasses import dataclass, field, replace

from jaxmeta.data.journal.documents.printed_table import (
    DOWN,
    UP,
    Cell,
    PrintedTable,
    count_cells,
    lay_out,
    make_cell,
    require_document,
    require_size,
    tables_among,
)
from jaxmeta.errors import InputError

_TWIPS_IN_A_SPACE = 60
_TOKEN = re.compile(
    r"\\(?P<word>[a-zA-Z]{1,32})(?P<number>-?\d{1,10})? ?|(?P<bytes>(?:\\'[0-9a-fA-F]{2})+)"
    r"|\\(?P<symbol>.)|(?P<brace>[{}])|(?P<text>[^\\{}\r\n]+)",
    re.DOTALL,
)
_UNSEEN = {
    "*",
    "fonttbl",
    "colortbl",
    "stylesheet",
    "info",
    "pict",
    "object",
    "fldinst",
    "footnote",
    "deleted",
}
_CHARACTERS = {
    **{"line": "\n", "tab": "\t", "emspace": "  ", "enspace": " ", "endash": "–", "emdash": "—"},
    **{"bullet": "•", "lquote": "‘", "rquote": "’", "~": "\xa0", "_": "-", "\\": "\\", "{": "{", "}": "}"},
}


@dataclass
class _Group:
    """The settings that hold until the closing brace."""

    unseen: bool = False
    hidden: bool = False
    footer: bool = False
    raised: bool = False
    bold: bool = False
    in_table: bool = False
    indents: dict[str, int] = field(default_factory=dict)
    substitutes: int = 1  # the characters after \u that stand in for it in old programs


class _Reader:
    def __init__(self) -> None:
        self.groups = [_Group()]
        self.encoding = "cp1252"
        self.skip = 0
        self.text: list[str] = []
        self.bold = False
        self.cells: list[Cell] = []
        self.edges: list[tuple[int, str]] = []  # each cell's right edge, and the code that merges it
        self.merge = ""
        self.rows: list[list[tuple[Cell, int, str]]] = []
        self.cell_count = 0
        self.blocks: list[str | list[list[Cell]]] = []
        self.footer: list[str] = []

    def read(self, token: re.Match[str]) -> None:
        if token["brace"] == "{":
            self.groups.append(replace(self.groups[-1]))
        elif token["brace"]:
            if self.groups.pop().footer and not self.groups[-1].footer:
                self.footer.append(self._take())
            self.skip = 0
        elif self.groups[-1].unseen:
            return
        elif token["word"] or token["symbol"]:
            self._obey(token["word"] or token["symbol"], int(token["number"] or 1))
        else:
            raw = token["text"] or bytes.fromhex(token["bytes"].replace("\\'", "")).decode("latin-1")
            raw, self.skip = raw[self.skip :], max(0, self.skip - len(raw))
            self._write(raw.encode("latin-1").decode(self.encoding, errors="replace"))

    def _obey(self, code: str, number: int) -> None:
        group = self.groups[-1]
        match code:
            case _ if code in _UNSEEN:
                group.unseen = True
            case _ if code in _CHARACTERS:
                self._write(_CHARACTERS[code])
            case "u":
                self._write(chr(number % 0x10000).encode(errors="replace").decode())
                self.skip = group.substitutes
            case "uc":
                group.substitutes = max(0, number)
            case "ansicpg":
                self.encoding = f"cp{number}"
            case "footer" | "footerr" | "footerl" | "footerf":
                group.footer = True
            case "super" | "up" | "nosupersub" | "sub":
                group.raised = code in ("super", "up") and number > 0
            case "b":
                group.bold = number > 0
            case "v":
                group.hidden = number > 0
            case "plain":
                group.bold = group.raised = group.hidden = False
            case "pard":
                group.in_table, group.indents = False, {}
            case "intbl":
                group.in_table = True
            case "li" | "fi":
                group.indents = group.indents | {code: number}
            case "par" | "\n" | "\r" | "cell" | "row" if group.footer:
                self.footer.append(self._take())
            case "par" | "\n" | "\r":
                self._write("\n") if group.in_table else self.end_paragraph()
            case "trowd":
                self.edges = []
            case "clmrg" | "clvmrg":
                self.merge = code
            case "cellx":
                self.edges.append((number, self.merge))
                self.merge = ""
            case "cell":
                indent = sum(group.indents.values()) / _TWIPS_IN_A_SPACE
                self.cells.append(make_cell(self._take(), indent, self.bold))
                require_size(1, len(self.cells))
            case "row":
                self._end_row()

    def _write(self, text: str) -> None:
        group = self.groups[-1]
        if text and not group.hidden:
            self.text.append(UP + text + DOWN if group.raised else text)
            self.bold = group.bold if text.strip() and not group.raised else self.bold

    def _take(self) -> str:
        text, self.text = "".join(self.text), []
        return text.replace(DOWN + UP, "")

    def _end_row(self) -> None:
        if len(self.cells) != len(self.edges):
            raise InputError(f"row {len(self.rows) + 1} has not as many cells as it declares")
        self.rows.append([(cell, *edge) for cell, edge in zip(self.cells, self.edges, strict=True)])
        self.cells = []
        require_size(len(self.rows), len(self.edges))
        self.groups[-1].in_table = False

    def end_paragraph(self) -> None:
        if (text := self._take()).strip():
            self.end_table()
            self.blocks.append(text)

    def end_table(self) -> None:
        """RTF has no columns: they are those of the fullest row, and a wider cell spans what it covers."""
        fullest = max(self.rows, key=len, default=[])
        rights = [right for _, right, _ in fullest]
        middles = [(left + right) / 2 for left, right in zip([0, *rights], rights, strict=False)]
        grid: list[list[Cell]] = []
        for row in self.rows:
            cells: list[Cell] = []
            for cell, right, merge in row:
                if merge == "clmrg" and cells:
                    cell = cells[-1]
                elif merge == "clvmrg" and grid and len(cells) < len(grid[-1]):
                    cell = grid[-1][len(cells)]
                covered = 1 if len(row) == len(fullest) else sum(at < right for at in middles) - len(cells)
                cells += [cell] * max(1, covered)
            grid.append(cells)
        self.blocks.append(lay_out(((cell, 1, 1) for cell in row) for row in grid))
        self.cell_count += count_cells(grid)
        require_document(cells=self.cell_count)
        self.rows = []


def rtf_tables(content: bytes) -> list[PrintedTable]:
    codes = sum(map(content.count, (b"\\", b"{", b"}", b"\n", b"\r")))
    require_document(cells=content.count(b"\\cellx"), codes=codes)
    reader = _Reader()
    for token in _TOKEN.finditer(content.decode("latin-1")):
        try:
            reader.read(token)
        except LookupError:
            raise InputError(f"its code page, {reader.encoding}, is unknown") from None
        if len(reader.groups) == 1:
            reader.end_paragraph()
            reader.end_table()
            return tables_among(reader.blocks, reader.footer)
    raise InputError("its braces are not closed, so the file may be cut short")
