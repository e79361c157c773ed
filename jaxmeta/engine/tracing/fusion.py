"""Keeping arrays in memory, where XLA would compute them afresh for every pass that reads them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def in_memory(arrays: Any) -> Any:
    """The same values. XLA drops its own barriers before it fuses, but not a loop that never runs."""

    def change(i: jax.Array, arrays: Any) -> Any:
        return jax.tree.map(lambda array: array + i.astype(array.dtype), arrays)

    return lax.fori_loop(jnp.int32(0), lax.optimization_barrier(jnp.int32(0)), change, arrays)
