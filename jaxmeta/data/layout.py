"""Finding the table in a sheet of cells: its header, and the rows below that hold data."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxmeta.data.text import clean, fold

HEADER_ROWS = 200  # how far down the header may be

_NOTE = re.compile(r"[*†‡§¶#]|(foot)?notes?\b|sources?\s*:|abbreviations?\b", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?[\d.,]+%?")


def header_score(row: Sequence[object], wanted: Collection[str]) -> tuple[int, int]:
    """How many of the `wanted` (folded) names a row holds, then how many cells it fills."""
    keys = {fold(cell) for cell in row} - {""}
    return sum(key in wanted for key in keys), len(keys)


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> tuple[int, tuple[int, int]]:
    """The position and score of the first row that looks most like the header."""
    scores = [header_score(row, wanted) for row in rows[:HEADER_ROWS]] or [(0, 0)]
    best = max(scores)
    return scores.index(best), best


def filled_rows(frame: pd.DataFrame) -> np.ndarray:
    """Which rows hold anything."""
    empty = np.arange(len(frame))
    for position in range(frame.shape[1]):
        cells = frame.iloc[empty, position]
        blank = cells.isna()
        if not pd.api.types.is_numeric_dtype(cells):
            blank |= cells.astype("str").str.strip() == ""
        empty = empty[blank.to_numpy()]
    filled = np.ones(len(frame), dtype=bool)
    filled[empty] = False
    return filled


def data_rows(frame: pd.DataFrame, headers: Sequence[str]) -> np.ndarray:
    """Which rows under a header are data: not empty, not the header again, and not a footnote."""
    keep = filled_rows(frame)
    if not keep.any():
        return keep
    named = [position for position, header in enumerate(headers) if header]
    repeats = np.flatnonzero(keep)
    for position in named:
        cells = frame[position].iloc[repeats].astype("str").str.strip().str.lstrip("\ufeff")
        repeats = repeats[(cells.str.lower() == headers[position].lower()).to_numpy()]
    keep[repeats] = False

    lead = frame[0].astype("str").str.lstrip().str.startswith("#").to_numpy()
    comments = np.flatnonzero(lead)
    keep[comments[~filled_rows(frame.iloc[comments, 1:])]] = False

    for row in np.flatnonzero(keep)[::-1][:HEADER_ROWS]:
        if not _is_footnote(frame, row, len(named)):
            break
        keep[row] = False
    return keep


def _is_footnote(frame: pd.DataFrame, row: int, width: int) -> bool:
    """Prose that repeats no label from the rows above. Separators in it may have split it."""
    cells = {position: text for position, text in enumerate(map(clean, frame.iloc[row])) if text}
    position, first = next(iter(cells.items()))
    words = [position for position, text in cells.items() if not _NUMBER.fullmatch(text)]
    if position not in words or any((frame[at].iloc[:row] == frame[at].iloc[row]).any() for at in words):
        return False
    numbers = len(cells) - len(words)
    if _NOTE.match(first) and " " in first:
        return numbers == 0 or (numbers == 1 and len(cells) < width)
    if len(cells) == 1:
        return width > 1
    return numbers == 0 and len(cells) < width and (len(first.split()) > 2 or bool(re.search("[:=]", first)))
