"""Replacing operations of a traced program, however deep they lie in it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.extend.core.primitives import closed_call_p


def rewritten(closed: ClosedJaxpr, rule: Callable[[JaxprEqn], Callable[..., Any] | None]) -> ClosedJaxpr:
    """The program with a function of its operands in place of each operation for which `rule` gives one."""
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

    def rewrite(equation: Any) -> JaxprEqn:
        if function := rule(equation):
            operands = [jax.ShapeDtypeStruct(one.aval.shape, one.aval.dtype) for one in equation.invars]
            called = jax.make_jaxpr(function)(*operands)
            return equation.replace(primitive=closed_call_p, params={"call_jaxpr": called})
        params = {name: visit(value) for name, value in equation.params.items()}
        return (
            equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)
        )

    return visit(closed)


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
