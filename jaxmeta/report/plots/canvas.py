"""What every plot shares: a figure outside pyplot, colours, and labels that stay text."""

import io
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREY, PALE, INK = "#0b63a5", "#c8551b", "#767676", "#c3d9ec", "#1c1c1c"
SIZE = 8.5
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": SIZE}
_LONGEST = 40


class Plot(Figure):
    """A figure that a notebook can show, though pyplot has chosen no back end."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """A figure that is laid out in inches by `add_axes`: layout engines take seconds over many labels."""
    figure = Plot(figsize=(width, height), dpi=120, facecolor="white")
    figure.set_layout_engine("none")
    return figure


def add_axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes with a bottom line alone, placed in inches from the top left corner."""
    across, down = figure.get_size_inches()
    axes = figure.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(GREY)
    axes.tick_params(labelsize=SIZE, color=GREY, labelcolor=INK)
    axes.tick_params(axis="y", length=0)
    axes.set_facecolor("none")
    axes.grid(False)
    return axes


def write(figure: Figure, left: float, top: float, text: str, **style: Any) -> None:
    """Put text on the figure, in inches from the top left corner."""
    across, down = figure.get_size_inches()
    style = {**LITERAL, "va": "center", "color": INK, **style}
    figure.text(left / across, 1 - top / down, text, **style)


def add_key(figure: Figure, handles: list[Any]) -> None:
    """A legend in one line along the bottom."""
    figure.legend(handles=handles, loc="lower center", ncols=len(handles), frameon=False, fontsize=SIZE)


def short_names(names: Iterable[str], longest: int = _LONGEST) -> dict[str, str]:
    """Each name on one line, and without its middle if it is long, unless two would then look alike."""
    whole = {name: "".join(c if c.isprintable() else " " for c in str(name)) for name in names}
    cut = {name: text if len(text) <= longest else _cut(text, longest) for name, text in whole.items()}
    counts = Counter(cut.values())
    return {name: text if counts[text] == 1 else whole[name] for name, text in cut.items()}


def _cut(text: str, longest: int) -> str:
    """The start and the end, in whole words where there are any: half a year or a dose would mislead."""
    start, end = text[: longest - longest // 4], text[-(longest // 4) - 1 :]
    return f"{start.rpartition(' ')[0] or start} … {end.partition(' ')[2] or end[1:]}"


def text_width(texts: Iterable[str]) -> float:
    """The inches that the widest text needs, with room to spare for whichever font shows it."""
    return max((sum(map(_ems, text)) for text in texts), default=0.0) * SIZE / 72


def _ems(character: str) -> float:
    if character in "MWmw@%…" or unicodedata.east_asian_width(character) in "WF":
        return 1.0
    if character in " .,:;'|!()-/fijlrtI":
        return 0.38
    return 0.66 if character.islower() or character.isdigit() else 0.78
