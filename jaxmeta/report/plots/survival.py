"""Kaplan-Meier curves before and after weighting, with their numbers at risk and medians."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxmeta.errors import InputError, require_choice
from jaxmeta.report.digits import failure_text, median_texts, percent
from jaxmeta.report.plots import canvas
from jaxmeta.report.plots.canvas import BLUE, GREY, INK, LITERAL, ORANGE, short_names, text_width, write
from jaxmeta.report.results import NothingToPlot, Result, choose_cells, effects_of
from jaxmeta.report.survival_curves import cells_with_curves, curves_of, has_curves, read_off, round_times
from jaxmeta.transport.effects import Effects

MOST_PANELS = 16  # in a report
_COLOURS = (ORANGE, BLUE, "#1b7f5c", "#8e44ad", "#8a6d00", "#c2185b", INK, "#00838f")
_HEIGHT, _ROW, _MARGINS = 1.6, 0.16, 1.15  # inches: a panel's axes, a line of its table, and the rest
_PAGE_INCHES = 10.5


class _Line(NamedTuple):
    label: str
    arm: str
    curve: pd.DataFrame
    median: str
    before: bool


class _Panel(NamedTuple):
    title: str
    lines: list[_Line]

    @property
    def inches(self) -> float:
        return _HEIGHT + _MARGINS + _ROW * len(self.lines)


def plot_survival(result: Result, target: object, *, source: object = None) -> Figure:
    """Kaplan-Meier curves in one population: its own trial's, and each source's before and after weighting.

    Under each panel are the numbers at risk, which after weighting are sums of weights, and the medians.
    A source that shares no arm with the target's trial is drawn with that trial's arms. `source` chooses
    one study or several.
    """
    effects, target = effects_of(result), str(target)
    cells = _cells(effects)
    require_choice("target", target, dict.fromkeys([*effects.studies()["study"], *cells["target"]]))
    cells = cells[cells["target"] == target] if effects.adjusted else cells
    failed = effects.to_frame().query("target == @target and status != 'ok'").drop_duplicates("source")
    absent = ", ".join(
        f"{row.source} ({failure_text(row.status)})"
        for row in failed.itertuples()
        if row.source not in set(cells["source"])
    )
    if cells.empty:
        why = f"There are none from {absent}." if absent else "It has no times, and was no source's target."
        raise NothingToPlot(f"There are no curves in the population of {target!r}. {why}")
    panels = [_panel(effects, *cell) for cell in choose_cells(cells, source=source).to_numpy()]
    footnote = f"No curves from {absent}" if absent and source is None else ""
    return _figure(effects, panels, _end(panels), footnote)


def survival_pages(effects: Effects) -> list[Figure]:
    """The first cells' panels, in pieces that each fit a printed page, all on one axis."""
    pages: list[list[_Panel]] = []
    panels = [_panel(effects, *cell) for cell in _cells(effects)[:MOST_PANELS].to_numpy()]
    for panel in panels:
        if not pages or sum(one.inches for one in (*pages[-1], panel)) > _PAGE_INCHES:
            pages.append([])
        pages[-1].append(panel)
    return [_figure(effects, page, _end(panels)) for page in pages]


def _end(panels: Sequence[_Panel]) -> float:
    return max(line.curve["time"].iloc[-1] for panel in panels for line in panel.lines) or 1.0


def _cells(effects: Effects) -> pd.DataFrame:
    if not has_curves(effects):
        raise NothingToPlot("There are no curves to plot: they need patients' times to an event.")
    return cells_with_curves(effects)


def _lines(effects: Effects, target: str, source: str, kind: str = "", before: bool = False) -> list[_Line]:
    medians = effects.medians().query("target == @target and source == @source")
    texts, names = (
        dict(zip(medians["arm"], median_texts(medians), strict=True)),
        short_names(medians["arm"], 24),
    )
    return [
        _Line(", ".join(filter(None, [names[arm], kind])), arm, curve, texts[arm], before)
        for arm, curve in curves_of(effects, target, source).groupby("arm", sort=False)
    ]


def _panel(effects: Effects, target: str, source: str) -> _Panel:
    names = short_names([target, source], 32)
    if target == source:
        return _Panel(f"{names[source]}, in its own population", _lines(effects, source, source))
    before = _lines(effects, source, source, "before", before=True)
    lines = [*_lines(effects, target, source, "weighted"), *before]
    try:
        own = _lines(effects, target, target, "in the target")
    except InputError:  # the target has no times
        own = []
    if not {line.arm for line in own} & {line.arm for line in lines}:
        lines += own
    return _Panel(f"{names[source]}, weighted to the population of {names[target]}", lines)


def _figure(effects: Effects, panels: Sequence[_Panel], end: float, footnote: str = "") -> Figure:
    lines = [line for panel in panels for line in panel.lines]
    heading = f"Median ({percent(effects.level)} interval)"
    left = max(text_width(line.label for line in lines) + 0.7, 1.2)
    right = max(text_width(line.median for line in lines), 1.15 * text_width([heading])) + 0.35
    width = max(3.4, 7.2 - left - right)
    figure = canvas.new_figure(
        left + width + right, sum(one.inches for one in panels) + 0.25 * bool(footnote)
    )
    colours = dict(zip(effects.treatments, cycle(_COLOURS), strict=False))
    ticks, top, edge = round_times(end, 7), 0.0, left + width + right - 0.1
    for panel in panels:
        write(figure, 0.1, top + 0.17, panel.title, weight="bold")
        axes = canvas.add_axes(figure, left, top + 0.35, width, _HEIGHT)
        axes.set(xlim=(0, end), ylim=(0, 1.02), xticks=ticks, yticks=[0, 0.25, 0.5, 0.75, 1])
        axes.grid(axis="y", color="#e4e7ea", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.set_ylabel("Survival", **LITERAL)
        axes.set_xlabel(
            f"Time ({effects.outcome})" if effects.outcome.lower() != "time" else "Time", **LITERAL
        )
        if (horizon := effects.options.get("horizon")) is not None and horizon <= end:
            axes.axvline(horizon, color=GREY, linewidth=0.8, linestyle=":")
            axes.text(horizon, 1, " Horizon", va="top", color=GREY, **LITERAL)
        table = top + 0.35 + _HEIGHT + 0.5
        write(figure, 0.1, table, "At risk", weight="bold")
        write(figure, edge, table, heading, ha="right", weight="bold")
        for row, line in enumerate(panel.lines, 1):
            curve, colour, down = line.curve, colours[line.arm], table + _ROW * row
            style: dict[str, Any] = {
                "color": colour,
                "lw": 0.9 if line.before else 1.4,
                "ls": "--" if line.before else "-",
            }
            axes.step(curve["time"], curve["survival"], where="post", label=line.label, **style)
            if not line.before:
                time, lower, upper = curve[["time", "lower", "upper"]].to_numpy().T
                axes.fill_between(time, lower, upper, step="post", color=colour, alpha=0.13, linewidth=0)
            across, up = figure.get_size_inches()
            figure.add_artist(Line2D([0.1 / across, 0.35 / across], [1 - down / up] * 2, **style))
            write(figure, 0.42, down, line.label)
            write(figure, edge, down, line.median, ha="right")
            for tick, count in read_off(curve, ticks)[["time", "at_risk"]].to_numpy():
                write(figure, left + width * tick / end, down, f"{count:,.0f}", ha="center", color=colour)
        top += panel.inches
    if footnote:
        write(figure, 0.1, top + 0.08, footnote, color=ORANGE)
    return figure
