"""The figures in a printed cell, such as `46.3 (12.0)`, before anything is known of what they mean."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from jaxmeta.data.formats.numbers import EITHER, decimal_evidence
from jaxmeta.data.journal.wording import SIZE, Form, forms_in, sex_of, without_statistics

_LONGEST = 120


class Unclear(Exception):
    """A row cannot be read for certain. The message says why."""


@dataclass(frozen=True)
class Number:
    """`step` is one unit in the last printed digit. `below` marks a bound such as <1."""

    value: float
    step: float
    percent: bool = False
    below: bool = False

    @property
    def is_whole(self) -> bool:
        return self.value.is_integer() and self.value >= 0 and not self.percent and not self.below

    def is_share(self, count: float, size: float, slack: float = 1) -> bool:
        """Whether this is `count` as a percentage of `size`. The slack allows for cut digits."""
        share = 100 * count / size if size else 0
        step = (
            0.1 if self.step == 0.01 and round(self.value, 1) == self.value else self.step
        )  # 52.50 for 52.5
        return share < self.value if self.below else abs(share - self.value) <= step * slack + 1e-9


@dataclass(frozen=True)
class Figures:
    """A cell's single numbers, its ranges, and its numbers between slashes, each in the printed order.

    `forms`, `assessed` and `levels` are what the cell itself says: `46.3 (SD 12.0; n=50)`, or `9 M, 29 F`.
    """

    singles: tuple[Number, ...] = ()
    ranges: tuple[tuple[float, float], ...] = ()
    ratio: tuple[Number, ...] = ()
    plus_minus: bool = False
    forms: tuple[Form, ...] = ()
    assessed: int | None = None
    levels: tuple[str, ...] = ()

    @property
    def has_figures(self) -> bool:
        return bool(self.singles or self.ranges or self.ratio)

    @cached_property
    def count_and_share(self) -> tuple[Number | None, Number | None] | None:
        """The cell as `count (percentage)`, either of which may be absent, if it has that shape."""
        if self.ranges or self.plus_minus or self.ratio or not 0 < len(self.singles) < 3:
            return None
        first, second = (*self.singles, None)[:2]
        if first and (not first.is_whole or (second and second.is_whole and second.step > first.step)):
            first, second = second, first
        in_range = second is None or 0 <= second.value <= 100
        return (first, second) if in_range and (first is None or first.is_whole) else None

    @property
    def count(self) -> float | None:
        pair = self.count_and_share
        return pair[0].value if pair and pair[0] else None

    @property
    def share(self) -> Number | None:
        return pair[1] if (pair := self.count_and_share) else None

    def agrees_with(self, size: float) -> bool:
        """Whether the cell is a count with its percentage of `size`."""
        if self.count is None or self.count > size:
            return False
        return self.share.is_share(self.count, size) if self.share else self.count == 0


def is_figure(text: str) -> bool:
    """Whether a cell starts with a number and has no words but those of statistics."""
    if len(text) > _LONGEST:
        return False
    if not re.match(r"\s*[(\[]?\s?[-−–+<>≤≥±]?\s?[.·]?\d", text := _plain(text)):
        return False
    return bool(_sexes(text)) or not re.search(r"[^\W\d]{2}", without_statistics(text).replace("to", ""))


def decimal_mark(cells: Iterable[str], headings: Iterable[str]) -> str | None:
    """The decimal mark that most of a table's figures show. Those in a range are no guide: (40,55)."""
    pattern = r"^\d[\d.,]*\d|\d+\.\d+|\d+,\d+(?= ?%)"
    found = [
        text for cell in cells if is_figure(cell) for text in re.findall(pattern, cell.replace("·", "."))
    ]
    marks = list(decimal_evidence(pd.Series(found, dtype="str")))
    if len(marks) > 1:
        return max(marks, key="".join(found).count)
    # A size is whole, so the mark inside (N=1,052) is not the decimal one.
    sizes = "".join(match[1] for heading in headings for match in SIZE.finditer(heading))
    return marks[0] if marks else "." if "," in sizes else "," if "." in sizes else None


