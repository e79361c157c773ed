"""`Trials`: the checked input of an analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxmeta.data.display import Printable, left_aligned

OutcomeType = Literal["binary", "continuous", "count", "survival"]


@dataclass(frozen=True)
class Covariate:
    """A baseline characteristic. `levels` are a category's sorted labels, or the bands of a number."""

    name: str
    kind: Literal["numeric", "binary", "category"]
    levels: tuple[str, ...] = ()


@dataclass(frozen=True)
class ArmOutcome:
    """One arm's outcome: the patients assessed, their mean, their SD, and their total exposure.

    `sd` is NaN for a published share, and for events that are taken as Poisson. Where there is an
    `exposure`, it is the spread of each patient's count about what the arm's rate predicts for them.
    """

    size: float
    mean: float
    sd: float
    exposure: float = np.nan

    @classmethod
    def of(cls, values: np.ndarray, exposure: np.ndarray | None = None) -> "ArmOutcome":
        """The summary of an arm's patients."""
        total = np.nan if exposure is None else float(exposure.sum())
        errors = values if exposure is None or not total else values - exposure * values.sum() / total
        sd = float(errors.std(ddof=1)) if len(values) > 1 else 0.0
        return cls(float(len(values)), float(values.mean()), sd, total)

    @classmethod
    def merged(cls, arms: Sequence["ArmOutcome"]) -> "ArmOutcome":
        """Several arms as one, as if their patients had been summarised together."""
        if len(arms) == 1:
            return arms[0]
        size, mean, sd, exposure = np.array([(a.size, a.mean, a.sd, a.exposure) for a in arms]).T
        shares = size if np.isnan(exposure).any() else exposure
        expected = size @ mean * shares / shares.sum() / size
        squares = (size - 1) @ sd**2 + size @ (mean - expected) ** 2
        whole = size.sum(), size @ mean / size.sum(), np.sqrt(squares / (size.sum() - 1)), exposure.sum()
        return cls(*map(float, whole))


class Times(NamedTuple):
    """The times of a study's compared arms, with one entry for each patient.

    `arm` holds positions in `Trials.treatments`. `event` is 1.0 for an event and 0.0 for a censored time.
    """

    arm: np.ndarray
    time: np.ndarray
    event: np.ndarray


@dataclass(frozen=True, eq=False)
class PatientStudy:
    """A study with patient rows.

    `covariates` has one column for each covariate that the study recorded, with no missing value:
    float64 for numbers and for yes/no (0 or 1), and a `Categorical` over all of `Covariate.levels` for
    a category. Its index is the index of the user's DataFrame, or the row's position in the user's file.
    `arm` holds positions in `Trials.treatments`, and -1 for any other arm. `outcome` is finite, and 0
    where `arm` is -1. An external target has -1 in every row. `exposure` is the follow-up of a count.
    Where the outcome is a time, `event` is 1.0 if it ended in an event, and else 0.0.
    """

    name: str
    covariates: pd.DataFrame
    arm: np.ndarray
    outcome: np.ndarray
    external: bool = False
    exposure: np.ndarray | None = None
    event: np.ndarray | None = None

    @property
    def follow_up(self) -> Times | None:
        if self.event is None:
            return None
        compared = self.arm >= 0
        return Times(self.arm[compared], self.outcome[compared], self.event[compared])

    @property
    def has_exposure(self) -> bool:
        return self.exposure is not None

    @cached_property
    def arms(self) -> Mapping[int, ArmOutcome]:
        """Each treatment's outcome, as a paper would report it. That of a time is the share with an event."""
        values = self.outcome if self.event is None else self.event
        members = {code: self.arm == code for code in self.treatments}
        return {
            code: ArmOutcome.of(values[rows], None if self.exposure is None else self.exposure[rows])
            for code, rows in members.items()
        }

    @property
    def size(self) -> float:
        return float(len(self.arm))

    @cached_property
    def treatments(self) -> tuple[int, ...]:
        return tuple(int(code) for code in np.unique(self.arm) if code >= 0)


@dataclass(frozen=True)
class Statistic:
    """A covariate's statistic for a whole trial, with its arms combined by size.

    `value` is NaN where the table does not give it. `problem` then names the file, study, arm and
    column that would, and `partial` says that some arms give it and others do not. `caveat` is a
    warning to give if the value is used. `known` is the number of patients behind it, where that is
    fewer than the trial's.
    """

    value: float
    problem: str = ""
    partial: bool = False
    caveat: str = ""
    known: float = np.inf


