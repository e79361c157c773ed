"""Writing files: whole or not at all, never over an input, and with text that stays text."""

import csv
import io
import os
import re
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.errors import InputError

StrPath = str | os.PathLike[str]

# A spreadsheet runs text that starts like this as a formula. Leading apostrophes are included so that
# the one added by `_protect` can always be told from the user's own.
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def write_atomic(path: StrPath, content: bytes | str) -> None:
    """Write a file so that a reader sees the old content or the new, never a part. Text is UTF-8.

    Missing folders are made, and a link is followed.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not an ordinary file. Give the name of a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def refuse_overwriting(outputs: Iterable[StrPath], inputs: Iterable[StrPath]) -> None:
    """Raise `InputError` if an output is one of the inputs, by any path or link."""
    sources = [source for source in map(os.path.expanduser, inputs) if os.path.exists(source)]
    for output in outputs:
        target = os.path.realpath(output)
        for source in sources:
            if os.path.exists(target) and os.path.samefile(target, source):
                raise InputError(
                    f"Writing {output} would overwrite the input {source}. Choose another place."
                )


def csv_text(frame: pd.DataFrame, index: bool = False) -> str:
    """A frame as CSV at full precision, with an apostrophe before text that a spreadsheet would run."""
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = [_protect(cell) for cell in frame.iloc[:, position]]
            safe.isetitem(position, pd.Series(cells, index=frame.index, dtype=object).array)
    safe.columns = _protect_labels(frame.columns)
    safe.index = _protect_labels(frame.index)
    return safe.to_csv(index=index, lineterminator="\n")


def matrix_text(index: pd.MultiIndex, matrix: np.ndarray) -> str:
    """A square matrix as CSV: each row's labels, then a column for each row. It is quick if most are zero."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_protect, [*index.names, *map(" | ".join, index)]))
    for labels, row in zip(index, matrix, strict=True):
        cells = ["0.0"] * len(row)
        for column in np.flatnonzero(row):
            cells[column] = repr(float(row[column]))
        csv.writer(text, lineterminator="\n").writerow([*map(_protect, labels), *cells])
    return text.getvalue()


def unprotect(text: str) -> str:
    """Take off the apostrophe that `csv_text` puts before a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _protect(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = cell.replace("\r\n", "\n").replace("\r", "\n")  # a bare return would start a new row
        return f"'{cell}" if _FORMULA.match(cell) else cell
    return cell


def _protect_labels(labels: pd.Index) -> pd.Index:
    names = [_protect(name) for name in labels.names]
    if isinstance(labels, pd.MultiIndex):
        levels = [labels.get_level_values(level).map(_protect) for level in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays(levels, names=names)
    return labels.map(_protect).set_names(names)
