"""The contrasts that one fit uses, and their geometry cell by cell."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.precision import by_precision
from jaxmeta.pooling.batches import in_batches
from jaxmeta.pooling.design import Rows


class Cells(NamedTuple):
    """Contrasts, their covariance and their design. Those that are not `ok` hold zeros."""

    estimate: Array
    cov: Array
    ok: Array
    rows: Rows

    def take(self, index: Any) -> "Cells":
        rows = jax.tree.map(lambda column: column[index], self.rows)
        return Cells(self.estimate[index], self.cov[index][:, index], self.ok[index], rows)

    def keep(self, wanted: Array) -> "Cells":
        ok = self.ok & wanted
        cov = jnp.where(ok[:, None] & ok[None], self.cov, 0)
        return Cells(jnp.where(ok, self.estimate, 0), cov, ok, self.rows)

    def masked(self, columns: Array) -> Array:
        return jnp.where(self.ok[:, None], columns, 0)

    def within_sources(self) -> "Cells":
        return self._replace(cov=jnp.where(same(self.rows.source), self.cov, 0))

    def per_cell(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.rows.cell, self.rows.counts[2])

    def cell_labels(self, labels: Array) -> Array:
        """Each cell's target or source, from its rows'."""
        return jnp.zeros(self.rows.counts[2], labels.dtype).at[self.rows.cell].max(labels)

    def cells_per_source(self) -> Array:
        present = self.per_cell(self.ok.astype(self.cov.dtype)) > 0
        source = self.cell_labels(self.rows.source)
        return jax.ops.segment_sum(present.astype(self.cov.dtype), source, self.rows.counts[1])


class Geometry(NamedTuple):
    """Each cell's contrasts as one point on the simplex's axes, which no choice of baseline moves.

    The point is the sum of `lift` times the contrasts. It lies in the range of the projection `span` and
    has the covariance `cov`, whose mean variance over that range is `size`.
    """

    lift: Array
    span: Array
    cov: Array
    size: Array


def same(labels: Array) -> Array:
    return labels[:, None] == labels[None]


def outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None, :]


def trace(matrices: Array) -> Array:
    return jnp.trace(matrices, axis1=-2, axis2=-1)


def eigen(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a symmetric matrix, or of a stack of them."""
    size = matrices.shape[-1]
    if size == 1:
        return matrices[..., 0], jnp.ones_like(matrices)
    if matrices.ndim == 2:
        return jnp.linalg.eigh(matrices)
    return in_batches(jnp.linalg.eigh, matrices, 40 * size**3)


def spectral(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply `function` to the eigenvalues of symmetric matrices."""
    values, vectors = eigen(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def is_null(values: Array) -> Array:
    """Which eigenvalues of a design's Gram matrix are zero. Its entries are of order one."""
    return values <= by_precision(values, 1e-10, 1e-5) * jnp.maximum(values.max(-1, keepdims=True), 1)


def pseudo_inverse(gram: Array) -> Array:
    return spectral(lambda values: jnp.where(is_null(values), 0, 1 / values), gram)


def geometry(cells: Cells) -> Geometry:
    contrast = cells.masked(cells.rows.contrast)
    gram = cells.per_cell(outer(contrast, contrast))
    inverse = pseudo_inverse(gram)
    lift = (inverse[cells.rows.cell] * contrast[:, None, :]).sum(-1)
    span = inverse @ gram
    cov = cells.per_cell(outer(lift, jnp.where(same(cells.rows.cell), cells.cov, 0) @ lift))
    return Geometry(lift, span, cov, trace(cov) / jnp.maximum(trace(span), 1))
