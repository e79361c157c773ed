"""What each method knows about the effects and the variances, and the estimates that follow from it.

Effects are points on the axes of the treatments' simplex, so a contrast is an `edge` times an effect. A
`place` is a population's number, or None for the overall effect. Batch axes may lead every array.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.engine.interval import Estimate
from jaxmeta.pooling.models import heterogeneity


def namespace(array: Any) -> Any:
    """JAX under tracing. Otherwise NumPy, which keeps float64 and compiles nothing."""
    return jnp if isinstance(array, jax.core.Tracer) else np


def _new_trial_variance(model: str, variances: Any, place: int | slice | None) -> Any:
    """ξ² in a given population, and τ² where the population is new too."""
    xp = namespace(variances)
    variance = heterogeneity(model, xp.asarray(variances), xp)[2 if place is None else 1]
    return variance[..., None] if isinstance(place, slice) else variance


def _along(points: Any, edge: np.ndarray) -> Any:
    return namespace(points).asarray(points) @ edge.astype(points.dtype)


class Normal(NamedTuple):
    mean: Any
    cov: Any


class RemlFit(NamedTuple):
    """`quantile` is Student's t at the level, on `df` degrees of freedom."""

    overall: Normal
    populations: Normal
    variances: Any
    sampling_variances: Any
    intervals: Any
    quantile: Any
    df: Any
    iterations: Any

    def law(self, place: int | slice | None) -> Normal:
        if place is None:
            return self.overall
        return Normal(self.populations.mean[..., place, :], self.populations.cov[..., place, :, :])

    def effect(self, model: str, level: float, edge: np.ndarray, place: Any, new_trial: bool) -> Estimate:
        xp = namespace(self.variances)
        mean, cov = self.law(place)
        estimate, variance = _along(mean, edge), _along(_along(cov, edge), edge)
        if new_trial:
            variance = variance + _new_trial_variance(model, self.variances, place)
        quantile = xp.asarray(self.quantile)
        half = (quantile[..., None] if isinstance(place, slice) else quantile) * xp.sqrt(variance)
        return Estimate(estimate, variance, estimate - half, estimate + half)

    def heterogeneity(self, model: str, level: float, i: int) -> Estimate:
        xp = namespace(self.variances)
        estimate, ends = heterogeneity(model, xp.asarray(self.variances), xp)[i], self.intervals[..., i, :]
        return Estimate(estimate, self.sampling_variances[..., i], ends[..., 0], ends[..., 1])


class Posterior(NamedTuple):
    """Draws, with axes for chains and draws after any batch axes. `noise` is for predictions."""

    overall: Any
    populations: Any
    variances: Any
    noise: Any
    diverging: Any
    r_hat: Any

    def points(self, place: int | slice | None) -> Any:
        return self.overall if place is None else self.populations[..., place, :]

    def effect(self, model: str, level: float, edge: np.ndarray, place: Any, new_trial: bool) -> Estimate:
        xp = namespace(self.variances)
        draws, many = _along(self.points(place), edge), isinstance(place, slice)
        if new_trial:
            noise = xp.asarray(self.noise[..., None] if many else self.noise)
            draws = draws + noise * xp.sqrt(_new_trial_variance(model, self.variances, place))
        return _summary(xp.moveaxis(draws, -1, -3) if many else draws, level)

    def heterogeneity(self, model: str, level: float, i: int) -> Estimate:
        xp = namespace(self.variances)
        return _summary(heterogeneity(model, xp.asarray(self.variances), xp)[i], level)


def _summary(draws: Any, level: float) -> Estimate:
    """The median, the variance and the equal-tailed interval over the last two axes."""
    xp = namespace(draws)
    draws = draws.reshape(*draws.shape[:-2], draws.shape[-2] * draws.shape[-1])
    shares = xp.asarray([0.5, (1 - level) / 2, (1 + level) / 2], draws.dtype)
    median, lower, upper = xp.quantile(draws, shares, axis=-1)
    return Estimate(median, draws.var(-1), lower, upper)
