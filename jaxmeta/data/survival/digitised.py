"""The points of a digitised curve, as people click them, to a curve that never rises."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from jaxmeta.errors import InputError

# As shares of an axis: how far a click may miss the curve, and how far it may lie off the figure.
_MISS, _OUTSIDE = 0.03, 0.05
_MOST_STRAYS = 0.1
_MOST_POINTS = 20_000  # each is held against every other


class Curve(NamedTuple):
    """Points in order, with survival as a proportion.

    `read_as` says how the clicks were understood, and `changes` how they were altered.
    """

    time: np.ndarray
    survival: np.ndarray
    read_as: list[str]
    changes: list[str]


def clean_curve(name: str, time: np.ndarray, survival: np.ndarray) -> Curve:
    """`name` starts any message."""
    read_as, changes = [], []
    if len(time) > _MOST_POINTS:
        raise InputError(f"{name} has {len(time):,} points, and the limit is {_MOST_POINTS:,}. Thin them.")
    if not time.max() > 0:
        raise InputError(f"{name} has no point after time 0. Give points along the whole curve.")
    if np.median(survival) > 1 + _OUTSIDE:
        survival = survival / 100
        read_as.append("survival is in percent")
    if (np.diff(time) < 0).any():
        read_as.append("the points were put in order")
    _require_survival(name, time, survival)

    if early := int((time < 0).sum()):
        changes.append(f"{early} negative time(s) set to 0")
    if outside := int(((survival < 0) | (survival > 1)).sum()):
        changes.append(f"{outside} point(s) brought back between 0 and 100%")
    time, survival = np.maximum(time, 0), np.clip(survival, 0, 1)
    if (stray := _strays(name, time / time.max(), survival)).any():
        places = ", ".join(f"{at:.4g}" for at in np.sort(time[stray])[:5])
        changes.append(f"{stray.sum()} stray point(s) dropped, at time {places}")
        time, survival = time[~stray], survival[~stray]

    if rises := int((np.diff(survival[np.lexsort((-survival, time))]) > 0).sum()):
        changes.append(f"{rises} rise(s) levelled")
    # A click misses in both directions, so the order along the curve is not that of time alone.
    order = np.argsort(time / time.max() - survival, kind="stable")
    time = isotonic_regression(time[order]).x
    survival = isotonic_regression(survival[order], increasing=False).x
    return Curve(time, survival, read_as, changes)


def _require_survival(name: str, time: np.ndarray, survival: np.ndarray) -> None:
    in_order = survival[np.argsort(time)]
    third = max(len(time) // 3, 1)
    if np.median(in_order[-third:]) > np.median(in_order[:third]) + min(_MISS, 0.2 * survival.max()):
        raise InputError(
            f"{name} rises, as a cumulative incidence does. Give survival, which is 1 or 100% less that."
        )
    if (outside := np.abs(survival - 0.5) > 0.5 + _OUTSIDE).any():
        raise InputError(
            f"{name} has a survival of {survival[outside][0]:.0%} at time {time[outside][0]:.4g}. Give each "
            "curve in percent or as proportions throughout, and check the digitiser's axes."
        )
    if time.min() < -_OUTSIDE * time.max():
        raise InputError(
            f"{name} has the negative time {time.min():.4g}, which is too far from 0 for a slip of the hand. "
            "Remove the point, or check the digitiser's axes."
        )


def _strays(name: str, time: np.ndarray, survival: np.ndarray) -> np.ndarray:
    """The points to drop so that none is clearly both later and higher than another. Both axes run to 1."""

    def conflicts(point: int) -> np.ndarray:
        later, higher = time - time[point], survival - survival[point]
        return (later * higher > 0) & (np.minimum(abs(later), abs(higher)) > _MISS)

    counts = np.array([conflicts(point).sum() for point in range(len(time))])
    stray = np.zeros(len(time), bool)
    while (most := counts[~stray].max(initial=0)) > 0:
        for point in np.flatnonzero((counts == most) & ~stray).tolist():
            stray[point] = True
            counts -= conflicts(point)
        if stray.all() or stray.sum() > max(2, _MOST_STRAYS * len(time)):
            raise InputError(
                f"{name} does not fall steadily: too many of its points lie above earlier ones. Two curves "
                "may have one name, or some points may be on a confidence band or in other units."
            )
    return stray
