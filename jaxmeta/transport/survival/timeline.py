"""Patients' times in the slots and tables of `equations.survival`, for `Trials`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmeta.data.trials import Times
from jaxmeta.equations.survival import entry, slotted
from jaxmeta.transport.kernel.inputs import rounded_up

_FEWEST_SLOTS = 256


def timelines(studies: Sequence[Times | None], horizon: float | None) -> np.ndarray:
    """A row of `times` for each study. Their length is rounded up, so that data sets share a kernel."""
    end = horizon or np.inf
    distinct = [
        np.unique(study.time[(study.event > 0) & (study.time < end)] if study else []) for study in studies
    ]
    times = np.full((len(studies), rounded_up(max(map(len, distinct), default=0) + 2, _FEWEST_SLOTS)), end)
    for row, values in zip(times, distinct, strict=True):
        row[: len(values) + 1] = [0, *values]
    return times


def most_events(studies: Sequence[Times | None], resampled: bool = False) -> int:
    """A bound on the events of one study. A resample may have as many as the study has patients."""
    counts = [len(study.event) if resampled else study.event.sum() for study in studies if study]
    return rounded_up(max(counts, default=1), _FEWEST_SLOTS)


def entries(patients: Times, held: Sequence[int], times: np.ndarray, arms: int) -> np.ndarray:
    """Each patient's entry in a table of `arms` arms, of which the first are the treatments `held`."""
    slot, event = slotted(times, patients.time, patients.event)
    return entry(np.searchsorted(held, patients.arm), slot, event, arms, len(times))


def tabulated(places: np.ndarray, times: np.ndarray, arms: int, weights: Any = None) -> np.ndarray:
    """The flat table of the patients' weights, or of their number."""
    return np.bincount(places, weights, 2 * arms * len(times)).astype(float)
