"""A study's covariate statistics, combined over its rows of the aggregate table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmeta.data.published.aggregate_table import SHARES, Aggregate, StudyRows
from jaxmeta.data.published.figures import ORDERED, Figures
from jaxmeta.data.text import UNKNOWN, fold, fold_code, listed, truth
from jaxmeta.data.trials import Covariate, Statistic

_ROUNDING = 0.005  # of a share that is printed as a whole percentage


class CaseMix:
    """The whole-trial statistics of one study, as `SummaryStudy` holds them. It needs n if it is `sized`."""

    def __init__(self, aggregate: Aggregate, study: StudyRows, ddof: int, sized: bool) -> None:
        self.aggregate, self.study, self.ddof = aggregate, study, ddof
        self.means: dict[tuple[str, str | None], Statistic] = {}
        self.variances: dict[str, Statistic] = {}
        self.medians: dict[str, Statistic] = {}
        self.by_row: dict[tuple[str, str | None], tuple[np.ndarray, np.ndarray]] = {}
        self.from_total = self.from_arms = False
        self.n = aggregate.figures("n").copy()
        for row in study.arms:
            if np.isinf(self.n[row]) and len(study.arms) > 1:
                aggregate.refuse(study, row, "n", "an arm cannot be infinite. Give a census as one row.")
        if study.total is not None and np.isnan(self.n[study.total]) and study.arms:
            self.n[study.total] = self.n[study.arms].sum()
        if sized and (study.total is None or np.isnan(self.n[study.total])):
            for row in study.arms or study.rows:
                if np.isnan(self.n[row]):
                    aggregate.refuse(study, row, "n", "the number of patients is missing. Fill it in.")

    @property
    def size(self) -> float:
        """The number of patients that the statistics read so far describe."""
        if self.study.total is None or (self.from_arms and not self.from_total):
            return float(self.n[self.study.arms].sum())
        return float(self.n[self.study.total])

    def of_rows(self, rows: list[int]) -> dict[tuple[str, str | None], tuple[float, float]]:
        """The mean and SD of each covariate in some arms together, with NaN for what they do not give."""
        share, found = self.n[rows] / self.n[rows].sum() if len(rows) > 1 else np.ones(1), {}
        for key, (means, sds) in self.by_row.items():
            mean = float(share @ means[rows])
            found[key] = mean, float(np.sqrt(share @ (sds[rows] ** 2 + (means[rows] - mean) ** 2)))
        return found

    def read(self, covariate: Covariate) -> None:
        """Add a covariate's statistics, and record what they were read from."""
        name, reader = covariate.name, _Reader(self, covariate.name)
        if covariate.kind == "numeric":
            mean, self.variances[name], self.medians[name] = reader.number()
            self.means[name, None] = mean
            shown = {"mean": mean.value, "SD": np.sqrt(self.variances[name].value)}
            parts = [
                f"{label} {x:.4g}" for label, x in (shown | {"median": self.medians[name].value}).items()
            ]
        else:
            shares = reader.levels(covariate) if covariate.kind == "category" else {"": reader.yes_share()}
            self.means |= {(name, level or None): share for level, share in shares.items()}
            parts = [f"{level or 'yes'} {share.value:.1%}" for level, share in shares.items()]
        known = [part for part in parts if not part.endswith((" nan", " nan%"))]
        read_as = "; ".join([f"{name}: {', '.join(known) or 'incomplete'}", *reader.derived])
        self.aggregate.record(self.study, self.study.rows, list(reader.columns), read_as, arm="total")


