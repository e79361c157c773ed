"""Effects that a trial reports itself: their scale, their precision, and which arms they compare."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxmeta.data.published.aggregate_table import Aggregate, StudyRows
from jaxmeta.data.published.figures import last_digit
from jaxmeta.data.text import MISSING, fold, listed
from jaxmeta.data.treatments import Treatments
from jaxmeta.data.trials import ReportedEffects
from jaxmeta.equations.measures import MEASURES

# A ratio is analysed as its logarithm.
_RATIOS = {"or": "log_or", "rr": "log_rr", "hr": "log_hr", "rom": "log_rom"}
_SPELT_OUT = {
    "odds_ratio": "or",
    "risk_ratio": "rr",
    "relative_risk": "rr",
    "rate_ratio": "rr",
    "irr": "rr",
    "hazard_ratio": "hr",
    "ratio_of_means": "rom",
    "risk_difference": "rd",
    "mean_difference": "md",
}
_FIGURES = ("estimate", "se", "lower", "upper")


def measure_name(label: str) -> str:
    """A built-in measure's or ratio's name, or else the label as typed, for a user's own `Measure`."""
    name = _SPELT_OUT.get(fold(label), fold(label))
    return name if name in MEASURES or name in _RATIOS else label


@dataclass(frozen=True)
class Contrast:
    """A row's effect on the scale of the analysis. `arm` and `baseline` are keys of labels."""

    row: int
    arm: str
    baseline: str
    estimate: float
    se: float


