"""The covariance of the cells as the model uses it: averaged over targets, and factorized.

The average has a block `A` that a source's cells share, a number `e` that a target's cells share, and a
block `D` for each cell. With two treatments the blocks are numbers. It is never formed as a matrix of cells
by cells: `A` and `e` become random effects of known variance. See docs/pooling.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum
from jax.scipy.linalg import solve_triangular

from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.pooling.kernel.design import Cells, same

_MOST_SHARED = 0.9


class Geometry(NamedTuple):
    """Each cell's contrasts as one point on the simplex's axes, which no choice of baseline moves.

    The point is the sum of `lift` times the contrasts. It lies in the range of the projection `span` and
    has the covariance `cov`, whose mean variance over that range is `size`.
    """

    lift: Array
    span: Array
    cov: Array
    size: Array


def geometry(cells: Cells) -> Geometry:
    contrast = cells.masked(cells.rows.contrast)
    gram = cells.per_cell(outer(contrast, contrast))
    inverse = pseudo_inverse(gram)
    lift = (inverse[cells.rows.cell] * contrast[:, None, :]).sum(-1)
    span = inverse @ gram
    cov = cells.per_cell(outer(lift, cells.within_cells().times(lift)))
    return Geometry(lift, span, cov, trace(cov) / jnp.maximum(trace(span), 1))


def exchangeable(cells: Cells) -> tuple[Cells, Array]:
    """The working covariance, as independent cells and the design of standard normal effects that they share.

    A source with one cell keeps that cell's covariance.
    """
    rows, count = cells.rows, cells.cells_per_source()
    moved = cells.keep(count[rows.source] > 1)
    shape = geometry(moved)
    by_source, by_cell = _split_sources(moved, shape, count)
    by_target = _shared_by_target(moved, shape, by_cell)
    by_cell -= by_target[cells.cell_labels(rows.target)][:, None, None] * shape.span
    floor = by_precision(by_cell, 1e-8, 1e-4) * shape.size[:, None]
    by_cell = spectral(lambda values: jnp.maximum(values, floor), by_cell)
    contrast, alone = moved.masked(rows.contrast), cells.keep(~moved.ok).within_cells()
    apart = moved.within_cells()
    pairs = (by_cell[rows.cell] * contrast[:, None, :]).sum(-1)[:, None] * contrast[apart.rows.mates]
    cov = alone.cov + jnp.where(apart.rows.mates >= 0, pairs.sum(-1), 0)

    def spread(loadings: Array, labels: Array, count: int) -> Array:
        return outer(labels[:, None] == jnp.arange(count)[None], loadings).reshape(len(labels), -1)

    roots = spectral(lambda values: jnp.sqrt(jnp.maximum(values, 0)), by_source)
    of_source = (roots[rows.source] * contrast[:, None, :]).sum(-1)
    of_target = jnp.sqrt(by_target)[rows.target][:, None] * contrast
    # External targets are fitted one at a time, so they need only one effect between them.
    fitted = rows.by_target.shape[1] // contrast.shape[1]
    shared = [
        spread(of_source, rows.source, rows.counts[1]),
        spread(of_target, jnp.minimum(rows.target, fitted), min(rows.counts[0], fitted + 1)),
    ]
    return apart._replace(estimate=cells.estimate, cov=cov, ok=cells.ok), jnp.hstack(shared)


def _split_sources(cells: Cells, shape: Geometry, count: Array) -> tuple[Array, Array]:
    """`A`, from the covariance of a source's mean cell, and `D`, from each cell's deviation from it.

    `A` is not yet held above zero.
    """
    source, sources = cells.cell_labels(cells.rows.source), len(count)
    average = pseudo_inverse(segment_sum(shape.span, source, sources))
    with_sum = cells.per_cell(outer(shape.lift, cells.times(shape.lift, cells.shares(cells.rows.source))))
    of_mean = average @ segment_sum(with_sum, source, sources) @ average
    with_mean = with_sum @ average[source] @ shape.span
    deviation = shape.cov - with_mean - with_mean.mT + shape.span @ of_mean[source] @ shape.span
    by_cell = deviation * (count / jnp.maximum(count - 1, 1))[source][:, None, None]
    return of_mean - average @ segment_sum(by_cell, source, sources) @ average, by_cell


def _shared_by_target(cells: Cells, shape: Geometry, by_cell: Array) -> Array:
    """`e`: the least-squares fit to the covariance between a target's cells, kept below every `D`."""
    rows, targets = cells.rows, cells.rows.counts[0]
    target = cells.cell_labels(rows.target)
    between = cells.times(shape.lift, cells.shares(rows.target) & ~cells.shares(rows.source))
    total = segment_sum((shape.lift * between).sum(1), rows.target, targets)
    spans = segment_sum(shape.span, target, targets)
    pairs = (spans**2).sum((1, 2)) - trace(spans)
    off_span = jnp.eye(by_cell.shape[-1])[None] - shape.span
    padded = by_cell + trace(by_cell)[:, None, None] * off_span
    least = eigen(padded)[0][:, 0]
    limit = jnp.full(targets, jnp.inf).at[target].min(jnp.where(shape.size > 0, least, jnp.inf))
    mean = jnp.where(pairs > 0.01, total / pairs, 0)
    return jnp.maximum(jnp.minimum(mean, _MOST_SHARED * limit), 0)


