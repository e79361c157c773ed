"""What a printed label says of its row, and what a printed cell such as `46.3 (12.0)` holds."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from jaxmeta.data.formats.numbers import EITHER, decimal_evidence, number_pattern
from jaxmeta.data.journal.printed_arms import FOOTNOTE_MARKS

_WORDS = {
    "other": r"geometric( mean)?|(ls|least[- ]squares?|adjusted) means?|%? ?cv",
    "se": r"s\.?e\.?m?\.?|standard errors?",
    "interval": r"(\d\d ?% )?ci|iqr|interquartile range|range|min(imum)?\W+(to )?max(imum)?|q1\W+q3",
    "mean": r"means?|average",
    "median": r"medians?",
    "sd": r"s\.?d\.?|std\.? dev\.?|standard deviations?",
    # "No" and "number" are also words in labels: "No. of therapies", "No prior therapy".
    "count": (
        r"(no\.?|n|number|count)( of (patients|participants|subjects))?(/(total no\.?|n))?(?=\s*[(\[]\s*%)"
        r"|(no\.|n|number|(?<!\w )count)(/(total no\.?|n))?(?=[)\]]?$)"
    ),
    "pct": r"%|percent(age)?",
}
_WORD = re.compile(
    "(?<![^\\W\\d])(?:" + "|".join(f"(?P<{kind}>{words})" for kind, words in _WORDS.items()) + r")(?!\w)",
    re.IGNORECASE,
)
_NOT_A_STATISTIC = re.compile(r"mean (arterial|corpuscular|cell|platelet)|range of", re.IGNORECASE)


class UnclearCell(Exception):
    """A cell cannot be read for certain. The message completes "<the cell> ..."."""


def statistics_in(label: str) -> tuple[str, ...]:
    """The statistics that a label names, in order: ("mean", "sd") for "Age - Mean (SD)"."""
    return tuple(str(match.lastgroup) for match in _matches(label.rstrip(FOOTNOTE_MARKS)))


def subject_of(label: str) -> str:
    """A label less its statistics and units: "Age" for "Age (years) - Mean (SD)"."""
    label = label.rstrip(FOOTNOTE_MARKS)
    for match in reversed(_matches(label)):
        label = f"{label[: match.start()]} {label[match.end() :]}"
    label = re.sub(r"\([^)]*\)|\[[^\]]*\]|±|\+/-", " ", label).strip(" ,;:—–")
    return " ".join(re.split(r",\s|;|\s[-–]+(?:\s|$)|—", label.removeprefix("- "))[0].split()).strip(" ,:")


def _matches(label: str) -> list[re.Match[str]]:
    return [
        match
        for match in _WORD.finditer(label)
        if not _NOT_A_STATISTIC.match(label, match.start())
        and not (match[0] == "%" and label[: match.start()][-1:].isdigit())
    ]


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that a table's figures show, if any. Those in a range are no guide: (40,55)."""
    found = [re.findall(r"^\d[\d.,]*\d|\d+\.\d+|\d+,\d+(?= ?%)", cell.replace("·", ".")) for cell in cells]
    marks = decimal_evidence(pd.Series([figure for figures in found for figure in figures], dtype="str"))
    return next(iter(marks)) if len(marks) == 1 else None


@dataclass(frozen=True)
class Cell:
    """The parts of `first/out_of (second)` or `first ± second`, either of which a range may follow.

    `step` is one unit in the last printed digit of `second`.
    """

    first: float
    first_percent: bool
    out_of: float | None
    second: float | None
    second_percent: bool
    step: float
    plus_minus: bool
    ranged: bool

    def is_count_of(self, size: float | None) -> bool:
        """Whether `second` is `first` as a percentage, to the digits printed."""
        size = self.out_of or size
        if not size or self.second is None or not self.first.is_integer():
            return False
        return abs(100 * self.first / size - self.second) <= self.step * 1.001


