"""A published population's covariates, from its margins and a Gaussian copula."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from scipy import special

from jaxmeta.engine.numerics.linalg import symmetric_root

if TYPE_CHECKING:  # the kernel draws from the copula, and imports no pandas
    from jaxmeta.data.trials import Covariate

CENSUS_ROWS = 10_000
_WIDEST_LOGIT = 100.0


class Margins(NamedTuple):
    """The covariates' laws in each block of pseudo-patients, on the axes (block, covariate).

    A number has a `mean` and an `sd`. A yes/no or a category takes the level at which `cumulative` passes a
    uniform draw. `correlation` is the copula's. The blocks follow those of real patients.
    """

    mean: Any
    sd: Any
    cumulative: Any
    correlation: Any


def draw_covariates(
    covariates: Sequence["Covariate"], margins: Margins, width: int, key: Array
) -> dict[str, Array]:
    """Each covariate's values for `width` pseudo-patients in each block."""
    blocks, count = margins.mean.shape
    latent = jax.random.normal(key, (blocks, count, width))
    if count:
        root = symmetric_root(margins.correlation)
        latent = (root / jnp.linalg.norm(root, axis=1, keepdims=True))[None] @ latent
    return covariates_at(covariates, margins, latent, {}, jnp)


def covariates_at(
    covariates: Sequence["Covariate"], margins: Margins, latent: Any, shapes: Mapping[str, str], xp: Any
) -> dict[str, Any]:
    """Each covariate's values at the copula's normals, which have the axes (block, covariate, point).

    `shapes` names a key of `QUANTILES` for the numbers that are not normal. That needs NumPy for `xp`.
    """
    values = {}
    for i, covariate in enumerate(covariates):
        if covariate.kind == "numeric":
            quantile = QUANTILES[shapes.get(covariate.name, "normal")]
            values[covariate.name] = quantile(margins.mean[:, i, None], margins.sd[:, i, None], latent[:, i])
        else:
            uniform = (special.ndtr if xp is np else ndtr)(latent[:, i, None])
            values[covariate.name] = (uniform > margins.cumulative[:, i, :, None]).sum(1).astype(latent.dtype)
    return values


def _normal(mean: Any, sd: Any, latent: Any) -> Any:
    return mean + sd * latent


def _gamma(mean: np.ndarray, sd: np.ndarray, latent: np.ndarray) -> np.ndarray:
    shape = np.divide(mean, sd, out=np.ones_like(mean), where=sd > 0) ** 2
    return np.where(sd > 0, special.gammaincinv(shape, special.ndtr(latent)) * mean / shape, mean)


def _logit_normal(mean: np.ndarray, sd: np.ndarray, latent: np.ndarray) -> np.ndarray:
    centre, spread = np.vectorize(_logit_parameters)(mean, sd)
    return np.where(sd > 0, special.expit(centre + spread * latent), mean)


@lru_cache(4096)
def _logit_parameters(mean: float, sd: float) -> tuple[float, float]:
    """The mean and SD of the logit. The SD must be below the √(mean(1 − mean)) of a yes/no."""
    from scipy.optimize import brentq

    if not sd > 0:
        return 0.0, 0.0
    normal = np.linspace(-8, 8, 801)
    weights = special.softmax(-(normal**2) / 2)

    def centre(spread: float) -> float:
        return brentq(lambda at: weights @ special.expit(at + spread * normal) - mean, -1e4, 1e4)

    def excess(spread: float) -> float:
        return np.sqrt(weights @ (special.expit(centre(spread) + spread * normal) - mean) ** 2) - sd

    spread = brentq(excess, 1e-12, _WIDEST_LOGIT) if excess(_WIDEST_LOGIT) > 0 else _WIDEST_LOGIT
    return centre(spread), spread


# Each gives the values with a mean and an SD, at some standard normal scores.
QUANTILES: dict[str, Callable[..., Any]] = {"normal": _normal, "gamma": _gamma, "logit_normal": _logit_normal}


def can_have(shape: str, mean: Any, sd: Any) -> Any:
    """Whether a margin of this shape can have this mean and SD."""
    return (sd == 0) | {"gamma": mean > 0, "logit_normal": sd**2 < mean * (1 - mean)}.get(shape, True)
