"""`Trials`: the checked input of an analysis."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from jaxmeta.data.display import Printable

OutcomeType = Literal["binary", "continuous", "count"]


@dataclass(frozen=True)
class Covariate:
    """A baseline characteristic. `levels` are a category's sorted labels, from both tables."""

    name: str
    kind: Literal["numeric", "binary", "category"]
    levels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class PatientStudy:
    """A study with patient rows.

    `covariates` has one column for each covariate that the study recorded, with no missing value:
    float64 for numbers and for yes/no (0 or 1), and a `Categorical` over all of `Covariate.levels` for
    a category. Its index is the index of the user's DataFrame, or the row's position in the user's file.
    `arm` holds positions in `Trials.treatments`, and -1 for any other arm. `outcome` is finite, and 0
    where `arm` is -1. An external target has -1 in every row.
    """

    name: str
    covariates: pd.DataFrame
    arm: np.ndarray
    outcome: np.ndarray
    external: bool = False

    @property
    def size(self) -> float:
        return float(len(self.arm))

    @property
    def treatments(self) -> tuple[int, ...]:
        return tuple(int(code) for code in np.unique(self.arm) if code >= 0)


@dataclass(frozen=True)
class Statistic:
    """A covariate's statistic for a whole trial, with its arms combined by size.

    `value` is NaN where the table does not give it. `problem` then names the file, study, arm and
    column that would, and `partial` says that some arms give it and others do not. `caveat` is a
    warning to give if the value is used.
    """

    value: float
    problem: str = ""
    partial: bool = False
    caveat: str = ""


@dataclass(frozen=True)
class ArmOutcome:
    """One arm's published outcome: patients assessed, their mean, and their SD (NaN if binary)."""

    size: float
    mean: float
    sd: float


@dataclass(frozen=True)
class ReportedEffect:
    """A trial's own published effect of treated against control."""

    estimate: float
    se: float
    measure: str


@dataclass(frozen=True, eq=False)
class SummaryStudy:
    """A study with published summaries only.

    `size` is the number of patients that the covariates describe, and `inf` for a census. `means` has a
    key (covariate, None) for every number or yes/no, and (covariate, level) for every level of a
    category. `variances` and `medians` have a key for every numeric covariate; a variance has divisor
    `size` and includes the spread between arms. `arms` is keyed by position in `Trials.treatments`, and
    holds the arms whose outcome is complete.
    """

    name: str
    size: float
    means: Mapping[tuple[str, str | None], Statistic]
    variances: Mapping[str, Statistic]
    medians: Mapping[str, Statistic]
    arms: Mapping[int, ArmOutcome] = field(default_factory=dict)
    reported: ReportedEffect | None = None
    external: bool = False

    @property
    def treatments(self) -> tuple[int, ...]:
        return (0, 1) if self.reported and len(self.arms) < 2 else tuple(sorted(self.arms))


Study = PatientStudy | SummaryStudy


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
        return [
            f"{', '.join(others)} against {control}, on {self.outcome} ({self.outcome_type})",
            f"Covariates: {covariates or 'none'}",
            self.to_frame(),
            *(f"Warning: {note}" for note in self.notes),
        ]


def role(study: Study) -> Literal["source", "own effect", "target only", "external"]:
    """What a study gives: cells for every target, its own cell, or a population alone."""
    if study.external:
        return "external"
    if len(study.treatments) < 2:
        return "target only"
    return "source" if isinstance(study, PatientStudy) else "own effect"
