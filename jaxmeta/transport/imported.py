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
    matrix = _checked_covariance(_aligned(cov, index, ok), index[ok])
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


def _aligned(cov: Any, index: pd.MultiIndex, ok: np.ndarray) -> np.ndarray:
    """The covariance of the ok cells: by label where it has labels, else by position."""
    if isinstance(cov, pd.DataFrame) and cov.index.nlevels > 1:
        columns = cov.columns if cov.columns.nlevels > 1 else cov.index
        places = []
        for axis in (cov.index, columns):
            place = {tuple(map(str, cell)): i for i, cell in enumerate(axis)}
            if absent := [cell for cell in index[ok] if cell not in place]:
                raise InputError(f"The covariance has no row and column for cell {absent[0]}.")
            places.append([place[cell] for cell in index[ok]])
        cov = cov.iloc[places[0], places[1]]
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
