"""Which row stands under which: by indents where the table has them, and else by words and sums."""

import re
from collections.abc import Iterator, Sequence
from itertools import takewhile

from jaxmeta.data.journal.layout.rows import Row
from jaxmeta.data.journal.wording import (
    COUNTS,
    forms_in,
    is_about_sex,
    is_measured,
    is_section,
    is_size_label,
    needs_heading,
    sex_of,
)

_DEEPEST = 10
_MISSING_LEVEL = re.compile(
    r"(n\W?|no\.? |number |data )?(miss(ing)?|unknown|not (known|recorded|reported))", re.I
)


def nest_by_indent(rows: Sequence[Row]) -> None:
    above: list[Row] = []
    for row in rows:
        while above and (above[-1].depth >= row.depth or len(above) > _DEEPEST):
            above.pop()
        if above:
            _put_under(above[-1], row)
        if row.label and (row.subject or row.is_heading) and not (row.printed and is_size_label(row.label)):
            above.append(row)


def nest_flat_rows(rows: Sequence[Row], sizes: Sequence[float]) -> None:
    """Give each row without indented rows of its own those that follow at its depth and belong to it."""
    for at, row in enumerate(rows):
        if row.children or not row.subject or len(row.ancestors) > _DEEPEST:
            continue
        following = _following(row, rows[at + 1 :])
        if row.is_heading:
            for member, sure in _members(row, list(following), sizes):
                _put_under(row, member, sure)
        elif not is_size_label(row.label) and not looks_counted(row):
            # "Range" belongs to the figures above it. A lone "N" may as well start another part of the table.
            for member in list(takewhile(_is_statistic, following)):
                if not is_size_label(member.label):
                    _put_under(row, member)


def _following(row: Row, below: Sequence[Row]) -> Iterator[Row]:
    """The rows of figures at a row's own depth, down to the next heading."""
    last = None
    for other in below:
        is_new = (other.is_heading and (other.subject or not other.printed)) or (other.bold and row.bold)
        if other.parent is row.parent and not is_new:
            yield (last := other)
        elif last not in other.ancestors:
            return


def _is_statistic(row: Row) -> bool:
    return not row.subject or is_missing_level(row)


def _members(row: Row, following: list[Row], sizes: Sequence[float]) -> list[tuple[Row, bool]]:
    """Those of the `following` rows that belong to a heading, and whether each surely does."""
    statistics = list(takewhile(_is_statistic, following))
    members = [(other, True) for other in statistics]
    rest = following[len(statistics) :]
    if is_section(row.label):
        return [(other, False) for other in following if not is_size_label(other.label)]
    if levels := _levels_that_add_up(rest, sizes):
        return members + [(other, True) for other in levels]
    described = not all(is_size_label(other.label) for other in statistics)
    for other in rest:
        level = needs_heading(other.label) or (is_about_sex(row.label) and bool(sex_of(other.label)))
        unlike = looks_counted(other) != looks_counted(rest[0]) or (
            forms_in(other.label) and not forms_in(rest[0].label)
        )
        unlike = unlike or (forms_in(row.label) and forms_in(other.label))
        if is_size_label(other.label) or (not level and (described or unlike or is_about_sex(row.label))):
            break
        members.append((other, level or other is rest[0]))
    return members


def _levels_that_add_up(rows: list[Row], sizes: Sequence[float]) -> list[Row]:
    """The first rows, if they make up every arm, with any rows of zeros, totals or the missing after them."""
    for count, row in enumerate(rows[:50], 1):
        if not looks_counted(row):
            break
        if add_up(rows[:count], sizes):
            return [*rows[:count], *takewhile(lambda other: _adds_nobody(other, sizes), rows[count:])]
    return []


def _adds_nobody(row: Row, sizes: Sequence[float]) -> bool:
    total = row.subject.lower() == "total" and add_up([row], sizes)
    return total or is_missing_level(row) or {cell.count for cell in row.cells.values()} == {0}


def add_up(rows: Sequence[Row], sizes: Sequence[float], counts: bool = True, shares: bool = True) -> bool:
    """Whether in every arm the rows' counts add up to its size, or their percentages to 100."""

    def in_arm(arm: int) -> bool:
        cells = [row.cells[arm] for row in rows if arm in row.cells]
        if counts and sum(cell.count or 0 for cell in cells) == sizes[arm]:
            return True
        printed = [cell.share or cell.singles[0] for cell in cells if cell.count_and_share]
        slack = min(3, sum(share.step for share in printed) * 0.51)
        return shares and abs(sum(share.value for share in printed) - 100) <= slack

    arms = {arm for row in rows for arm in row.cells}
    return bool(arms) and all(map(looks_counted, rows)) and all(map(in_arm, arms))


def looks_counted(row: Row) -> bool:
    """Whether a row's figures could be counts or percentages, and its label does not say otherwise."""
    forms = forms_in(row.label)
    if not row.cells or (forms and not any(COUNTS.issuperset(form) for form in forms)):
        return False
    shaped = all(cell.count_and_share or cell.ratio for cell in row.cells.values())
    return shaped and (("count", "pct") in forms or not is_measured(row.label))


def is_missing_level(row: Row) -> bool:
    return bool(_MISSING_LEVEL.fullmatch(row.subject))


def _put_under(parent: Row, row: Row, sure: bool = True) -> None:
    if row.parent:
        row.parent.children.remove(row)
    row.parent, row.surely_under = parent, sure
    parent.children.append(row)
