"""A path or a DataFrame to a `Table`, whatever the kind of file."""

import gzip
import hashlib
import io
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import pyarrow as pa

from jaxmeta.data import limits
from jaxmeta.data.formats.delimited import read_delimited
from jaxmeta.data.formats.stats_files import READERS, read_stats_file
from jaxmeta.data.formats.table import Table, filled_rows
from jaxmeta.data.formats.workbook import read_workbook
from jaxmeta.data.request import FileOptions
from jaxmeta.data.text import clean, fold
from jaxmeta.errors import InputError, suggestion

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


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
        table = read_stats_file(name, Path(os.path.expanduser(name)), options)
    elif content.startswith(WORKBOOK_STARTS):
        table = read_workbook(name, content, wanted, options)
    elif content.startswith(b"PAR1"):
        table = _from_parquet(name, content, wanted)
    else:
        table = read_delimited(name, _unzipped(name, content), wanted, options)
    table.digest = hashlib.sha256(content).hexdigest()
    return table


def _unzipped(name: str, content: bytes) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        text = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.MAX_WORKBOOK_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Get a whole copy of it.") from None
    if len(text) > limits.MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{name} unpacks to over {limits.MAX_WORKBOOK_BYTES / 1e6:,.0f} MB. Unpack it first."
        )
    return text


def _from_parquet(name: str, content: bytes, wanted: set[str]) -> Table:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        limits.require_rows(name, file.metadata.num_rows)
        frame = file.read().to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} cannot be read as Parquet ({error}). Get a whole copy of it.") from None
    table = _from_frame(name, frame, wanted)
    table.rows = table.rows + 1
    return table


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
