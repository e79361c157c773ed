"""Each kind of outcome as the tables hold it: its patient values, and the figures of a published arm.

Another kind is a class here, in `KINDS`, with its equations in `equations/outcomes.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxmeta.data.formats.table import Findings
from jaxmeta.data.patients import (
    Column,
    PatientTable,
    beyond_binary,
    find_columns,
    is_empty,
    keep_numbers,
    read_coded_labels,
    refuse_absent,
    use_codes,
)
from jaxmeta.data.published.aggregate_table import SHARES, Aggregate
from jaxmeta.data.published.figures import Figures, last_digit, share_digit
from jaxmeta.data.published.reported_effects import measure_name
from jaxmeta.data.request import Request
from jaxmeta.data.survival.events import note_unnamed_flag, read_events
from jaxmeta.data.text import listed
from jaxmeta.data.trials import ArmOutcome, OutcomeType


@dataclass(frozen=True)
class PublishedArm(Figures):
    """One arm's outcome, which is `required` unless the study reports an effect.

    `derived` collects a few words on each figure that was worked out from others.
    """

    required: bool
    derived: list[str] = field(default_factory=list)

    @property
    def size(self) -> float:
        """The number of patients assessed."""
        return self["n"] if self.given("n") else float(self.aggregate.figures("n")[self.row])

    def gives(self, kind: str, *needs: Sequence[str]) -> bool:
        """Whether the arm has its size, and one statistic of each group. What it must have is refused."""
        aggregate = self.aggregate
        absent = [list(map(self.column, group)) for group in needs if not self.given(*group)]
        absent += [["n"]] if np.isnan(self.size) else []
        for columns in absent if self.required else []:
            if present := [column for column in columns if aggregate.position(column) is not None]:
                remedy = "Fill it in, or give the trial's estimate, se and measure."
                aggregate.refuse(self.study, self.row, present[0], f"the value is missing. {remedy}")
            else:
                others = f" (or {listed(columns[1:])})" if columns[1:] else ""
                aggregate.findings.add(
                    f"{aggregate.table.name} has no column {columns[0]!r}{others}, which a {kind} outcome "
                    f"needs.{aggregate.hint(columns[0])} Add it, or give another outcome_type=."
                )
        if not absent and np.isinf(self.size):
            complaint = "an arm with an outcome cannot be infinite. Give the number of patients."
            aggregate.refuse(self.study, self.row, "n", complaint)
        return not absent and np.isfinite(self.size)

    def spread(self) -> float:
        """The SD, as given or from the standard error."""
        if self.given("sd", "se") == ["se"]:
            self.derived.append("SD = SE × √n")
        return self.sd(self.size)


class OutcomeKind:
    """How a kind of outcome is read. This one is continuous: any number, published as a mean and an SD."""

    name: OutcomeType = "continuous"
    statistics: tuple[str, ...] = ("mean", "sd", "se", "n")  # of a published arm, the usual one first

    def check(self, column: Column, request: Request, findings: Findings) -> None:
        """Refuse the patient values that this kind cannot have, and read any column that goes with them."""

    def read_arm(self, arm: PublishedArm) -> ArmOutcome | None:
        """A published arm's outcome, if it is complete."""
        if not arm.gives(self.name, ["mean"], ["sd", "se"]):
            return None
        return ArmOutcome(arm.size, arm["mean"], arm.spread())

    def check_together(self, arms: Sequence[PublishedArm]) -> None:
        """Refuse arms of one study that do not fit together."""

    def describe(self, arm: ArmOutcome) -> str:
        return f"mean {arm.mean:.6g}, SD {arm.sd:.4g} in {arm.size:.0f} patients"

    def summarize(self, name: str, values: np.ndarray, exposure: np.ndarray | None) -> dict[str, object]:
        """The figures that `read_arm` needs, from an arm's patients."""
        return {f"{name}_mean": values.mean(), f"{name}_sd": ArmOutcome.of(values).sd}


