"""What one row's equations hide from autodiff: steps, poles, the edge of the model, and missing values."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxmeta.engine.numerics.dtypes import as_float
from jaxmeta.engine.sample import flatten
from jaxmeta.engine.tracing.program import Operation, Values, nested_equations, trace

Params = Mapping[str, Any]

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_STAIRCASES = ("sign", "floor", "ceil", "round", "rem")
_NESTING = ("cond", "while", "scan", "remat2", "checkpoint", "closed_call")


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _is_discrete(equation: JaxprEqn) -> bool:
    """Whether it makes a truth value or a whole number from a float. A test for NaN is no such thing."""
    first, name = equation.invars[:1], equation.primitive.name
    if name == "is_finite" or (name in _COMPARISONS and equation.invars[1] is first[0]):
        return False
    reads_float = any(_is_float(atom.aval) for atom in equation.invars)
    return reads_float and not all(_is_float(variable.aval) for variable in equation.outvars)


def _can_jump(equation: JaxprEqn) -> bool:
    if equation.primitive.name in _NESTING:
        inner = (one for jaxpr in jaxprs_in_params(equation.params) for one in nested_equations(jaxpr))
        return any(_can_jump(one) for one in inner)
    # A sort moves its values smoothly, and its ranks in steps; only the ranks count.
    return equation.primitive.name in _STAIRCASES or _is_discrete(equation)


class RowProgram:
    """`term(params, row)`, traced.

    Its switches are the operations that can jump as the parameters move, such as `y <= median`. `stepping`
    names the stages that they read. A switch need not make a step: `where` also joins smooth pieces.
    """

    def __init__(self, term: Callable[[Params, Any], Any], params: Params, row: Any) -> None:
        self._program, self._constants = trace(lambda *at: as_float(flatten(term(*at))), dict(params), row)
        program = self._program
        places, _ = jax.tree.unflatten(jax.tree.structure((dict(params), row)), program.inputs)
        reach = {name: program.reached_from(jax.tree.leaves(tree)) for name, tree in places.items()}
        moving, live = set().union(*reach.values()), program.needed_for(program.outputs)
        used = [one for one in program.operations if live.intersection(one.outputs)]
        self._discrete = [one for one in used if _is_discrete(one.equation)]
        self._switches = [one for one in used if moving.intersection(one.inputs) and _can_jump(one.equation)]
        read = {at for one in self._switches for at in one.inputs}
        self.stepping = {name for name, reached in reach.items() if reached & read}
        self._moving = moving
        self._divisors = [at for one in used if (at := _divisor(one)) in moving]
        # `jax.grad` leaves the likelihood's own logarithms behind, unused. They mark the edge of the model.
        logs = [one for one in program.operations if one.name == "log" and one.outputs[0] not in live]
        self._logged = [one.inputs[0] for one in logs if one.inputs[0] in moving]

    @property
    def has_walls(self) -> bool:
        return bool(self._divisors or self._logged)

    @property
    def compares(self) -> bool:
        return bool(self._discrete)

    def _values(self, params: Params, row: Any, alter: Any = None) -> Values:
        return self._program.values(self._constants, (dict(params), row), alter)

    def __call__(self, params: Params, row: Any) -> Array:
        return self._program.result(self._values(params, row))

    def switched(self, params: Params, elsewhere: Params, row: Any) -> Array:
        """The equations at `params`, with every switch as it stands at the parameters `elsewhere`."""
        there = self._values(elsewhere, row)
        taken = {one.outputs for one in self._switches}

        def alter(operation: Operation, _: Any, results: list[Any]) -> list[Any]:
            if operation.outputs not in taken:
                return results
            whole = operation.name in _STAIRCASES + _NESTING
            pairs = zip(operation.outputs, results, strict=True)
            return [there[at] if whole or not _is_float(here) else here for at, here in pairs]

        return self._program.result(self._values(params, row, alter))

    def margins(self, params: Params, row: Any) -> Array:
        """What the switches look at: for a comparison, how far it is from turning."""
        values, parts = self._values(params, row), [jnp.zeros(0)]
        for one in self._switches:
            if one.name in _COMPARISONS:
                parts.append(values[one.inputs[0]] - values[one.inputs[1]])
            else:
                parts += [values[at] for at in one.inputs if at in self._moving and _is_float(values[at])]
        return flatten(parts)

    def crossings(self, start: Params, end: Params, row: Any) -> tuple[Array, Array]:
        """Between two points: which divisors change sign, and which logarithms lose their domain."""
        before, after = self._values(start, row), self._values(end, row)
        poles = [jnp.sign(before[at]) * jnp.sign(after[at]) < 0 for at in self._divisors]
        edges = [(before[at] >= 0) & (after[at] < 0) for at in self._logged]
        return flatten([jnp.zeros(0), *poles]), flatten([jnp.zeros(0), *edges])

    def compares_missing(self, params: Params, row: Any) -> Array:
        """Whether the equations depend on what a comparison with NaN happens to give."""
        order = {one.outputs: number for number, one in enumerate(self._discrete)}

        def with_turned(parities: Array) -> Array:
            def alter(operation: Operation, inputs: list[Any], results: list[Any]) -> list[Any]:
                if operation.outputs not in order:
                    return results
                turned = parities[order[operation.outputs] % 2]
                return [_turn(result, turned & _reads_missing(operation, inputs)) for result in results]

            return self._program.result(self._values(params, row, alter))

        # Turning all of them at once can cancel, as in `(y > a) & ~(y > b)`.
        results = jax.vmap(with_turned)(jnp.array([[0, 0], [1, 1], [0, 1], [1, 0]], bool))
        scale = jnp.abs(results[:1])
        return (~(jnp.abs(results[1:] - results[:1]) <= 1e-6 * scale) & jnp.isfinite(scale)).any()


def _divisor(operation: Operation) -> int | None:
    if operation.name == "div":
        return operation.inputs[1]
    inverse = operation.name == "integer_pow" and operation.equation.params["y"] < 0
    return operation.inputs[0] if inverse else None


def _reads_missing(operation: Operation, inputs: list[Any]) -> Array:
    floats = [value for value in map(jnp.asarray, inputs) if _is_float(value)]
    if operation.name in _COMPARISONS:
        # A comparison with infinity, as in `isinf`, asks what kind of value this is.
        return jnp.isnan(floats[0] - floats[1]) & ~jnp.isinf(floats[0]) & ~jnp.isinf(floats[1])
    if operation.name == "convert_element_type":
        return jnp.isnan(floats[0])
    return reduce(jnp.logical_or, [jnp.isnan(value).any() for value in floats])


def _turn(result: Array, where: Array) -> Array:
    if _is_float(result):
        return result
    return jnp.where(where, (result == 0).astype(result.dtype), result)
