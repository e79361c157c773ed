"""Keeping batched linear algebra from deadlocking a CPU.

jaxlib 0.10 hands a batch of matrices worth over 200,000 operations to XLA's thread pool, and waits for it
on one of that pool's own threads. Once as many calls wait as the pool has threads, none can finish. So
such a batch becomes a loop over batches that are small enough to run where they are.
"""

import re
from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxmeta.engine.hardware import current_hardware
from jaxmeta.engine.tracing.program import as_function, differentiated_as, hoisted, nested_equations
from jaxmeta.engine.tracing.rewriting import rewritten

_MOST_OPERATIONS = 190_000
# Upper bounds on jaxlib's count of operations, in units of rows × columns × the smaller of the two.
_COST = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve"), 1),
    **dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), 4),
    **dict.fromkeys(("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"), 40),
}


def can_deadlock(platform: str) -> bool:
    """The fault is in jaxlib 0.10.2, and is in neither 0.9.2 nor 0.12.1. Versions between are not trusted."""
    version = tuple(map(int, re.findall(r"\d+", jax.lib.__version__)[:3]))
    return platform == "cpu" and (0, 9, 2) < version < (0, 12, 1)


def without_deadlock(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with its factorisations in small batches under any `vmap` around or within it.

    A derivative is that of the plain function, so code that is differentiated guards its own factorisations.
    """
    if not can_deadlock(current_hardware().platform):
        return function(*arguments)
    jaxpr, inputs, structure = hoisted(function, *arguments)
    plain = as_function(jaxpr)
    if not any(equation.primitive.name in _COST for equation in nested_equations(jaxpr)):
        return structure.unflatten(plain(*inputs))
    guarded = jax.custom_batching.custom_vmap(jaxpr_as_fun(in_small_batches(ClosedJaxpr(jaxpr, []))))

    @guarded.def_vmap
    def batched(_: int, has_lanes: list[bool], *inputs: Any) -> tuple[list[Any], list[bool]]:
        results = without_deadlock(jax.vmap(plain, [0 if has else None for has in has_lanes]), *inputs)
        return results, [True] * len(results)

    return structure.unflatten(differentiated_as(plain, guarded)(*inputs))


def in_small_batches(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same computation, with no LAPACK call that would wait for other threads."""
    return rewritten(closed, _looped)


def _looped(equation: Any) -> Callable[..., list[jax.Array]] | None:
    if equation.primitive.name not in _COST:
        return None
    first = equation.invars[0].aval
    batch, count = first.shape[:-2], prod(first.shape[:-2])
    largest = max(prod(v.aval.shape[len(batch) :]) for v in (*equation.invars, *equation.outvars))
    cost = _COST[equation.primitive.name] * largest * min(first.shape[-2:])
    most = max(1, _MOST_OPERATIONS // max(1, cost * (4 if first.dtype.kind == "c" else 1)))
    if count <= most:
        return None
    size = max(size for size in range(1, most + 1) if count % size == 0)

    def loop(*operands: jax.Array) -> list[jax.Array]:
        parts = [jnp.reshape(x, (count // size, size, *x.shape[len(batch) :])) for x in operands]
        results = jax.lax.map(lambda part: equation.primitive.bind(*part, **equation.params), parts)
        return [result.reshape(batch + result.shape[2:]) for result in jax.tree.leaves(results)]

    return loop