def parse_cell(text: str, decimal: str | None) -> Cell:
    """Split a cell into its figures."""
    text = text.rstrip(FOOTNOTE_MARKS).replace("·", ".").replace("−", "-")
    text = re.sub(r"\+/?-", "±", text).replace("[", "(").replace("]", ")").lower()
    mark = decimal or "."
    number = f"(?:{number_pattern(mark)})"
    span = rf"\( ?{number} ?%? ?(?:[-–—,;]|to) ?{number} ?%? ?\)"
    match = re.fullmatch(
        rf"(?P<first>{number}) ?(?P<first_percent>%)?(?: ?/ ?(?P<out_of>{number}))? ?"
        rf"(?:(?:(?P<plus_minus>\(? ?±)|\((?:sd:? ?)?) ?(?P<second>{number}) ?(?P<second_percent>%)? ?\)?)?"
        rf" ?(?P<span>{span})?",
        text,
    )
    if not match or text.count("(") != text.count(")"):
        raise UnclearCell("is not in a form such as 46.3 (12.0), 46.3 ± 12.0, 41 (78.9%) or 45 (38–52).")

    def value(part: str) -> float | None:
        if match[part] is None:
            return None
        if decimal is None and re.fullmatch(EITHER, match[part]):
            raise UnclearCell("may have decimals or a thousands separator. Give decimal='.' or decimal=','.")
        return float(re.sub(rf"[^\de+\-{mark}]", "", match[part]).replace(",", "."))

    return Cell(
        first=value("first") or 0.0,
        first_percent=bool(match["first_percent"]),
        out_of=value("out_of"),
        second=value("second"),
        second_percent=bool(match["second_percent"]),
        step=10.0 ** -len((match["second"] or "").partition(mark)[2]),
        plus_minus=bool(match["plus_minus"]),
        ranged=bool(match["span"]),
    )


def statistics_shown(cells: list[tuple[Cell, int | None]]) -> tuple[tuple[str, ...], bool]:
    """The statistics that a row's cells (each with its arm's size) look like, and whether that is certain."""
    if all(cell.plus_minus for cell, _ in cells):
        return ("mean", "sd"), False
    # Journals print an empty count as a bare 0.
    cells = [(cell, size) for cell, size in cells if cell.first or cell.second is not None] or cells
    if all(cell.out_of or (cell.second_percent and not cell.first_percent) for cell, _ in cells):
        return ("count", "pct"), True
    if all(cell.first_percent and cell.second is None and not cell.ranged for cell, _ in cells):
        return ("pct",), False
    if all(cell.ranged and cell.second is None for cell, _ in cells):
        return ("median", "interval"), False
    if all(cell.is_count_of(size) for cell, size in cells):
        return ("count", "pct"), False
    if all(cell.second is not None for cell, _ in cells) and any(cell.first % 1 for cell, _ in cells):
        return ("mean", "sd"), False
    return (), False


def figures_of(cell: Cell, statistics: tuple[str, ...], size: int | None) -> dict[str, float]:
    """A cell's figures by statistic: mean, sd, median, count, out_of and pct."""
    if "other" in statistics or {"mean", "median"} <= set(statistics):
        raise UnclearCell("is not a plain mean, median or count.")
    if "mean" in statistics or "median" in statistics:
        if cell.out_of or (cell.second_percent and not cell.first_percent and "pct" not in statistics):
            raise UnclearCell("looks like a count, but its label says otherwise.")
        if "median" in statistics:
            return {"median": cell.first}
        if cell.second is not None and "sd" in statistics:
            return {"mean": cell.first, "sd": cell.second}
        return {"mean": cell.first}
    if "sd" in statistics and cell.second is None and not cell.ranged:
        return {"sd": cell.first}
    if cell.plus_minus or cell.ranged or not {"count", "pct"} & set(statistics):
        raise UnclearCell("may be a mean, a median or a count.")
    if cell.first_percent or (statistics[0] == "pct" and not cell.out_of and not cell.second_percent):
        return {"pct": cell.first}
    if "count" not in statistics and cell.second is not None:
        return {"pct": cell.second}
    if not cell.first.is_integer() or not 0 <= cell.first <= (cell.out_of or size or cell.first):
        raise UnclearCell(f"is not a count of the arm's {cell.out_of or size or 'n'} patients.")
    if cell.second is not None and size and not cell.is_count_of(size):
        raise UnclearCell(
            f"is not a count with its percentage of {cell.out_of or size:g}. If another number of patients "
            "was assessed, type it as in 41/50 (82.0)."
        )
    return {"count": cell.first} | ({"out_of": cell.out_of} if cell.out_of else {})
