"""Plots of a simulation study. Each has a row for each row of the summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmeta.errors import InputError
from jaxmeta.report.plots import canvas
from jaxmeta.report.plots.canvas import BLUE, GREY, INK, LITERAL, ORANGE, PALE, SIZE
from jaxmeta.simulation.result import Simulation

_ROW, _TOP, _BOTTOM, _GAP = 0.24, 0.85, 0.75, 0.35  # inches
_MOST_ROWS = 400


def plot_performance(simulation: Simulation, title: str = "Simulation study") -> Figure:
    """Bias, mean standard error over the spread, and coverage, with 95% Monte Carlo intervals."""
    summary = _summary(simulation)
    keys = _label_columns(summary)
    # Rivals stand next to each other.
    order = summary.groupby([key for key in keys if key != "analysis"], sort=False, dropna=False).ngroup()
    summary = summary.iloc[np.argsort(order.to_numpy(), kind="stable")]
    panels = {
        "bias": ("Bias", 0.0),
        "se_ratio": ("Mean standard error / spread", 1.0),
        "coverage": (f"Coverage of {100 * simulation.level:g}% intervals", simulation.level),
    }
    columns = {key: summary[key] for key in keys}
    if summary["failed"].any():
        columns["failed"] = summary["failed"]
    note = "Bars are 95% Monte Carlo intervals. Dashed lines are the ideal values."
    figure, all_axes = _table_figure(simulation, title, pd.DataFrame(columns), len(panels), 2.3, note)
    rivals = pd.factorize(summary["analysis"])[0] if "analysis" in summary else np.zeros(len(summary), int)
    colours = [(BLUE, ORANGE, INK, GREY)[rival % 4] for rival in rivals]
    rows = np.arange(len(summary))
    for axes, (name, (heading, ideal)) in zip(all_axes, panels.items(), strict=True):
        value, reach = summary[name].to_numpy(), 1.96 * summary[f"{name}_mcse"].to_numpy()
        axes.axvline(ideal, color=GREY, linestyle="--", linewidth=0.8)
        limits = (0, 1) if name == "coverage" else (-np.inf, np.inf)
        low, high = np.clip([value - reach, value + reach], *limits)
        axes.hlines(rows, low, high, colors=colours, linewidth=1.2)
        axes.scatter(value, rows, s=16, c=colours, zorder=3)
        axes.set_title(heading, fontweight="bold", **LITERAL)
    return figure


def plot_estimates(simulation: Simulation, title: str = "Simulation study") -> Figure:
    """The distribution of each parameter's estimates, beside its true value."""
    summary, table = _summary(simulation), simulation.replications()
    parameters = list(summary["parameter"].unique())
    if len(parameters) > 12:
        raise InputError(
            f"{len(parameters)} parameters are too many for one panel each. Use plot_performance."
        )
    keys = [key for key in _label_columns(summary) if key != "parameter"]
    labels = summary[keys].drop_duplicates() if keys else pd.DataFrame(index=[0])
    note = "Boxes hold the middle half and whiskers 95% of the estimates. The orange line is the truth."
    figure, all_axes = _table_figure(simulation, title, labels, len(parameters), 1.9, note, height=2 * _ROW)
    for row, (_, label) in enumerate(labels.astype(object).iterrows()):
        results, rows = _matching(table, label), _matching(summary, label).set_index("parameter")
        names = results["parameter"].astype(str)
        for axes, parameter in zip(all_axes, parameters, strict=True):
            chosen = (names == parameter) | names.str.startswith(f"{parameter}[")
            if parameter in rows.index:
                _box(axes, row, results.loc[chosen, "estimate"].dropna(), rows.loc[parameter])
    for axes, parameter in zip(all_axes, parameters, strict=True):
        axes.set_title(canvas.short_names([parameter], 26)[parameter], fontweight="bold", **LITERAL)
    return figure


def _box(axes: Axes, row: int, estimates: pd.Series, summary: Any) -> None:
    if len(estimates):
        low, first, median, third, high = np.quantile(estimates, [0.025, 0.25, 0.5, 0.75, 0.975])
        axes.hlines(row, low, high, color=BLUE, linewidth=1, zorder=1)
        axes.barh(row, third - first, 0.4, first, color=PALE, edgecolor=BLUE, linewidth=1, zorder=2)
        axes.vlines(median, row - 0.2, row + 0.2, color=BLUE, linewidth=2, zorder=3)
    axes.vlines(summary["truth"], row - 0.36, row + 0.36, color=ORANGE, linewidth=1.2, zorder=4)
    axes.use_sticky_edges = False
    if summary["failed"]:
        place = axes.get_yaxis_transform()
        axes.text(1, row - 0.3, f"{summary['failed']:,} failed", transform=place, ha="right", **LITERAL)


def _matching(table: pd.DataFrame, label: pd.Series) -> pd.DataFrame:
    for key, value in label.items():
        table = table[table[key].isna() if pd.isna(value) else table[key] == value]
    return table


def _summary(simulation: Simulation) -> pd.DataFrame:
    if not isinstance(simulation, Simulation):
        raise InputError(f"This plot takes the result of simulate, not a {type(simulation).__name__}.")
    summary = simulation.summary()
    if len(summary) > _MOST_ROWS:
        raise InputError(f"The summary has {len(summary):,} rows, and a plot holds {_MOST_ROWS}.")
    return summary


def _label_columns(summary: pd.DataFrame) -> list[str]:
    return list(summary.columns[: list(summary.columns).index("truth")])


def _table_figure(
    simulation: Simulation,
    title: str,
    labels: pd.DataFrame,
    panels: int,
    width: float,
    note: str,
    height: float = _ROW,
) -> tuple[Figure, Sequence[Axes]]:
    """Columns of labels on the left, and panels with the same rows on the right."""
    columns = []
    for key in labels:
        texts = [str(key), *("None" if pd.isna(value) else str(value) for value in labels[key])]
        short = canvas.short_names(texts, 48)
        columns.append([short[text] for text in texts])
    lefts = np.cumsum([0.2, *(canvas.text_width(texts) + 0.2 for texts in columns)])
    count = simulation.summary()["replications"].iloc[0]
    note = f"{count:,} replications of each scenario. {note}"
    across = max(lefts[-1] + panels * (width + _GAP), canvas.text_width([note, title]) + 0.4)
    down = _TOP + height * len(labels) + _BOTTOM
    figure = canvas.new_figure(across, down)
    canvas.write(figure, 0.2, 0.28, title, fontsize=SIZE + 3, fontweight="bold")
    canvas.write(figure, 0.2, down - 0.2, note, color=GREY)
    for left, (heading, *texts) in zip(lefts, columns, strict=False):
        canvas.write(figure, left, _TOP - 0.12, heading, fontweight="bold")
        for row, text in enumerate(texts):
            canvas.write(figure, left, _TOP + (row + 0.5) * height, text)
    all_axes = []
    for panel in range(panels):
        axes = canvas.add_axes(figure, lefts[-1] + panel * (width + _GAP), _TOP, width, height * len(labels))
        axes.set_ylim(len(labels) - 0.5, -0.5)
        axes.set_yticks([])
        axes.xaxis.set_major_locator(MaxNLocator(4))
        for row in range(0, len(labels), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
        all_axes.append(axes)
    return figure, all_axes
