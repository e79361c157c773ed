"""`vmap` in pieces, which bound the memory of a grid or of many draws whatever the number of cells."""

from collections.abc import Callable
from typing import Any

import jax

from jaxmeta.engine.hardware import current_hardware
from jaxmeta.engine.tracing.branching import in_pieces

_MOST_OPERATIONS = 190_000


def in_batches(function: Callable[[Any], Any], inputs: Any, operations: int) -> Any:
    """Map `function` over the first axis. `operations` bounds the cost of one call, and its memory."""
    count = len(jax.tree.leaves(inputs)[0])
    lanes = current_hardware().lanes(count, operations, on_cpu=_MOST_OPERATIONS // operations)
    return in_pieces(function, inputs, lanes)
