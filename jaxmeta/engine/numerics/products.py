"""Matrix products that stay fast when a side has only a few entries.

A library's matrix product packs its operands first. For a few sums over many rows, that takes five times
as long as one fused loop that keeps every sum in a register.
"""

from functools import reduce
from math import prod
from operator import add

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_FUSED_SUMS = 16
SHORT = 4


def dot(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` within one row."""
    if not 0 < len(vector) <= SHORT:
        return matrix @ vector
    return reduce(add, (matrix[..., i] * vector[i] for i in range(len(vector))))


def cross_product(left: Array, right: Array) -> Array:
    """The sum of the rows' outer products, with rows on the last axis."""
    shape, rows = left.shape[:-1] + right.shape[:-1], left.shape[-1]
    if not 0 < prod(shape) <= _MOST_FUSED_SUMS:
        return jnp.tensordot(left, right, (-1, -1))
    dtype = jnp.result_type(left, right)
    return _fused(left.reshape(-1, rows).astype(dtype), right.reshape(-1, rows).astype(dtype)).reshape(shape)


@jax.custom_jvp
def _fused(left: Array, right: Array) -> Array:
    terms = [a * b for a in left for b in right]
    zeros = [jnp.zeros((), left.dtype)] * len(terms)
    return jnp.stack(lax.reduce(terms, zeros, lambda a, b: list(map(add, a, b)), (0,)))


def _fused_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (left, right), zero = primals, jax.custom_derivatives.SymbolicZero
    pairs = [(tangents[0], right), (left, tangents[1])]
    moved = [_fused(*pair) for pair in pairs if not any(isinstance(side, zero) for side in pair)]
    return _fused(left, right), reduce(add, moved)


_fused.defjvp(_fused_jvp, symbolic_zeros=True)
