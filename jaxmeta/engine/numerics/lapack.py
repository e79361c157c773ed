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
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.extend.core.primitives import closed_call_p

from jaxmeta.engine.tracing.program import as_function, differentiated_as, hoisted, nested_equations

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
    if not can_deadlock(jax.default_backend()):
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
    seen: dict[Jaxpr | ClosedJaxpr, Any] = {}  # so that a function called twice is still compiled once

    def visit(value: Any) -> Any:
        if isinstance(value, tuple):
            items = [visit(item) for item in value]
            return value if _same(items, value) else getattr(value, "_make", tuple)(items)
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        if value not in seen:
            if not isinstance(value, Jaxpr):  # from JAX 0.11 a closed one is a Jaxpr too
                inner = visit(value.jaxpr)
                seen[value] = value if inner is value.jaxpr else value.replace(jaxpr=inner)
            else:
                equations = [rewrite(equation) for equation in value.eqns]
                seen[value] = value if _same(equations, value.eqns) else value.replace(eqns=equations)
        return seen[value]

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name in _COST:
            return _looped(equation)
        params = {name: visit(value) for name, value in equation.params.items()}
        return (
            equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)
        )

    return visit(closed)


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _looped(equation: Any) -> JaxprEqn:
    first = equation.invars[0].aval
    batch, count = first.shape[:-2], prod(first.shape[:-2])
    largest = max(prod(v.aval.shape[len(batch) :]) for v in (*equation.invars, *equation.outvars))
    cost = _COST[equation.primitive.name] * largest * min(first.shape[-2:])
    most = max(1, _MOST_OPERATIONS // max(1, cost * (4 if first.dtype.kind == "c" else 1)))
    if count <= most:
        return equation
    size = max(size for size in range(1, most + 1) if count % size == 0)

    def loop(*operands: jax.Array) -> list[jax.Array]:
        parts = [jnp.reshape(x, (count // size, size, *x.shape[len(batch) :])) for x in operands]
        results = jax.lax.map(lambda part: equation.primitive.bind(*part, **equation.params), parts)
        return [result.reshape(batch + result.shape[2:]) for result in jax.tree.leaves(results)]

    operands = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    return equation.replace(primitive=closed_call_p, params={"call_jaxpr": jax.make_jaxpr(loop)(*operands)})
