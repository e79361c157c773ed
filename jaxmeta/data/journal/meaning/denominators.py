"""The patients that a row is of: the whole arm, a printed number assessed, or those with a known level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from jaxmeta.data.journal.layout.outline import add_up, is_missing_level, looks_counted
from jaxmeta.data.journal.layout.rows import Row
from jaxmeta.data.journal.wording import is_size_label

_MOST_STATISTICS = 10


@dataclass(frozen=True)
class Base:
    """What a row's percentages are `of` in each arm, and what is known from the levels beside it."""

    of: Sequence[float]
    among_levels: bool = False
    counts_add_up: bool = False
    shares_add_up: bool = False


class Denominators:
    """`assessed` are the rows, such as "n" under "Age", that give the number with a value of a variable."""

    def __init__(self, rows: Sequence[Row], sizes: Sequence[float]) -> None:
        self.sizes = sizes
        self.assessed = {row for row in rows if _is_assessed(row)}
        self._assessed_under = {row: [each for each in row.children if each in self.assessed] for row in rows}
        self._bases: dict[Row, Base] = {}
        for row in rows:
            levels = [each for each in row.children if looks_counted(each) and each not in self.assessed]
            if levels:
                self._bases |= dict.fromkeys(levels, self._base(levels, levels))

    def printed(self, row: Row) -> dict[int, int]:
        """The number of patients that the table gives under the row, or under or beside its headings."""
        for owner in (row, *row.headings):
            if owner is not row and owner.gives_only_sizes:
                return owner.sizes
            if assessed := self._assessed_under[owner]:
                return next((n for n in reversed(assessed) if n.number < row.number), assessed[0]).sizes
        return {}

    def base(self, row: Row) -> Base:
        base = self._bases.get(row, Base(self.sizes))
        if printed := self.printed(row):
            return replace(base, of=[printed.get(arm, size) for arm, size in enumerate(self.sizes)])
        if any(map(is_missing_level, row.children)):
            return replace(base, of=self._base([row], row.children).of)
        return replace(base, of=self.sizes) if is_missing_level(row) else base

    def _base(self, levels: Sequence[Row], around: Sequence[Row]) -> Base:
        """The first that all the levels agree with: the arms, those less the missing, or the levels' sum."""
        known = [level for level in levels if not is_missing_level(level)]
        missing, total = self._total(list(filter(is_missing_level, around))), self._total(known)
        candidates = [self.sizes, [size - absent for size, absent in zip(self.sizes, missing, strict=True)]]
        if len(known) > 1 and all(count <= size for count, size in zip(total, self.sizes, strict=True)):
            candidates.append(total)
        if printed := self.printed(levels[0]):
            candidates = [[printed.get(arm, size) for arm, size in enumerate(self.sizes)]]
        of = next((each for each in candidates if all(agrees(row, each) for row in known)), candidates[0])
        if len(levels) < 2:
            return Base(of)
        return Base(of, True, add_up(levels, of, shares=False), add_up(levels, of, counts=False))

    def _total(self, rows: Sequence[Row]) -> list[float]:
        return [_count(rows, arm) for arm in range(len(self.sizes))]


def agrees(row: Row, sizes: Sequence[float]) -> bool:
    """Whether every arm's cell is a count with its percentage."""
    return all(cell.agrees_with(cell.assessed or sizes[arm]) for arm, cell in row.cells.items())


def _count(rows: Sequence[Row], arm: int) -> float:
    return sum(row.cells[arm].count or 0 for row in rows if arm in row.cells)


def _is_assessed(row: Row) -> bool:
    if row.parent is None or not row.sizes:
        return False
    if row.subject.lower() == "total":
        return all(_count(row.parent.children, arm) == 2 * size for arm, size in row.sizes.items())
    # On its own, or beside "%", an "n" is the count itself.
    others = (other for other in row.parent.children[:_MOST_STATISTICS] if other is not row)
    if is_size_label(row.label) or row.gives_only_sizes:
        return bool(row.parent.printed) or any(other.subject or not looks_counted(other) for other in others)
    return False
