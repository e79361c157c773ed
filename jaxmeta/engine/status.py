"""Why a computation gave no number. Kernels return these codes and raise nothing."""

from enum import IntEnum
from typing import Any

import numpy as np


class Status(IntEnum):
    """The codes are stored in checkpoints, so each keeps its value."""

    OK = 0
    NOT_CONVERGED = 1
    SINGULAR = 2
    NOT_FINITE = 3
    NO_OVERLAP = 4
    TOO_FEW_PATIENTS = 5
    NO_EVENTS = 6
    UNDEFINED_MEASURE = 7
    ZERO_VARIANCE = 8
    UNSTABLE_BOOTSTRAP = 9
    TOO_MANY_ROWS = 10
    OUTSIDE_MODEL = 11
    SADDLE_POINT = 12
    UNRESOLVED_STEPS = 13
    MISSING_COMPARED = 14
    TOO_FEW_CLUSTERS = 15
    LOW_PRECISION = 16
    BEYOND_FOLLOW_UP = 17
    IMPOSSIBLE_TIMES = 18
    NEGATIVE_WEIGHTS = 19


MESSAGES = {
    Status.OK: "the equations were solved",
    Status.NOT_CONVERGED: "the solver found no solution",
    Status.SINGULAR: "the equations do not determine every parameter",
    Status.NOT_FINITE: "the equations are not finite",
    Status.NO_OVERLAP: "no weights on the source's patients give the target's moments",
    Status.TOO_FEW_PATIENTS: "too few rows carry weight to estimate a variance",
    Status.NO_EVENTS: "an arm has no events, or only events, so the measure is infinite",
    Status.UNDEFINED_MEASURE: "an arm's mean is outside the range on which the measure is defined",
    Status.ZERO_VARIANCE: "the outcome does not vary within the arms, so the variance is zero",
    Status.UNSTABLE_BOOTSTRAP: "more than a tenth of the bootstrap resamples failed",
    Status.TOO_MANY_ROWS: "a trial has more patients than its arrays hold",
    Status.OUTSIDE_MODEL: "the only root found is outside the model: it takes the log of a negative number",
    Status.SADDLE_POINT: "the only root found is a flat point of the likelihood, and no maximum",
    Status.UNRESOLVED_STEPS: "the equations have steps, and too many ties or too few rows to smooth them",
    Status.MISSING_COMPARED: "a missing value reaches a comparison, which takes it for a number",
    Status.TOO_FEW_CLUSTERS: "a parameter or a stratum rests on one cluster or row, so it has no variance",
    Status.LOW_PRECISION: "float32 cannot hold the spread of the data; compute under jax.enable_x64(True)",
    Status.BEYOND_FOLLOW_UP: "the horizon is beyond the follow-up of an arm's patients",
    Status.IMPOSSIBLE_TIMES: "a time is negative or not finite, or an event is not 0 or 1",
    Status.NEGATIVE_WEIGHTS: "some weights are negative, which the patients at risk cannot have",
}

# Failures of Newton's method that a surer solver may mend.
WORTH_A_SEARCH = (
    Status.NOT_CONVERGED,
    Status.SINGULAR,
    Status.NOT_FINITE,
    Status.OUTSIDE_MODEL,
    Status.SADDLE_POINT,
    Status.UNRESOLVED_STEPS,
)

SMOOTHED = (
    "The equations have steps, whose slope autodiff takes as zero. The standard errors use a smoothed bread "
    "instead: the slope over a few standard errors about the estimate."
)


def status_names(codes: Any) -> np.ndarray:
    """The lower-case name of each code."""
    return np.array([status.name.lower() for status in Status], dtype=object)[np.asarray(codes)]
