"""SAS, Stata and SPSS files, with their value labels."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmeta.data import limits
from jaxmeta.data.formats.table import Table, impossible_date
from jaxmeta.data.request import FileOptions
from jaxmeta.data.text import MISSING, MISSING_NUMBER, YES_NO, clean, fold, listed
from jaxmeta.errors import InputError

READERS = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}
_MAYBE_A_DATE = re.compile(r"%-?[td]|(?!BEST|COMMA|CHAR)[A-Z]{3}|[A-Z]+8601", re.IGNORECASE)
_RECORD = 80  # a transport file is a whole number of these
_NO_ANSWER = MISSING_NUMBER - {"none"} | {"refused", "don't know", "no answer"}


def read_stats_file(
    name: str, path: Path, content: bytes, wanted: Collection[str], options: FileOptions
) -> Table:
    """Read a file through pyreadstat, which needs its `path`."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{name} is a SAS, Stata or SPSS file. To read it: pip install 'jaxmeta[stats-files]'"
        ) from None
    suffix = path.suffix.lower()
    reader = getattr(pyreadstat, READERS[suffix])
    settings = {"encoding": options.encoding} if options.encoding and suffix != ".por" else {}
    try:
        meta = reader(str(path), metadataonly=True, **settings)[1]
        width = sum(meta.variable_storage_width.values())
        rows = _transport_rows(name, content, width) if suffix == ".xpt" else meta.number_rows
        limits.require_rows(name, rows or 0)
        frame, meta = reader(str(path), disable_datetime_conversion=True, **settings)
        # Only the dates that are used are converted, since any other may be wild.
        for column, style in meta.original_variable_types.items():
            if fold(column) in wanted and _MAYBE_A_DATE.match(style or ""):
                try:
                    frame[column] = reader(str(path), usecols=[column], **settings)[0][column]
                except (OverflowError, ValueError):
                    raise impossible_date(name, column) from None
        labels = meta.variable_value_labels
        if suffix == ".sas7bdat" and (catalog := _catalog(path)):
            formats = pyreadstat.read_sas7bcat(str(catalog), options.encoding)[1].value_labels
            labels = {column: formats.get(style, {}) for column, style in meta.variable_to_label.items()}
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"{name} cannot be read ({error}). Give its encoding=, or export it as CSV."
        ) from None
    return labelled_table(name, frame, labels, wanted)


def _transport_rows(name: str, content: bytes, width: int) -> int:
    """A transport file's rows, less any that may be padding. pyreadstat would read half a file."""
    headers = [
        m for m in re.finditer(rb"HEADER RECORD\*{7}OBS.{57}", content, re.DOTALL) if not m.start() % _RECORD
    ]
    if len(headers) > 1:
        raise InputError(f"{name} holds {len(headers)} data sets. Export each to a file of its own.")
    rows, rest = divmod(len(content) - headers[0].end(), width) if headers and width else (0, 0)
    if (
        not headers
        or len(content) % _RECORD
        or rest >= _RECORD
        or content[len(content) - rest :].strip(b" \0")
    ):
        raise InputError(f"{name} is cut short or damaged: it ends within a record. Get a whole copy of it.")
    return max(0, rows - (_RECORD - 1) // max(width, 1))


def labelled_table(
    name: str, frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, Any]], wanted: Collection[str]
) -> Table:
    """A column whose values all have labels shows them, and keeps its codes beside."""
    columns = list(frame.columns)
    frame.columns = range(len(columns))
    table = Table(name, [clean(column) for column in columns], frame, pd.RangeIndex(len(frame)) + 1)
    for position, column in enumerate(columns):
        if labels.get(column):
            named = {code: clean(label) for code, label in labels[column].items()}
            if fold(column) in wanted:
                named |= _told_apart(table, position, named)
            _apply_labels(table, position, named)
    return table


def _catalog(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((catalog for catalog in beside if catalog.is_file()), None)


def _told_apart(table: Table, column: int, labels: dict[object, str]) -> dict[object, str]:
    """New labels for the codes in use that share one, which would make two studies or arms into one."""
    present = set(table.frame[column].dropna().unique())
    answers = {*YES_NO, *MISSING, *_NO_ANSWER}
    used = {code: label for code, label in labels.items() if code in present and label.lower() not in answers}
    counts = Counter(map(fold, used.values()))
    apart = {code: f"{label} ({clean(code)})" for code, label in used.items() if counts[fold(label)] > 1}
    if apart and present <= set(labels):
        table.note(
            f"{table.name}, column {table.headers[column]!r}: several codes have one label, and were kept "
            f"apart as {listed(apart.values())}. If they mean the same, give them one code."
        )
    return apart


def _apply_labels(table: Table, column: int, labels: dict[object, str]) -> None:
    cells = table.frame[column]
    codes = cells.mask(cells.isin([code for code, label in labels.items() if label.lower() in _NO_ANSWER]))
    present = [code for code in codes.dropna().unique() if clean(code)]
    if all(code in labels for code in present):
        blank = {code for code, label in labels.items() if label.lower() in MISSING - {"na"}}
        table.frame[column] = cells.mask(cells.isin(blank)).map(labels).astype("str")
        table.codes[column] = codes
        return
    table.frame[column] = codes
    if used := [f"{clean(code)} = {labels[code]}" for code in present if code in labels]:
        table.notes[column] = (
            f"{table.name}, column {table.headers[column]!r}: only some values have labels ({listed(used)}), "
            "so the codes were read as they stand. If one means missing, declare it missing in the file."
        )
