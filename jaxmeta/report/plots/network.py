"""The diagram of which treatments were compared in the trials."""

from collections import Counter
from itertools import combinations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial.distance import cdist

from jaxmeta.report.plots import canvas
from jaxmeta.report.plots.canvas import BLUE, GREY, INK, LITERAL, short_names, text_width
from jaxmeta.report.results import Result, effects_of, moved_cells


def plot_network(result: Result) -> Figure:
    """The treatments, joined where trials compare them. A line's number and width count those trials."""
    effects = effects_of(result)
    cells = effects.to_frame()
    if not effects.network:
        cells = cells.assign(baseline=effects.treatments[0], treatment=effects.treatments[1])
    studies = effects.studies()
    with_rows = {*moved_cells(effects)["source"], *studies["study"][studies["data"] == "rows"]}
    trials: Counter[tuple[str, str]] = Counter()
    solid: set[tuple[str, str]] = set()
    for source, rows in cells.groupby("source"):
        pairs = list(combinations(sorted({*rows["treatment"], *rows["baseline"]}), 2))
        trials.update(pairs)
        solid.update(pairs if source in with_rows else ())

    names = short_names(effects.treatments)
    angles = 2 * np.pi * np.arange(len(names)) / len(names) + (np.pi if len(names) == 2 else np.pi / 2)
    places = {name: np.array([np.cos(at), np.sin(at)]) for name, at in zip(names, angles, strict=True)}
    side, margin = max(3.6, 0.2 * len(names)), max(1.0, 1.15 * text_width(names.values()) + 0.1)
    figure = canvas.new_figure(side + 2 * margin, side + 0.8)
    axes = canvas.add_axes(figure, margin, 0.25, side, side)
    axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1))
    axes.set_axis_off()
    spots = {pair: np.linspace(places[pair[0]], places[pair[1]], 31) for pair in trials}
    numbered: list[np.ndarray] = []
    for pair, count in trials.items():
        start, end = places[pair[0]], places[pair[1]]
        width = 1 + 3.5 * (count - 1) / max(max(trials.values()) - 1, 3)
        colour, dashes = (BLUE, "-") if pair in solid else (GREY, (0, (2.5, 1.5)))
        axes.plot(*np.column_stack([start, end]), color=colour, linewidth=width, linestyle=dashes)
        box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": colour, "linewidth": 0.6}
        others = [spots[other] for other in trials if other != pair]
        x, y = _clearest(spots[pair], others, numbered)
        numbered.append(np.array([x, y]))
        axes.text(x, y, str(count), ha="center", va="center", bbox=box, **LITERAL)
    for name, (x, y) in places.items():
        axes.plot(x, y, "o", color=INK, markersize=11)
        side_of = "center" if abs(x) < 0.05 else "left" if x > 0 else "right"
        axes.text(1.12 * x, 1.14 * y, names[name], ha=side_of, va="center", weight="bold", **LITERAL)
    handles = [
        Line2D([], [], color=BLUE, label="Some trial has patient rows"),
        Line2D([], [], color=GREY, linestyle="--", label="Summaries only"),
    ]
    canvas.add_key(figure, handles)
    return figure


def _clearest(line: np.ndarray, other_lines: list[np.ndarray], numbers: list[np.ndarray]) -> np.ndarray:
    """The point of a line, near its middle, that is clearest of the other lines and of their numbers."""
    points = line[7:-7]
    clearance = -0.002 * np.abs(np.arange(len(points)) - len(points) // 2)
    for obstacles, enough in ((other_lines, 0.1), (numbers, 0.2)):
        if obstacles:
            clearance += np.minimum(cdist(points, np.vstack(obstacles)).min(axis=1), enough)
    return points[clearance.argmax()]
