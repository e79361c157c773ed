"""Draw tables of estimates and intervals as forest plots.

A table has `label`, `kind` (a key of `_MARKS`), `estimate`, `lower` and `upper` on the scale of the analysis,
and may have `group`, `status`, `prediction_lower` and `prediction_upper`.
"""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from jaxmeta.equations.measures import Measure
from jaxmeta.report.digits import failure_text, interval_texts, measure_name, sentence_case, shown
from jaxmeta.report.plots import canvas
from jaxmeta.report.plots.canvas import BLUE, GREY, INK, LITERAL, ORANGE, PALE, text_width, write

_MARKS = {
    "standardized": ("o", BLUE, "Standardized"),
    "own": ("s", INK, "Own effect"),
    "population": ("o", BLUE, "Trial population"),
    "external": ("^", ORANGE, "External population"),
    "overall": ("D", INK, "Pooled"),
}
ROW, PANEL_ROW, PANEL_GAP = 0.21, 0.155, 0.8
Limits = tuple[float, float]


def limits_of(table: pd.DataFrame) -> Limits:
    """An axis that holds zero, the estimates and most intervals. A few very wide ones end in arrows."""
    estimates = np.append(table["estimate"].dropna(), 0.0)
    ends = table.filter(regex="(lower|upper)$").to_numpy(float).ravel()
    ends = np.append(ends[np.isfinite(ends)], estimates)
    widths = (table["upper"] - table["lower"]).to_numpy(float)
    reach = 2 * np.median(widths[np.isfinite(widths)]) if np.isfinite(widths).any() else np.inf
    low, high = max(ends.min(), estimates.min() - reach), min(ends.max(), estimates.max() + reach)
    margin = 0.04 * (high - low) or 1.0
    return low - margin, high + margin


