"""A row of counts or percentages, checked against the number of patients that it is of."""

from collections.abc import Sequence

from jaxmeta.data.journal.figures import Figures, Unclear
from jaxmeta.data.journal.layout.rows import Row
from jaxmeta.data.journal.meaning.denominators import Base
from jaxmeta.data.journal.meaning.measurements import Reading

# Figures that are of less than this share of an arm describe a subgroup, or are not what they seem.
LEAST_KNOWN = 0.75


def implied_size(cell: Figures, size: float) -> float | None:
    """The number of patients, up to `size`, that a count's percentage is of, if there is a likely one."""
    if cell.agrees_with(size):
        return size
    if not cell.count or not cell.share or not cell.share.value:
        return None
    implied = round(100 * cell.count / cell.share.value)
    likely = LEAST_KNOWN * size <= implied < size and cell.share.is_share(cell.count, implied, 0.5)
    return implied if likely else None


def read_counts(row: Row, base: Base, share_first: bool = False) -> Reading:
    """Read cells such as 41 (78.9), or 78.9 (41) if `share_first`."""
    reading = Reading()
    for arm, cell in row.cells.items():
        size = cell.assessed or base.of[arm]
        is_turned = cell.singles[0] is cell.share
        if share_first and not is_turned and len(cell.singles) == 2 and cell.singles[1].is_whole:
            turned = Figures(cell.singles[::-1])
            if is_turned := turned.agrees_with(size) or not cell.agrees_with(size):
                cell = turned
        if cell.count is None or cell.count > size:
            raise Unclear(f"{row.printed[arm]!r} is not a count of the arm's {size:g} patients")
        if cell.share and not cell.agrees_with(size):
            complaint = f"{row.printed[arm]!r} is not a count with its percentage of {size:g}"
            if base.counts_add_up:
                reading.doubt = f"{complaint}. The counts were kept, as those of the levels add up"
            elif implied := implied_size(cell, size):
                size = implied
                reading.doubt = f"{complaint}. It was taken to be of {size:g}, as if the rest were missing"
            else:
                raise Unclear(complaint)
            reading.guess = True
        reading.values[arm] = {"count": cell.count, "n": size}
        if cell.share and is_turned:
            reading.values[arm]["pct"] = cell.share.value
    return reading


def read_one_figure(row: Row, sizes: Sequence[float], statistic: str) -> Reading:
    """Take only the counts or only the percentages, as the user may ask where the two disagree."""
    reading = Reading()
    for arm, cell in row.cells.items():
        value = (cell.share or cell.singles[0]).value if statistic == "pct" else cell.count
        if value is None or value > (100 if statistic == "pct" else sizes[arm]):
            raise Unclear(f"{row.printed[arm]!r} is no count or share of the arm's {sizes[arm]:g} patients")
        reading.values[arm] = {"pct" if statistic == "pct" else "count": value}
    return reading


def read_shares(row: Row, base: Base, sure: bool) -> Reading:
    """Read bare percentages. Unless it is `sure` that they are of patients, % may be a unit, as for HbA1c."""
    reading = Reading()
    for arm, cell in row.cells.items():
        share, size = cell.singles[0], cell.assessed or base.of[arm]
        if share.below or not 0 <= share.value <= 100:
            raise Unclear(f"{row.printed[arm]!r} is not a percentage of patients")
        if size < base.of[arm] and share.is_share(size, base.of[arm]):
            reading.values[arm] = {"count": size, "n": base.of[arm]}  # 20% (n=10)
            continue
        if not sure:
            if not share.is_share(round(share.value * size / 100), size, 0.5):
                raise Unclear(f"no share of {size:g} patients is {share.value:g}%, so % may be a mean's unit")
            reading.doubt = "read as a share of patients, but % may be the unit of a mean"
        reading.values[arm] = {"pct": share.value, "n": size}
    return reading


def read_levels(row: Row, sizes: Sequence[float], levels: Sequence[str]) -> list[Reading]:
    """Read cells such as 40/60 as the counts or percentages of the listed levels, if they add up."""
    totals = {arm: sum(number.value for number in cell.ratio) for arm, cell in row.cells.items()}
    whole = all(number.is_whole for cell in row.cells.values() for number in cell.ratio)
    short = any(total != sizes[arm] for arm, total in totals.items())
    # Percentages add up to 100, and so could the counts of an arm of a few more patients.
    if (short or not whole) and all(abs(total - 100) <= 1 for total in totals.values()):
        if "%" not in row.label + "".join(row.printed.values()):
            return []
        statistic, doubt = "pct", ""
    elif whole and all(LEAST_KNOWN * sizes[arm] <= total <= sizes[arm] for arm, total in totals.items()):
        statistic, doubt = "count", "its counts fall short of the arm, and the rest were taken to be missing"
    else:
        return []
    readings = [Reading(doubt=doubt if short else "", level=level) for level in levels]
    for arm, cell in row.cells.items():
        for reading, number in zip(readings, cell.ratio, strict=True):
            reading.values[arm] = {statistic: number.value, "n": totals[arm] if doubt else sizes[arm]}
    return readings


def read_fractions(row: Row, sizes: Sequence[float], sure: bool) -> Reading:
    """Read cells such as 40/60 as a count out of a total. Unless that is `sure`, the figures must show it."""
    reading = Reading()
    for arm, cell in row.cells.items():
        printed, shares = repr(row.printed[arm]), cell.singles if cell.ratio else ()
        ratio = [number.value for number in cell.ratio] or [0, sizes[arm]] * (cell.count == 0)
        whole = all(number.is_whole for number in cell.ratio) and not cell.ranges and not cell.plus_minus
        if len(ratio) != 2 or not whole or not ratio[0] <= ratio[1] > 0:
            raise Unclear(f"{printed} is not a count out of a total, nor of levels that the label lists")
        count, size = ratio
        if len(shares) > 1 or not all(share.is_share(count, size) for share in shares):
            raise Unclear(f"{printed} is not a count with its percentage of {size:g}")
        if not (sure or shares or size == sizes[arm]):
            if count + size == sizes[arm]:
                raise Unclear(f"{printed} adds up to the arm, and the label does not list what they count")
            if not LEAST_KNOWN * sizes[arm] <= size < sizes[arm]:
                raise Unclear(f"{printed} may be a count out of a total, or two counts")
            reading.doubt = "read as a count out of a total"
        reading.values[arm] = {"count": count, "n": size, "prop": count / size}
    return reading
