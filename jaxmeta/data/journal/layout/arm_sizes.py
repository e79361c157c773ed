"""The number of patients in each arm, and which rows describe those patients."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxmeta.data.formats.table import Findings
from jaxmeta.data.journal.layout.heading import PrintedArm
from jaxmeta.data.journal.layout.rows import Row
from jaxmeta.data.journal.wording import COUNTS, forms_in, is_section, is_size_label
from jaxmeta.data.text import fold, listed
from jaxmeta.errors import InputError, suggestion

Sizes = dict[int, int]

_TOTAL = re.compile(
    r"(the )?(total|overall|all|whole|entire|full)( (study|trial))?"
    r"( (patients|participants|subjects|population|cohort|sample|cases|groups?|children|women|men))?",
    re.IGNORECASE,
)
_LIKE_A_TOTAL = re.compile(r"\b(totals?|overall|all|whole|entire|both|combined|pooled)\b", re.IGNORECASE)
_ROWS_SEARCHED, _LEVELS_SUMMED = 100, 10


@dataclass
class Population:
    """The rows that describe the arms, those that give their sizes, and the parts about other patients."""

    rows: list[Row]
    size_rows: list[Row]
    others: list[list[Row]]


def find_population(
    source: str,
    arms: Sequence[PrintedArm],
    rows: list[Row],
    names: Mapping[Row, str | None],
    given: Mapping[str, int],
    findings: Findings,
) -> Population:
    """Give each arm its size: the user's, else the printed one, else one that the percentages bear out."""
    # A heading that is named "n" stands for the row below it.
    chosen = [
        row if row.printed else below
        for row, below in zip(rows, [*rows[1:], rows[-1]], strict=True)
        if names.get(row) == "n"
    ][:1]
    if chosen and not chosen[0].sizes:
        raise InputError(f"{source}, {chosen[0]} does not hold numbers of patients, so it cannot be 'n'.")
    size_rows = [row for row in _size_rows(rows) if row not in names] + chosen
    in_heading = {at: arm.size for at, arm in enumerate(arms) if arm.size}
    parts = _parts(rows, size_rows, in_heading)
    part = next(part for part in parts if not chosen or chosen[0] in part)
    figures = [row for row in part if row.printed and row not in size_rows]

    stating = [row for row in part if row in size_rows]
    leading = [row for row in stating if not figures or row.number <= figures[0].number]
    stated = {"the heading": in_heading} if in_heading and not chosen else {}
    for row in chosen or leading or stating[: not in_heading]:
        stated[str(row)] = in_heading | row.sizes
    sizes = max(stated.values(), key=len, default={})
    if len(given) < len(arms) and not (
        stated and all(each.items() <= sizes.items() for each in stated.values())
    ):
        candidates = stated or _possible_sizes(figures, len(arms))
        if origin := _borne_out(candidates, figures, least=1 if stated else 2):
            sizes = candidates[origin]
            size_rows += [row for row in figures[:1] if str(row) == origin and row.subject]
            findings.note(
                f"{source}: the arms' sizes were taken from {origin}, as the printed percentages are of "
                "those. If that is wrong, give sizes=."
            )
        elif stated:
            raise InputError(
                f"{source}: the numbers of patients differ between {' and '.join(stated)}. Map the right row "
                "to 'n' in names=, or skip the wrong one."
            )
    for at, arm in enumerate(arms):
        arm.size = sizes.get(at)
    _give_sizes(arms, given)
    return Population(part, size_rows, [other for other in parts if other is not part])


