"""Effects as readers see them: a ratio in place of its logarithm, and no more digits than it has."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.equations.measures import Measure

_WIDE = 20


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
        figures = (point, low, high)
        texts = list(map(_fixed, figures, _decimals(*figures, ratio)))
        bounds = "" if np.isnan([low, high]).any() else f"{texts[1]} to {texts[2]}"
        parts.append(("", "") if np.isnan(point) else (texts[0], bounds))
    return parts


def interval_texts(measure: Measure | None, table: pd.DataFrame) -> list[str]:
    """Each row as "1.25 (1.05 to 1.52)", or its failure."""
    statuses = table["status"] if "status" in table else ["ok"] * len(table)
    return [
        f"{point} ({bounds})" if bounds else point or failure_text(status)
        for (point, bounds), status in zip(interval_parts(measure, table), statuses, strict=True)
    ]


def median_texts(table: pd.DataFrame) -> list[str]:
    """Each row as "28.1 (24.0 to 33.5)", with NR for a median or a limit that is not reached."""
    rows = table[["median", "lower", "upper"]].to_numpy(float)
    return ["{} ({} to {})".format(*("NR" if np.isnan(x) else three_digits(x) for x in row)) for row in rows]


def three_digits(value: float) -> str:
    return _fixed(value, _for_three_digits(value) if value else 0)


def _for_three_digits(value: float) -> int:
    return 2 - int(np.floor(np.log10(abs(value)))) if 0 < abs(value) < np.inf else 2


def _decimals(point: float, low: float, high: float, ratio: bool) -> list[int]:
    """The decimals of each figure, which are negative to round to tens or more.

    A figure has about three significant digits. It has more where those would not give two digits of the
    interval's width, or show on which side of no effect the interval ends.
    """

    def sided(decimals: int, *ends: float) -> int:
        for _ in range(2):
            decimals += any(end != ratio and round(end, decimals) == ratio for end in ends)
        return decimals

    if ratio and high > _WIDE * low:  # no one number of decimals suits both ends
        return [
            _for_three_digits(point),
            sided(_for_three_digits(low), low),
            sided(_for_three_digits(high), high),
        ]
    sizes = [size for size in (point - low, high - point, low if ratio else 0) if 0 < size < np.inf]
    least = sided(
        min(_for_three_digits(2.5 * min(sizes)) - 1, 12) if sizes else _for_three_digits(point), low, high
    )
    shared = max(least, min(_for_three_digits(point), 2))
    return [max(least, min(shared, _for_three_digits(value))) for value in (point, low, high)]


def share_text(row: pd.Series) -> str:
    """A share and its interval, as in "12% (0% to 95%)"."""
    if pd.isna(row["estimate"]):
        return failure_text("ok")
    bounds = "" if row[["lower", "upper"]].isna().any() else f" ({row['lower']:.0%} to {row['upper']:.0%})"
    return f"{row['estimate']:.0%}{bounds}"


def failure_text(status: object) -> str:
    return "not estimated" if status == "ok" else str(status).replace("_", " ")


def _fixed(value: float, decimals: int) -> str:
    if not np.isfinite(value):
        text = "∞"
    elif abs(value) >= 1e9 or decimals > 7:
        text = f"{abs(value):.3g}"
    else:
        text = f"{round(abs(value), decimals):,.{max(decimals, 0)}f}"
    return f"−{text}" if value < 0 else text
