"""Control over `vmap`: work that few lanes need is skipped by the rest, and loops stay in the cache."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.tracing.program import as_function, differentiated_as, hoisted

_VALUES_IN_THE_CACHE = 2**15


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


def in_groups(function: Callable[[], Any]) -> Any:
    """`function()`, which a `vmap` on a CPU runs for a few lanes at a time.

    A solver passes over its rows many times, and a large batch would leave the cache at every pass.
    """
    jaxpr, inputs, structure = hoisted(function)
    plain = as_function(jaxpr)
    grouped = jax.custom_batching.custom_vmap(plain)

    @grouped.def_vmap
    def by_group(lanes: int, batched: Any, *arguments: Array) -> tuple[list[Array], list[bool]]:
        together = jax.vmap(plain, tuple(0 if has else None for has in batched))
        values = sum(x.size for has, x in zip(batched, arguments, strict=True) if has)
        count = min(lanes, values // _VALUES_IN_THE_CACHE) if jax.default_backend() == "cpu" else 1
        if count < 2:
            return together(*arguments), [True] * len(jaxpr.outvars)

        def group(chosen: Array) -> list[Array]:
            return together(*(x[chosen] if has else x for has, x in zip(batched, arguments, strict=True)))

        size = -(-lanes // count)
        groups = jnp.minimum(jnp.arange(-(-lanes // size) * size), lanes - 1).reshape(-1, size)
        results = [part.reshape(groups.size, *part.shape[2:])[:lanes] for part in lax.map(group, groups)]
        return results, [True] * len(results)

    return structure.unflatten(differentiated_as(plain, grouped)(*inputs))