class _Effect:
    """The figures of one row's effect."""

    def __init__(self, aggregate: Aggregate, study: StudyRows, row: int, measure: str) -> None:
        self.aggregate, self.study, self.row, self.measure = aggregate, study, row, measure
        self.derived: list[str] = []
        figures = np.array([aggregate.figures(column)[row] for column in _FIGURES])
        if measure == "rd" and any(aggregate.has_percent_sign(column, row) for column in _FIGURES):
            figures = figures / 100
            self.derived.append("from percentage points")
        self.estimate, self.se, self.lower, self.upper = figures.tolist()
        self.printed = f"{self.estimate:g} ({self.lower:g} to {self.upper:g})"

    def refuse(self, column: str, complaint: str) -> tuple[float, float]:
        self.aggregate.refuse(self.study, self.row, column, complaint)
        return np.nan, np.nan

    def doubt(self, column: str, remark: str) -> None:
        self.aggregate.doubt(self.study, self.row, column, remark)

    def read(self) -> tuple[float, float]:
        """The estimate and its standard error on the scale of the analysis, or NaN once refused."""
        ratio, interval = self.measure in _RATIOS, not np.isnan(self.lower + self.upper)
        if not interval and np.isnan(self.se):
            lacking = "se" if np.isnan([self.lower, self.upper]).all() else "lower"
            lacking = "upper" if not np.isnan(self.lower) else lacking
            return self.refuse(lacking, "the value is missing. Give the effect's se, or its lower and upper.")
        for column, figure in (("estimate", self.estimate), ("lower", self.lower)):
            if ratio and figure <= 0:
                return self.refuse(
                    column,
                    f"{figure:g} is not above zero, as a ratio must be. If it is a logarithm, the measure is "
                    f"{_RATIOS[self.measure]!r}; if it was rounded to zero, give more digits.",
                )
        if self.lower >= self.upper:
            return self.refuse("lower", f"{self.lower:g} is not below upper. The limits may be swapped.")
        if self.estimate < self.lower or self.estimate > self.upper:
            return self.refuse(
                "estimate",
                f"{self.printed} lies outside its interval. A sign may be lost, or one of them may be a "
                "logarithm or compare the arms the other way round.",
            )
        se = self._from_interval(ratio) if interval else self.se
        if ratio and not interval:
            self.doubt(
                "se",
                f"{self.se:g} was read as the standard error of the logarithm of {self.estimate:g}. If it is "
                "that of the ratio itself, give lower and upper in its place.",
            )
        if self.measure == "rd":
            self._check_risk_difference(se)
        return float(np.log(self.estimate)) if ratio else self.estimate, se

    def _level(self) -> float:
        level = float(self.aggregate.figures("level")[self.row])
        level = 0.95 if np.isnan(level) else level / 100 if level > 1 else level
        if not 0.5 <= level < 1:
            meant = f" If it is the error rate, the level is {1 - level:g}." if 0 < level < 0.5 else ""
            return self.refuse("level", f"that is not the level of an interval, such as 0.95.{meant}")[0]
        return level

    def _asymmetry(self, logs: bool) -> float:
        """How far the estimate is from its interval's middle, beyond rounding, as a share of the width."""
        figures = np.array([self.lower, self.estimate, self.upper])
        # A last zero may have been lost, so figures of like size are taken to have the same decimals.
        units = np.array([min(last_digit(b) for b in figures if abs(b) >= abs(a) / 3) for a in figures])
        if logs:
            figures, units = np.log(figures), units / figures
        excess = abs(figures @ [1, -2, 1]) - units @ [0.5, 1, 0.5]
        return max(excess, 0.0) / (figures[2] - figures[0])

    def _from_interval(self, ratio: bool) -> float:
        """The standard error. One that is given must agree with the interval, and then stands."""
        level, ends = self._level(), np.array([self.lower, self.upper])
        units = np.array([last_digit(end) for end in ends]) / (ends if ratio else 1)
        width, normal = float(np.ptp(np.log(ends) if ratio else ends)), ndtri(0.5 + level / 2)
        se = width / (2 * normal)
        size = np.nansum(self.aggregate.figures("n")[self.study.arms or self.study.rows]) or np.inf
        student = stdtrit(max(size - 2, 1), 0.5 + level / 2)
        slack = last_digit(self.se) / 2 + units.sum() / (4 * normal) + 0.1 * se

        def agrees(given: float) -> bool:
            return bool(se * normal / student - slack <= given <= se + slack)

        plain, logs = self._asymmetry(False), self._asymmetry(True) if self.lower > 0 else np.inf
        if self.measure in _RATIOS.values() and self.lower > 0:
            of_ratio = abs(np.ptp(np.log(ends)) / (2 * normal) / self.se - 1) < 0.1
            if not agrees(self.se) and (of_ratio or (plain > 0.02 and logs == 0)):
                return self.refuse(
                    "measure",
                    f"{self.printed} fits a ratio, and not the logarithm of one. The measure may be "
                    f"{self.measure.removeprefix('log_')!r}; if it is {self.measure!r}, give se alone.",
                )[1]
        if ratio and plain == 0 and logs > 0.05:
            self.doubt(
                "measure",
                f"{self.printed} was read as a ratio, but it is symmetric as a logarithm would be. If it is "
                f"one, the measure is {_RATIOS[self.measure]!r}.",
            )
        elif (logs if ratio else plain) > 0.15:
            self.doubt(
                "estimate",
                f"{self.printed} is far from the middle of its interval, so a standard error describes it "
                "poorly. Check the three figures and the measure.",
            )
        # Some software prints the standard error of the ratio itself, which is the estimate times its log's.
        scaled = self.se / self.estimate if ratio else np.nan
        if agrees(self.se) and not abs(scaled - se) < abs(self.se - se) - 0.05 * se:
            return self.se
        if np.isnan(self.se) or agrees(scaled):
            self.derived.append(f"SE from the {100 * level:g}% interval")
            return se
        return self.refuse(
            "se",
            f"{self.se:g} disagrees with the {100 * level:g}% interval, which implies {se:.3g}. It may be an "
            "SD, a variance or half the interval's width, or the level may be another. Keep one of them.",
        )[1]

    def _check_risk_difference(self, se: float) -> None:
        remedy = "may be percentage points. If so, divide the row's figures by 100, or add % signs."
        size = np.nansum(self.aggregate.figures("n")[self.study.arms or self.study.rows])
        column = "lower" if np.isnan(self.se) else "se"
        if abs(self.estimate) > 1:
            self.refuse("estimate", f"a risk difference lies between -1 and 1, so {self.estimate:g} {remedy}")
        elif se > 1:
            self.refuse(column, f"no risk difference has a standard error of {se:.3g}, so these {remedy}")
        elif se * np.sqrt(size) > 3:  # two equal arms give at most 1
            self.doubt(
                column, f"a standard error of {se:.3g} is too large for {size:g} patients, so these {remedy}"
            )


def effect_rows(aggregate: Aggregate, study: StudyRows) -> list[int]:
    """The rows with an effect. A baseline's own row may show 0 or 1 as the reference, which is none."""
    rows = [row for row in study.rows if not np.isnan(aggregate.figures("estimate")[row])]
    baselines = {row: fold(aggregate.labels("baseline")[row]) for row in rows}
    return [
        row
        for row in rows
        if row == study.total
        or aggregate.figures("estimate")[row] not in (0, 1)
        or (arm := fold(aggregate.arm_labels[row])) not in baselines.values()
        or baselines[row] not in ("", arm)
    ]


def baseline_labels(aggregate: Aggregate, study: StudyRows) -> list[str]:
    """The arms that contrasts are against. They need no row of their own."""
    return [aggregate.labels("baseline")[row] for row in effect_rows(aggregate, study) if row != study.total]