def _size_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows that give the size of the arms, as opposed to the number with a value of one variable."""
    found = []
    first = next((row for row in rows if row.printed), None)
    for before, row, after in zip([None, *rows], rows, [*rows[1:], None], strict=False):
        opens = row is first and (row.gives_only_sizes or fold(row.subject) in ("total", "all", "overall"))
        new_heading = row.gives_only_sizes and not row.parent and (not row.subject or is_section(row.label))
        if not row.sizes or not (is_size_label(row.label) or opens or new_heading):
            continue
        above = row.parent or (before if before and not before.printed else None)
        of_variable = above and above.subject and not (is_section(above.label) or is_size_label(above.label))
        among_statistics = after and after.cells and not after.subject and not is_size_label(after.label)
        if not of_variable and not among_statistics:
            found.append(row)
    return found


def _parts(rows: Sequence[Row], size_rows: Sequence[Row], in_heading: Sizes) -> list[list[Row]]:
    """The rows, cut wherever other sizes follow some figures, as those of a per-protocol population do."""
    parts: list[list[Row]] = [[]]
    stated = [in_heading] if in_heading else []
    described = False
    for row in rows:
        if row in size_rows:
            known = any(all(sizes.get(arm, n) == n for arm, n in row.sizes.items()) for sizes in stated)
            if described and stated and not known:
                parts.append([])
                stated, described = [], False
            stated.append(row.sizes)
        else:
            described |= bool(row.printed)
        parts[-1].append(row)
    return parts


def _possible_sizes(rows: Sequence[Row], arms: int) -> dict[str, Sizes]:
    """Numbers assessed, rows of whole numbers, and the sums of neighbouring rows of counts."""
    candidates = {}
    for at, row in enumerate(rows[:_ROWS_SEARCHED]):
        if len(assessed := {arm: cell.assessed for arm, cell in row.cells.items() if cell.assessed}) == arms:
            candidates[f"the numbers assessed in {row}"] = assessed
        total: Sizes = {}
        for last in rows[at : at + _LEVELS_SUMMED]:
            counts = {arm: cell.count for arm, cell in last.cells.items() if cell.count is not None}
            if len(counts) < arms or not all(COUNTS.issuperset(form) for form in forms_in(last.label)):
                break
            total = {arm: total.get(arm, 0) + int(count) for arm, count in counts.items()}
            if all(total.values()) and (last is row or _agreeing([row], total)):
                origin = str(row) if last is row else f"the sum of rows {row.number} to {last.number}"
                candidates[origin] = total
    return candidates


def _agreeing(rows: Sequence[Row], sizes: Sizes) -> int:
    """How many rows have percentages, other than 0 and 100, that are of these sizes."""
    return sum(
        any(cell.share and cell.count and cell.count < sizes.get(arm, 0) for arm, cell in row.cells.items())
        and all(cell.agrees_with(sizes[arm]) for arm, cell in row.cells.items() if arm in sizes)
        for row in rows
    )


def _borne_out(candidates: Mapping[str, Sizes], rows: Sequence[Row], least: int) -> str | None:
    """The candidate that more rows' percentages agree with than with any other sizes."""
    votes = {origin: _agreeing(rows[:_ROWS_SEARCHED], sizes) for origin, sizes in candidates.items()}
    most = max([least, *votes.values()])
    best = [origin for origin, count in votes.items() if count == most]
    return best[0] if best and all(candidates[origin] == candidates[best[0]] for origin in best) else None


def _give_sizes(arms: Sequence[PrintedArm], given: Mapping[str, int]) -> None:
    known = [arm.name for arm in arms]
    for name, size in given.items():
        named = [arm for arm in arms if fold(name) in (fold(arm.name), fold(f"{arm.study}: {arm.name}"))]
        if len(named) != 1:
            raise InputError(
                f"sizes has {name!r}, which is not one of {listed(known)}.{suggestion(name, known)}"
            )
        named[0].size = size


def keep_arms(
    source: str, arms: Sequence[PrintedArm], rows: Sequence[Row], findings: Findings
) -> list[PrintedArm]:
    """The arms, and each study's total under the name "total". Other columns are dropped from the rows."""
    kept = []
    for at, arm in enumerate(arms):
        peers = [other for other in arms if other.study == arm.study and other is not arm]
        sizes = [other.size for other in peers if other.size and not _LIKE_A_TOTAL.search(other.name)]
        may_add_up = bool(_LIKE_A_TOTAL.search(arm.name)) and len(sizes) > 1
        has_pairs = any(len(row.cells[at].singles) > 1 for row in rows if at in row.cells)
        if _TOTAL.fullmatch(arm.name) or (may_add_up and arm.size == sum(sizes)):
            if may_add_up and arm.size not in (None, sum(sizes)):
                findings.note(f"{source}: the size of {arm.name!r} is not the sum of the arms'. Check them.")
            arm.name, arm.size = "total", arm.size or sum(sizes)
        elif may_add_up and any(
            arm.size == sum(sizes[i:j]) for j in range(len(sizes) + 1) for i in range(j - 1)
        ):
            findings.note(f"{source}: the column {arm.name!r} was left out, as it adds up some of the arms.")
            continue
        elif arm.size is None and not has_pairs and len(sizes) > 1:
            findings.note(f"{source}: the column {arm.name!r} was left out, as it has no number of patients.")
            continue
        kept.append(at)
    if unsized := [arms[at].name for at in kept if not arms[at].size]:
        raise InputError(
            f"{source} gives no number of patients for {listed(unsized)}. Map the row that holds it to 'n' "
            f"in names=, or give it as in sizes={{{unsized[0]!r}: 52}}."
        )
    if len({(arms[at].study, arms[at].name) for at in kept}) < len(kept):
        raise InputError(f"{source} has several columns of totals for one study. Keep one.")
    for row in rows:
        row.keep_arms(kept)
    return [arms[at] for at in kept]
