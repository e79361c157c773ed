"""Small dense linear algebra whose answers do not depend on units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.lapack import without_deadlock

_LARGEST_BY_ELIMINATION = 32


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def nonzero(scale: Array) -> Array:
    """A scale that is safe to divide by."""
    return jnp.where(scale > 0, scale, 1)


def invert(matrix: Array) -> Array:
    """The inverse. For a batch of tiny matrices, elimination in array operations outruns LAPACK calls."""
    size = len(matrix)
    if size > _LARGEST_BY_ELIMINATION:
        return _invert_by_lapack(matrix)
    rows = jnp.arange(size)

    def eliminate(i: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows >= i, jnp.abs(table[:, i]), -1))
        chosen, here = (rows == best)[:, None], (rows == i)[:, None]
        pivot = jnp.where(chosen, table, 0).sum(0, keepdims=True)
        table = jnp.where(chosen, table[i][None], table)
        pivot = pivot / pivot[0, i]
        return jnp.where(here, pivot, table - table[:, i][:, None] * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


@jax.custom_jvp
def _invert_by_lapack(matrix: Array) -> Array:
    return without_deadlock(jnp.linalg.inv, matrix)


_invert_by_lapack.defjvps(
    lambda change, inverse, _: -jnp.linalg.multi_dot([inverse, change, inverse], precision="highest")
)


def _equilibrate(matrix: Array) -> tuple[Array, Array, Array]:
    rows = nonzero(jnp.abs(lax.stop_gradient(matrix)).max(1, keepdims=True))
    columns = nonzero(jnp.abs(lax.stop_gradient(matrix) / rows).max(0, keepdims=True))
    return matrix / rows / columns, rows, columns


def checked_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and whether the matrix is regular once its rows and columns are on one scale."""
    scaled, rows, columns = _equilibrate(matrix)
    inverse = invert(scaled)
    regular = (jnp.abs(inverse) < by_precision(matrix, 1e12, 1e5)).all()
    return inverse / columns.T / rows.T, regular


def ridge_inverse(matrix: Array) -> Array:
    """A stand-in for the inverse of a singular matrix, good for a solver's step and for nothing else."""
    scaled, rows, columns = _equilibrate(matrix)
    ridge = by_precision(matrix, 1e-8, 1e-4) * jnp.eye(len(matrix))
    return invert(scaled.T @ scaled + ridge) @ scaled.T / columns.T / rows.T


def idle_parameters(jacobian: Array) -> Array:
    """The parameters that no equation reads, and whose own equation reads no parameter."""
    return (jacobian == 0).all(0) & (jacobian == 0).all(1)


def pin(jacobian: Array) -> Array:
    """Hold idle parameters where they are, so that one shape serves problems of several sizes."""
    return jacobian + jnp.diag(idle_parameters(jacobian).astype(jacobian.dtype))


class Whitening(NamedTuple):
    """`matrix @ (x - mean)` has unit covariance in its `kept` entries, and is zero in the others.

    `null @ (x - mean)` is zero in the sample: its rows state how each dropped column repeats earlier ones.
    """

    matrix: Array
    null: Array
    kept: Array


def whiten(mean: Array, cov: Array, used: Any) -> Whitening:
    """Orthonormalise the `used` columns in order, dropping any that is constant or repeats earlier ones."""
    size = len(mean)
    if size == 0:
        return Whitening(cov, cov, used)
    sd = jnp.sqrt(jnp.maximum(jnp.diag(cov), 0))
    varies = sd > by_precision(cov, 1e-13, 1e-6) * jnp.abs(mean)
    cov = jnp.where(varies[:, None] & varies[None, :], cov, 0)
    order, floor = jnp.arange(size), by_precision(cov, 1e-11, 1e-5)

    def sweep(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, kept = state
        overlap = rows @ (cov @ rows[i])
        keep = used[i] & (overlap[i] > floor)
        norm = jnp.where(keep, overlap[i], 1)
        share = jnp.where(keep & (order > i), overlap / norm, 0)
        swept = rows - share[:, None] * rows[i][None]
        return jnp.where((order == i)[:, None], rows / jnp.sqrt(norm), swept), kept | (keep & (order == i))

    start = jnp.diag(1 / jnp.where(varies, sd, nonzero(jnp.abs(mean))))
    rows, kept = lax.fori_loop(0, size, sweep, (start, jnp.zeros(size, bool)))
    return Whitening(jnp.where(kept[:, None], rows, 0), jnp.where((used & ~kept)[:, None], rows, 0), kept)


def symmetric_root(cov: Array) -> Array:
    """A matrix R with R Rᵀ = cov, for a covariance that may be singular. Negative eigenvalues become 0."""
    sd = jnp.sqrt(jnp.maximum(jnp.diag(cov), 0))
    values, vectors = without_deadlock(jnp.linalg.eigh, cov / jnp.outer(nonzero(sd), nonzero(sd)))
    values = jnp.where(values > by_precision(cov, 1e-13, 1e-6), values, 0)
    return sd[:, None] * ((vectors * jnp.sqrt(values)[None]) @ vectors.T)
