"""Labels and headers: how they are cleaned and compared, and the words with a fixed meaning."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from jaxmeta.data.formats.writing import unprotect

YES_NO = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
TOTALS = frozenset({"total", "overall", "all", ""})

MISSING = frozenset(
    {"", ".", "..", "...", "…", "-", "--", "---", "–", "—", "−", "?", "\\n", "<na>", "#n/a", "#null!"}
    | {"na", "n/a", "n.a.", "n.a", "nan", "null", "nr", "n/r", "n.r.", "nd", "n.d.", "missing"}
    | {"not reported", "not available", "not recorded", "not applicable", "not stated", "not done"}
)
# These are missing among numbers and yes/no answers, but they are ordinary levels of a category.
MISSING_NUMBER = MISSING | {"none", "unknown", "unk", "ne"}

UNKNOWN = frozenset({"missing", "unknown", "not_known", "not_reported", "not_recorded", "na"})  # as folded

# A code and its label in one cell, as in 1_yes, "2 = No" or "Yes (1)".
_CODED = (
    re.compile(r"[(\[]?(?P<code>\d{1,2})[)\]_=:.,-]+(?P<label>[^\W\d_].*)"),
    re.compile(r"(?P<label>[^\W\d_].*?)_?[(\[](?P<code>\d{1,2})[)\]]"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\xad"))
_TERMINAL_CODES = re.compile(r"\x1b\[[\d;]*[A-Za-z]|[\x00-\x08\x0e-\x1b\x7f]")


def clean(cell: object) -> str:
    """A cell as a label: as typed, less stray spaces. A whole number has no decimals."""
    if isinstance(cell, str):
        visible = _TERMINAL_CODES.sub("", unicodedata.normalize("NFC", cell).translate(_INVISIBLE))
        return unprotect(" ".join(visible.split()))
    if isinstance(cell, bytes):
        return clean(cell.decode(errors="backslashreplace"))
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return str(cell)


def fold(label: object) -> str:
    """What two spellings of a name share: letter case, and spaces for underscores, do not matter."""
    return _folded(label) if isinstance(label, str) else _folded.__wrapped__(label)


@lru_cache(maxsize=4096)  # headers and arms are folded again for each column and study
def _folded(label: object) -> str:
    return unicodedata.normalize("NFKC", clean(label)).casefold().replace(" ", "_")


def fold_code(label: object) -> str:
    """`fold` for arms and levels, where a program may have written the code 1 as 1.0."""
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", fold(label))


def code_and_label(cell: object) -> tuple[int, str] | None:
    """The two parts of a cell such as 1_yes, with the label folded."""
    match = next(filter(None, (form.fullmatch(fold(cell)) for form in _CODED)), None)
    return match and (int(match["code"]), match["label"])


def truth(label: object) -> float | None:
    """1 or 0 for a label that says yes or no, and None for any other."""
    if coded := code_and_label(label):
        return YES_NO.get(coded[1])
    return {"0": 0.0, "1": 1.0, **YES_NO}.get(fold_code(label))


def factorize(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's position in a list of the column's cleaned labels. An empty cell has the label ""."""
    codes, uniques = pd.factorize(column, use_na_sentinel=False)
    return codes, [clean(value) for value in uniques]


def listed(names: Iterable[object], most: int = 12) -> str:
    """Names in quotes, with a count in place of those beyond `most`."""
    quoted = [shown(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def shown(cell: object) -> str:
    """A cell in quotes, cut to a length that fits in a message."""
    text = clean(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
