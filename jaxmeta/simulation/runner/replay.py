"""Whether a changed program still gives a checkpoint's results, judged by running some of them again.

Results must agree but for rounding. Rounding can tip a step of NUTS, and the chain is another from there on,
so after an upgrade a few may differ by the sampler's noise. Most must still agree, because a real change,
such as the jackknife for the sandwich, can move every result by less than that noise.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto

import numpy as np
import pandas as pd

from jaxmeta.simulation.estimates import ESTIMATE, STATUS, element_names
from jaxmeta.simulation.runner.chunks import Job

_FIELDS = ("estimate", "variance", "lower limit", "upper limit", "status", "truth")
_FIRST, _ODD, _OTHER_KEYS = 32, 8, 6
_MOST_TIPPED = 0.25
_WILD = 20  # standard deviations, estimated from six keys: chance passes it about once in 100,000
# Of the spread between replications. Monte Carlo error falls to 1e-3 of it at a million replications.
_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}


class Verdict(Enum):
    SAME = auto()
    WITHIN_NOISE = auto()
    DIFFERENT = auto()


def replay(
    job: Job, index: np.ndarray, stored: np.ndarray, run: Callable[[Sequence[Job]], None], upgraded: bool
) -> tuple[Verdict, str]:
    """The verdict on the `stored` results of the replications in `index`, and any evidence against them."""
    if stored.shape[1:] != job.program.shape:
        return Verdict.DIFFERENT, "only one of the two has a truth that varies by replication"

    def again(rows: np.ndarray, streams: Sequence[int]) -> np.ndarray:
        copies = [job.again(index[rows], stream) for stream in streams]
        run(copies)
        return np.stack([copy.values[index[rows]] for copy in copies])

    centre = _median(stored)
    distance = np.abs(stored - centre)
    spread = _median(distance)
    rows = _chosen(stored, distance / np.where(spread > 0, spread, np.nan))
    old, (new,) = stored[rows], again(rows, [1])
    slack = np.nan_to_num(spread + distance[rows] + np.abs(old) / 100, posinf=0)
    slack *= _TOLERANCE[job.program.precision]
    differs = ~_close(old, new, slack)
    differs[..., STATUS] = False  # a failure has no numbers, which shows it, and its reason may be reworded
    if not differs.any():
        return Verdict.SAME, ""
    if upgraded and differs.any((1, 2)).mean() <= _MOST_TIPPED:
        others = again(rows, range(2, 2 + _OTHER_KEYS))
        noisy = ~_close(others, new, slack).all((0, 1))
        differs &= ~(noisy & _within_noise(old, others)[..., None])
        if not differs.any():
            return Verdict.WITHIN_NOISE, ""
    at = row, element, field = tuple(np.argwhere(differs)[0])
    names = [name for _, label, shape in job.program.parameters for name in element_names(label, shape)]
    was, now = ("missing" if np.isnan(value) else f"{value:.10g}" for value in (old[at], new[at]))
    what = f"the {_FIELDS[field]} of {names[element]} in replication {index[rows[row]]}"
    return Verdict.DIFFERENT, f"{what} was {was} and is now {now}"


def _median(values: np.ndarray) -> np.ndarray:
    """Of the finite values along the first axis."""
    finite = np.where(np.isfinite(values), values, np.nan).reshape(len(values), -1)
    return pd.DataFrame(finite).median().to_numpy().reshape(values.shape[1:])


def _close(first: np.ndarray, second: np.ndarray, slack: np.ndarray) -> np.ndarray:
    return np.isclose(first, second, rtol=0, atol=slack, equal_nan=True)


def _chosen(stored: np.ndarray, oddness: np.ndarray) -> np.ndarray:
    """The first 32 or 1%, and those that a rare branch would touch: the most extreme, and some failures."""
    first = np.arange(len(stored))[: max(_FIRST, len(stored) // 100)]
    extreme = np.argsort(np.nan_to_num(oddness, posinf=0).max((1, 2)))[-_ODD:]
    failed = np.flatnonzero(stored[..., STATUS].any(1))[:_ODD]
    return np.unique(np.concatenate([first, extreme, failed]))


def _within_noise(old: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each replication and element: is the old estimate like those that other keys give?"""
    table = pd.DataFrame(others[..., ESTIMATE].reshape(len(others), -1))
    mean, sd = (part.to_numpy().reshape(old.shape[:2]) for part in (table.mean(), table.std()))
    # An estimate at a bound may have no noise of its own, so it is given the usual amount.
    sd = np.fmax(sd, _median(np.where(sd > 0, sd, np.nan)))
    return ~(np.abs(old[..., ESTIMATE] - mean) > _WILD * sd)
