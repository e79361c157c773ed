"""One variable's figures on one row of the aggregate table, and the forms that a paper may give them in."""

from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from jaxmeta.data.published.aggregate_table import Aggregate, StudyRows

ORDERED = ("min", "q1", "median", "q3", "max")


def last_digit(figure: float) -> float:
    """The unit of a figure's last printed digit, which bounds what rounding or cutting it has lost."""
    exponent = Decimal(f"{figure:.12g}").normalize().as_tuple().exponent
    return max(10.0 ** min(exponent, 0), 1e-9 * abs(figure)) if isinstance(exponent, int) else 0.0


def share_digit(share: float) -> float:
    """`last_digit` for a share, which is printed to a whole percentage at least."""
    return min(last_digit(share), 0.01)


@dataclass(frozen=True)
class Figures:
    """`figures["mean"]` is the cell of the column `<variable>_mean`, and NaN where that is not given."""

    aggregate: Aggregate
    study: StudyRows
    row: int
    variable: str

    def column(self, statistic: str) -> str:
        return f"{self.variable}_{statistic}"

    def __getitem__(self, statistic: str) -> float:
        return float(self.aggregate.figures(self.column(statistic))[self.row])

    def given(self, *statistics: str) -> list[str]:
        """Those of the statistics that the row has."""
        return [statistic for statistic in statistics if not np.isnan(self[statistic])]

    def refuse(self, statistic: str, complaint: str) -> None:
        self.aggregate.refuse(self.study, self.row, self.column(statistic), complaint)

    def doubt(self, statistic: str, remark: str) -> None:
        self.aggregate.doubt(self.study, self.row, self.column(statistic), remark)

    def sd(self, size: float) -> float:
        """The SD of `size` patients, as given or from the standard error of their mean."""
        sd, se = self["sd"], self["se"]
        if np.isnan(se):
            return sd
        if np.isinf(size):
            self.refuse("se", f"a census has no standard error. Give {self.column('sd')!r}, or a finite n.")
        root = np.sqrt(size)
        if abs(sd - se * root) > last_digit(sd) + root * last_digit(se) + 0.05 * sd:
            meant = "One figure may stand in both columns" if sd == se else "One may be a variance or a range"
            self.refuse(
                "se",
                f"{se:g} implies an SD of {se * root:.3g} among {size:g} patients, but {self.column('sd')!r} "
                f"is {sd:g}. {meant}, or the standard error may be from a model. Keep one of them.",
            )
        return se * root if np.isnan(sd) else sd

    def doubt_denominator(self, n: float) -> None:
        """Papers print "n (%)", and that n is easily typed into the column of denominators."""
        for statistic in [] if self.given("count", "events") else self.given("prop", "pct"):
            if self["n"] < n and abs(self["n"] / n - self[statistic]) <= share_digit(self[statistic]) / 2:
                self.doubt(
                    "n",
                    f"{self['n']:g} was read as the number of patients with a known value, but it is also "
                    f"{self[statistic]:.1%} of n. If it counts those who said yes, name the column "
                    f"{self.column('count')!r}.",
                )

    def check_order(self) -> None:
        """Refuse quantiles that are out of order, and a mean or an SD that their range cannot have."""
        given = self.given(*ORDERED)
        for lower, upper in pairwise(given):
            if self[lower] > self[upper]:
                self.refuse(
                    upper,
                    f"{self[upper]:g} is below {self.column(lower)!r}, {self[lower]:g}. The columns may be "
                    "swapped, or one may hold the width of a range in place of its end.",
                )
                return
        low, high, mean, sd = (self[statistic] for statistic in ("min", "max", "mean", "sd"))
        if mean < low - last_digit(low) or mean > high + last_digit(high):
            self.refuse("mean", f"{mean:g} is outside the range on its row. The units may differ.")
        if sd > high - low + last_digit(high):
            self.refuse("sd", f"{sd:g} is wider than the range, {low:g} to {high:g}. It may be a variance.")

    def mean_from_quantiles(self, size: float) -> float:
        """The estimate of Luo, Wan, Liu and Tong (2018), from a median with quartiles, a range or both."""
        ends, quartiles = (self["min"] + self["max"]) / 2, (self["q1"] + self["q3"]) / 2
        if np.isnan(ends):
            shifts = [(0.7 + 0.39 / size, quartiles)]
        elif np.isnan(quartiles):
            shifts = [(4 / (4 + size**0.75), ends)]
        else:
            shifts = [(2.2 / (2.2 + size**0.75), ends), (0.7 - 0.72 / size**0.55, quartiles)]
        return self["median"] + sum(weight * (middle - self["median"]) for weight, middle in shifts)

    def sd_from_quantiles(self, size: float) -> float:
        """The estimates of Wan, Wang, Liu and Tong (2014), combined as by Shi and others (2020)."""
        if not size > 1:
            return np.nan
        by_quartiles = (self["q3"] - self["q1"]) / (2 * ndtri(0.75 - 0.3125 / (size + 0.25)))
        if np.isinf(size):
            return by_quartiles
        by_range = (self["max"] - self["min"]) / (2 * ndtri(1 - 0.625 / (size + 0.25)))
        if np.isnan(by_range) or np.isnan(by_quartiles):
            return np.fmax(by_range, by_quartiles)
        return by_quartiles + (by_range - by_quartiles) / (1 + 0.07 * size**0.6)
