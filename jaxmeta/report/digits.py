"""Effects as readers see them: a ratio in place of its logarithm, and no more digits than it has."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.equations.measures import Measure


def shown(measure: Measure, values: Any) -> np.ndarray:
    """The values on the reader's scale."""
    values = np.asarray(values, dtype=float)
    with np.errstate(over="ignore"):
        return np.exp(values) if measure.ratio else values


def measure_name(measure: Measure) -> str:
    """What the shown values are, such as "risk ratio"."""
    return measure.label or (f"ratio ({measure.name})" if measure.ratio else f"effect ({measure.name})")


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def interval_parts(measure: Measure | None, table: pd.DataFrame) -> list[tuple[str, str]]:
    """Each row's estimate and its "lower to upper". Without a measure, the values stay as they are."""
    values = table[["estimate", "lower", "upper"]].to_numpy(float)
    ratio = measure is not None and measure.ratio
    parts = []
    for point, low, high in values if measure is None else shown(measure, values):
        decimals = _decimals(point, low, high, ratio)
        bounds = "" if np.isnan([low, high]).any() else f"{_fixed(low, decimals)} to {_fixed(high, decimals)}"
        parts.append(("", "") if np.isnan(point) else (_fixed(point, decimals), bounds))
    return parts


def interval_texts(measure: Measure | None, table: pd.DataFrame) -> list[str]:
    """Each row as "1.25 (1.05 to 1.52)", or its failure."""
    statuses = table["status"] if "status" in table else ["ok"] * len(table)
    return [
        f"{point} ({bounds})" if bounds else point or failure_text(status)
        for (point, bounds), status in zip(interval_parts(measure, table), statuses, strict=True)
    ]


def _decimals(point: float, low: float, high: float, ratio: bool) -> int:
    """Enough for two digits of the interval's width, and to show on which side of no effect it ends."""
    sizes = [size for size in (point - low, high - point, low if ratio else 0) if 0 < size < np.inf]
    decimals = int(np.clip(1 - np.floor(np.log10(2.5 * min(sizes, default=0.1))), 0, 12))
    decimals = max(decimals, 2 if abs(point) < 10 else 0)
    for _ in range(2):
        decimals += any(end != ratio and round(end, decimals) == ratio for end in (low, high))
    return decimals


def share_text(row: pd.Series) -> str:
    """A share and its interval, as in "12% (0% to 95%)"."""
    if pd.isna(row["estimate"]):
        return failure_text("ok")
    bounds = "" if row[["lower", "upper"]].isna().any() else f" ({row['lower']:.0%} to {row['upper']:.0%})"
    return f"{row['estimate']:.0%}{bounds}"


def failure_text(status: object) -> str:
    return "not estimated" if status == "ok" else str(status).replace("_", " ")


def _fixed(value: float, decimals: int) -> str:
    if np.isinf(value):
        text = "∞"
    elif abs(value) >= 1e9 or decimals > 7:
        text = f"{abs(value):.3g}"
    else:
        text = f"{abs(value):.{decimals}f}"
    return f"−{text}" if value < 0 else text
