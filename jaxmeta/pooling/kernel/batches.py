"""`vmap` in pieces, which bound the memory of a grid or of many draws whatever the number of cells."""

from collections.abc import Callable
from typing import Any

import jax

_MOST_OPERATIONS = 190_000


def in_batches(function: Callable[[Any], Any], inputs: Any, operations: int) -> Any:
    """Map `function` over the first axis. `operations` is the rough cost of one call."""
    count = len(jax.tree.leaves(inputs)[0])
    most = min(count, max(1, _MOST_OPERATIONS // operations))
    size = max(size for size in range(1, most + 1) if count % size == 0)
    if size == count:
        return jax.vmap(function)(inputs)
    if size == 1:
        return jax.lax.map(function, inputs)
    pieces = jax.tree.map(lambda array: array.reshape(count // size, size, *array.shape[1:]), inputs)
    outputs = jax.lax.map(jax.vmap(function), pieces)
    return jax.tree.map(lambda array: array.reshape(count, *array.shape[2:]), outputs)