def reported_effects(
    aggregate: Aggregate, study: StudyRows, treatments: Treatments, by_arm: bool
) -> ReportedEffects | None:
    """A study's effects among the treatments of the analysis. `by_arm` says that it gives arms too."""
    rows = effect_rows(aggregate, study)
    _note_strays(aggregate, study, rows)
    if not rows or not (measure := _measure(aggregate, study, rows)):
        return None
    contrasts, key = [], treatments.key
    for row in rows:
        effect = _Effect(aggregate, study, row, measure)
        estimate, se = effect.read()
        if pair := _arms_compared(aggregate, study, row, treatments, by_arm):
            contrasts.append(Contrast(row, key(pair[0]), key(pair[1]), estimate, se))
            read_as = (
                f"{_RATIOS.get(measure, measure)} {estimate:.4g} (SE {se:.4g}), {pair[0]} against {pair[1]}"
            )
            columns = [*_FIGURES, *(["level"] if effect.derived else []), "baseline_se"]
            aggregate.record(study, [row], columns, "; ".join([read_as, *effect.derived]), prefix=measure)
    if not contrasts or any(np.isnan(contrast.se) for contrast in contrasts):
        return None
    if study.total in rows and len(rows) > 1:
        complaint = "the study has effects on its arms' rows too. Keep those, or this one."
        aggregate.refuse(study, rows[-1], "estimate", complaint)
        return None
    arms = _levels(aggregate, study, contrasts, treatments)
    return ReportedEffects(_RATIOS.get(measure, measure), arms) if len(arms) > 1 else None


def _note_strays(aggregate: Aggregate, study: StudyRows, rows: Sequence[int]) -> None:
    """Warn of the precision of an effect that is not there."""
    baselines = set(map(fold, baseline_labels(aggregate, study)))
    for row in (row for row in study.rows if row not in rows):
        is_baseline = fold(aggregate.arm_labels[row]) in baselines
        for column in () if is_baseline or aggregate.table.find("estimate") is None else _FIGURES[1:]:
            if not np.isnan(aggregate.figures(column)[row]):
                remedy = f"An arm's own standard error goes in '{aggregate.request.outcome}_se'."
                aggregate.doubt(study, row, column, f"it was not used, as its row has no estimate. {remedy}")
                break


def _measure(aggregate: Aggregate, study: StudyRows, rows: Sequence[int]) -> str:
    labels = {row: aggregate.labels("measure")[row] for row in (*rows, *study.rows)}
    given = {row: measure_name(label) for row, label in labels.items() if label.lower() not in MISSING}
    names = list(dict.fromkeys(given.values()))
    if not names:
        remedy = "Say what the estimate is, such as md, rd, or, log_or, rr or hr."
        aggregate.refuse(study, rows[0], "measure", f"the value is missing. {remedy}")
    elif len(names) > 1:
        row = next(row for row, name in given.items() if name != names[0])
        aggregate.refuse(study, row, "measure", f"the study's effects are {listed(names)}. Give one measure.")
    return names[0] if len(names) == 1 else ""


def _arms_compared(
    aggregate: Aggregate, study: StudyRows, row: int, treatments: Treatments, by_arm: bool
) -> tuple[str, str] | None:
    """The labels of a row's arm and baseline."""
    baseline, code = aggregate.labels("baseline")[row], treatments.code
    if row != study.total:
        if baseline and treatments.key(baseline) != treatments.key(aggregate.arm_labels[row]):
            return aggregate.arm_labels[row], baseline
        remedy = "Name the arm that it is against there, or move the effect to the study's total row."
        aggregate.refuse(study, row, "baseline", f"an effect on an arm's row needs another arm. {remedy}")
        return None

    held = sorted({code(aggregate.arm_labels[arm]) for arm in study.arms} - {-1})
    held = held if study.arms else list(range(len(treatments.names)))
    # A number that is no arm is the outcome at baseline, which some tables have under that name.
    unnamed = not baseline or (code(baseline) < 0 and re.fullmatch(r"[-\d.,]+", baseline))
    base = 0 if unnamed else code(baseline)
    if len(held) == 2 and base in held:
        return treatments.names[sum(held) - base], treatments.names[base]
    problem = (
        "a total row does not say which of the treatments it compares. Put the effect on an arm's row, with "
        "the other arm in 'baseline'."
    )
    if by_arm:
        aggregate.doubt(study, row, "estimate", f"it was passed over for the arms' outcomes, as {problem}")
    else:
        aggregate.refuse(study, row, "estimate", problem)
    return None