class Binary(OutcomeKind):
    name, statistics = "binary", ("events", *SHARES, "n")

    def check(self, column: Column, request: Request, findings: Findings) -> None:
        remedy = "Code a binary outcome 0/1 or no/yes, or else give outcome_type='continuous' or 'count'."
        column.refuse(findings, beyond_binary(column.numbers.values), f"is not 0 or 1. {remedy}")

    def read_arm(self, arm: PublishedArm) -> ArmOutcome | None:
        if not arm.gives(self.name, ["events", *SHARES]):
            return None
        arm.doubt_denominator(float(arm.aggregate.figures("n")[arm.row]))
        first, *others = arm.given("events", *SHARES)
        events = arm[first] if first in ("events", "count") else self._events_of_share(arm, first)
        if events > arm.size:
            arm.refuse(
                first,
                f"{events:g} events among {arm.size:g} patients. It may be a percentage, for "
                f"{arm.column('pct')!r}. If not, give the number assessed in {arm.column('n')!r}, or use "
                "outcome_type='count'.",
            )
        for other in others if events <= arm.size else ():
            share, slack = (
                (arm[other] / arm.size, 0.0) if other == "count" else (arm[other], share_digit(arm[other]))
            )
            if (
                abs(share - events / arm.size)
                > slack + (0.0 if first in ("events", "count") else 0.01) + 1e-12
            ):
                arm.refuse(
                    other,
                    f"{share:.1%} disagrees with {arm.column(first)!r}, which gives {events / arm.size:.1%} "
                    f"of {arm.size:g}. If it is of another number of patients, give that in "
                    f"{arm.column('n')!r}; if it is an estimate from a model, keep one of them.",
                )
        return ArmOutcome(arm.size, events / arm.size, np.nan)

    def _events_of_share(self, arm: PublishedArm, statistic: str) -> float:
        """The whole number of events that prints as a share, or else that share of the patients."""
        share = arm[statistic]
        events = float(round(share * arm.size))
        if abs(events / arm.size - share) <= 0.6 * share_digit(share):
            arm.derived.append("events from the share")
            return events
        arm.derived.append("the share as given")
        arm.doubt(
            statistic,
            f"no count among {arm.size:g} patients gives {100 * share:.6g}%, which was used as it stands. If "
            f"another number were assessed, give it in {arm.column('n')!r}.",
        )
        return share * arm.size

    def describe(self, arm: ArmOutcome) -> str:
        return f"{arm.mean * arm.size:.8g} events among {arm.size:.0f} patients"

    def summarize(self, name: str, values: np.ndarray, exposure: np.ndarray | None) -> dict[str, object]:
        return {f"{name}_events": int(values.sum())}


class Count(OutcomeKind):
    """Events for each patient. With an exposure, the analysis is of rates."""

    name, statistics = "count", ("events", "mean", "sd", "se", "residual_sd", "time", "n")

    def check(self, column: Column, request: Request, findings: Findings) -> None:
        values = column.numbers.values
        wrong = (values < 0) | (np.floor(values) < values)
        column.refuse(findings, wrong, "is not a count. Give a whole number of 0 or more.")
        for time in find_columns(request.exposure, [column.patients], findings) if request.exposure else ():
            keep_numbers(request.exposure, [time], "Give each patient's follow-up as a number.", findings)
            wrong = (time.numbers.values < 0) | ((time.numbers.values == 0) & (values > 0))
            time.refuse(findings, wrong, "cannot be this patient's follow-up. It may be a code for missing.")

    def read_arm(self, arm: PublishedArm) -> ArmOutcome | None:
        if arm["mean"] < 0:
            arm.refuse("mean", "the mean of a count cannot be negative. It may be a change, or a logarithm.")
        if not arm.gives(self.name, ["events", "mean"], ["sd", "se", "time"]):
            return None
        mean = arm["events"] / arm.size if arm.given("events") else arm["mean"]
        if abs(mean - arm["mean"]) > last_digit(arm["mean"]):
            arm.refuse(
                "mean",
                f"{arm['mean']:g} is not the {mean:.4g} events for each patient that "
                f"{arm.column('events')!r} gives. If it is a rate, leave it out and give the follow-up in "
                f"{arm.column('time')!r}.",
            )
        sd = arm["residual_sd"] if arm.given("residual_sd") else arm.spread()
        return ArmOutcome(arm.size, mean, sd, arm["time"])

    def check_together(self, arms: Sequence[PublishedArm]) -> None:
        timed = [arm for arm in arms if arm.given("time")]
        for arm in arms if timed else ():
            if not arm.given("time") and arm.given("events", "mean"):
                arm.refuse("time", "the value is missing, though another arm has one. Fill it in.")
        sizes, times = {arm.size for arm in timed}, {arm["time"] for arm in timed}
        if timed and max(times) < min(sizes) / (1 if len(times) == 1 < len(sizes) else 20):
            timed[0].doubt(
                "time",
                f"{timed[0]['time']:g} was read as the total follow-up of {timed[0].size:g} patients. If it "
                "is that of each, multiply it by their number.",
            )

    def describe(self, arm: ArmOutcome) -> str:
        events = arm.mean * arm.size
        rate = (
            f" and a time of {arm.exposure:g}, a rate of {events / arm.exposure:.4g}"
            if arm.exposure > 0
            else ""
        )
        spread = "Poisson variance, as no SD is given" if np.isnan(arm.sd) else f"SD {arm.sd:.4g}"
        return f"{events:.8g} events in {arm.size:.0f} patients{rate}; {spread}"

    def summarize(self, name: str, values: np.ndarray, exposure: np.ndarray | None) -> dict[str, object]:
        figures: dict[str, object] = {
            f"{name}_events": int(values.sum()),
            f"{name}_sd": ArmOutcome.of(values).sd,
        }
        if exposure is not None:
            arm = ArmOutcome.of(values, exposure)
            figures |= {f"{name}_time": arm.exposure, f"{name}_residual_sd": arm.sd}
        return figures