def panel_columns(table: pd.DataFrame) -> int:
    """How many panels fit across a page beside the labels."""
    columns = 4 if text_width(table["label"].unique()) < 1.6 else 3
    count = table["group"].nunique()
    return -(-count // -(-count // columns))  # no more than the rows of panels need


def listed_forest(table: pd.DataFrame, measure: Measure, axis: str, limits: Limits, corner: str) -> Figure:
    """One line for each row, under a heading for each group, with the figures at the right."""
    grouped = "group" in table
    starts = (table["group"] != table["group"].shift()).to_numpy() if grouped else np.zeros(len(table), bool)
    lines = np.arange(len(table)) + 1.3 * np.cumsum(starts)
    texts, heading = interval_texts(measure, table), sentence_case(measure_name(measure))
    indent = 0.25 if grouped else 0.1
    left = (
        max(indent + text_width(table["label"]), 1.15 * text_width([corner, *table.get("group", ())])) + 0.2
    )
    right = max(text_width(texts), 1.15 * text_width([heading])) + 0.3
    middle, height = max(3.2, 7.2 - left - right), ROW * (lines[-1] + 1.2)
    axis = textwrap.fill(axis, 75)
    figure = canvas.new_figure(left + middle + right, height + 1.15 + 0.15 * axis.count("\n"))
    axes = canvas.add_axes(figure, left, 0.3, middle, height)
    _draw(axes, table, lines, measure, limits, ticks=7)
    axes.set(ylim=(lines[-1] + 0.6, -0.6), yticks=[])
    axes.set_xlabel(axis, **LITERAL)

    edge = left + middle + right - 0.1
    write(figure, 0.1, 0.2, corner, weight="bold")
    write(figure, edge, 0.2, heading, ha="right", weight="bold")
    for row, line, start, text in zip(table.itertuples(), lines, starts, texts, strict=True):
        top = 0.3 + ROW * (line + 0.6)
        weight = "bold" if row.kind == "overall" else "normal"
        if start:
            write(figure, 0.1, top - ROW, row.group, weight="bold")
        write(figure, indent, top, row.label, weight=weight)
        write(figure, edge, top, text, ha="right", color=GREY if np.isnan(row.estimate) else INK)
    _add_key(figure, table)
    return figure


def panel_forest(table: pd.DataFrame, measure: Measure, axis: str, limits: Limits, columns: int) -> Figure:
    """One small panel for each group, all with the same lines and axis."""
    order = table.sort_values("order", kind="stable") if "order" in table else table
    lines = {label: line for line, label in enumerate(order["label"].unique())}
    groups = list(table.groupby("group", sort=False))
    left, height = text_width(lines) + 0.2, PANEL_ROW * (len(lines) + 0.2)
    width = max(1.6, (7.6 - left) / columns)
    bottom = -(-len(groups) // columns) * (height + PANEL_GAP)
    axis = textwrap.fill(axis, int(14 * columns * width))
    figure = canvas.new_figure(left + columns * width + 0.05, bottom + 0.6 + 0.15 * axis.count("\n"))
    for place, (group, rows) in enumerate(groups):
        down, across = divmod(place, columns)
        x, top = left + across * width, 0.5 + down * (height + PANEL_GAP)
        axes = canvas.add_axes(figure, x, top, width - 0.2, height)
        at = rows["label"].map(lines).to_numpy(float)
        _draw(axes, rows, at, measure, limits, ticks=4)
        axes.set(ylim=(len(lines) - 0.4, -0.6), yticks=[])
        stripes = [[(0, y), (1, y), (1, y + 1), (0, y + 1)] for y in np.arange(0, len(lines), 2) - 0.5]
        shading = PolyCollection(
            stripes, color="#f3f5f7", lw=0, zorder=0, transform=axes.get_yaxis_transform()
        )
        axes.add_collection(shading, autolim=False)
        title = textwrap.fill(str(group), int(11.5 * width), max_lines=3, placeholder="…")
        write(figure, x, top - 0.03, title, weight="bold", va="bottom", fontsize=8, linespacing=1.05)
        for row, line in zip(rows.itertuples(), at, strict=True):
            if np.isnan(row.estimate):
                text = failure_text(getattr(row, "status", "ok"))
                write(figure, x + 0.03, top + PANEL_ROW * (line + 0.6), text, color=GREY, fontsize=7)
        for label, line in lines.items() if across == 0 else ():
            write(figure, left - 0.08, top + PANEL_ROW * (line + 0.6), label, ha="right", fontsize=8)
    write(figure, left + columns * width / 2, bottom + 0.05, axis, ha="center", va="top")
    _add_key(figure, table)
    return figure


def _draw(
    axes: Axes, table: pd.DataFrame, lines: np.ndarray, measure: Measure, limits: Limits, ticks: int
) -> None:
    if measure.ratio:
        limits = max(limits[0], -30), min(limits[1], 30)
        axes.set_xscale("log")
        marks = _ratio_ticks(*limits, ticks)
        axes.set_xticks(marks, [f"{mark:g}" for mark in marks])
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(lambda value, _: f"{round(value, 14):g}".replace("-", "−"))
    axes.set_xlim(*shown(measure, limits))
    axes.axvline(float(shown(measure, 0)), color=GREY, linewidth=0.7, zorder=1)

    def place(column: str) -> np.ndarray:
        return shown(measure, table[column].to_numpy(float).clip(*limits))

    if "prediction_lower" in table:
        axes.hlines(lines, place("prediction_lower"), place("prediction_upper"), PALE, linewidth=5, zorder=1)
    for kind in table["kind"].unique():
        marker, colour, _ = _MARKS[kind]
        mine = (table["kind"] == kind).to_numpy()
        axes.hlines(lines[mine], place("lower")[mine], place("upper")[mine], colour, linewidth=1.2)
        axes.plot(place("estimate")[mine], lines[mine], marker, color=colour, markersize=4.2)
    for end, arrow, cut in (
        ("lower", 4, table["lower"] < limits[0]),
        ("upper", 5, table["upper"] > limits[1]),
    ):
        if (cut := cut.to_numpy()).any():
            axes.plot(
                place(end)[cut], lines[cut], ls="", marker=arrow, color=GREY, markersize=5, clip_on=False
            )


def _ratio_ticks(low: float, high: float, most: int) -> np.ndarray:
    """Round ratios between two logarithms, with 1 among them and room for each label."""
    if high - low < 1.1:
        locator = MaxNLocator(most, steps=[1, 2, 5, 10])
        marks = 1 + np.asarray(locator.tick_values(np.expm1(low), np.expm1(high)))
        return marks[(marks >= np.exp(low)) & (marks <= np.exp(high))]
    decades = 10.0 ** np.arange(-13, 14)
    decades = decades[np.argsort(np.abs(np.log(decades)), kind="stable")]
    rounded = (
        [*decades, *(2 * decades), *(5 * decades), *(3 * decades), 1.5, 0.7] if high - low < 7 else decades
    )
    kept = [1.0]
    for mark in rounded:
        room = np.abs(np.log(mark / np.array(kept))).min() >= (high - low) / (most + 1.5)
        if low <= np.log(mark) <= high and room:
            kept.append(mark)
    return np.sort(kept)


def _add_key(figure: Figure, table: pd.DataFrame) -> None:
    handles = [
        Line2D([], [], marker=marker, color=colour, markersize=4.2, linewidth=1.2, label=meaning)
        for kind, (marker, colour, meaning) in _MARKS.items()
        if kind in set(table["kind"])
    ]
    if "prediction_lower" in table and table["prediction_lower"].notna().any():
        handles.append(Line2D([], [], color=PALE, linewidth=5, label="Prediction for a new trial"))
    canvas.add_key(figure, handles)
