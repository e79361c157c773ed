"""A study's rows of the aggregate table to a `SummaryStudy`: its case mix, and its outcome."""

from collections.abc import Sequence

import numpy as np

from jaxmeta.data.aggregate_table import SHARES, Aggregate, StudyRows
from jaxmeta.data.outcomes import OutcomeKind, PublishedArm
from jaxmeta.data.text import MISSING, fold, fold_code, listed, truth
from jaxmeta.data.treatments import Treatments
from jaxmeta.data.trials import Covariate, ReportedEffect, Statistic, SummaryStudy
from jaxmeta.equations.measures import MEASURES

_ROUNDING = 0.005  # of a share that is printed as a whole percentage


def has_outcome(aggregate: Aggregate, study: StudyRows) -> bool:
    """Whether the study says anything of the outcome. One that does not is an external target."""
    name = aggregate.request.outcome
    columns = ["estimate", *(f"{name}_{statistic}" for statistic in ("events", "mean", "sd", *SHARES))]
    if fold(name) in aggregate.table.keys:
        columns.append(name)
    return any(not np.isnan(aggregate.figures(column)[study.rows]).all() for column in columns)


def note_absent_outcome(aggregate: Aggregate, kind: OutcomeKind) -> None:
    """A misspelt outcome column would turn every trial into an external target."""
    table, name = aggregate.table, aggregate.request.outcome
    if any(has_outcome(aggregate, study) for study in aggregate.studies) or aggregate.has(
        name, "events", "mean"
    ):
        return
    column = f"{name}_{kind.statistic}"
    if not any(len(study.arms) > 1 for study in aggregate.studies):
        return
    aggregate.findings.note(
        f"{table.name} has no column {column!r}, so its trials are external targets.{aggregate.hint(column)}"
    )


def summary_study(
    aggregate: Aggregate,
    study: StudyRows,
    covariates: Sequence[Covariate],
    treatments: Treatments,
    kind: OutcomeKind,
    ddof: int,
) -> SummaryStudy:
    """Combine a study's covariates, and read its outcome."""
    case_mix = CaseMix(aggregate, study, ddof)
    means = {key: mean for covariate in covariates for key, mean in case_mix.means(covariate).items()}
    numeric = [covariate.name for covariate in covariates if covariate.kind == "numeric"]
    external = not has_outcome(aggregate, study)
    reported = _reported_effect(aggregate, study)

    arms, seen = {}, set()
    for row in [] if external else study.arms:
        code = treatments.code(aggregate.arm_labels[row])
        if code in seen:
            place = aggregate.where(study, row, aggregate.request.treatment)
            aggregate.findings.add(
                f"{place}: the arm is repeated under another spelling. Keep one row for it."
            )
        elif code >= 0:
            seen.add(code)
            if outcome := kind.read_arm(PublishedArm(aggregate, study, row, required=reported is None)):
                arms[code] = outcome
    if reported and (len(treatments.names) > 2 or (study.arms and len(seen) < 2)) and len(arms) < 2:
        aggregate.findings.add(
            f"{aggregate.where(study, study.rows[-1], 'estimate')}: a reported effect must be that of "
            f"{treatments.names[-1]!r} against {treatments.names[0]!r} in an analysis of those two alone. "
            "Give each arm's outcome instead."
        )
    return SummaryStudy(
        name=study.name,
        size=case_mix.size,
        means=means,
        variances={name: case_mix.variance(name) for name in numeric},
        medians={name: case_mix.median(name) for name in numeric},
        arms=dict(sorted(arms.items())),
        reported=reported,
        external=external,
    )


def _reported_effect(aggregate: Aggregate, study: StudyRows) -> ReportedEffect | None:
    estimate, se = aggregate.figures("estimate"), aggregate.figures("se")
    for row in study.arms:
        if not np.isnan(estimate[row]):
            aggregate.findings.add(
                f"{aggregate.where(study, row, 'estimate')}: a reported effect belongs on the study's total "
                "row. Move it to a row whose arm is 'total'."
            )
    if study.total is None or np.isnan(estimate[study.total]):
        return None
    measure = aggregate.labels("measure")[study.total]
    for column, lacking in (("se", np.isnan(se[study.total])), ("measure", measure.lower() in MISSING)):
        if lacking:
            remedy = "A reported effect needs estimate, se and measure (such as log_or)."
            aggregate.refuse(study, study.total, column, f"the value is missing. {remedy}")
    built_in = fold(measure) in MEASURES
    return ReportedEffect(
        float(estimate[study.total]), float(se[study.total]), fold(measure) if built_in else measure
    )


