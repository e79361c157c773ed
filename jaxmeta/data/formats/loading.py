"""A path or a DataFrame to a `Table`, whatever the kind of file."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterable
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from jaxmeta.data import limits
from jaxmeta.data.formats.dataset_json import JSON_START, read_dataset_json
from jaxmeta.data.formats.delimited import read_delimited
from jaxmeta.data.formats.r_files import R_START, read_r_file
from jaxmeta.data.formats.stats_files import READERS, read_stats_file
from jaxmeta.data.formats.table import Table, filled_rows, impossible_date
from jaxmeta.data.formats.workbook import read_workbook
from jaxmeta.data.request import FileOptions
from jaxmeta.data.text import MISSING, clean, fold
from jaxmeta.errors import InputError, suggestion

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PACKED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}"
    r"|\d\d?[- ]?(?!and)[A-Za-z]{3}[- ]?(\d\d){1,2})([T :].*)?"
)


def load_table(source: Source, role: str, names: Iterable[str], options: FileOptions) -> Table:
    """Load a table. `role` names a DataFrame in messages, and the column `names` locate a file's header."""
    wanted = {fold(name) for name in names}
    if isinstance(source, pd.DataFrame):
        table = _from_frame(role, source, wanted)
    elif isinstance(source, str | os.PathLike):
        table = _from_file(os.fspath(source), wanted, options)
    else:
        raise InputError(f"{role} must be a path or a pandas DataFrame, not {type(source).__name__}.")
    limits.require_rows(table.name, len(table))
    if not len(table):
        raise InputError(f"{table.name} has no rows of data.")
    table.decimal = options.decimal
    _note_dates(table, wanted)
    return table


def read_bytes(name: str) -> bytes:
    """A file's content, or a plain message."""
    path = Path(os.path.expanduser(name))
    try:
        if path.is_dir():
            raise InputError(
                f"{name!r} is a folder. Give a file, or a list of files with one for each trial."
            )
        return path.read_bytes()
    except FileNotFoundError:
        beside = [entry.name for entry in path.parent.glob("*")]
        raise InputError(f"The file {name} does not exist.{suggestion(path.name, beside)}") from None
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"Cannot read {name[:200]}: {getattr(error, 'strerror', error)}.") from None


def _from_file(name: str, wanted: set[str], options: FileOptions) -> Table:
    content = read_bytes(name)
    if Path(name).suffix.lower() in READERS:
        table = read_stats_file(name, Path(os.path.expanduser(name)), content, wanted, options)
    elif content.startswith(WORKBOOK_STARTS):
        table = read_workbook(name, content, wanted, options)
    elif content.startswith(b"PAR1"):
        table = _from_file_frame(name, _parquet_frame(name, content, wanted), wanted)
    elif R_START.match(unpacked := _unpacked(name, content)):
        table = read_r_file(name, unpacked, wanted, options)
    elif JSON_START.match(unpacked):
        table = _from_file_frame(name, read_dataset_json(name, unpacked), wanted)
    elif Path(name).suffix.lower() in (".rds", ".rda", ".rdata"):
        raise InputError(f"{name} does not start as an R file does. Save it again with saveRDS(), or as CSV.")
    else:
        table = read_delimited(name, unpacked, wanted, options)
    table.digest = hashlib.sha256(content).hexdigest()
    return table


def _unpacked(name: str, content: bytes) -> bytes:
    """The content, less any compression by gzip, bzip2, xz or zlib."""
    opener = next((opener for start, opener in _PACKED.items() if re.match(start, content)), None)
    most = limits.MAX_WORKBOOK_BYTES
    try:
        if opener is not None:
            text = opener(io.BytesIO(content)).read(most + 1)
        elif name.lower().endswith(".dsjc"):
            text = (stream := zlib.decompressobj()).decompress(content, most + 1)
            if not stream.eof and len(text) <= most:
                raise EOFError("it is cut short")
        else:
            return content
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Get a whole copy of it.") from None
    if len(text) > most:
        raise InputError(f"{name} unpacks to over {most / 1e6:,.0f} MB, which is the limit. Unpack it first.")
    return text


def _parquet_frame(name: str, content: bytes, wanted: set[str]) -> pd.DataFrame:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        limits.require_rows(name, file.metadata.num_rows)
        table = file.read().replace_schema_metadata()
        for position, field in enumerate(table.schema):
            if pa.types.is_temporal(field.type) and not _converts(table[position]):
                if fold(field.name) in wanted:
                    raise impossible_date(name, field.name)
                table = table.set_column(position, field.name, pa.nulls(len(table)))
        return table.to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name} cannot be read as Parquet ({error}). Get a whole copy of it.") from None


def _converts(dates: pa.ChunkedArray) -> bool:
    """Whether Python can hold the first and the last of these dates or times."""
    from pyarrow import compute

    try:
        compute.min_max(dates).as_py()
    except (OverflowError, ValueError):
        return False
    except pa.ArrowNotImplementedError:  # durations, which pandas takes at any size
        pass
    return True


def _from_file_frame(name: str, frame: pd.DataFrame, wanted: set[str]) -> Table:
    table = _from_frame(name, frame, wanted)
    table.rows = table.rows + 1
    return table


def _note_dates(table: Table, wanted: set[str]) -> None:
    """A column's note is given only where it is the outcome or a covariate."""
    for position, key in enumerate(table.keys):
        if key not in wanted or pd.api.types.is_numeric_dtype(table.frame[position]):
            continue
        cells = [
            cell for cell in table.frame[position].iloc[:1000].unique() if clean(cell).lower() not in MISSING
        ]
        if cells and all(
            isinstance(cell, date | time | timedelta) or _DATE.fullmatch(clean(cell)) for cell in cells
        ):
            table.notes[position] = (
                f"{table.name}, column {table.headers[position]!r} holds dates or times, so each is a "
                "level of a category. To adjust for time, give a number, such as the years since a fixed day."
            )


def _from_frame(name: str, given: pd.DataFrame, wanted: set[str]) -> Table:
    limits.require_rows(name, len(given))
    headers = [clean(header) for header in given.columns]
    frame = given.set_axis(range(len(headers)), axis="columns")
    for level, header in enumerate(given.index.names):
        if header is not None and fold(header) in wanted - set(map(fold, headers)):
            frame[len(headers)] = given.index.get_level_values(level)
            headers.append(clean(header))
    for position, header in enumerate(headers):
        cells = frame[position]
        if fold(header) in wanted and cells.dtype == object and not all(map(pd.api.types.is_hashable, cells)):
            raise InputError(
                f"{name}, column {header!r} holds lists or records. Give one value in each cell."
            )
    filled = filled_rows(frame)
    if not filled.all():
        frame = frame[filled]
    table = Table(name, headers, frame, frame.index)

    digest = hashlib.sha256()
    for key, (_, cells) in zip(table.keys, frame.items(), strict=True):
        if key in wanted or key.endswith(("_count", "_prop", "_pct")):
            cells = cells.astype("str") if cells.dtype == object else cells
            digest.update(key.encode() + pd.util.hash_pandas_object(cells, index=False).to_numpy().tobytes())
    table.digest = digest.hexdigest()
    return table
