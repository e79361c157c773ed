"""`vmap` in pieces that are small enough for LAPACK to run where it is called.

jaxlib 0.10 hands a larger batch to XLA's thread pool and waits for it on one of that pool's threads, so two
such calls at once can deadlock two cores. Small pieces also bound the memory.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxmeta.engine.lapack import MOST_OPERATIONS


def in_batches(function: Callable[[Any], Any], inputs: Any, operations: int) -> Any:
    """Map `function` over the first axis. `operations` bounds the cost of any LAPACK call that it makes."""
    count = len(jax.tree.leaves(inputs)[0])
    most = min(count, max(1, MOST_OPERATIONS // operations))
    size = max(size for size in range(1, most + 1) if count % size == 0)
    if size == count:
        return jax.vmap(function)(inputs)
    if size == 1:
        return jax.lax.map(function, inputs)
    pieces = jax.tree.map(lambda array: array.reshape(count // size, size, *array.shape[1:]), inputs)
    outputs = jax.lax.map(jax.vmap(function), pieces)
    return jax.tree.map(lambda array: array.reshape(count, *array.shape[2:]), outputs)
