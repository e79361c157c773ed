"""One arm's patient times, from its curve and its numbers at risk.

The method is that of Guyot, Ades, Ouwens and Welton (2012). Between two numbers at risk, censored times are
spread evenly, and each click takes the events that bring the Kaplan-Meier estimate nearest to it. The number
censored is the one that leaves the next number at risk.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from jaxmeta.data.survival.digitised import Curve


class AtRisk(NamedTuple):
    """How many patients have a time of at least each `time`. The times rise from 0."""

    time: np.ndarray
    patients: np.ndarray


class Rebuilt(NamedTuple):
    time: np.ndarray
    event: np.ndarray


class _Stretch(NamedTuple):
    """The clicks from one number at risk to the next, and the estimate and the patients at its start."""

    time: np.ndarray
    survival: np.ndarray
    estimate: float
    patients: int

    def follow(self, censored: np.ndarray, most: int) -> tuple[list[float], float]:
        """The times of at most `most` events, given the censored times, and the estimate after them."""
        events: list[float] = []
        estimate, gone = self.estimate, np.searchsorted(censored, self.time).tolist()
        for time, survival, lost in zip(self.time.tolist(), self.survival.tolist(), gone, strict=True):
            at_risk = self.patients - len(events) - lost
            if at_risk > 0 and survival < estimate:
                count = min(round(at_risk * (1 - survival / estimate)), most - len(events))
                events += [time] * count
                estimate *= 1 - count / at_risk
        return events, estimate

    def censoring(self, start: float, end: float, skew: float, leaving: int) -> np.ndarray:
        """As many censored times as leave room, among the `leaving`, for the events that the curve needs."""

        def total(count: int) -> int:
            return count + len(self.follow(_spread(start, end, count, skew), self.patients)[0])

        return _spread(start, end, max(bisect_right(range(leaving + 1), leaving, key=total) - 1, 0), skew)


def _spread(start: float, end: float, count: int, skew: float = 1.0) -> np.ndarray:
    return start + (end - start) * (np.arange(1, count + 1) / (count + 1)) ** skew


def rebuild(curve: Curve, table: AtRisk, events: int | None = None) -> Rebuilt:
    """Times that give every number at risk exactly, and come as near as they can to a total of `events`."""
    best = latest = _rebuild(curve, table, 0.0)
    low, lean, high = -1.0, 0.0, 1.0
    for _ in range(30):
        if events is None or latest.event.sum() == events:
            break
        low, high = (lean, high) if latest.event.sum() > events else (low, lean)
        latest = _rebuild(curve, table, lean := (low + high) / 2)
        best = min(best, latest, key=lambda one: abs(one.event.sum() - events))
    return best


def _rebuild(curve: Curve, table: AtRisk, lean: float) -> Rebuilt:
    """A `lean` toward 1 gives fewer events, and one toward -1 more, by what the figure leaves open.

    It moves the censored times within each stretch, changes their number in the last, and at its extremes
    moves the curve, by less than 0.02.
    """
    survival, skew = curve.survival ** (1 - 0.05 * lean**3), 3**lean
    last = float(curve.time[-1])
    events: list[float] = []
    censored: list[float] = []
    estimate, rate = 1.0, 0.0  # the rate is of censoring, for each unit of time and of survival
    for start, end, patients, left in zip(
        table.time, [*table.time[1:], np.inf], table.patients, [*table.patients[1:], 0], strict=True
    ):
        if not patients:
            break
        # The first click stands for those before, whose events the numbers at risk may have had no room for.
        first, stop = np.searchsorted(curve.time, [start, end])
        clicks = slice(max(first - 1, 0), stop)
        stretch = _Stretch(np.maximum(curve.time[clicks], start), survival[clicks], estimate, int(patients))
        leaving = int(patients - left)
        if left:
            early = stretch.censoring(start, end, skew, leaving)
            found, after = stretch.follow(early, leaving - len(early))
            late = _spread(max([start, *found, *early]), end, leaving - len(early) - len(found))
            rate = (leaving - len(found)) / ((end - start) * (estimate + after) / 2) if estimate else 0.0
        else:
            # No number says how many are censored before the curve ends, so the last rate carries on.
            close = float(np.clip(last, start, np.nextafter(end, 0)))
            most = len(stretch.censoring(start, close, skew, leaving - int(survival[-1] > 0)))
            usual = min(rate * (close - start) * (estimate + survival[-1]) / 2, most)
            early = _spread(start, close, round(np.interp(lean, [-1, 0, 1], [0, usual, most])), skew)
            found, after = stretch.follow(early, leaving - len(early))
            # A last point that is no step marks the end of follow-up.
            ended = np.isinf(end) or last > max([start, *found])
            late = _spread(close, close if ended else end, leaving - len(early) - len(found))
        events += found
        censored += [*early, *late]
        estimate = after
    time, event = np.array(events + censored), np.repeat([1, 0], [len(events), len(censored)])
    order = np.lexsort((-event, time))
    return Rebuilt(time[order], event[order])


def gaps(curve: Curve, rebuilt: Rebuilt, slack: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """How far each point is from the rebuilt Kaplan-Meier curve, and the step that one event makes there.

    A point may be as much as `slack` early or late.
    """
    at_risk = np.arange(len(rebuilt.time), 0, -1)
    estimate = np.r_[1, np.cumprod(1 - rebuilt.event / at_risk)]
    before = np.searchsorted(rebuilt.time, curve.time - slack, "left")
    after = np.searchsorted(rebuilt.time, curve.time + slack, "right")
    gap = abs(curve.survival - np.clip(curve.survival, estimate[after], estimate[before]))
    return gap, estimate[before] / np.r_[at_risk, np.inf][before]
