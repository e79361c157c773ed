"""One arm's weighted Kaplan-Meier curve at every time, with its band and its median."""

import numpy as np
from scipy.special import stdtrit

Curve = dict[str, np.ndarray]


def kaplan_meier(time: np.ndarray, event: np.ndarray, weight: np.ndarray, level: float, few: bool) -> Curve:
    """`time, survival, lower, upper, at_risk`, at zero and at each time of a patient.

    The band is pointwise, on the scale of log(−log S), from the sum of the squares of each patient's
    influence with the weights taken as known. With `few` it allows for few patients by Student's t.
    """
    times, slot = np.unique(np.append(time, 0.0), return_inverse=True)
    (censored, events), (censored2, events2) = (
        [np.bincount(slot[:-1], power * kind, len(times)) for kind in (1 - event, event)]
        for power in (weight, weight**2)
    )

    def from_here_on(values: np.ndarray) -> np.ndarray:
        return np.cumsum(values[::-1])[::-1]

    at_risk = from_here_on(censored + events)
    survivors = censored + np.append(at_risk[1:], 0)
    survival = np.cumprod(np.where(events > 0, survivors / at_risk, 1))
    df = (weight**2).sum() ** 2 / (weight**4).sum() + 1 if few else np.inf
    with np.errstate(all="ignore"):
        # The derivative of log S in the weight of a patient who is still at risk, and of one who failed.
        alive = np.cumsum(np.where(events > 0, 1 / survivors - 1 / at_risk, 0))
        failed = np.append(0, alive[:-1]) - 1 / at_risk
        later = np.append(from_here_on(censored2 + events2)[1:], 0)
        variance = alive**2 * later + np.cumsum(censored2 * alive**2 + events2 * failed**2)
        stretch = np.exp(stdtrit(df, (1 + level) / 2) * np.sqrt(variance) / -np.log(survival))
        lower, upper = (np.where(survival == 1, 1, survival**power) for power in (stretch, 1 / stretch))
    return {"time": times, "survival": survival, "lower": lower, "upper": upper, "at_risk": at_risk}


def median_of(time: np.ndarray, survival: np.ndarray) -> float:
    """When a curve first reaches a half, or NaN. If it stays there a while, it is the middle of that."""
    reached, passed = (time[survival < 0.5 + slack] for slack in (1e-9, -1e-9))
    if not len(reached):
        return np.nan
    return float((reached[0] + passed[0]) / 2 if len(passed) else reached[0])
