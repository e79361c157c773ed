"""A number that papers report in bands, as in `age_under_65_pct`: the bands' limits, and each patient's."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from jaxmeta.data.published.figures import last_digit
from jaxmeta.data.text import fold

_NUMBER = r"(\d+(?:\.\d+)?)"
_UNITS = re.compile(r"(?<=[\d+]) ?(years?|yrs?|y)\b")
# Each form, with the comparison that each of its numbers stands in.
_FORMS = {
    rf"(?:under|below|less than|younger than|lt|<) ?{_NUMBER}": ("<",),
    rf"(?:up to|at most|le|<=|≤) ?{_NUMBER}": ("<=",),
    rf"{_NUMBER} (?:and|or) (?:under|below|less|fewer|younger)": ("<=",),
    rf"(?:over|above|more than|greater than|older than|gt|>) ?{_NUMBER}": (">",),
    rf"(?:at least|from|ge|>=|≥) ?{_NUMBER}": (">=",),
    rf"{_NUMBER} ?(?:\+|plus|(?:and|or) (?:over|above|more|older|up))": (">=",),
    rf"(?:>=|≥)? ?{_NUMBER} ?(?:to|-|–) ?(?:<|under|lt) ?{_NUMBER}": (">=", "<"),
    rf"(?:>|over|gt) ?{_NUMBER} ?(?:to|-|–) ?(?:<=|≤)? ?{_NUMBER}": (">", "<="),
    rf"{_NUMBER} ?(?:to|-|–| ) ?{_NUMBER}": (">=", "<="),
}


@dataclass(frozen=True, order=True)
class Band:
    """An interval. A limit that is `open` lies outside it."""

    low: float = -np.inf
    low_open: bool = False
    high: float = np.inf
    high_open: bool = False

    def holds(self, values: np.ndarray) -> np.ndarray:
        above = values > self.low if self.low_open else values >= self.low
        return above & (values < self.high if self.high_open else values <= self.high)

    def described(self, name: str) -> str:
        if self.low == self.high:
            return f"{name} = {self.low:g}"
        low = f"{self.low:g} {'<' if self.low_open else '≤'} " if np.isfinite(self.low) else ""
        high = f" {'<' if self.high_open else '≤'} {self.high:g}" if np.isfinite(self.high) else ""
        return f"{low}{name}{high}"


def _band(level: str) -> Band | None:
    text = _UNITS.sub("", fold(level).replace("_", " ")).strip()
    if re.fullmatch(_NUMBER, text):
        return Band(float(text), False, float(text))
    for form, signs in _FORMS.items():
        if match := re.fullmatch(form, text):
            band = Band()
            for sign, number in zip(signs, map(float, match.groups()), strict=True):
                if sign.startswith(">"):
                    band = replace(band, low=number, low_open=sign == ">")
                else:
                    band = replace(band, high=number, high_open=sign == "<")
            return band if band.low < band.high else None
    return None


def read_bands(levels: Sequence[str]) -> dict[str, Band] | None:
    """The band that each level names, in rising order, or None unless they are bands that do not overlap.

    Neighbours are made to meet: 18-64 runs up to 65-74, and a limit that both or neither claim is the
    upper one's.
    """
    bands = {level: band for level in levels if (band := _band(level))}
    if len(bands) < len(levels) or all(band.low == band.high for band in bands.values()):
        return None
    order = sorted(bands, key=bands.__getitem__)
    for below, above in pairwise(order):
        first, second = bands[below], bands[above]
        gap = second.low - first.high
        if gap < 0:
            return None
        if gap == 0 and second.low_open and not first.high_open:
            continue
        touching = not (first.high_open or second.low_open) and gap <= 1.001 * last_digit(first.high)
        if gap == 0 or (touching and first.low < first.high):
            bands[below] = replace(first, high=second.low, high_open=True)
            bands[above] = replace(second, low_open=False)
    return {level: bands[level] for level in order}
