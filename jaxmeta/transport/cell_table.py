"""The tidy table of cells that every view of `Effects` derives from."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

LABELS = ("target", "source", "treatment", "baseline")


def cell_index(cells: pd.DataFrame) -> pd.MultiIndex:
    """(target, source), and (treatment, baseline) too in a network."""
    return pd.MultiIndex.from_frame(cells[[name for name in LABELS if name in cells]])


def with_interval(estimate: Any, variance: Any, level: float, df: Any = np.inf) -> dict[str, np.ndarray]:
    """The columns `estimate`, `se`, `lower` and `upper`, from Student's t on `df` degrees of freedom."""
    estimate, se = np.asarray(estimate, float), np.sqrt(np.asarray(variance, float))
    half = stdtrit(df, (1 + level) / 2) * se
    return {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}


def cell_table(
    labels: pd.DataFrame, estimate: Any, variance: Any, ess: Any, status: Any, level: float, df: Any = np.inf
) -> pd.DataFrame:
    """Join labels and numbers, and blank the numbers of failed cells."""
    ok = np.asarray(status) == "ok"
    numbers = with_interval(estimate, np.where(ok, variance, np.nan), level, df) | {"ess": ess}
    blanked = {name: np.where(ok, column, np.nan) for name, column in numbers.items()}
    return labels.reset_index(drop=True).assign(**blanked, status=list(status))
