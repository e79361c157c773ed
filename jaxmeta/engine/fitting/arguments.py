"""Check what a user gives to `m_estimate`, and turn it into arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmeta.engine.fitting.sampling import Sampling
from jaxmeta.errors import InputError, suggestion


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def numeric_columns(data: Any) -> dict[Any, Any]:
    """The numeric columns of a dict or a DataFrame, which have one length."""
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
            columns[name] = array.astype(jnp.result_type(kind), copy=False)
    lengths = {name: array.shape[0] if array.ndim else 0 for name, array in columns.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise InputError(f"data needs numeric columns of one length above zero; it has {lengths}.")
    return columns


def sampling(data: Any, size: int, **given: Any) -> Sampling:
    """The `weights`, `counts`, `clusters` and `strata`, each given for every row or by a column's name."""
    arrays = {name: _per_row(name, value, data, size) for name, value in given.items() if value is not None}
    _require_one_index({f"data[{name!r}]": column for name, column in data.items()} | given)
    check = {"weights": _amounts, "counts": _amounts, "clusters": _codes, "strata": _codes}
    design = Sampling(**{name: check[name](name, array) for name, array in arrays.items()})
    both = [design.clusters, design.strata]
    if all(isinstance(codes, np.ndarray) for codes in both):
        spanning = np.flatnonzero(pd.Series(design.strata).groupby(design.clusters).transform("nunique") > 1)
        if len(spanning):
            raise InputError(
                f"The cluster {arrays['clusters'][spanning[0]]} lies in more than one stratum. If the labels "
                "start again in each stratum, join the stratum's label to the cluster's."
            )
    return design


def _require_one_index(values: Mapping[str, Any]) -> None:
    """Rows are matched by position, which would scramble labelled rows that come in another order."""
    labelled = [
        (name, one.index) for name, one in values.items() if isinstance(one, pd.Series | pd.DataFrame)
    ]
    for name, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise InputError(
                f"{name} has another index than {labelled[0][0]}, so their rows may not correspond. Align "
                "them with .reindex(), or pass .to_numpy() to match rows by position."
            )


def _per_row(name: str, value: Any, data: Any, size: int) -> Any:
    if isinstance(value, str):
        if value not in data:
            raise InputError(f"{name}: the data has no column {value!r}.{suggestion(value, list(data))}")
        value = data[value]
    array = value if _is_traced(value) else np.asarray(value)
    if array.shape != (size,):
        raise InputError(f"{name} needs one value for each of the {size} rows; its shape is {array.shape}.")
    return array


def _amounts(name: str, array: Any) -> Array:
    if not _is_traced(array):
        numeric = array.dtype.kind in "biuf"
        if not (numeric and np.isfinite(array).all() and (array >= 0).all() and array.any()):
            raise InputError(f"{name} must be finite numbers, none negative and not all zero.")
        if name == "counts" and (array % 1 != 0).any():
            raise InputError("counts must be whole numbers. Give sampling weights as weights=.")
    return array.astype(jnp.result_type(float))


def _codes(name: str, array: Any) -> Any:
    """Number the labels from zero. A traced label that is missing gets −1."""
    if _is_traced(array):
        return jnp.where(jnp.isnan(array), -1, jnp.unique(array, size=len(array), return_inverse=True)[1])
    codes = pd.factorize(array)[0]
    if (codes < 0).any():
        raise InputError(f"{name} has a missing label in row {np.argmax(codes < 0)}.")
    return codes