class CaseMix:
    """The whole-trial statistics of one study. A figure on its total row comes before those of its arms."""

    def __init__(self, aggregate: Aggregate, study: StudyRows, ddof: int) -> None:
        self.aggregate, self.study, self.ddof = aggregate, study, ddof
        self.findings = aggregate.findings
        self.n = aggregate.figures("n").copy()
        self._from_total = False
        self._from_arms = False
        arms = self.n[study.arms]
        for row in study.arms:
            if np.isinf(self.n[row]) and len(study.arms) > 1:
                self._refuse(row, "n", "an arm cannot be infinite. Give a census as one row.")
        if study.total is not None and np.isnan(self.n[study.total]) and study.arms:
            self.n[study.total] = arms.sum()
        if study.total is None or np.isnan(self.n[study.total]):
            for row in study.arms or study.rows:
                if np.isnan(self.n[row]):
                    self._refuse(row, "n", "the number of patients is missing. Fill it in.")

    @property
    def size(self) -> float:
        """The number of patients that the statistics asked for so far describe."""
        if self.study.total is None or (self._from_arms and not self._from_total):
            return float(self.n[self.study.arms].sum())
        return float(self.n[self.study.total])

    def means(self, covariate: Covariate) -> dict[tuple[str, str | None], Statistic]:
        name = covariate.name
        if covariate.kind == "category":
            return {(name, level): share for level, share in self._levels(covariate).items()}
        if covariate.kind == "numeric":
            return {(name, None): self._mean(self.aggregate.figures(f"{name}_mean"), f"{name}_mean")}
        shares, column = self._shares(name, (*SHARES, "mean"))
        for level in self.aggregate.levels(name):
            if (answer := truth(level)) is not None:
                given, level_column = self._shares(f"{name}_{level}", SHARES)
                column = level_column if np.isnan(shares).all() else column
                shares = np.where(np.isnan(shares), given if answer else 1 - given, shares)
        return {(name, None): self._mean(shares, column)}

    def variance(self, name: str) -> Statistic:
        sd, mean = self.aggregate.figures(f"{name}_sd"), self.aggregate.figures(f"{name}_mean")
        within = np.where((self.n == 1) & ~np.isnan(mean), 0.0, sd**2 * (1 - self.ddof / self.n))
        if self._on_total(within):
            return Statistic(float(within[self.study.total]))
        if lacking := self._lacking(within, f"{name}_sd") or self._lacking(mean, f"{name}_mean"):
            return lacking
        return Statistic(self._average(within + (mean - self._average(mean)) ** 2))

    def median(self, name: str) -> Statistic:
        medians = self.aggregate.figures(f"{name}_median")
        if self._on_total(medians):
            return Statistic(float(medians[self.study.total]))
        if lacking := self._lacking(medians, f"{name}_median"):
            return lacking
        if np.ptp(medians[self.study.arms]) == 0:
            return Statistic(float(medians[self.study.arms[0]]))
        value = self._average(medians)
        caveat = (
            f"The arms of study {self.study.name!r} have different medians of {name!r}, so their "
            f"size-weighted mean, {value:.4g}, stands in for the trial's. Give '{name}_median' on a total "
            "row if it is known."
        )
        return Statistic(value, caveat=caveat)

    def _refuse(self, row: int, column: str, complaint: str) -> None:
        self.aggregate.refuse(self.study, row, column, complaint)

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
        if self._on_total(figures):
            self._from_total = True
            value = float(figures[self.study.total])
            self._compare_with_arms(figures, column, value)
            return Statistic(value)
        if lacking := self._lacking(figures, column):
            table, arms = self.aggregate.table, self.study.arms
            refused = any(
                self.findings.has_refused(table, row, name) for row in arms for name in (column, "n")
            )
            if lacking.partial and not refused:
                self.findings.add(f"{lacking.problem} Fill it in, or give {column!r} on a total row.")
            return lacking
        self._from_arms = True
        return Statistic(self._average(figures))

    def _compare_with_arms(self, figures: np.ndarray, column: str, total: float) -> None:
        """A mean of the same patients lies between those of their arms."""
        arms = figures[self.study.arms]
        same_patients = self.n[self.study.arms].sum() == self.n[self.study.total]
        slack = 0.02 * abs(total) + _ROUNDING
        if same_patients and (total < arms.min() - slack or total > arms.max() + slack):
            self.findings.note(
                f"{self.aggregate.where(self.study, self.study.rows[-1], column)}: the figure lies outside "
                "those of the arms. It was used as given; check it."
            )

    def _shares(self, stem: str, statistics: Sequence[str]) -> tuple[np.ndarray, str]:
        """Each row's proportion, from whichever column gives it, and the column to name in a message."""
        shares, rows = np.full(len(self.n), np.nan), self.study.rows
        columns = [f"{stem}_{statistic}" for statistic in statistics if self.aggregate.has(stem, statistic)]
        named = (columns or [f"{stem}_count"])[0]
        for column in columns:
            given = self.aggregate.figures(column)
            for row in (row for row in rows if not np.isnan(given[row])):
                share = self._share(row, column, given[row])
                if np.isnan(shares[row]):
                    named = column if np.isnan(shares).all() else named
                    shares[row] = share
                elif abs(share - shares[row]) > 2 * _ROUNDING:
                    self._refuse(
                        row, column, f"{share:.1%} disagrees with {named!r}, {shares[row]:.1%}. Keep one."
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
            self._refuse(row, column, f"{figure:g} is more than n, {self.n[row]:g}. Correct one of them.")
        return figure / max(self.n[row], 1)

    def _levels(self, covariate: Covariate) -> dict[str, Statistic]:
        """Each level's share. One that is left out takes the rest, and shares are freed of rounding."""
        name = covariate.name
        headers = {fold_code(level): level for level in self.aggregate.levels(name)}
        given = {
            level: self._shares(f"{name}_{headers.get(fold_code(level), level)}", SHARES)
            for level in covariate.levels
        }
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
            "each as a _pct of the patients whose level is known."
        )
        return dict.fromkeys(shares, Statistic(np.nan, problem))
