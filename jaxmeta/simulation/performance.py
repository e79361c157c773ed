"""Performance measures and their Monte Carlo standard errors.

Arrays have a row for each replication and a column for each element that is averaged. Rows are
independent and columns are not, so every standard error comes from the sums of influences by row.
"""

import numpy as np

from jaxmeta.simulation.estimates import ESTIMATE, LOWER, STATUS, UPPER, VARIANCE

MEASURES = ("bias", "variance", "median_variance", "mse", "coverage", "se_ratio", "median_estimate")
_UNKNOWN = (np.nan, np.nan)


class _Sample:
    """The estimates that did not fail, each with its replication."""

    def __init__(self, ok: np.ndarray) -> None:
        self.replication = np.nonzero(ok)[0]
        self.replications = int(ok.any(1).sum())

    def error(self, influence: np.ndarray) -> float:
        if self.replications < 2:
            return np.nan
        sums = np.bincount(self.replication, influence - influence.mean())
        return float(np.sqrt(np.sum(sums**2) * self.replications / (self.replications - 1)) / len(influence))

    def mean(self, values: np.ndarray) -> tuple[float, float]:
        return float(values.mean()), self.error(values)

    def median(self, values: np.ndarray) -> tuple[float, float]:
        """The error is the rank's, carried through the quantile function (Woodruff's method)."""
        median = float(np.median(values))
        reach = 2 * self.error(np.sign(values - median) / 2)
        if np.isnan(reach):
            return median, np.nan
        low, high = np.quantile(values, np.clip([0.5 - reach, 0.5 + reach], 0, 1))
        return median, float(high - low) / 4


def performance(values: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """`truth`, each of `MEASURES`, and each one's `_mcse`, over the estimates that did not fail."""
    ok = values[..., STATUS] == 0
    constant = bool(np.all(truth == truth.flat[0]))
    found: dict[str, tuple[float, float]] = {}
    with np.errstate(all="ignore"):
        if ok.any():
            estimate, variance, lower, upper = (
                values[..., field][ok].astype(float) for field in (ESTIMATE, VARIANCE, LOWER, UPPER)
            )
            found = _measures(_Sample(ok), estimate, variance, lower, upper, truth[ok].astype(float))
        mean_truth = truth.flat[0] if constant else (truth[ok] if ok.any() else truth).mean(dtype=float)
    return {
        "truth": float(mean_truth),
        **{name: found.get(name, _UNKNOWN)[0] for name in MEASURES},
        **{f"{name}_mcse": found.get(name, _UNKNOWN)[1] for name in MEASURES},
    }


def _measures(
    sample: _Sample,
    estimate: np.ndarray,
    variance: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    truth: np.ndarray,
) -> dict[str, tuple[float, float]]:
    found = {"median_estimate": sample.median(estimate), "median_variance": sample.median(variance)}
    error = estimate
    if not np.isnan(truth).all():
        error = estimate - truth
        found |= {"bias": sample.mean(error), "mse": sample.mean(error**2)}
        if not np.isnan(lower + truth).any():
            found["coverage"] = sample.mean(((lower <= truth) & (truth <= upper)).astype(float))
    if sample.replications > 1:
        squares = (error - error.mean()) ** 2 * len(error) / (len(error) - 1)
        found["variance"] = sample.mean(squares)
        se, spread = np.sqrt(variance), squares.mean()
        ratio = se.mean() / np.sqrt(spread)
        found["se_ratio"] = float(ratio), sample.error(ratio * (se / se.mean() - squares / (2 * spread)))
    return found
