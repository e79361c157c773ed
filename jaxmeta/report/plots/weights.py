"""Plots that show whether the weighting can be trusted."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from jaxmeta.report.plots import canvas
from jaxmeta.report.plots.canvas import BLUE, GREY, INK, LITERAL, ORANGE, PALE, short_names, text_width, write
from jaxmeta.report.results import (
    NothingToPlot,
    Result,
    choose_cells,
    effects_of,
    is_weighted,
    moved_cells,
    weight_quantiles,
)

_MOST_BOXES = 30
_MOST_DOTS = 3000


def plot_balance(result: Result, *, target: object = None, source: object = None) -> Figure:
    """Each moment's gap between source and target, before and after weighting, with a dot for each cell.

    `target` and `source` each choose one study or several.
    """
    effects = effects_of(result)
    table = choose_cells(effects.balance(), target=target, source=source)
    table = table[table["target"] != table["source"]]
    if table.empty:
        raise NothingToPlot("There is no balance to plot: no source is weighted to another population.")
    line, terms = pd.factorize(table["term"])
    cell, cells = pd.factorize(pd.MultiIndex.from_frame(table[["target", "source"]]))
    heights = line + (0.5 * cell / (len(cells) - 1) - 0.25 if len(cells) > 1 else 0)
    names = list(short_names(terms).values())
    left, height = text_width(names) + 0.3, max(0.9, (0.42 if len(terms) < 20 else 0.2) * len(terms))
    width = max(4.0, 7.0 - left)
    figure = canvas.new_figure(left + width + 0.2, height + 1.0)
    axes = canvas.add_axes(figure, left, 0.15, width, height)
    band = axes.axvspan(-0.1, 0.1, color="#eceff2", label="Within 0.1 SD", zorder=0)
    axes.axvline(0, color=GREY, linewidth=0.7, zorder=1)
    style: dict[str, Any] = {"ms": 4.5 if len(cells) < 100 else 2.5, "rasterized": len(table) > _MOST_DOTS}
    before = axes.plot(table["smd_before"], heights, "o", color=ORANGE, mfc="none", label="Before", **style)
    after = []
    if is_weighted(effects):
        after = axes.plot(table["smd_after"], heights, "o", c=BLUE, mew=0, label="After weighting", **style)
    axes.set_yticks(range(len(names)), names, **LITERAL)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.set_xlabel("Gap between source and target, in the source's SDs (one dot for each cell)", **LITERAL)
    canvas.add_key(figure, [*before, *after, band])
    return figure


def plot_weights(result: Result, *, target: object = None, source: object = None) -> Figure:
    """The spread of the weights in each cell, or in the 30 that keep the least of their sample.

    `target` and `source` each choose one study or several.
    """
    table = choose_cells(weight_quantiles(effects_of(result)), target=target, source=source)
    if table.empty:
        raise NothingToPlot("There are no weights to plot: no source is weighted to another population.")
    count = len(table)
    table = table.iloc[np.argsort((table["ess"] / table["n"]).to_numpy(), kind="stable")[:_MOST_BOXES]]
    names = short_names([*table["source"], *table["target"]], 32)
    labels = [f"{names[row.source]} → {names[row.target]}" for row in table.itertuples()]
    sizes = [f"{row.ess:,.0f} of {row.n:,}" for row in table.itertuples()]
    left, right, height = (
        max(text_width(labels), 1.1) + 0.3,
        max(text_width(sizes), 1.0) + 0.2,
        0.21 * len(table),
    )
    width = max(3.0, 7.2 - left - right)
    figure = canvas.new_figure(left + width + right, height + 1.25)
    axes = canvas.add_axes(figure, left, 0.35, width, height)
    lines = np.arange(len(table))
    axes.axvline(1, color=GREY, linewidth=0.7, zorder=0)
    whiskers = axes.hlines(lines, table["q05"], table["q95"], BLUE, lw=1, zorder=1, label="5% to 95%")
    axes.barh(lines, table["q75"] - table["q25"], 0.6, table["q25"], color=PALE, zorder=2)
    medians = axes.plot(table["median"], lines, "|", color=INK, label="Median")
    largest = axes.plot(table["largest"], lines, "o", color=ORANGE, markersize=3.5, label="Largest")
    ends = 1.05 * min(table["q05"].min(), 0), 1.05 * max(table["largest"].max(), 1)
    axes.set(xlim=ends, ylim=(len(table) - 0.5, -0.5), yticks=[])
    chosen = f" (the {len(table)} most uneven of {count:,} cells)" if count > len(table) else ""
    axes.set_xlabel(f"Weight of a patient{chosen}", **LITERAL)
    rows = [("Source → target", "Effective size"), *zip(labels, sizes, strict=True)]
    for line, (label, size) in enumerate(rows):
        top, weight = 0.35 + 0.21 * (line - 0.5), "normal" if line else "bold"
        write(figure, 0.1, top, label, weight=weight)
        write(figure, left + width + right - 0.1, top, size, ha="right", weight=weight)
    canvas.add_key(figure, [*medians, Patch(color=PALE, label="Middle half"), whiskers, *largest])
    return figure


def plot_ess(result: Result) -> Figure:
    """A map of the effective sample size by target and source. A cross marks a cell that failed."""
    effects = effects_of(result)
    cells = effects.to_frame()
    cells = cells[cells["source"].isin(moved_cells(effects)["source"])]
    if cells["ess"].isna().all() or not is_weighted(effects):
        raise NothingToPlot("There is no effective sample size to plot: no source is weighted to a target.")
    targets, sources = cells["target"].unique(), cells["source"].unique()
    by_cell = cells.assign(failed=cells["status"] != "ok").groupby(["target", "source"])
    ess = by_cell["ess"].max().unstack().loc[targets, sources].to_numpy(float)
    failed = by_cell["failed"].all().unstack(fill_value=False).loc[targets, sources].to_numpy(bool)
    sizes = effects.studies().set_index("study")["n"].reindex(sources).to_numpy(float)
    as_share = not np.isnan(sizes).any()
    shade = ess / sizes[None] if as_share else ess
    darkest = 1.0 if as_share else np.nanmax(ess)

    names = short_names([*targets, *sources])
    numbered = len(sources) <= 12 and len(targets) <= 45
    step = max(0.5, text_width([f"{np.nan_to_num(ess).max():,.0f}"]) + 0.1) if numbered else 0.2
    width, height = step * len(sources), (0.27 if len(targets) < 25 else 0.17) * len(targets)
    longest = text_width(names[name] for name in sources)
    upright = longest > step - 0.05
    left, top = text_width(names[name] for name in targets) + 0.5, 0.6 + (longest if upright else 0)
    figure = canvas.new_figure(left + width + 1.3, top + max(height, 1.8) + 0.4)
    axes = canvas.add_axes(figure, left, top, width, height)
    edges = np.arange(len(sources) + 1) - 0.5, np.arange(len(targets) + 1) - 0.5
    mesh = axes.pcolormesh(*edges, shade, cmap="Blues", vmin=0, vmax=darkest, ec="white", lw=0.5)
    axes.plot(*np.nonzero(failed)[::-1], "x", color=ORANGE)
    for row, column in np.argwhere(np.isfinite(ess)) if numbered else ():
        colour = "white" if shade[row, column] > 0.6 * darkest else INK
        axes.text(column, row, f"{ess[row, column]:,.0f}", ha="center", va="center", color=colour, **LITERAL)
    axes.invert_yaxis()
    axes.xaxis.tick_top()
    axes.xaxis.set_label_position("top")
    axes.tick_params(length=0)
    axes.spines["bottom"].set_visible(False)
    axes.set_xticks(range(len(sources)), [names[name] for name in sources], rotation=90 * upright, **LITERAL)
    axes.set_yticks(range(len(targets)), [names[name] for name in targets], **LITERAL)
    axes.set_xlabel("Source", weight="bold", **LITERAL)
    axes.set_ylabel("Target", weight="bold", **LITERAL)
    key = canvas.add_axes(figure, left + width + 0.2, top, 0.12, 1.8)
    bar = figure.colorbar(mesh, cax=key, format=PercentFormatter(1) if as_share else None)
    bar.set_label("Effective sample size" + ("\nas a share of the source" if as_share else ""), **LITERAL)
    if failed.any():
        write(figure, left, top + max(height, 1.8) + 0.2, "× no estimate", color=ORANGE)
    return figure
