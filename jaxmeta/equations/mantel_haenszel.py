"""Mantel-Haenszel estimates of an effect that is common to all trials. They need no 0.5 for an empty arm.

Each function takes the trials' events and totals (patients, or exposure), in the treated arm and then in the
control. It gives the estimate and its variance: that of Robins, Breslow and Greenland (1986) for an odds
ratio, of Sato (1989) for a risk difference, and of Greenland and Robins (1985) for the others.
"""

from collections.abc import Callable

import numpy as np

Vector = np.ndarray
Formula = Callable[[Vector, Vector, Vector, Vector], tuple[float, float]]


def _odds_ratio(a: Vector, n1: Vector, c: Vector, n0: Vector) -> tuple[float, float]:
    b, d, n = n1 - a, n0 - c, n1 + n0
    r, s, p = a * d / n, b * c / n, (a + d) / n
    parts = r / r.sum() + s / s.sum()
    return np.log(r.sum() / s.sum()), (p @ parts / r.sum() + (1 - p) @ parts / s.sum()) / 2


def _ratio(a: Vector, n1: Vector, c: Vector, n0: Vector, binomial: bool) -> tuple[float, float]:
    n = n1 + n0
    r, s = a @ (n0 / n), c @ (n1 / n)
    return np.log(r / s), (n1 * n0 * (a + c) / n**2 - binomial * a * c / n).sum() / (r * s)


def _risk_difference(a: Vector, n1: Vector, c: Vector, n0: Vector) -> tuple[float, float]:
    n = n1 + n0
    weights = n1 * n0 / n
    estimate = weights @ (a / n1 - c / n0) / weights.sum()
    p = (c * n1**2 - a * n0**2 + n1 * n0 * (n0 - n1) / 2) / n**2
    q = (a * (n0 - c) + c * (n1 - a)) / (2 * n)
    return estimate, (estimate * p.sum() + q.sum()) / weights.sum() ** 2


def _rate_difference(a: Vector, t1: Vector, c: Vector, t0: Vector) -> tuple[float, float]:
    weights = t1 * t0 / (t1 + t0)
    weights = weights / weights.sum()
    return weights @ (a / t1 - c / t0), weights**2 @ (a / t1**2 + c / t0**2)


# By the name of the measure.
OF_RISKS: dict[str, Formula] = {
    "log_or": _odds_ratio,
    **dict.fromkeys(["log_rr", "log_rom"], lambda a, n1, c, n0: _ratio(a, n1, c, n0, binomial=True)),
    **dict.fromkeys(["rd", "md"], _risk_difference),
}
OF_RATES: dict[str, Formula] = {
    **dict.fromkeys(["log_rr", "log_rom"], lambda a, t1, c, t0: _ratio(a, t1, c, t0, binomial=False)),
    "md": _rate_difference,
}