def whitened(cells: Cells, table: Array) -> tuple[Array, Array]:
    """`table` with independent rows of variance one, and whether the covariance is positive semi-definite.

    Without the `whole` matrix, the cells are taken to be independent.
    """
    if cells.whole is not None:
        root, valid = _cholesky_factor(cells, cells.whole)
        return solve_triangular(root, table, lower=True), valid
    cells = cells.within_cells()
    mates, size = cells.rows.mates, jnp.where(cells.ok, cells.variance, 1)
    held = cells.ok[:, None] & cells.ok[mates] & (mates >= 0)
    # Each row has its cell's block. They are equal, so that all of a cell's rows get the same root.
    largest = jnp.where(held, size[mates], 0).max(1, keepdims=True) + ~cells.ok[:, None]
    spare = jnp.eye(mates.shape[1])[None] * (~held * largest)[:, None]
    values, vectors = eigen(jnp.where(outer(held, held), cells.cov[mates], 0) + spare)
    ridge = by_precision(table, 1e-8, 1e-4) * largest
    regular = values > by_precision(table, 1e-14, 1e-6) * largest
    roots = (vectors / jnp.sqrt(jnp.where(regular, values, ridge))[:, None]) @ vectors.mT
    weights = jnp.where(held, (roots * cells.itself[:, :, None]).sum(1), 0)
    valid = (values > -by_precision(table, 1e-5, 1e-3) * largest).all()
    return (weights[:, :, None] * table[mates]).sum(1), valid


def _cholesky_factor(cells: Cells, whole: Array) -> tuple[Array, Array]:
    """A Cholesky factor of the covariance, with a small ridge only if that is singular."""
    cov, contrast = whole + jnp.diag(~cells.ok), cells.masked(cells.rows.contrast)
    scaled = geometry(cells).size[cells.rows.cell][:, None] * contrast
    ridges = jnp.array([0, by_precision(cov, 1e-8, 1e-4), by_precision(cov, 1e-5, 1e-3)])

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ridge = jnp.where(same(cells.rows.cell), ridges[state[2]] * scaled @ contrast.T, 0)
        root = lax.linalg.cholesky(cov + ridge, symmetrize_input=False)
        regular = jnp.diag(root) ** 2 > by_precision(cov, 1e-12, 1e-5) * jnp.diag(cov)
        return root, regular.all(), state[2] + 1

    start = (cov, jnp.array(False), jnp.int32(0))
    return lax.while_loop(lambda state: ~state[1] & (state[2] < len(ridges)), attempt, start)[:2]


def outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None, :]


def trace(matrices: Array) -> Array:
    return jnp.trace(matrices, axis1=-2, axis2=-1)


def eigen(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a symmetric matrix, or of a stack of them."""
    size = matrices.shape[-1]
    if size == 1:
        return matrices[..., 0], jnp.ones_like(matrices)
    return jnp.linalg.eigh(matrices)


def spectral(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply `function` to the eigenvalues of symmetric matrices."""
    values, vectors = eigen(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def is_null(values: Array) -> Array:
    """Which eigenvalues of a design's Gram matrix are zero. Its entries are of order one."""
    return values <= by_precision(values, 1e-10, 1e-5) * jnp.maximum(values.max(-1, keepdims=True), 1)


def pseudo_inverse(gram: Array) -> Array:
    return spectral(lambda values: jnp.where(is_null(values), 0, 1 / values), gram)
