"""Integration points: Sobol's sequence through a Gaussian copula, and mean outcomes over them.

`xp` is NumPy or `jax.numpy`.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from jaxmeta.design.copula import Margins, covariates_at
from jaxmeta.regression.kernel.families import mean_at

if TYPE_CHECKING:
    from jaxmeta.data.trials import Covariate

_LEAST_EIGENVALUE = 1e-4


def rank_correlation(values: Any, present: Any, xp: Any) -> Any:
    """Spearman's correlation of (covariate, patient) over those `present`. It is NaN for a constant."""
    ranks = []
    for row in xp.where(present[None], values, xp.inf):
        ordered = xp.sort(row)
        twice = xp.searchsorted(ordered, row, "left") + xp.searchsorted(ordered, row, "right")
        ranks.append(xp.where(present, twice - present.sum(), 0) / 2.0)
    scatter = xp.stack(ranks) @ xp.stack(ranks).T
    size = xp.sqrt(xp.where(xp.diag(scatter) > 0, xp.diag(scatter), xp.nan))
    return scatter / xp.outer(size, size)


def copula_correlation(covariates: Sequence["Covariate"], spearman: Any, sizes: Any, xp: Any) -> Any:
    """The copula's ρ from each trial's rank correlations. It is NaN for a pair that no trial shows."""
    weights = xp.where(xp.isnan(spearman), 0, xp.maximum(sizes - 3, 0)[:, None, None])
    scores = xp.arctanh(xp.clip(xp.nan_to_num(spearman), -0.999999, 0.999999))
    r = xp.tanh((weights * scores).sum(0) / xp.where(weights.sum(0) > 0, weights.sum(0), xp.nan))
    numeric = np.array([covariate.kind == "numeric" for covariate in covariates], int)
    numbers = np.add.outer(numeric, numeric)
    mixed = xp.where(numbers == 1, 2**0.5 * xp.sin(np.pi * r / 12**0.5), xp.sin(np.pi * r / 2))
    rho = xp.where(numbers == 2, 2 * xp.sin(np.pi * r / 6), mixed)
    return xp.where(np.eye(len(covariates), dtype=bool), 1, rho)


def positive_definite(correlation: Any, xp: Any) -> Any:
    """The correlation matrix, with any eigenvalue that is too small raised."""
    values, vectors = xp.linalg.eigh(correlation)
    repaired = (vectors * xp.maximum(values, _LEAST_EIGENVALUE)[None]) @ vectors.T
    return repaired / xp.sqrt(xp.outer(xp.diag(repaired), xp.diag(repaired)))


@lru_cache(16)
def _sobol_normals(covariates: int, count: int) -> np.ndarray:
    from scipy.stats import qmc

    # Point 0 would be at minus infinity.
    return ndtri(qmc.Sobol(covariates, scramble=False).fast_forward(1).random(count)).T


def columns_of(covariates: Sequence["Covariate"], values: Mapping[str, Any]) -> list[Any]:
    """The model's columns. A category, given by its codes, has one for each level but the first."""
    return [
        column
        for one in covariates
        for column in (
            [1.0 * (values[one.name] == code) for code in range(1, len(one.levels))]
            if one.kind == "category"
            else [values[one.name]]
        )
    ]


def integration_points(
    covariates: Sequence["Covariate"], margins: Margins, shapes: Mapping[str, str], count: int, xp: Any
) -> Any:
    """The first `count` points of each block of `margins`, on the axes (block, column, point)."""
    latent = xp.linalg.cholesky(margins.correlation) @ _sobol_normals(len(covariates), count)
    return xp.stack(columns_of(covariates, covariates_at(covariates, margins, latent[None], shapes, xp)), 1)


def mean_outcome(link: str, intercept: Any, slopes: Any, x: Any, weights: Any, xp: Any) -> Any:
    """Σ weight · g⁻¹(intercept + slopes·x) over the points of `x`, which has the axes (column, point)."""
    return mean_at(link, intercept[..., None] + slopes @ x, xp) @ weights


def integration_error(link: str, intercept: Any, slopes: Any, x: Any, count: int, xp: Any) -> Any:
    """How far the first `count` points of `x` miss the mean outcome over all, in its posterior SDs.

    The draws have the axes (draw, arm) and (draw, arm, column), and the result is the largest of the arms'
    root mean square errors. `x` has each arm's points, or one population's for all. There a baseline may
    all but fix one arm's outcome, so the SD is the arms' average.
    """
    errors, spreads = [], []
    for i in range(intercept.shape[1]):
        theta = mean_at(link, intercept[:, i, None] + slopes[:, i] @ x[i % len(x)], xp)
        exact = theta.mean(1)
        errors.append(xp.sqrt(((theta[:, :count].mean(1) - exact) ** 2).mean()))
        spreads.append(exact.std())
    spread = xp.stack(spreads) if len(x) > 1 else xp.stack(spreads).mean()
    return (xp.stack(errors) / xp.where(spread > 0, spread, 1)).max()
