"""Check what a user gives to `m_estimate`, and turn it into arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmeta.engine.precision import as_float
from jaxmeta.errors import InputError, suggestion


class NamedRow(dict):
    """A row that explains a missing column."""

    def __missing__(self, name: str) -> Any:
        raise InputError(f"The data has no numeric column {name!r}.{suggestion(name, list(map(str, self)))}")


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def numeric_columns(data: Any) -> tuple[dict[Any, Array], int]:
    """The numeric columns of a dict or a DataFrame, and their common length."""
    if not isinstance(data, Mapping | pd.DataFrame):
        raise InputError(f"data must be a dict of arrays or a DataFrame, not {type(data).__name__}.")
    columns = {}
    for name, column in data.items():
        if isinstance(column, pd.Series) and pd.api.types.is_numeric_dtype(column) and column.hasnans:
            column = column.to_numpy(float, na_value=np.nan)
        array = column if _is_traced(column) else np.asarray(column)
        if array.dtype.kind in "biuf":
            # Narrow and unsigned integers would wrap around in a user's arithmetic.
            kind = {"b": bool, "f": float}.get(array.dtype.kind, int)
            columns[name] = jnp.asarray(array, jnp.result_type(kind))
    lengths = {name: array.shape[0] if array.ndim else 0 for name, array in columns.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise InputError(f"data needs numeric columns of one length above zero; it has {lengths}.")
    return columns, next(iter(lengths.values()))


def _per_row(name: str, value: Any, data: Any, size: int) -> Any:
    if isinstance(value, str):
        if value not in data:
            raise InputError(f"{name}: the data has no column {value!r}.{suggestion(value, list(data))}")
        value = data[value]
    array = value if _is_traced(value) else np.asarray(value)
    if array.shape != (size,):
        raise InputError(f"{name} needs one value for each of the {size} rows; its shape is {array.shape}.")
    return array


def sampling_weights(weights: Any, data: Any, size: int) -> Array:
    """Each row's share of the total weight."""
    if weights is None:
        return as_float(np.full(size, 1 / size))
    array = _per_row("weights", weights, data, size)
    if not _is_traced(array):
        numeric = array.dtype.kind in "biuf"
        if not (numeric and np.isfinite(array).all() and (array >= 0).all() and array.any()):
            raise InputError("weights must be finite numbers, none negative and not all zero.")
    array = as_float(array)
    return jnp.where(array >= 0, array, jnp.nan) / array.sum()


def cluster_codes(clusters: Any, data: Any, size: int) -> Array | None:
    """Number the clusters from zero."""
    if clusters is None:
        return None
    array = _per_row("clusters", clusters, data, size)
    if _is_traced(array):
        return jnp.unique(array, size=size, return_inverse=True)[1]
    codes = pd.factorize(array)[0]
    if (codes < 0).any():
        raise InputError(f"clusters has a missing label in row {np.argmax(codes < 0)}.")
    return jnp.asarray(codes)
