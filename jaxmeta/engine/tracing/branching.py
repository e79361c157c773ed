"""Work that is seldom needed, skipped where it is not, even under `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.tracing.program import as_function, hoisted


def only_if(needed: Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """`function()` where `needed`, and `otherwise` elsewhere. No derivative passes through it.

    Under `vmap`, `lax.cond` would run both branches for every lane, and a loop would keep every lane
    turning until the slowest is done. Here the lanes that need the work do it one at a time.
    """
    jaxpr, inputs, structure = hoisted(function)
    flat = lax.stop_gradient((needed, inputs, jax.tree.leaves(otherwise)))
    return structure.unflatten(_by_lane(as_function(jaxpr))(*flat))


def _by_lane(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    @jax.custom_batching.custom_vmap
    def branch(needed: Array, inputs: Sequence[Array], otherwise: list[Array]) -> list[Array]:
        return lax.cond(needed, lambda: function(*inputs), lambda: otherwise)

    @branch.def_vmap
    def in_turn(lanes: int, batched: Any, *arguments: Any) -> tuple[list[Array], list[bool]]:
        def lane(i: Array) -> list[Array]:
            return branch(*jax.tree.map(lambda has, x: x[i] if has else x, tuple(batched), arguments))

        return lax.map(lane, jnp.arange(lanes)), [True] * len(arguments[2])

    return branch
