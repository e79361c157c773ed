"""A path, a DataFrame or text to the one printed table that is meant, whatever the kind of file."""

import os
import re

import pandas as pd

from jaxmeta.data.formats.delimited import decode
from jaxmeta.data.formats.loading import WORKBOOK_STARTS, Source, read_bytes
from jaxmeta.data.formats.table import Findings
from jaxmeta.data.formats.workbook import read_sheet
from jaxmeta.data.journal.documents.markup import is_markup, markup_tables
from jaxmeta.data.journal.documents.printed_table import (
    MARK,
    PrintedTable,
    plain_table,
    require_document,
    require_size,
)
from jaxmeta.data.journal.documents.rtf import rtf_tables
from jaxmeta.data.journal.documents.typed_text import text_table
from jaxmeta.data.journal.documents.word import word_tables
from jaxmeta.data.journal.figures import is_figure
from jaxmeta.data.request import FileOptions
from jaxmeta.data.text import clean, listed, shown
from jaxmeta.errors import InputError

_BASELINE = re.compile(r"baseline|characteristics|demograph", re.IGNORECASE)


def load_printed(source: Source, options: FileOptions, findings: Findings) -> tuple[str, PrintedTable]:
    """The table's name in messages, and the table."""
    name = "the table"
    content: pd.DataFrame | list[list[object]] | str | bytes
    if isinstance(source, pd.DataFrame) or (isinstance(source, str) and re.search("\n|</table>", source)):
        content = source
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"table must be a path, a DataFrame or text, not {type(source).__name__}.")
    elif (content := read_bytes(name := os.fspath(source))).startswith(b"%PDF"):
        raise InputError(
            f"{name} is a PDF. Copy the table's text into a file, or use the article's web page."
        )
    elif content.startswith(b"\xd0\xcf") and "WordDocument".encode("utf-16-le") in content:
        raise InputError(f"{name} is in Word's old format. Save it as .docx or .rtf.")
    elif not _is_word(content) and content.startswith(WORKBOOK_STARTS):
        name, content = read_sheet(name, content, (), options)
    elif not content.startswith((b"PK\x03\x04", b"{\\rtf")):
        content, note = decode(name, content, options.encoding)
        if note:
            findings.note(note)
    try:
        tables = _tables(content)
    except InputError as error:
        raise InputError(f"Cannot read {name}: {str(error).rstrip('.')}.") from None
    return name, _choose(name, tables, options, findings)


def _is_word(content: bytes) -> bool:
    return content.startswith(b"PK") and b"word/document" in content and b"xl/workbook" not in content


def _tables(content: pd.DataFrame | list[list[object]] | str | bytes) -> list[PrintedTable]:
    if isinstance(content, pd.DataFrame):
        return [plain_table(_frame_rows(content))]
    if isinstance(content, list):
        return [plain_table(content)]
    if isinstance(content, bytes) and content.startswith(b"PK"):
        return word_tables(content)
    require_document(size=len(content))
    if isinstance(content, bytes):
        return rtf_tables(content)
    if content.lstrip().startswith("{\\rtf"):
        return rtf_tables(content.lstrip().encode("cp1252", errors="replace"))
    return markup_tables(content) if is_markup(content) else [text_table(content)]


def _frame_rows(frame: pd.DataFrame) -> list[list[object]]:
    require_size(*frame.shape)
    if not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(names=[" "] * frame.index.nlevels, allow_duplicates=True)
    levels = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    head: list[list[object]] = [
        [re.sub(r"^Unnamed: \d.*", "", clean(cell)) for cell in level] for level in levels
    ]
    return [*([] if pd.api.types.is_integer_dtype(frame.columns) else head), *frame.to_numpy(object).tolist()]


def _choose(name: str, tables: list[PrintedTable], options: FileOptions, findings: Findings) -> PrintedTable:
    tables = [table for table in tables if any(is_figure(c.text) for row in table.rows for c in row[1:])]
    if not tables:
        raise InputError(f"{name} has no rows of figures in a table. A picture of a table cannot be read.")
    if len(tables) == 1:
        return tables[0]
    captions = [clean(MARK.sub("", table.caption)) or f"Table {at}" for at, table in enumerate(tables, 1)]
    asked = [options.sheet] if isinstance(options.sheet, str | int) else list(options.sheet or ())
    wanted = "|".join(rf"(?<!\w){re.escape(clean(words))}(?!\w)" for words in asked)
    pattern = re.compile(wanted, re.IGNORECASE) if asked else _BASELINE
    found = [at for at, caption in enumerate(captions) if pattern.search(caption)]
    if len(found) != 1:
        raise InputError(
            f"{name} has several tables: {listed(captions)}. Give words from the caption of one, as in "
            "sheet='Table 1'."
        )
    if not asked:
        findings.note(
            f"{name} has {len(tables)} tables, and {shown(captions[found[0]])} was read. Choose another "
            "with sheet=."
        )
    return tables[found[0]]
