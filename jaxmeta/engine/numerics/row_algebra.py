"""A small vector or matrix for each row of a block, with rows on the last axis.

A short vector is kept as its separate entries. XLA then fuses a whole calculation into one loop over the
rows. Given an array, it repeats the calculation for every entry, which takes several times as long.
"""

from functools import reduce
from operator import add

import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.products import SHORT

# Arrays on the axes (entry, row): one for each entry of a short vector, or one that holds a long vector.
Vector = list[Array]


def _slices(size: int) -> list[slice]:
    return [slice(i, i + 1) for i in range(size)] if 0 < size <= SHORT else [slice(None)]


def vector(array: Array) -> Vector:
    return [array[part] for part in _slices(len(array))]


def plus(*vectors: Vector) -> Vector:
    return [reduce(add, parts) for parts in zip(*vectors, strict=True)]


def scaled(factor: Array | float, by_row: Vector) -> Vector:
    return [factor * part for part in by_row]


def times(matrix: Array, by_row: Vector) -> Vector:
    """One matrix, or one for each row, times each row's vector."""
    if len(by_row[0]) != 1:
        return vector(matrix @ by_row[0] if matrix.ndim == 2 else (matrix * by_row[0][None]).sum(1))
    each = matrix if matrix.ndim == 3 else matrix[..., None]
    return plus(*(scaled(entry, vector(each[:, i])) for i, entry in enumerate(by_row)))


def solve_complement(left: Array, right: Array, by_row: Vector) -> tuple[Vector, Array]:
    """(I − left · right)⁻¹ times each row's vector, and whether that exists.

    The matrix is near the identity, so the pivots are taken in order. They then do not depend on units.
    """
    size, least = len(left), by_precision(left, 1e-7, 1e-3)
    regular = jnp.ones(left.shape[-1], bool)
    if size > SHORT:

        def eliminate(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            table, regular = state
            factor = (table[:, i] - (jnp.arange(size) == i)[:, None]) / table[i, i][None]
            return table - factor[:, None] * table[i][None], regular & (jnp.abs(table[i, i]) > least)

        matrix = jnp.eye(size)[..., None] - (left[:, :, None] * right[None]).sum(1)
        table, regular = lax.fori_loop(
            0, size, eliminate, (jnp.hstack([matrix, by_row[0][:, None]]), regular)
        )
        return [table[:, -1]], regular
    columns = [times(left, vector(right[:, j])) for j in range(size)]
    rows = [[(i == j) - columns[j][i] for j in range(size)] + [by_row[i]] for i in range(size)]
    for i in range(size):
        regular &= jnp.abs(rows[i][i][0]) > least
        pivot = scaled(1 / rows[i][i], rows[i])
        rows = [pivot if j == i else plus(row, scaled(-row[i], pivot)) for j, row in enumerate(rows)]
    return [row[-1] for row in rows], regular
