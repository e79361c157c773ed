"""The working covariance that averages the cells' covariance over targets.

It has a block `A` that a source's cells share, a number `e` that a target's cells share, and a block `D`
for each cell. With two treatments the blocks are numbers. See docs/pooling.md.
"""

import jax.numpy as jnp
from jax import Array
from jax.ops import segment_sum

from jaxmeta.engine.precision import by_precision
from jaxmeta.pooling.cells import (
    Cells,
    Geometry,
    eigen,
    geometry,
    outer,
    pseudo_inverse,
    same,
    spectral,
    trace,
)

_MOST_SHARED = 0.9


def exchangeable(cells: Cells) -> Cells:
    """The cells with their working covariance. A source with one cell keeps that cell's covariance."""
    rows, count = cells.rows, cells.cells_per_source()
    moved = cells.keep(count[rows.source] > 1)
    shape = geometry(moved)
    by_source, by_cell = _split_sources(moved, shape, count)
    by_target = _shared_by_target(moved, shape, by_cell)
    by_cell -= by_target[cells.cell_labels(rows.target)][:, None, None] * shape.span
    floor = by_precision(by_cell, 1e-8, 1e-4) * shape.size[:, None]
    by_cell = spectral(lambda values: jnp.maximum(values, floor), by_cell)
    contrast = moved.masked(rows.contrast)

    def spread(blocks: Array, labels: Array) -> Array:
        return jnp.where(same(labels), (blocks[labels] * contrast[:, None, :]).sum(-1) @ contrast.T, 0)

    target_blocks = by_target[:, None, None] * jnp.eye(contrast.shape[1])[None]
    cov = spread(by_source, rows.source) + spread(target_blocks, rows.target) + spread(by_cell, rows.cell)
    return cells._replace(cov=cov + cells.keep(~moved.ok).within_sources().cov)


def _split_sources(cells: Cells, shape: Geometry, count: Array) -> tuple[Array, Array]:
    """`A`, from the covariance of a source's mean cell, and `D`, from each cell's deviation from it."""
    source, sources = cells.cell_labels(cells.rows.source), len(count)
    average = pseudo_inverse(segment_sum(shape.span, source, sources))
    with_sum = cells.per_cell(outer(shape.lift, cells.within_sources().cov @ shape.lift))
    of_mean = average @ segment_sum(with_sum, source, sources) @ average
    with_mean = with_sum @ average[source] @ shape.span
    deviation = shape.cov - with_mean - with_mean.mT + shape.span @ of_mean[source] @ shape.span
    by_cell = deviation * (count / jnp.maximum(count - 1, 1))[source][:, None, None]
    by_source = of_mean - average @ segment_sum(by_cell, source, sources) @ average
    return spectral(lambda values: jnp.maximum(values, 0), by_source), by_cell


def _shared_by_target(cells: Cells, shape: Geometry, by_cell: Array) -> Array:
    """`e`: the least-squares fit to the covariance between a target's cells, kept below every `D`."""
    rows, targets = cells.rows, cells.rows.counts[0]
    target = cells.cell_labels(rows.target)
    between = jnp.where(same(rows.target) & ~same(rows.source), cells.cov, 0)
    total = segment_sum((shape.lift * (between @ shape.lift)).sum(1), rows.target, targets)
    spans = segment_sum(shape.span, target, targets)
    pairs = (spans**2).sum((1, 2)) - trace(spans)
    off_span = jnp.eye(by_cell.shape[-1])[None] - shape.span
    padded = by_cell + trace(by_cell)[:, None, None] * off_span
    least = eigen(padded)[0][:, 0]
    limit = jnp.full(targets, jnp.inf).at[target].min(jnp.where(shape.size > 0, least, jnp.inf))
    mean = jnp.where(pairs > 0.01, total / pairs, 0)
    return jnp.maximum(jnp.minimum(mean, _MOST_SHARED * limit), 0)
