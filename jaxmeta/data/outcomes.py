"""Each kind of outcome as the tables hold it: its patient values, and the figures of a published arm.

Another kind is a class here, in `KINDS`, with its equations in `equations/outcomes.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmeta.data.aggregate_table import Aggregate, StudyRows
from jaxmeta.data.formats.table import Findings
from jaxmeta.data.patients import (
    Column,
    PatientTable,
    beyond_binary,
    find_columns,
    is_empty,
    keep_numbers,
    refuse_absent,
    use_codes,
)
from jaxmeta.data.request import Request
from jaxmeta.data.text import fold, listed
from jaxmeta.data.trials import ArmOutcome, OutcomeType


@dataclass(frozen=True)
class PublishedArm:
    """One arm's row of the aggregate table. Its outcome is `required` unless the study reports an effect."""

    aggregate: Aggregate
    study: StudyRows
    row: int
    required: bool

    def column(self, statistic: str) -> str:
        return "n" if statistic == "size" else f"{self.aggregate.request.outcome}_{statistic}"

    def __getitem__(self, statistic: str) -> float:
        """A statistic of the outcome, or `size`, the number assessed. NaN where it is not given."""
        if statistic == "size" and not np.isnan(self["n"]):
            return self["n"]
        return float(self.aggregate.figures(self.column(statistic))[self.row])

    def refuse(self, statistic: str, complaint: str) -> None:
        self.aggregate.refuse(self.study, self.row, self.column(statistic), complaint)

    def gives(self, kind: str, *statistics: str) -> bool:
        """Whether the arm has its size and these statistics. One that it must have and lacks is refused."""
        absent = [statistic for statistic in (*statistics, "size") if np.isnan(self[statistic])]
        for statistic in absent if self.required else []:
            if self.aggregate.table.find(column := self.column(statistic)) is None:
                self.aggregate.findings.add(
                    f"{self.aggregate.table.name} has no column {column!r}, which a {kind} outcome needs."
                    f"{self.aggregate.hint(column)} Add it, or give another outcome_type=."
                )
            else:
                remedy = "Fill it in, or give the trial's estimate, se and measure."
                self.refuse(statistic, f"the value is missing. {remedy}")
        if not absent and np.isinf(self["size"]):
            self.refuse("size", "an arm with an outcome cannot be infinite. Give the number of patients.")
        return not absent


class OutcomeKind:
    """How a kind of outcome is read. This one is continuous: any number, published as a mean and an SD."""

    name: OutcomeType = "continuous"
    statistic = "mean"  # the usual column of a published arm

    def check(self, column: Column, findings: Findings) -> None:
        """Refuse the patient values that this kind cannot have."""

    def read_arm(self, arm: PublishedArm) -> ArmOutcome | None:
        """A published arm's outcome, if it is complete."""
        return ArmOutcome(arm["size"], arm["mean"], arm["sd"]) if arm.gives(self.name, "mean", "sd") else None

    def summarize(self, name: str, values: np.ndarray) -> dict[str, object]:
        """The figures that `read_arm` needs, from an arm's patients."""
        return {f"{name}_mean": values.mean(), f"{name}_sd": sample_sd(values)}


class Binary(OutcomeKind):
    name, statistic = "binary", "events"

    def check(self, column: Column, findings: Findings) -> None:
        remedy = "Code a binary outcome 0/1 or no/yes, or else give outcome_type='continuous' or 'count'."
        column.refuse(findings, beyond_binary(column.numbers.values), f"is not 0 or 1. {remedy}")

    def read_arm(self, arm: PublishedArm) -> ArmOutcome | None:
        if not arm.gives(self.name, "events"):
            return None
        if arm["events"] > arm["size"]:
            arm.refuse(
                "events",
                f"{arm['events']:g} events among {arm['size']:g} patients. Correct it, give the number "
                f"assessed in {arm.column('n')!r}, or use outcome_type='count'.",
            )
        return ArmOutcome(arm["size"], arm["events"] / max(arm["size"], 1), np.nan)

    def summarize(self, name: str, values: np.ndarray) -> dict[str, object]:
        return {f"{name}_events": int(values.sum())}


class Count(OutcomeKind):
    name, statistic = "count", "events"

    def check(self, column: Column, findings: Findings) -> None:
        values = column.numbers.values
        wrong = (values < 0) | (np.floor(values) < values)
        column.refuse(findings, wrong, "is not a count. Give a whole number of 0 or more.")

    def read_arm(self, arm: PublishedArm) -> ArmOutcome | None:
        if arm["mean"] < 0:
            arm.refuse("mean", "the mean of a count cannot be negative. Correct it.")
        if np.isnan(arm["events"]) and not np.isnan(arm["mean"]):
            return super().read_arm(arm)
        if not arm.gives(self.name, "events", "sd"):
            return None
        return ArmOutcome(arm["size"], arm["events"] / max(arm["size"], 1), arm["sd"])

    def summarize(self, name: str, values: np.ndarray) -> dict[str, object]:
        return {f"{name}_events": int(values.sum()), f"{name}_sd": sample_sd(values)}


KINDS: dict[str, OutcomeKind] = {kind.name: kind for kind in (Binary(), OutcomeKind(), Count())}


def sample_sd(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0


def read_outcome(
    tables: Sequence[PatientTable], aggregate: Aggregate | None, request: Request, findings: Findings
) -> OutcomeKind:
    """Decide the outcome's kind, and store its values in the patient tables."""
    name, declared = request.outcome, request.outcome_type
    columns = find_columns(name, tables, findings)
    events, means = (bool(aggregate and aggregate.gives(name, statistic)) for statistic in ("events", "mean"))
    if is_empty(columns):
        if not (events or means or (aggregate and not np.isnan(aggregate.figures("estimate")).all())):
            refuse_absent("outcome", name, tables, aggregate.table if aggregate else None, findings)
        if aggregate and events and means and not declared:
            findings.add(f"{aggregate.table.name} has both events and means of {name!r}. Give outcome_type=.")
        differences = aggregate and "md" in map(fold, aggregate.labels("measure"))
        return KINDS[declared or ("continuous" if not events and (means or differences) else "binary")]

    use_codes(columns, only_binary=declared in (None, "binary"))
    binary = keep_numbers(name, columns, "Give a number, or code a binary outcome 0/1 or no/yes.", findings)
    distinct = set(pd.unique(np.concatenate([column.numbers.values for column in columns]))[:5].tolist())
    distinct = {value for value in distinct if not np.isnan(value)}
    coded = not declared and not binary and (len(distinct) <= 2 or (events and not means))
    kind = KINDS[declared or ("binary" if binary or coded else "continuous")]
    for column in columns:
        kind.check(column, findings)
    if not declared and not coded and len(distinct) == 3 and (distinct > {0, 1} or distinct > {1, 2}):
        findings.note(
            f"The outcome {name!r} takes only the values {listed(sorted(distinct))}, and was read as "
            "continuous. If it is binary, code it 0/1 and leave unknown outcomes empty; if not, give "
            "outcome_type=."
        )
    return kind
