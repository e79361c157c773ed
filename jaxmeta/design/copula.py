"""A published population's covariates, from its margins and a Gaussian copula."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxmeta.engine.numerics.linalg import symmetric_root

if TYPE_CHECKING:  # the kernel draws from the copula, and imports no pandas
    from jaxmeta.data.trials import Covariate

CENSUS_ROWS = 10_000


class Margins(NamedTuple):
    """The covariates' laws in each block of pseudo-patients, on the axes (block, covariate).

    A number is normal. A yes/no or a category takes the level at which `cumulative` passes a uniform draw.
    `correlation` is that of the covariates within the sources. The blocks follow those of real patients.
    """

    mean: Array
    sd: Array
    cumulative: Array
    correlation: Array


def draw_covariates(
    covariates: Sequence["Covariate"], margins: Margins, width: int, key: Array
) -> dict[str, Array]:
    """Each covariate's values for `width` pseudo-patients in each block."""
    blocks, count = margins.mean.shape
    latent = jax.random.normal(key, (blocks, count, width))
    if count:
        root = symmetric_root(margins.correlation)
        latent = (root / jnp.linalg.norm(root, axis=1, keepdims=True))[None] @ latent
    values = {}
    for i, covariate in enumerate(covariates):
        if covariate.kind == "numeric":
            values[covariate.name] = margins.mean[:, i, None] + margins.sd[:, i, None] * latent[:, i]
        else:
            passed = ndtr(latent[:, i, None]) > margins.cumulative[:, i, :, None]
            values[covariate.name] = passed.sum(1).astype(latent.dtype)
    return values
