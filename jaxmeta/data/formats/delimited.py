"""CSV and its relatives, in any usual encoding and with any usual separator."""

import codecs
import csv
import io
import re
from collections.abc import Collection
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from jaxmeta.data import limits
from jaxmeta.data.formats.table import HEADER_ROWS, Table, data_rows, find_header
from jaxmeta.data.request import FileOptions
from jaxmeta.data.text import clean
from jaxmeta.errors import InputError

SEPARATORS = ",;\t|"
_SAMPLE = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "big5", "cp949", "cp850"]
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def read_delimited(name: str, content: bytes, wanted: Collection[str], options: FileOptions) -> Table:
    """Read every cell as text, under the row that holds most of the `wanted` names."""
    text, encoding_note = decode(name, content, options.encoding)
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)

    sample = text[:_SAMPLE].split("\n", HEADER_ROWS)[:HEADER_ROWS]
    heads = {separator: split_rows(name, "\n".join(sample), separator) for separator in SEPARATORS}
    found = {separator: find_header(rows, wanted) for separator, rows in heads.items()}
    separator = max(found, key=lambda separator: found[separator][1])
    position = found[separator][0]
    if not found[separator][1][1]:
        raise InputError(f"{name} is empty.")
    headers = [clean(cell) for cell in heads[separator][position]]

    if f'{separator} "' in text:
        text = re.sub(f'[{separator}] +"(?!")', f'{separator}"', text)
    reader = csv.reader(sample, delimiter=separator, skipinitialspace=True)
    list(islice(reader, position + 1))
    body = "".join(text.split("\n", reader.line_num)[reader.line_num :])
    limits.require_rows(name, body.rstrip().count("\n") + 1)
    frame, widths, overflows = _parse(name, body, separator, len(headers))
    rows = pd.RangeIndex(len(frame)) + position + 2
    if '"' in body:
        _refuse_open_quotes(name, frame, rows, separator)

    keep = data_rows(frame, headers)
    table = Table(name, headers, frame[keep].reset_index(drop=True), rows[keep])
    table.usual_decimal = "." if separator == "," else None
    width_note = _check_widths(table, widths[keep], overflows[keep], separator)
    if note := f"{encoding_note} {width_note}".strip():
        table.notes[None] = note
    return table


def split_rows(name: str, text: str, separator: str) -> list[list[str]]:
    """The cells of a short text, row by row."""
    try:
        return list(csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as a table: {error}. Look for an unclosed quote.") from None


def _parse(name: str, body: str, separator: str, width: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The rows cut or padded to `width`, how many cells each had, and whether a filled one was cut."""
    ragged: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    names = [str(position) for position in range(width)]
    try:
        frame = arrow_csv.read_csv(
            pa.BufferReader((body or "\n").encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).to_pandas()
    except pa.ArrowInvalid:
        raise InputError(f"{name} cannot be read as a table. Look for an unclosed quote.") from None
    frame.columns = range(width)
    widths = np.full(len(frame) + len(ragged), width)
    overflows = np.zeros(len(widths), dtype=bool)
    if ragged:
        frame.index = np.delete(np.arange(len(widths)), list(ragged))
        padded = []
        for row, line in ragged.items():
            cells = split_rows(name, line, separator)[0]
            widths[row], overflows[row] = len(cells), any(cell.strip() for cell in cells[width:])
            padded.append((cells + [""] * width)[:width])
        frame = pd.concat([frame, pd.DataFrame(padded, index=list(ragged), dtype="str")]).sort_index()
    return frame, widths, overflows


def _refuse_open_quotes(name: str, frame: pd.DataFrame, rows: pd.Index, separator: str) -> None:
    """A quote left open swallows the rows below it into one cell."""
    whole_row = rf"\n([^\n{separator}]*[{separator}]){{{min(frame.shape[1] - 1, 500)}}}"
    for _, cells in frame.items():
        broken = cells[cells.str.contains("\n", regex=False)]
        swallowed = broken.index[broken.str.count(whole_row) > 0]
        if len(swallowed):
            raise InputError(
                f"{name}, row {rows[swallowed[0]]}: a quote is not closed, so the rows below are inside one "
                "cell. Close or remove it."
            )


def _check_widths(table: Table, widths: np.ndarray, overflows: np.ndarray, separator: str) -> str:
    """Refuse rows that run past the header, and return a warning about others that may be shifted."""
    width = max(position for position, header in enumerate(table.headers) if header) + 1
    for position in range(width, len(table.headers)):
        overflows = overflows | table.frame[position].str.fullmatch(r"\s*[-\d.,]+\s*").to_numpy()
    if overflows.any():
        row = overflows.argmax()
        raise InputError(
            f"{table.name}, row {table.rows[row]}: {widths[row]} cells under a header of {width}. Name every "
            f"column, and put quotes around any cell that holds {separator!r}, such as a label or a number."
        )
    odd = widths != len(table.headers)
    if odd.any() and (np.ptp(widths) or widths[0] < width):
        row = odd.argmax()
        return (
            f"{table.name}: {odd.sum():,} row(s) are not as long as the header, such as row "
            f"{table.rows[row]} with {widths[row]} cells. They were read from the left; check that no cell "
            "is out of place."
        )
    return ""


def decode(name: str, content: bytes, encoding: str | None) -> tuple[str, str]:
    """A file's text, and a warning if its encoding had to be guessed.

    A byte-order mark or valid UTF-8 settles the matter, so one `encoding` serves a mix of files.
    """
    certain = _unicode_form(content)
    chosen = certain or encoding or ("utf-8" if _is_damaged_utf8(content) else _guess_code_page(content))
    try:
        text = content.decode(chosen)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, row {line}: the text is not valid {chosen}. Give the file's encoding=, or save it as "
            "UTF-8."
        ) from None
    if control := _CONTROL.search(text, 0, _SAMPLE // 10):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{name} is not a text table: row {line} has the control character {control[0]!r}. Remove it, or "
            "save the table as CSV, Excel or Parquet, without compression."
        )
    note = ""
    if not certain and not encoding:
        odd = re.search(r"[^\x00-\x7f]\w{0,20}", text)
        example = (
            f", which gives {text[max(0, odd.start() - 12) : odd.end()].splitlines()[-1]!r}" if odd else ""
        )
        note = f"{name} is not UTF-8 and was read as {chosen}{example}. If that is wrong, give encoding=."
    return text.rstrip("\x1a"), note


def _unicode_form(content: bytes) -> str | None:
    for mark, form in _MARKS:
        if content.startswith(mark):
            return form
    head = content[:1000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _is_damaged_utf8(content: bytes) -> bool:
    """Whether most of what is outside ASCII is UTF-8. A code page would garble all of that."""
    text = content[: 10 * _SAMPLE].decode(errors="replace")
    return len(re.findall("[^\x00-\x7f\ufffd]", text)) > 2 * text.count("\ufffd")


def _guess_code_page(content: bytes) -> str:
    """Western European, unless whole words are outside ASCII: a few accents are too little to detect from."""
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = dict.fromkeys(line for line in content.splitlines() if not line.isascii())
    best = from_bytes(b"\n".join(list(lines)[:1000]), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
