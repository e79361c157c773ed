"""The tables of a web page or a JATS article. No entity is expanded, and nothing is fetched."""

import re
from collections.abc import Iterator
from html.entities import html5

from lxml import etree

from jaxmeta.data.journal.documents.printed_table import (
    DOWN,
    UP,
    Cell,
    PrintedTable,
    count_cells,
    lay_out,
    make_cell,
    require_document,
    tables_among,
)
from jaxmeta.errors import InputError

_UNSEEN = {"head", "script", "style", "template", "alt-text", "object-id", "tex-math", "annotation"}
_BLOCKS = {"p", "div", "br", "break", "li", "list-item", "fn", "title", "caption", "figcaption", "dd", "tr"}
_BLOCKS |= {f"h{level}" for level in range(1, 7)}
_TABLE = "\ue002"
_POINTS = {"em": 12, "rem": 12, "px": 0.75, "pt": 1, "in": 72, "cm": 28, "mm": 2.8}


def is_markup(text: str) -> bool:
    return bool(re.match(r"\s*<[a-zA-Z!?]", text) or re.search(r"<table[ >]", text, re.IGNORECASE))


def markup_tables(text: str) -> list[PrintedTable]:
    require_document(cells=len(re.findall(r"<t[dh][\s/>]", text, re.IGNORECASE)), codes=text.count("<"))
    if "<!ENTITY" in text:
        raise InputError("it declares entities, which are never expanded. Remove the declarations")
    text = re.sub(r"<\?xml[^<>]*>", "", text, count=1)
    if re.search(r"<table-wrap[\s>]", text) and not re.search(r"<html[\s>]", text):
        wraps = _parse_xml(text).iter("{*}table-wrap")
        tables, cells = [], 0

        for wrap in wraps:
            caption = " ".join(_text(part) for part in wrap if _tag(part) in ("label", "caption"))
            notes = "\n".join(_text(part) for part in wrap if _tag(part) == "table-wrap-foot")
            # The parts of one table, such as its pages, share its caption and footnotes.
            if rows := lay_out(_rows(wrap)):
                tables.append(PrintedTable(rows, caption, notes.splitlines()))
            require_document(cells=(cells := cells + count_cells(rows)))
        return tables
    return _html_tables(text)


def _parse_xml(text: str) -> etree._Element:
    """Tables cut from articles use names, such as &plusmn; and xlink:, that the article declared."""

    def character(match: re.Match[str]) -> str:
        return "".join(f"&#{ord(each)};" for each in html5.get(match[1], "\ufffd"))

    parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False, recover=True)
    text = re.sub(r"&([\w.-]{1,40};)", character, re.sub(r"<!DOCTYPE[^<>]*>", "", text, count=1))
    root = etree.fromstring(f"<document>{text}</document>".encode(errors="replace"), parser)
    for error in parser.error_log:
        if error.domain_name != "NAMESPACE" and error.level_name != "WARNING":
            raise InputError(f"its XML is damaged at line {error.line} ({error.message.strip()})")
    return root


def _html_tables(text: str) -> list[PrintedTable]:
    if len(re.findall(r"<table[\s>]", text, re.IGNORECASE)) > text.lower().count("</table"):
        raise InputError("a <table> is not closed, so the file may be cut short")
    parser = etree.HTMLParser(no_network=True, encoding="utf-8")
    root = etree.fromstring(text.replace(_TABLE, "").encode(errors="replace"), parser)
    if root is None:
        return []
    found: list[etree._Element] = []
    gaps = _text(root, found).split(_TABLE)
    blocks: list[str | list[list[Cell]]] = list(gaps[0].splitlines())
    count = 0
    for table, gap in zip(found, gaps[1:], strict=True):
        blocks += [" ".join(_text(caption).splitlines()) for caption in table.findall("caption")]
        rows = lay_out(_rows(table))
        require_document(cells=(count := count + count_cells(rows)))
        blocks += [rows, *gap.splitlines()]
    return tables_among(blocks)


def _rows(table: etree._Element) -> Iterator[Iterator[tuple[Cell, int, int]]]:
    rows = sorted(table.iter("{*}tr"), key=lambda row: _tag(row.getparent()) == "tfoot")
    for row in rows:
        cells = (cell for cell in row if _tag(cell) in ("td", "th"))
        yield ((_cell(cell), _span(cell, "colspan"), _span(cell, "rowspan")) for cell in cells)


def _span(cell: etree._Element, name: str) -> int:
    match = re.match(r"\s*(\d{1,9})", cell.get(name, ""))
    return max(1, int(match[1])) if match else 1


def _cell(cell: etree._Element) -> Cell:
    text = re.sub(r"(?m)^ +", "", _text(cell))
    styles = " ".join(part.get("style", "") for part in cell.iter(etree.Element))
    lengths = re.findall(r"(?:padding-left|margin-left|text-indent): ?(-?\d*\.?\d{1,9}) ?([a-z]+)", styles)
    indent = sum(float(length) * _POINTS.get(unit, 0) for length, unit in lengths) / 3
    heavy = "".join(map(_text, cell.iter("{*}b", "{*}bold", "{*}strong")))
    return make_cell(text, indent, bold=2 * len(heavy.strip()) > len(text.strip()))


def _tag(element: etree._Element) -> str:
    return re.split("[}:]", element.tag)[-1] if isinstance(element.tag, str) else ""


def _text(element: etree._Element, tables: list[etree._Element] | None = None) -> str:
    """What a reader sees, a line to a paragraph. Innermost tables go to `tables`, and leave a placeholder."""
    tag = _tag(element)
    if not tag or tag in _UNSEEN or re.search(r"display: ?none", element.get("style", "")):
        return ""
    if tables is not None and tag == "table" and element.find(".//table") is None:
        tables.append(element)
        return _TABLE
    parts = [_spaced(element.text)]
    for child in element:
        parts += [_text(child, tables), _spaced(child.tail)]
    text = "".join(parts)
    labels_a_note = tag == "label" and _tag(element.getparent()) == "fn"
    if tag == "sup" or labels_a_note or (tag == "xref" and element.get("ref-type") != "table"):
        return UP + text.replace(UP, "").replace(DOWN, "") + DOWN
    if tag == "fn":
        text = text.replace("\n", " ")
    return f"\n{text}\n" if tag in _BLOCKS else text


def _spaced(text: str | None) -> str:
    return re.sub(r"[ \t\r\n]+", " ", text or "")
