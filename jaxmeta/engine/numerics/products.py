"""Matrix products that stay fast when a side has only a few entries.

A library's matrix product packs its operands first. For a few sums over many rows, that takes five times
as long as one fused loop that keeps every sum in a register.
"""

from collections.abc import Callable
from functools import reduce
from math import prod
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_MOST_FUSED_SUMS = 16
SHORT = 4


def dot(matrix: Array, vector: Array, short: int = SHORT) -> Array:
    """`matrix @ vector` within one row, term by term if the vector is `short`."""
    if not 0 < len(vector) <= short:
        return matrix @ vector
    return reduce(add, (matrix[..., i] * vector[i] for i in range(len(vector))))


def cross_product(left: Array, right: Array, short: int = _MOST_FUSED_SUMS) -> Array:
    """The sum of the rows' outer products, with rows on the last axis: in one loop if it is `short`."""
    shape, rows = left.shape[:-1] + right.shape[:-1], left.shape[-1]
    if not 0 < prod(shape) <= short:
        return jnp.tensordot(left, right, (-1, -1))
    dtype = jnp.result_type(left, right)
    left, right = (side.reshape(-1, rows).astype(dtype) for side in (left, right))
    return jnp.stack(_sums.bind(*(a * b for a in left for b in right))).reshape(shape)


def gram(vectors: Array, weights: Array) -> Array:
    """The weighted sum of each row's outer product with itself, of which only one triangle is needed."""
    lower, upper = np.tril_indices(len(vectors))
    if not 0 < len(lower) <= _MOST_FUSED_SUMS:
        return (vectors * weights[None]) @ vectors.T
    places = np.zeros((len(vectors),) * 2, int)
    places[lower, upper] = places[upper, lower] = np.arange(len(lower))
    sums = _sums.bind(*(vectors[i] * weights * vectors[j] for i, j in zip(lower, upper, strict=True)))
    return jnp.stack([sums[i] for i in places.flat]).reshape(places.shape)


# Several arrays of one shape, each summed over its last axis in one loop. JAX can differentiate such a
# reduction only forward, and slowly, so it is a primitive that is known to be linear.
_sums = Primitive("jaxmeta_sums")
_sums.multiple_results = True


def _reduced(*terms: Array) -> list[Array]:
    zeros = [jnp.zeros((), terms[0].dtype)] * len(terms)
    return lax.reduce(list(terms), zeros, lambda a, b: list(map(add, a, b)), (terms[0].ndim - 1,))


def _transposed(sums: list[Any], *terms: Any) -> list[Any]:
    return [
        jnp.broadcast_to(ad.instantiate_zeros(total)[..., None], term.aval.shape)
        if ad.is_undefined_primal(term)
        else None
        for total, term in zip(sums, terms, strict=True)
    ]


def _batched(terms: list[Array], axes: list[Any]) -> tuple[list[Array], list[int]]:
    size = next(term.shape[axis] for term, axis in zip(terms, axes, strict=True) if axis is not None)
    terms = [batching.bdim_at_front(term, axis, size) for term, axis in zip(terms, axes, strict=True)]
    return _sums.bind(*terms), [0] * len(terms)


def in_one_loop(equation: Any) -> Callable[..., list[Array]] | None:
    """For sums on the axes (lane, direction, row), as in a Jacobian: one loop for all of a lane's."""
    if equation.primitive is not _sums or len(shape := equation.invars[0].aval.shape) != 3:
        return None
    if not 0 < (directions := shape[1]) * len(equation.invars) <= 2 * _MOST_FUSED_SUMS:
        return None

    def side_by_side(*terms: Array) -> list[Array]:
        sums = _sums.bind(*(term[:, i] for term in terms for i in range(directions)))
        return [jnp.stack(sums[i : i + directions], 1) for i in range(0, len(sums), directions)]

    return side_by_side


_sums.def_impl(_reduced)
_sums.def_abstract_eval(lambda *terms: [ShapedArray(term.shape[:-1], term.dtype) for term in terms])
mlir.register_lowering(_sums, mlir.lower_fun(_reduced))
ad.deflinear2(_sums, _transposed)
batching.primitive_batchers[_sums] = _batched
