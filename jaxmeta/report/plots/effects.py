"""Plots of the cells, of the populations' summaries and of the heterogeneity."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from jaxmeta.pooling.pooled import Pooled
from jaxmeta.report.digits import interval_texts, measure_name, percent, sentence_case, share_text
from jaxmeta.report.plots import canvas, forest
from jaxmeta.report.plots.canvas import BLUE, INK, LITERAL, ORANGE, PALE, short_names, text_width, write
from jaxmeta.report.results import (
    NothingToPlot,
    Result,
    axis_label,
    choose_cells,
    effects_of,
    moved_cells,
    overall_effects,
    require_estimates,
)
from jaxmeta.transport.effects import Effects

_MOST_LINES = 42
_PAGE_INCHES = 9.5


def plot_effects(result: Result, *, target: object = None, source: object = None) -> Figure:
    """A forest plot of the cells, by target population. Many cells get a small panel for each target.

    `target` and `source` each choose one study or several.
    """
    effects = effects_of(result)
    cells = effects._distinct_cells() if target is None else effects.to_frame()
    return _cell_pages(effects, choose_cells(cells, target=target, source=source), np.inf)[0]


def effect_pages(effects: Effects) -> list[Figure]:
    """`plot_effects` in pieces that each fit a printed page, all on one axis."""
    return _cell_pages(effects, effects._distinct_cells(), _PAGE_INCHES)


def _cell_pages(effects: Effects, cells: pd.DataFrame, inches: float) -> list[Figure]:
    if cells.empty:
        raise NothingToPlot("No cell has that target and that source.")
    names, arms = short_names([*cells["target"], *cells["source"]]), short_names(effects.treatments, 24)
    own = cells["target"] == cells["source"]
    outside = cells["target"].isin(effects.external).map({True: " (external)", False: ""})
    contrast = (
        ": " + cells["treatment"].map(arms) + " vs " + cells["baseline"].map(arms) if effects.network else ""
    )
    table = cells.assign(
        group=cells["target"].map(names) + outside,
        label=cells["source"].map(names) + contrast,
        kind=own.map({True: "own", False: "standardized"}),
    )
    table = table.iloc[np.argsort(pd.factorize(table["target"])[0], kind="stable")]
    axis = axis_label(effects, effects.level, "" if effects.network else _against(effects.treatments))
    limits, groups = forest.limits_of(table), table["group"].unique()
    sources = moved_cells(effects)["source"]
    if sources.empty:
        return [forest.listed_forest(table.drop(columns="group"), effects.measure, axis, limits, "Trial")]
    if len(table) + len(groups) <= _MOST_LINES or len(groups) == 1:
        table = table.assign(group="Population " + table["group"], label="from " + table["label"])
        return [forest.listed_forest(table, effects.measure, axis, limits, "")]

    alone = ~cells["source"].isin(sources)
    table["label"] = ("from " + cells["source"].map(names)).mask(alone, "own summaries") + contrast
    table["order"] = alone
    panel = forest.PANEL_ROW * table["label"].nunique() + forest.PANEL_GAP
    columns = forest.panel_columns(table)
    step = columns * int(np.clip(inches / panel, 1, len(groups)))
    pages = [
        table[table["group"].isin(groups[start : start + step])] for start in range(0, len(groups), step)
    ]
    return [forest.panel_forest(page, effects.measure, axis, limits, columns) for page in pages]


def plot_populations(pooled: Pooled, *, treatment: object = None) -> Figure:
    """A forest plot of the pooled effect in each population and overall, with prediction intervals.

    A network has a panel for each treatment against the control. `treatment` chooses one or several.
    """
    require_estimates(pooled)
    effects, control = pooled.effects, pooled.treatments[0]
    rows = pooled.populations()
    rows = rows if "treatment" in rows else rows.assign(treatment=pooled.treatments[1])
    outside = rows["population"].isin(effects.external)
    label = rows["population"].map(short_names(rows["population"])).astype(str)
    rows = rows.assign(label=label, kind=outside.map({True: "external", False: "population"}))
    # The invisible joiner keeps this line apart from that of a study named Overall.
    overall = overall_effects(pooled).assign(label="Overall\u2060", kind="overall")
    table = pd.concat([rows[~outside], overall, rows[outside]], ignore_index=True)
    table = choose_cells(table, treatment=treatment)
    chosen, limits = list(table["treatment"].unique()), forest.limits_of(table)
    level = pooled.options["level"]
    if len(chosen) == 1:
        axis = axis_label(effects, level, _against((control, chosen[0])))
        return forest.listed_forest(table, effects.measure, axis, limits, "Population")
    table["group"] = table["treatment"].map(short_names(chosen))
    axis = axis_label(effects, level, f"each against {short_names([control])[control]}")
    return forest.panel_forest(table, effects.measure, axis, limits, forest.panel_columns(table))


def _against(treatments: tuple[str, ...]) -> str:
    names = short_names(treatments)
    return f"{names[treatments[1]]} against {names[treatments[0]]}"


def plot_heterogeneity(pooled: Pooled) -> Figure:
    """The SDs of the effect between populations (ω), between trials (ξ) and in all (τ), and their split."""
    require_estimates(pooled)
    table = pooled.to_frame().set_index("parameter")
    parts = {
        "omega2": ("Case mix, ω", BLUE),
        "xi2": ("Beyond case mix, ξ", ORANGE),
        "tau2": ("Total, τ", INK),
    }
    sds = np.sqrt(table.loc[list(parts)].dropna(subset="estimate"))
    share, texts = table.loc["case_mix_share"], interval_texts(None, sds)
    has_share = not np.isnan(share["estimate"])
    right = text_width([*texts, share_text(share)]) + 0.3
    left, width, height = 1.5, 5.7 - right, 0.28 * len(sds)
    figure = canvas.new_figure(7.2, height + (2.0 if has_share else 0.75))
    axes = canvas.add_axes(figure, left, 0.15, width, height)
    values = sds.to_numpy()
    end = 1.05 * values[np.isfinite(values)].max() or 1.0
    for line, ((name, row), text) in enumerate(zip(sds.iterrows(), texts, strict=True)):
        label, colour = parts[str(name)]
        axes.plot([row["lower"], min(row["upper"], end)], [line] * 2, color=colour, linewidth=1.2)
        axes.plot(row["estimate"], line, "o", color=colour, markersize=5, clip_on=False)
        write(figure, 0.1, 0.15 + 0.28 * (line + 0.5), label)
        write(figure, 7.1, 0.15 + 0.28 * (line + 0.5), text, ha="right")
    axes.set(xlim=(0, end), ylim=(len(sds) - 0.5, -0.5), yticks=[])
    measure, level = pooled.effects.measure, percent(pooled.options["level"])
    what = ("log " if measure.ratio else "") + measure_name(measure)
    axes.set_xlabel(sentence_case(f"SD of the {what} ({level} intervals)"), **LITERAL)
    if has_share:
        top = height + 0.95
        bar = canvas.add_axes(figure, left, top, width, 0.35)
        bar.barh(
            0, [share["estimate"], 1 - share["estimate"]], 0.7, [0, share["estimate"]], color=[BLUE, PALE]
        )
        whisker = bar.plot(
            share[["lower", "upper"]], [0, 0], "|-", color=INK, lw=1, label=f"{level} interval"
        )
        bar.set(xlim=(0, 1), ylim=(-0.5, 0.5), yticks=[])
        bar.xaxis.set_major_formatter(PercentFormatter(1))
        write(figure, 0.1, top + 0.17, "Share of τ²")
        write(figure, 7.1, top + 0.17, share_text(share), ha="right")
        keys = [Patch(color=BLUE, label="Case mix"), Patch(color=PALE, label="Beyond case mix")]
        canvas.add_key(figure, [*keys, *(whisker if share.notna().all() else ())])
    return figure