@dataclass(frozen=True)
class ReportedEffects:
    """A trial's own published effects, on the scale of `measure`.

    `levels` gives each treatment a level and a variance. The levels are independent, and only their
    differences have a meaning. So contrasts that share a baseline have its variance as their covariance.
    """

    measure: str
    levels: Mapping[int, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class SummaryStudy:
    """A study with published summaries only.

    `size` is the number of patients that the covariates describe, `inf` for a census, and NaN if it
    is neither given nor needed. `means` has a
    key (covariate, None) for every number or yes/no, and (covariate, level) for every level of a
    category. `variances` and `medians` have a key for every numeric covariate; a variance has divisor
    `size` and includes the spread between arms. `arms` is keyed by position in `Trials.treatments`, and
    holds the arms whose outcome is complete. Where the outcome is a time, those are the arms in `times`.
    `arm_moments` has each arm's own mean and SD under the keys of `means`, with NaN where it gives none.
    """

    name: str
    size: float
    means: Mapping[tuple[str, str | None], Statistic]
    variances: Mapping[str, Statistic]
    medians: Mapping[str, Statistic]
    arms: Mapping[int, ArmOutcome] = field(default_factory=dict)
    reported: ReportedEffects | None = None
    external: bool = False
    times: Times | None = None
    arm_moments: Mapping[int, Mapping[tuple[str, str | None], tuple[float, float]]] = field(
        default_factory=dict, kw_only=True
    )

    @property
    def follow_up(self) -> Times | None:
        return self.times

    @property
    def by_arm(self) -> bool:
        """Whether the arms' outcomes cover as many treatments as any reported effects do."""
        return self.reported is None or len(self.arms) >= len(self.reported.levels)

    @property
    def has_exposure(self) -> bool:
        return any(arm.exposure > 0 for arm in self.arms.values())

    @property
    def treatments(self) -> tuple[int, ...]:
        return tuple(sorted(self.reported.levels if self.reported and not self.by_arm else self.arms))


Study = PatientStudy | SummaryStudy


class Reading(NamedTuple):
    """Some cells of the aggregate table as they were `given`, and what they were `read_as`."""

    study: str
    arm: str
    given: str
    read_as: str


@dataclass(frozen=True, eq=False, repr=False)
class Trials(Printable):
    """The studies of one analysis, made by `read_trials`.

    `studies` are sorted by name. `treatments` starts with the control; outside a network it is
    (control, treated). `notes` are the warnings given while reading, and `inputs` maps each input's
    name to its SHA-256.
    """

    studies: tuple[Study, ...]
    covariates: tuple[Covariate, ...]
    treatments: tuple[str, ...]
    outcome: str
    outcome_type: OutcomeType
    network: bool = False
    ddof: int = 1
    notes: tuple[str, ...] = ()
    inputs: Mapping[str, str] = field(default_factory=dict)
    _readings: tuple[Reading, ...] = ()

    @cached_property
    def analysed_as(self) -> str:
        """The outcome's name in `equations.outcomes`: its type, or "rate" for a count with an exposure."""
        return "rate" if any(study.has_exposure for study in self.studies) else self.outcome_type

    def readings(self) -> pd.DataFrame:
        """What each published figure was read as, with what was derived: `study, arm, given, read_as`."""
        return pd.DataFrame(self._readings, columns=list(Reading._fields), dtype="str")

    def to_frame(self) -> pd.DataFrame:
        """One row per study: `study`, `data` (rows or summaries), `role`, `n` and `arms`."""
        return pd.DataFrame(
            {
                "study": study.name,
                "data": "rows" if isinstance(study, PatientStudy) else "summaries",
                "role": role(study),
                "n": study.size,
                "arms": ", ".join(self.treatments[code] for code in study.treatments),
            }
            for study in self.studies
        )

    def _sections(self) -> list[str | pd.DataFrame]:
        control, *others = self.treatments
        covariates = ", ".join(f"{covariate.name} ({covariate.kind})" for covariate in self.covariates)
        kind = self.analysed_as if any(study.arms for study in self.studies) else "reported effects"
        readings: list[str | pd.DataFrame] = [
            "The published figures, as they were read:",
            left_aligned(self.readings()),
        ]
        return [
            f"{', '.join(others)} against {control}, on {self.outcome} ({kind})",
            f"Covariates: {covariates or 'none'}",
            self.to_frame(),
            *(readings if self._readings else []),
            *(f"Warning: {note}" for note in self.notes),
        ]


def role(study: Study) -> Literal["source", "own effect", "target only", "external"]:
    """What a study gives: cells for every target, its own cell, or a population alone."""
    if study.external:
        return "external"
    if len(study.treatments) < 2:
        return "target only"
    return "source" if isinstance(study, PatientStudy) else "own effect"
