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
}


def status_names(codes: Any) -> np.ndarray:
    """The lower-case name of each code."""
    return np.array([status.name.lower() for status in Status], dtype=object)[np.asarray(codes)]
