"""Control over what XLA fuses on a CPU: arrays that stay in memory, and products that need no library."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxmeta.engine.numerics.products import in_one_loop
from jaxmeta.engine.tracing.rewriting import rewritten

_LONGEST_UNROLLED = 8


@jax.custom_jvp
def in_memory(arrays: Any) -> Any:
    """The same values, which XLA would otherwise compute afresh for every pass that reads them.

    It drops its own barriers before it fuses, but not a loop that never runs.
    """

    def change(i: jax.Array, arrays: Any) -> Any:
        return jax.tree.map(lambda array: array + i.astype(array.dtype), arrays)

    return lax.fori_loop(jnp.int32(0), lax.optimization_barrier(jnp.int32(0)), change, arrays)


in_memory.defjvp(lambda primals, tangents: (in_memory(*primals), *tangents))


def with_short_products_fused(
    function: Callable[..., list[jax.Array]], *arrays: jax.Array
) -> list[jax.Array]:
    """`function(*arrays)`, with each matrix product of a few terms written out, so that it joins its loop."""
    program = jax.make_jaxpr(function)(*arrays)
    return jaxpr_as_fun(rewritten(program, lambda one: _unrolled(one) or in_one_loop(one)))(*arrays)


def _unrolled(equation: Any) -> Callable[..., jax.Array] | None:
    if equation.primitive.name != "dot_general":
        return None
    summed, batch = equation.params["dimension_numbers"]
    avals = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if len(summed[0]) != 1 or len({aval.dtype for aval in avals}) > 1 or avals[0].dtype.kind != "f":
        return None
    if not 0 < (terms := avals[0].shape[summed[0][0]]) <= _LONGEST_UNROLLED:
        return None

    def factor(array: jax.Array, side: int, i: int) -> jax.Array:
        free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batch[side])]
        start = avals[2].ndim - len(free) if side else len(batch[0])
        places = (*range(len(batch[0])), *range(start, start + len(free)))
        return lax.broadcast_in_dim(
            array.transpose(*summed[side], *batch[side], *free)[i], avals[2].shape, places
        )

    def product(left: jax.Array, right: jax.Array) -> jax.Array:
        whole = reduce(add, (factor(left, 0, i) * factor(right, 1, i) for i in range(terms)))
        own = whole.shape[len(batch[0]) :]
        if min(left.ndim, right.ndim) == len(batch[0]) + 1 or max(own) <= _LONGEST_UNROLLED:
            return whole
        # A vector for each row is too much to compute again in every pass.
        rows = len(batch[0]) + own.index(max(own))
        return jnp.moveaxis(in_memory(jnp.moveaxis(whole, rows, -1)), -1, rows)

    return product
