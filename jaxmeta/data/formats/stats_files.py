"""SAS, Stata and SPSS files, with their value labels."""

from pathlib import Path

import pandas as pd

from jaxmeta.data import limits
from jaxmeta.data.formats.table import Table
from jaxmeta.data.request import FileOptions
from jaxmeta.data.text import MISSING, MISSING_NUMBER, clean, listed
from jaxmeta.errors import InputError

READERS = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}
_NO_ANSWER = MISSING_NUMBER - {"none"} | {"refused", "don't know", "no answer"}


def read_stats_file(name: str, path: Path, options: FileOptions) -> Table:
    """Read a file. A column whose values all have labels shows them, and keeps its codes beside."""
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
        limits.require_rows(name, reader(str(path), metadataonly=True, **settings)[1].number_rows or 0)
        frame, meta = reader(str(path), **settings)
        labels = meta.variable_value_labels
        if suffix == ".sas7bdat" and (catalog := _catalog(path)):
            formats = pyreadstat.read_sas7bcat(str(catalog), options.encoding)[1].value_labels
            labels = {column: formats.get(style, {}) for column, style in meta.variable_to_label.items()}
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"{name} cannot be read ({error}). Give its encoding=, or export it as CSV."
        ) from None

    columns = list(frame.columns)
    frame.columns = range(len(columns))
    table = Table(name, [clean(column) for column in columns], frame, pd.RangeIndex(len(frame)) + 1)
    for position, column in enumerate(columns):
        if labels.get(column):
            _apply_labels(table, position, {code: clean(label) for code, label in labels[column].items()})
    return table


def _catalog(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((catalog for catalog in beside if catalog.is_file()), None)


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
