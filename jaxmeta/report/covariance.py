"""The cells' covariance in files, whose size follows its entries other than zero."""

import zlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import coo_array, triu

from jaxmeta.data.formats.writing import matrix_text
from jaxmeta.transport.cell_table import cell_index
from jaxmeta.transport.effects import Effects

MOST_CELLS_IN_A_MATRIX = 2500
_LINES_AT_ONCE = 2**16


def _upper(cov: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values on and above the diagonal, row by row."""
    upper = triu(cov, format="csr").sorted_indices().tocoo()
    return upper.row.astype(np.int64), upper.col.astype(np.int64), upper.data


def covariance_text(effects: Effects) -> str:
    """`covariance.csv`: the matrix, or for many cells its entries, by their rows in `effects.csv`."""
    ok = (effects._cells["status"] == "ok").to_numpy()
    if ok.sum() <= MOST_CELLS_IN_A_MATRIX:
        return matrix_text(cell_index(effects._cells[ok]), effects._cov.toarray())
    (rows, columns, values), number = _upper(effects._cov), np.flatnonzero(ok) + 1
    entries, texts = (number[rows], number[columns], values), ["row,column,covariance\n"]
    for start in range(0, len(values), _LINES_AT_ONCE):
        some = (part[start : start + _LINES_AT_ONCE].tolist() for part in entries)
        texts.append("".join(map("{},{},{!r}\n".format, *some)))
    return "".join(texts)


def packed_covariance(cov: Any) -> dict[str, str]:
    """For `run.json`: the entries on and above the diagonal, as Base64 of little-endian 64-bit numbers.

    `steps` lead from each entry's place, counted row by row from zero, to the next, and are compressed.
    """
    rows, columns, values = _upper(cov)
    steps = np.diff(rows * cov.shape[0] + columns, prepend=0).astype("<i8")
    parts = {"steps": zlib.compress(steps.tobytes()), "values": values.astype("<f8").tobytes()}
    return {name: b64encode(part).decode() for name, part in parts.items()}


def unpacked_covariance(saved: Mapping[str, Any], size: int, version: int) -> Any:
    """The covariance of `size` cells from a record. Version 1 lists every entry in plain numbers."""
    if version == 1:
        places = tuple(np.array(saved[side], np.int64) for side in ("row", "column"))
        return coo_array((np.array(saved["value"], float), places), (size, size)).tocsr()
    values = np.frombuffer(b64decode(saved["values"], validate=True), "<f8").astype(float)
    try:
        steps = zlib.decompressobj().decompress(b64decode(saved["steps"], validate=True), values.nbytes + 1)
    except zlib.error as error:
        raise ValueError from error
    places = np.divmod(np.cumsum(np.frombuffer(steps, "<i8")), max(size, 1))
    upper = coo_array((values, places), (size, size)).tocsr()
    return upper + triu(upper, 1).T
