"""The tables of a Word document."""

import io
import zipfile
import zlib
from collections.abc import Iterator

import docx
from docx.opc.exceptions import OpcError
from docx.oxml import parse_xml
from docx.oxml.ns import qn
from lxml import etree

from jaxmeta.data import limits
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

TWIPS_IN_A_SPACE = 60
_CHARACTERS = {qn("w:br"): "\n", qn("w:cr"): "\n", qn("w:tab"): "\t", qn("w:noBreakHyphen"): "-"}
_SYMBOL_FONT = {"B1": "±", "B3": "≥", "A3": "≤", "2D": "−", "2A": "*"}
# What zipfile and python-docx raise for a damaged file.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(OpcError, etree.LxmlError, LookupError, ValueError, AttributeError, TypeError),
)


def word_tables(content: bytes) -> list[PrintedTable]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = archive.infolist()
        require_document(
            size=sum(member.file_size for member in members if member.filename.endswith((".xml", ".rels")))
        )
        if sum(member.file_size for member in members) > limits.MAX_WORKBOOK_BYTES:
            raise InputError(f"it unpacks to over the limit of {limits.MAX_WORKBOOK_BYTES // 10**6} MB")
        if any(b"<!ENTITY" in archive.read(member) for member in members if member.filename.endswith(".xml")):
            raise InputError("it declares entities, which are never expanded")
        document = docx.Document(io.BytesIO(content))
        parts = {link.reltype.rpartition("/")[2]: link for link in document.part.rels.values()}
        below = [parse_xml(parts[kind].target_part.blob) for kind in ("footnotes", "footer") if kind in parts]
        body = document.element.body
        require_document(cells=int(body.xpath("count(.//w:tc | .//w:p[not(ancestor::w:tc)])")))
        blocks = list(_blocks(body))
        notes = [_text(paragraph) for part in below for paragraph in part.iter(qn("w:p"))]
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"it is not a whole Word document ({error}). Save it again as .docx") from None
    return tables_among(blocks, notes)


def _blocks(body: etree._Element) -> Iterator[str | list[list[Cell]]]:
    cells = 0
    for block in body.xpath(".//*[self::w:p or self::w:tbl][not(ancestor::w:tbl)]"):
        if block.tag == qn("w:p"):
            yield _text(block)
        else:
            yield (rows := lay_out(_rows(block)))
            require_document(cells=(cells := cells + count_cells(rows)))


def _rows(table: etree._Element) -> Iterator[list[tuple[Cell, int, int]]]:
    above: dict[int, Cell] = {}
    for row in table.iter(qn("w:tr")):
        if row.find(f"{qn('w:trPr')}/{qn('w:del')}") is not None:
            continue
        column = row.grid_before
        cells = [(Cell(), column, 1)] if column > 0 else []
        for box in row.iter(qn("w:tc")):
            if box.vMerge != "continue" or column not in above:
                above[column] = _cell(box)
            cells.append((above[column], max(1, box.grid_span), 1))
            column += cells[-1][1]
            require_size(1, column)
        yield cells


def _cell(box: etree._Element) -> Cell:
    indent = box.xpath("w:p[1]/w:pPr/w:ind/@*[contains('left start firstLine', local-name())]")
    hanging = box.xpath("w:p[1]/w:pPr/w:ind/@w:hanging")
    twips = sum(map(float, indent)) - sum(map(float, hanging))
    runs = box.xpath(".//w:r[w:t]")
    bold = bool(runs) and runs[0].rPr is not None and runs[0].rPr.b is not None and runs[0].rPr.b.val
    return make_cell("\n".join(map(_text, box.iter(qn("w:p")))), twips / TWIPS_IN_A_SPACE, bold)


def _text(paragraph: etree._Element) -> str:
    """The text with tracked changes accepted, and without what is hidden."""
    parts = []
    for run in paragraph.xpath(".//w:r[not(w:rPr/w:vanish or ancestor::w:del or ancestor::w:moveFrom)]"):
        text = "".join(map(_characters, run))
        parts.append(UP + text + DOWN if text and run.rPr is not None and run.rPr.superscript else text)
    return "".join(parts).replace(DOWN + UP, "").replace(UP * 2, UP).replace(DOWN * 2, DOWN)


def _characters(element: etree._Element) -> str:
    if element.tag == qn("w:t"):
        return element.text or ""
    if element.tag == qn("w:sym"):
        return _SYMBOL_FONT.get(element.get(qn("w:char"), "")[-2:].upper(), "\ufffd")
    if element.tag == qn("w:footnoteReference"):
        return UP + element.get(qn("w:id"), "") + DOWN
    if element.tag == qn("w:footnoteRef"):
        notes = element.iterancestors(qn("w:footnote"))
        return UP + "".join(note.get(qn("w:id"), "") for note in notes) + DOWN
    return _CHARACTERS.get(element.tag, "")