def parse_figures(text: str, decimal: str | None) -> Figures:
    """Split a cell into its figures, or raise `Unclear`."""
    unknown = Unclear("is not in a form such as 46.3 (12.0), 46.3 ± 12.0, 41 (78.9%) or 45 (38–52)")
    if len(text) > _LONGEST:
        raise unknown
    if sexes := _sexes(text):
        return Figures(
            ratio=(Number(sexes["male"], 1), Number(sexes["female"], 1)), levels=("male", "female")
        )
    text = _plain(text)
    assessed = SIZE.search(text)

    if assessed:
        text = f"{text[: assessed.start()]}{_unpaired(assessed[0])}{text[assessed.end() :]}"
    words = re.sub(r"(?<=\d) ?%(?! ?ci)", "", text, flags=re.IGNORECASE)
    text = re.sub(r"(?i)\d\d ?% ?ci\b|\b(mean|median|s\.?[de]\.?m?|iqr|range)(?![a-z]) ?[:=,]?", " ", text)
    text = re.sub(r"(?<=[\d)%]) ?[a-h](,[a-h])*$", "", text.strip())  # a footnote's letter, pasted flat
    text = re.sub(r"\+ ?/? ?-|(?<=\d) \+ (?=\d+\.)", "±", text.translate(str.maketrans("·−‐‑[]", ".---()")))

    mark = decimal or "."
    around = re.fullmatch(r"([\d.]*\d) ?\((\d{1,3}),(\d{3})\)", text)
    if (
        around
        and mark == "."
        and around[1].count(".") < 2
        and int(around[2]) <= float(around[1]) <= int(around[3])
    ):
        text = text.replace(",", ", ")  # 150 (100,200) is a range
    grouper = "[, '’]" if mark == "." else "[. '’]"
    number = rf"(?:[1-9]\d{{0,2}}(?:{grouper}\d{{3}})+(?!\d)|\d+)(?:[{mark}]\d+)?|\.\d+"
    # A dash is a sign unless it follows a number, and then it makes a range.
    text = re.sub(r"(?<=[\d%]) ?(?:--(?= )|[-–—~]|to) ?", "…", text).replace("–", "-")
    numbers: list[Number] = []

    def take(match: re.Match[str]) -> str:
        digits = match["digits"]
        if decimal is None and re.fullmatch(EITHER, digits):
            raise Unclear("may have decimals or a thousands separator. Give decimal='.' or decimal=','")
        digits = re.sub(grouper, "", digits).replace(",", ".") if digits[0] != "." else digits
        value = float(digits) * (-1 if match["sign"] == "-" else 1)
        step = 10.0 ** -len(digits.partition(".")[2])
        numbers.append(Number(value, step, bool(match["percent"]), match["sign"] == "<"))
        return "#"

    pattern = rf"(?:(?P<sign>[-+<]) ?)?(?P<digits>{number})(?P<percent> ?%)?"
    shape = re.sub(pattern, take, text.replace("#", "?"))
    if re.search(r"(?<!\()#,#", shape):  # a decimal comma among decimal points
        raise unknown
    shape = shape.replace(" ", "")
    if re.fullmatch(r"#\(#\)(/#\(#\))+", shape):  # 40 (40%)/60 (60%)
        return Figures(ratio=tuple(numbers[::2]))
    if ratios := re.fullmatch(r"(#(?:[/:]#)+)\(\1\)", shape):  # 40/60 (40%/60%)
        return Figures(ratio=tuple(numbers[: ratios[1].count("#")]))
    shape = re.sub(r"\(#[,;]#\)", "(#…#)", re.sub(r"[,;](?=\)|$)|(?<=\()[,;]", "", shape))
    item = "#(?:…#|(?:[/:]#)+)?"
    items = rf"{item}(?:[,;±]{item})*"
    if not re.fullmatch(rf"{items}(?:[,;±]?\(±?{items}\)(?:[,;]?{items})?)*", shape):
        raise unknown

    singles: list[Number] = []
    ranges: list[tuple[float, float]] = []
    ratio: list[Number] = []
    for found in re.findall(item, shape):
        parts, numbers = numbers[: found.count("#")], numbers[found.count("#") :]
        if "…" in found:
            ranges.append((parts[0].value, parts[1].value))
        elif len(parts) == 1:
            singles += parts
        elif ratio:
            raise unknown
        else:
            ratio = parts
    size = int(re.sub(r"\D", "", assessed[1])) if assessed else None
    return Figures(tuple(singles), tuple(ranges), tuple(ratio), "±" in shape, forms_in(words), size)


def _plain(text: str) -> str:
    """A cell less the words in "M=54, SD=9", "n=9 (50%)" and "54 kg (9)", with nested brackets undone."""
    text = re.sub(r"(?i)^(m|mean|median) ?[=:] ?(?=[\d.]+,? ?\(?(s[de]|iqr|range))", "", text)
    text = re.sub(r"(?i)^n ?= ?(?=\d+ ?\([\d.,]+ ?%\)$)", "", text)
    text = re.sub(r"(?<=\d) ?(years|yrs?|kg|cm|mm ?Hg)(?= ?[(\[±]|\)$)", "", text)
    return re.sub(r" ?\[([^\[\]()]*)\]\)$", r") (\1)", text)


def _sexes(text: str) -> dict[str, float]:
    """The counts in a cell such as "9 male, 29 female" or "M: 9 / F: 29"."""
    words = re.findall(r"[^\W\d]+|\d{1,9}", text) if re.fullmatch(r"[\w\s,;:=/]+", text) else []
    if len(words) != 4:
        return {}
    counts, names = (words[::2], words[1::2]) if words[0].isdecimal() else (words[1::2], words[::2])
    sexes = [sex_of(name) or "" for name in names]
    if sorted(sexes) != ["female", "male"] or not all(map(str.isdecimal, counts)):
        return {}
    return dict(zip(sexes, map(float, counts), strict=True))


def _unpaired(size: str) -> str:
    """The bracket that "n=50)" shares with other figures of its cell."""
    opens, closes = size.lstrip()[0] in "([", size[-1] in ")]"
    return "" if opens == closes else "(" if opens else ")"