class Survival(OutcomeKind):
    """A time to an event. An arm's summary is its events, and a published arm is read from `times`."""

    name, statistics = "survival", ("events",)

    def check(self, column: Column, request: Request, findings: Findings) -> None:
        read_events(column, request, findings)

    def summarize(self, name: str, values: np.ndarray, exposure: np.ndarray | None) -> dict[str, object]:
        return {"events": int(values.sum())}


KINDS: dict[str, OutcomeKind] = {kind.name: kind for kind in (Binary(), OutcomeKind(), Count(), Survival())}


def read_outcome(
    tables: Sequence[PatientTable], aggregate: Aggregate | None, request: Request, findings: Findings
) -> OutcomeKind:
    """Decide the outcome's kind, and store its values in the patient tables."""
    name, declared = request.outcome, request.outcome_type
    columns = find_columns(name, tables, findings)
    if request.survival:
        for column in columns:
            KINDS["survival"].check(column, request, findings)
        return KINDS["survival"]
    for column in columns:
        note_unnamed_flag(column, request, findings)
    events, means = (bool(aggregate and aggregate.gives(name, statistic)) for statistic in ("events", "mean"))
    events = events or bool(aggregate and not means and aggregate.gives(name, *SHARES))
    if is_empty(columns):
        if not (events or means or (aggregate and not np.isnan(aggregate.peek("estimate")).all())):
            refuse_absent("outcome", name, tables, aggregate.table if aggregate else None, findings)
        if aggregate and events and means and not declared:
            findings.add(f"{aggregate.table.name} has both events and means of {name!r}. Give outcome_type=.")
        measures = set(map(measure_name, aggregate.labels("measure"))) if aggregate else set()
        differences = bool(measures & {"md", "smd", "rom", "log_rom"})
        return KINDS[declared or ("continuous" if not events and (means or differences) else "binary")]

    use_codes(columns, only_binary=declared in (None, "binary"))
    read_coded_labels(columns, by_code=True)
    binary = keep_numbers(name, columns, "Give a number, or code a binary outcome 0/1 or no/yes.", findings)
    distinct = set(pd.unique(np.concatenate([column.numbers.values for column in columns]))[:5].tolist())
    distinct = {value for value in distinct if not np.isnan(value)}
    coded = not declared and not binary and (len(distinct) <= 2 or (events and not means))
    kind = KINDS[declared or ("binary" if binary or coded else "continuous")]
    for column in columns:
        kind.check(column, request, findings)
    if not declared and not coded and len(distinct) == 3 and (distinct > {0, 1} or distinct > {1, 2}):
        findings.note(
            f"The outcome {name!r} takes only the values {listed(sorted(distinct))}, and was read as "
            "continuous. If it is binary, code it 0/1 and leave unknown outcomes empty; if not, give "
            "outcome_type=."
        )
    return kind
