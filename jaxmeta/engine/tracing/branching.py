"""Control over `vmap`: work that few lanes need is skipped by the rest, and loops stay in the cache."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.hardware import current_hardware
from jaxmeta.engine.tracing.fusion import with_short_products_fused
from jaxmeta.engine.tracing.program import as_function, differentiated_as, hoisted

_VALUES_IN_THE_CACHE, _VALUES_WORTH_FUSING = 2**17, 2**16


def in_pieces(function: Callable[[Any], Any], inputs: Any, most: int) -> Any:
    """Map over the first axis, with at most `most` lanes under one `vmap`.

    The pieces are equal, with the last input repeated to fill them, so that `function` is compiled once.
    """
    count = len(jax.tree.leaves(inputs)[0])
    if most == 1:
        return lax.map(function, inputs)
    if most >= count:
        return jax.vmap(function)(inputs)
    pieces = -(-count // most)
    # A size that divides the count spares a copy of the inputs.
    size = next((n for n in range(most, most * 2 // 3, -1) if count % n == 0), -(-count // pieces))
    pieces = -(-count // size)

    def cut(array: Array) -> Array:
        filled = array if pieces * size == count else array[jnp.minimum(jnp.arange(pieces * size), count - 1)]
        return filled.reshape(pieces, size, *array.shape[1:])

    outputs = lax.map(jax.vmap(function), jax.tree.map(cut, inputs))
    return jax.tree.map(lambda array: array.reshape(pieces * size, *array.shape[2:])[:count], outputs)


def only_if(needed: Array, function: Callable[[], Any], otherwise: Any, cheap: bool = False) -> Any:
    """`function()` where `needed`, and `otherwise` elsewhere. No derivative passes through it.

    Under `vmap`, `lax.cond` would run both branches for every lane, and a loop would keep every lane
    turning until the slowest is done. Here the lanes that need the work do it one at a time. On an
    accelerator, or if the work is `cheap`, all do it at once if any needs it.
    """
    jaxpr, inputs, structure = hoisted(function)
    flat = lax.stop_gradient((needed, inputs, jax.tree.leaves(otherwise)))
    return structure.unflatten(_by_lane(as_function(jaxpr), cheap)(*flat))


def _by_lane(function: Callable[..., list[Array]], cheap: bool) -> Callable[..., list[Array]]:
    @jax.custom_batching.custom_vmap
    def branch(needed: Array, inputs: Sequence[Array], otherwise: list[Array]) -> list[Array]:
        return lax.cond(needed, lambda: function(*inputs), lambda: otherwise)

    @branch.def_vmap
    def if_any(lanes: int, batched: Any, *arguments: Any) -> tuple[list[Array], list[bool]]:
        def with_lanes(has: bool, x: Array) -> Array:
            return x if has else jnp.broadcast_to(x, (lanes, *x.shape))

        def in_turn(*arguments: Any) -> list[Array]:
            def lane(i: Array) -> list[Array]:
                return branch(*jax.tree.map(lambda has, x: x[i] if has else x, tuple(batched), arguments))

            return lax.map(lane, jnp.arange(lanes))

        def selected(needed: Array, inputs: Sequence[Array], otherwise: list[Array]) -> list[Array]:
            return [jnp.where(needed, *pair) for pair in zip(function(*inputs), otherwise, strict=True)]

        together = jax.vmap(selected, jax.tree.map(lambda has: 0 if has else None, tuple(batched)))
        every = together if cheap or current_hardware().accelerated else in_turn
        otherwise = jax.tree.map(with_lanes, batched[2], arguments[2])
        return _by_lane(every, cheap)(arguments[0].any(), arguments, otherwise), [True] * len(otherwise)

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
        by_lane = [x for has, x in zip(batched, arguments, strict=True) if has]
        values = 0 if current_hardware().accelerated else sum(x.size for x in by_lane)
        count = max(1, values // _VALUES_IN_THE_CACHE)

        def lane(own: list[Array]) -> list[Array]:
            given = iter(own)
            return plain(*(next(given) if has else x for has, x in zip(batched, arguments, strict=True)))

        def every_lane(*by_lane: Array) -> list[Array]:
            return in_pieces(lane, list(by_lane), -(-lanes // count))

        fused = values >= _VALUES_WORTH_FUSING
        results = with_short_products_fused(every_lane, *by_lane) if fused else every_lane(*by_lane)
        return results, [True] * len(jaxpr.outvars)

    return structure.unflatten(differentiated_as(plain, grouped)(*inputs))