class _Reader:
    """One covariate in one study. A figure on its total row comes before those of its arms.

    `n` is each row's number of patients whose value is known. Shares are of them, and arms count by them.
    """

    def __init__(self, mix: CaseMix, name: str) -> None:
        self.mix, self.name, self.aggregate, self.study = mix, name, mix.aggregate, mix.study
        self.findings = self.aggregate.findings
        self.rows = {row: Figures(self.aggregate, self.study, row, name) for row in self.study.rows}
        self.columns: dict[str, None] = {}
        self.derived: dict[str, None] = {}
        self.n = mix.n.copy()
        self._stated = np.zeros(len(self.n), bool)
        self._count_known(self._figures(f"{name}_n"), f"{name}_n", "the patients with a known value")
        for row, figures in self.rows.items():
            figures.doubt_denominator(mix.n[row])

    def number(self) -> tuple[Statistic, Statistic, Statistic]:
        """The mean, variance and median. Quantiles stand in for a mean or an SD that is not given."""
        name = self.name
        self._leave_out_unknown()
        given = {each: self._figures(f"{name}_{each}") for each in ("mean", "sd", "se", *ORDERED)}
        means, sds, likely_means, likely_sds = (np.full(len(self.n), np.nan) for _ in range(4))
        for row, figures in self.rows.items():
            figures.check_order()
            means[row], sds[row] = given["mean"][row], figures.sd(self.n[row])
            likely_means[row] = figures.mean_from_quantiles(self.n[row])
            likely_sds[row] = figures.sd_from_quantiles(self.n[row])
            if np.isnan(given["sd"][row]) and not np.isnan(sds[row]):
                self.derived["SD = SE × √n"] = None
        filled_means = np.where(np.isnan(means), likely_means, means)
        filled_sds = np.where(np.isnan(sds), likely_sds, sds)
        self.mix.by_row[name, None] = means, sds

        estimated = not self._complete(means) and self._complete(filled_means)
        mean = self._mean(filled_means if estimated else means, f"{name}_mean")
        if estimated:
            mean = self._stands_in(
                mean, f"mean of {name!r}, {mean.value:.5g}", "mean", "Luo and others (2018)"
            )
        elif np.isnan(mean.value):
            mean = replace(mean, problem=mean.problem + self._other_ways())
        variance = self._variance(means, sds)
        if np.isnan(variance.value) and not np.isnan(
            (guess := self._variance(filled_means, filled_sds)).value
        ):
            what = f"SD of {name!r}, {np.sqrt(guess.value):.4g}"
            variance = self._stands_in(guess, what, "SD", "Wan and others (2014)")
        return mean, variance, self._median(given["median"])

    def yes_share(self) -> Statistic:
        """The share of yes among the patients whose answer is known."""
        name, levels = self.name, self.aggregate.levels(self.name)
        ayes = [name, *(f"{name}_{level}" for level in levels if truth(level) == 1)]
        noes = [f"{name}_{level}" for level in levels if truth(level) == 0]
        if noes:
            both = self._first(ayes, "count") + self._first(noes, "count")
            self._count_known(both, f"{noes[0]}_count", "those who said yes or no")
        unknown = self._leave_out_unknown()
        yes, column = self._shares([f"{stem}_{each}" for each in SHARES for stem in ayes] + [f"{name}_mean"])
        no, no_column = self._shares([f"{stem}_{each}" for each in SHARES for stem in noes])
        counted = ~np.isnan(self._first(ayes, "count")) | ~np.isnan(self._first(noes, "count"))
        answered = np.where(
            np.isnan(yes + no), np.where(counted | np.isnan(unknown), 1, 1 - unknown), yes + no
        )
        for row in self.study.rows:
            if answered[row] > 1 + 2.01 * _ROUNDING or np.fmax(yes, no)[row] > answered[row] + 2 * _ROUNDING:
                complaint = f"the answers of {name!r} add up to more than 100%. One may be a count."
                self._refuse(row, no_column or column, complaint)
            elif answered[row] < 1 - 2.01 * _ROUNDING and not self._stated[row]:
                self.n[row] *= answered[row]
        answered = np.where(answered > 0, answered, np.nan)
        shares = np.clip(np.where(np.isnan(yes), 1 - no / answered, yes / answered), 0, 1)
        self.mix.by_row[name, None] = shares, np.zeros_like(shares)
        return self._mean(shares, no_column if np.isnan(yes).all() and no_column else column)

    def _figures(self, column: str) -> np.ndarray:
        self.columns[column] = None
        return self.aggregate.figures(column)

    def _first(self, stems: Sequence[str], *statistics: str) -> np.ndarray:
        """Each row's figure from the first of some columns that has one."""
        found = np.full(len(self.n), np.nan)
        for column in (f"{stem}_{statistic}" for stem in stems for statistic in statistics):
            found = np.where(np.isnan(found), self._figures(column), found)
        return found

    def _refuse(self, row: int, column: str, complaint: str) -> None:
        self.aggregate.refuse(self.study, row, column, complaint)

    def _count_known(self, known: np.ndarray, column: str, who: str) -> None:
        """Take a count of the patients whose value is known, on the rows that give one."""
        arms, total = self.study.arms, self.study.total
        for row in (row for row in self.study.rows if not np.isnan(known[row])):
            if known[row] > self.mix.n[row] or (self._stated[row] and known[row] != self.n[row]):
                complaint = f"{who} come to {known[row]:g}, but the row has {self.n[row]:g}."
                self._refuse(row, column, f"{complaint} A figure may be a percentage, or the whole trial's.")
            self.n[row], self._stated[row] = known[row], True
        whole = total is not None and arms and self.mix.n[arms].sum() == self.mix.n[total]
        if whole and not self._stated[total]:
            self.n[total] = self.n[arms].sum()

    def _leave_out_unknown(self) -> np.ndarray:
        """Take off the patients counted in `c_missing_count` or the like. Return any share of them."""
        stems = [
            f"{self.name}_{level}" for level in self.aggregate.levels(self.name) if fold(level) in UNKNOWN
        ]
        if stems:
            known = self.mix.n - self._first(stems, "count")
            self._count_known(known, f"{stems[0]}_count", "the other patients")
        return self._first(stems, "prop", "pct")

    def _stands_in(self, statistic: Statistic, what: str, label: str, authors: str) -> Statistic:
        self.derived[f"{label} estimated from the quantiles"] = None
        caveat = (
            f"Study {self.study.name!r} gives no {label}, so an estimate from its median, quartiles or range "
            f"stands in for the {what}. The formula, of {authors}, assumes a roughly normal shape. The term "
            f"median({self.name}) matches the median itself."
        )
        return replace(statistic, caveat=caveat)

    def _other_ways(self) -> str:
        """How to match what a study without a mean gives in its place."""
        name, rows = self.name, self.study.rows
        if any(figures.given("median") for figures in self.rows.values()):
            return f" It gives a median: match that with the term median({name}), or add its quartiles."
        columns = [f"{name}_{level}_{each}" for level in self.aggregate.levels(name) for each in SHARES]
        if bands := [column for column in columns if not np.isnan(self.aggregate.peek(column)[rows]).all()]:
            return (
                f" It gives {listed(bands)}. Bands are matched if no study has a mean of {name!r}, and they "
                f"do not overlap and are named as in '{name}_under_65_pct'. Otherwise give the patient rows "
                "a yes/no column for a band, and make that a covariate."
            )
        return ""

    def _variance(self, mean: np.ndarray, sd: np.ndarray) -> Statistic:
        with np.errstate(divide="ignore", invalid="ignore"):
            within = np.where((self.n == 1) & ~np.isnan(mean), 0.0, sd**2 * (1 - self.mix.ddof / self.n))
        if self._on_total(within):
            return Statistic(float(within[self.study.total]))
        if lacking := self._lacking(within, f"{self.name}_sd") or self._lacking(mean, f"{self.name}_mean"):
            return lacking
        return Statistic(self._average(within + (mean - self._average(mean)) ** 2))

    def _median(self, medians: np.ndarray) -> Statistic:
        name = self.name
        if self._on_total(medians):
            return Statistic(float(medians[self.study.total]), known=self._known([self.study.rows[-1]]))
        if lacking := self._lacking(medians, f"{name}_median"):
            return lacking
        value = self._average(medians)
        caveat = (
            f"The arms of study {self.study.name!r} have different medians of {name!r}, so their "
            f"size-weighted mean, {value:.4g}, stands in for the trial's. Give '{name}_median' on a total "
            "row if it is known."
        )
        differ = np.ptp(medians[self.study.arms]) > 0
        return Statistic(value, caveat=caveat if differ else "", known=self._known(self.study.arms))

    def _known(self, rows: Sequence[int]) -> float:
        """How many patients of these rows have a known value, where that is not all of them."""
        known = float(self.n[rows].sum())
        if not known < self.mix.n[rows].sum():
            return np.inf
        self.derived[f"known for {known:.6g} of {self.mix.n[rows].sum():g}"] = None
        return known

    def _complete(self, figures: np.ndarray) -> bool:
        arms = self.study.arms
        return self._on_total(figures) or (bool(arms) and not np.isnan(figures[arms]).any())

    def _on_total(self, figures: np.ndarray) -> bool:
        return self.study.total is not None and not np.isnan(figures[self.study.total])

    def _average(self, figures: np.ndarray) -> float:
        arms = self.study.arms
        if len(arms) == 1 or np.ptp(figures[arms]) == 0:
            return float(figures[arms[0]])
        size = np.nan_to_num(self.n[arms], posinf=1.0)
        return float(size @ figures[arms] / max(size.sum(), 1))

    def _lacking(self, figures: np.ndarray, column: str) -> Statistic | None:
        """The statistic to give if the arms cannot be combined."""
        arms, table = self.study.arms, self.aggregate.table
        unsized = [row for row in arms if np.isnan(self.n[row])] if len(arms) > 1 else []
        empty = [row for row in arms if np.isnan(figures[row])]
        if arms and not empty and not unsized:
            return None
        if arms and not empty:
            empty, column = unsized, "n"
        partial = len(empty) < len(arms) or column == "n"
        if table.find(column) is None:
            problem = f"{table.name} has no column {column!r} for study {self.study.name!r}."
            return Statistic(np.nan, problem + self.aggregate.hint(column))
        place = self.aggregate.where(self.study, (empty or self.study.rows)[0], column)
        others = ", though other figures of the study need it" if partial else ""
        return Statistic(np.nan, f"{place}: the value is missing{others}.", partial)

    def _mean(self, figures: np.ndarray, column: str) -> Statistic:
        arms, total = self.study.arms, self.study.total
        if total is not None and self._on_total(figures):
            self.mix.from_total = True
            self._compare_with_arms(figures, column, figures[total])
            return Statistic(float(figures[total]), known=self._known([total]))
        if lacking := self._lacking(figures, column):
            table = self.aggregate.table
            refused = any(
                self.findings.has_refused(table, row, name) for row in arms for name in (column, "n")
            )
            if lacking.partial and not refused:
                self.findings.add(f"{lacking.problem} Fill it in, or give {column!r} on a total row.")
            return lacking
        if total is not None and self.rows[total]["n"] < self.mix.n[total] and not self._stated[arms].any():
            self.rows[total].doubt(
                "n", "it was not used, as the figures are the arms'. Give it for each arm."
            )
        self.mix.from_arms = True
        return Statistic(self._average(figures), known=self._known(arms))

    def _compare_with_arms(self, figures: np.ndarray, column: str, total: float) -> None:
        """A mean of the same patients lies between those of their arms."""
        arms = figures[self.study.arms]
        same_patients = self.mix.n[self.study.arms].sum() == self.mix.n[self.study.total]
        slack = 0.02 * abs(total) + _ROUNDING
        if same_patients and (total < arms.min() - slack or total > arms.max() + slack):
            self.findings.note(
                f"{self.aggregate.where(self.study, self.study.rows[-1], column)}: the figure lies outside "
                "those of the arms. It was used as given; check it."
            )

    def _shares(self, columns: Sequence[str]) -> tuple[np.ndarray, str]:
        """Each row's proportion, from the first column that gives it, and the column to name in a message."""
        shares = np.full(len(self.n), np.nan)
        present = [column for column in columns if self.aggregate.position(column) is not None]
        named = next(iter([*present, *columns]), "")
        for column in present:
            given = self._figures(column)
            for row in (row for row in self.study.rows if not np.isnan(given[row])):
                share = self._share(row, column, given[row])
                if np.isnan(shares[row]):
                    named = column if np.isnan(shares).all() else named
                    shares[row] = share
                    continue
                # A printed percentage may be of all the patients, and not only of those with an answer.
                of_all = shares[row] * (self.n[row] / self.mix.n[row] if self._stated[row] else 1)
                if min(abs(share - shares[row]), abs(share - of_all)) > 2 * _ROUNDING:
                    self._refuse(
                        row,
                        column,
                        f"{share:.1%} disagrees with {named!r}, {shares[row]:.1%}. If it is of fewer "
                        f"patients, give their number in '{self.name}_n'; if not, keep one.",
                    )
        return shares, named

    def _share(self, row: int, column: str, figure: float) -> float:
        if column.endswith("_mean") and not 0 <= figure <= 1:
            self._refuse(
                row, column, f"{figure:g} cannot be the mean of a yes/no. Use a _pct or _count column."
            )
        if not column.endswith("_count"):
            return figure
        if self.findings.has_refused(self.aggregate.table, row, "n"):
            return 0.0  # reading stops at that problem, so this one needs no message
        if not np.isfinite(self.n[row]):
            self._refuse(row, column, "a count needs a finite n on its row. Give n, or use _prop or _pct.")
        elif figure > self.n[row]:
            limit = "the number with a known value" if self._stated[row] else "n"
            complaint = f"{figure:g} is more than {limit}, {self.n[row]:g}."
            self._refuse(row, column, f"{complaint} It may be a percentage, or the whole trial's count.")
        return figure / max(self.n[row], 1)

    def levels(self, covariate: Covariate) -> dict[str, Statistic]:
        """Each level's share. One that is left out takes the rest, and shares are freed of rounding."""
        name = covariate.name
        headers = {fold_code(level): level for level in self.aggregate.levels(name)}
        given = {
            level: self._shares([f"{name}_{headers.get(fold_code(level), level)}_{each}" for each in SHARES])
            for level in covariate.levels
        }
        self.mix.by_row |= {(name, level): (one, np.zeros_like(one)) for level, (one, _) in given.items()}
        shares = {level: self._mean(*given[level]) for level in given}
        absent = [level for level, share in shares.items() if np.isnan(share.value)]
        present = [given[level][1] for level in given if level not in absent]
        if not present:
            return shares
        slack = 1e-9 + _ROUNDING * sum(not column.endswith("_count") for column in present)
        by_row = np.nansum([figures for figures, _ in given.values()], axis=0)
        for row in self.study.rows:
            if by_row[row] > 1 + slack:
                self._refuse(
                    row, present[0], f"the levels of {name!r} add up to {by_row[row]:.1%}. Correct them."
                )

        total = float(np.nansum([share.value for share in shares.values()]))
        if len(absent) == 1 and total < 1 - 1e-9:
            return shares | {absent[0]: Statistic(1 - total)}
        if total >= 1 - (1e-9 if absent else slack):
            return {
                level: Statistic(0.0 if level in absent else shares[level].value / total) for level in shares
            }
        place = self.aggregate.where(self.study, self.study.rows[0], present[0])
        if absent:
            problem = (
                f"{place}: the levels {listed(absent)} of {name!r} have no figures; only one may be left out."
            )
            return shares | dict.fromkeys(absent, Statistic(np.nan, problem))
        problem = (
            f"{place}: the levels of {name!r} add up to {total:.1%}. Add the level that is missing, or give "
            f"the number of patients whose level is known in '{name}_n'."
        )
        return dict.fromkeys(shares, Statistic(np.nan, problem))
