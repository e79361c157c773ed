"""Check cells that were estimated elsewhere."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.equations.measures import Measure, find_measure
from jaxmeta.errors import InputError, require_fraction, suggestion
from jaxmeta.transport.cell_table import LABELS, cell_index, cell_table


def read_cells(
    frame: pd.DataFrame,
    cov: Any,
    measure: str | Measure,
    level: float,
    control: str | None,
    external: Sequence[str],
) -> dict[str, Any]:
    """The fields of an `Effects` for the user's cells."""
    require_fraction("level", level)
    labels = _labels(frame)
    status = frame["status"].astype(str).to_numpy() if "status" in frame else np.full(len(frame), "ok")
    ok = status == "ok"
    estimate = pd.to_numeric(frame["estimate"], errors="coerce").to_numpy(float)
    index = cell_index(labels)
    if (bad := ok & ~np.isfinite(estimate)).any():
        raise InputError(f"The estimate of cell {index[bad][0]} is not a finite number.")
    matrix = _checked_covariance(_aligned(cov, index, ok, frame.index), index[ok])
    variance = np.full(len(frame), np.nan)
    variance[ok] = np.diag(matrix)
    ess = pd.to_numeric(frame["ess"], errors="coerce") if "ess" in frame else np.nan
    external = (external,) if isinstance(external, str) else tuple(map(str, external))
    for name in external:
        if name not in set(labels["target"]) - set(labels["source"]):
            raise InputError(f"The external population {name!r} must be a target and not a source.")
    fields = {
        "_cells": cell_table(labels, estimate, variance, ess, status, level),
        "_cov": matrix,
        "measure": find_measure(measure),
        "level": level,
        "external": external,
    }
    if "treatment" in labels:
        fields |= {"network": True, "treatments": _treatments(labels, control)}
    return fields


def _labels(frame: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError("The cells must be a DataFrame with at least one row.")
    names = LABELS if "treatment" in frame or "baseline" in frame else LABELS[:2]
    for name in (*names, "estimate"):
        if name not in frame:
            raise InputError(f"The cells have no column {name!r}.{suggestion(name, list(frame.columns))}")
        if name in names and frame[name].isna().any():
            raise InputError(f"The column {name!r} has a missing label.")
    labels = frame[list(names)].astype(str)
    if (repeated := labels.duplicated().to_numpy()).any():
        raise InputError(f"The cell {cell_index(labels)[repeated][0]} is given more than once.")
    return labels


def _treatments(labels: pd.DataFrame, control: str | None) -> tuple[str, ...]:
    if (labels["treatment"] == labels["baseline"]).any():
        raise InputError("A contrast has the same treatment and baseline.")
    names = sorted({*labels["treatment"], *labels["baseline"]})
    control = labels["baseline"].mode().iloc[0] if control is None else str(control)
    if control not in names:
        raise InputError(f"The control {control!r} is in no contrast.{suggestion(control, names)}")
    return (control, *(name for name in names if name != control))


def _places(axis: pd.Index, index: pd.MultiIndex, ok: np.ndarray, rows: pd.Index) -> list[int] | None:
    """Where each ok cell lies on one axis of the covariance, or None if the axis names no cell.

    Labels of one level may be any column that tells the cells apart, or the labels of the cells' `rows`.
    """
    if isinstance(axis, pd.RangeIndex) and axis.equals(pd.RangeIndex(len(axis))):
        return None
    labels: list[Any] = [tuple(map(str, label)) if axis.nlevels > 1 else str(label) for label in axis]
    names = [list(index[ok])] if axis.nlevels > 1 else [list(part) for part in zip(*index[ok], strict=True)]
    own_rows = [] if axis.nlevels > 1 else [[str(row) for row in rows[ok]]]
    place = {label: i for i, label in enumerate(labels)}
    orders = {
        tuple(place[name] for name in key)
        for key in names + own_rows
        if len(set(key)) == len(key) and set(key) <= set(place)
    }
    if len(orders) == 1 and len(place) == len(labels):
        return list(orders.pop())
    named = [key for key in names if axis.nlevels > 1 or set(key) & set(place)]
    numbered = labels == [str(i + 1) for i in range(len(labels))]
    # A source's name on each of its cells is no label to follow, and no sign of another order.
    if not orders and (not named or numbered or labels in names):
        return None
    if absent := [] if orders else [name for name in named[0] if name not in place]:
        raise InputError(f"The covariance has no row and column for cell {absent[0]!r}.")
    raise InputError(
        "The covariance's labels do not say which cell is which. Label it by (target, source), as "
        "Effects.cov is, or give a plain array in the order of the cells."
    )


def _aligned(cov: Any, index: pd.MultiIndex, ok: np.ndarray, rows: pd.Index) -> np.ndarray:
    """The covariance of the ok cells: by label where it has labels, else by position."""
    if isinstance(cov, pd.DataFrame):
        down = _places(cov.index, index, ok, rows)
        across = _places(cov.columns, index, ok, rows) if cov.columns.nlevels >= cov.index.nlevels else None
        if down or across:
            cov = cov.iloc[down or across, across or down]
    try:
        matrix = np.array(cov, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("The covariance must be a matrix of numbers.") from error
    if matrix.shape == (len(ok), len(ok)):
        return matrix[np.ix_(ok, ok)]
    if matrix.shape != (ok.sum(), ok.sum()):
        raise InputError(f"The covariance has shape {matrix.shape}, but there are {ok.sum()} cells.")
    return matrix


def _checked_covariance(matrix: np.ndarray, index: pd.MultiIndex) -> np.ndarray:
    if (bad := ~np.isfinite(matrix).all(axis=1)).any():
        raise InputError(f"The covariance of cell {index[bad][0]} is not finite.")
    if (bad := np.diag(matrix) <= 0).any():
        raise InputError(f"The cell {index[bad][0]} has a zero or negative variance.")
    sd = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(sd, sd)
    if (bad := (np.abs(correlation - correlation.T) > 1e-8).any(axis=1)).any():
        raise InputError(f"The covariance is not symmetric at cell {index[bad][0]}.")
    values, vectors = np.linalg.eigh(correlation)
    if len(values) and values[0] < -1e-8 * values[-1]:
        cells = ", ".join(str(index[i]) for i in np.argsort(-np.abs(vectors[:, 0]))[:2])
        raise InputError(
            f"The covariance is not positive semi-definite: as a correlation matrix it has the "
            f"eigenvalue {values[0]:.3g}, mostly from cells {cells}."
        )
    return (matrix + matrix.T) / 2