def _baseline_variances(
    aggregate: Aggregate, study: StudyRows, contrasts: Sequence[Contrast], treatments: Treatments
) -> dict[str, float]:
    """The variance of each baseline's own mean, where it is given."""
    own_rows = {treatments.key(aggregate.arm_labels[row]): row for row in study.arms}
    taken, found = {contrast.row for contrast in contrasts}, dict[str, float]()
    for contrast in contrasts:
        cells = [(contrast.row, "baseline_se")]
        if (row := own_rows.get(contrast.baseline)) is not None and row not in taken:
            cells.append((row, "se"))
            aggregate.record(study, [row], ["se"], "the standard error of the baseline's own mean")
        for row, column in cells:
            if np.isnan(se := float(aggregate.figures(column)[row])):
                continue
            known = found.setdefault(contrast.baseline, se)
            if column == "baseline_se" and "baseline" in map(fold, aggregate.request.columns):
                complaint = "the column may be the contrast's or the variable's. Rename the variable."
            elif abs(se - known) > max(last_digit(se), last_digit(known)) * 0.51:
                complaint = f"{se:g} is not the {known:g} given for the same baseline. Give one figure."
            elif se > contrast.se or (se == contrast.se and len(contrasts) > 1):
                complaint = (
                    f"{se:g} is not below the contrast's standard error, {contrast.se:.3g}, of which it is a "
                    "part. It may be the baseline's SD, or on another scale."
                )
            else:
                continue
            aggregate.refuse(study, row, column, complaint)
    return {arm: se**2 for arm, se in found.items()}


def _levels(
    aggregate: Aggregate, study: StudyRows, contrasts: Sequence[Contrast], treatments: Treatments
) -> dict[int, tuple[float, float]]:
    """Independent levels of the treatments, with their variances, whose differences are the contrasts."""
    arms = sorted({arm for contrast in contrasts for arm in (contrast.arm, contrast.baseline)})
    wanted = {arm: code for arm in arms if (code := treatments.code(arm)) >= 0}
    shared = _baseline_variances(aggregate, study, contrasts, treatments)
    if len(set(wanted.values())) < 2:
        return {}
    for contrast in contrasts:
        if {contrast.arm, contrast.baseline} == set(wanted):
            return {
                wanted[contrast.baseline]: (0.0, 0.0),
                wanted[contrast.arm]: (contrast.estimate, contrast.se**2),
            }

    signs = np.array([[(arm == c.arm) - (arm == c.baseline) for arm in arms] for c in contrasts], float)
    estimates = np.array([contrast.estimate for contrast in contrasts])
    levels, _, rank, _ = np.linalg.lstsq(signs, estimates)
    sums = np.vstack([abs(signs), *(np.eye(len(arms))[arms.index(arm)] for arm in shared)])
    variances, _, known, _ = np.linalg.lstsq(sums, [*(c.se**2 for c in contrasts), *shared.values()])
    row, labels = contrasts[-1].row, aggregate.labels("baseline")
    if rank < len(arms) - 1:
        aggregate.refuse(study, row, "baseline", "the contrasts do not link all the arms. Use one baseline.")
    elif (abs(signs @ levels - estimates) > [0.1 * contrast.se for contrast in contrasts]).any():
        aggregate.refuse(study, row, "estimate", "the study's contrasts do not add up. A sign may be lost.")
    elif known < len(arms):
        aggregate.refuse(
            study,
            row,
            "baseline_se",
            f"the contrasts share the baseline {listed(dict.fromkeys(labels[c.row] for c in contrasts))}, so "
            "they are correlated. Give the standard error of its own mean here, or as se on its own row.",
        )
    elif (variances <= 0).any():
        aggregate.refuse(
            study, row, "se", "no arms have contrasts with these standard errors. One may be an SD."
        )
    return _merged(
        aggregate, study, treatments, dict(zip(arms, zip(levels, variances, strict=True), strict=True))
    )


def _merged(
    aggregate: Aggregate, study: StudyRows, treatments: Treatments, levels: dict[str, tuple[float, float]]
) -> dict[int, tuple[float, float]]:
    """Each treatment's level: that of its arm, or the mean by size of the arms that were merged into it."""
    rows = {treatments.key(aggregate.arm_labels[row]): row for row in study.arms}
    merged = {}
    for code in sorted({treatments.code(arm) for arm in levels} - {-1}):
        arms, shares = [arm for arm in levels if treatments.code(arm) == code], np.ones(1)
        if len(arms) > 1:
            sizes = np.array([aggregate.figures("n")[rows[arm]] if arm in rows else np.nan for arm in arms])
            if not np.isfinite(sizes).all():
                aggregate.refuse(study, study.rows[0], "n", "each arm to merge needs a row with its n.")
            shares = sizes / sizes.sum()
            aggregate.record(study, [], [], "the contrasts' mean by size", arm=treatments.names[code])
        level, variance = np.array([levels[arm] for arm in arms]).T
        merged[code] = float(shares @ level), float(shares**2 @ variance)
    return merged
