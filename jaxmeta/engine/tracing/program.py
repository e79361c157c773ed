"""A user's function as a flat list of operations, which can be read, compared, and run with changes."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params


class Operation(NamedTuple):
    """One primitive, with the numbers of the values that it reads and writes."""

    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


Values = dict[int, Any]
# Given an operation, its inputs and its results, gives the results to use.
Alteration = Callable[[Operation, list[Any], list[Any]], Sequence[Any]]


def trace(function: Callable[..., Any], *arguments: Any) -> tuple["Program", list[Any]]:
    """The program of `function(*arguments)`, and the arrays that it closes over."""
    # A fresh function, since JAX would remember a known one with the old values of its closure.
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    constants: list[Any] = []
    return Program(closed, jax.tree.structure(shapes), constants), constants


class Program:
    """Calls of `jit` are inlined. Two programs are equal if they do the same with the same constants."""

    def __init__(self, closed: ClosedJaxpr, structure: Any, constants: list[Any]) -> None:
        self.structure = structure
        self.operations: list[Operation] = []
        self.shapes: list[Any] = []
        self._literals: Values = {}
        self._constants: list[int] = []
        self.inputs = self._define(closed.jaxpr.invars)
        self.outputs = self._inline(closed, self.inputs, constants)

    def _define(self, variables: Sequence[Any]) -> tuple[int, ...]:
        self.shapes += [variable.aval for variable in variables]
        return tuple(range(len(self.shapes) - len(variables), len(self.shapes)))

    def _inline(self, closed: ClosedJaxpr, inputs: tuple[int, ...], constants: list[Any]) -> tuple[int, ...]:
        jaxpr, held = closed.jaxpr, self._define(closed.jaxpr.constvars)
        self._constants += held
        constants += closed.consts
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], held + inputs, strict=True))

        def find(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return known[atom]
            (number,) = self._define([atom])
            self._literals[number] = atom.val
            return number

        for equation in jaxpr.eqns:
            read = tuple(map(find, equation.invars))
            if equation.primitive.name == "jit":
                written = self._inline(equation.params["jaxpr"], read, constants)
            else:
                written = self._define(equation.outvars)
                self.operations.append(Operation(equation, read, written))
            known.update(zip(equation.outvars, written, strict=True))
        return tuple(map(find, jaxpr.outvars))

    def values(self, constants: Sequence[Any], arguments: Any, alter: Alteration | None = None) -> Values:
        """Every value that the program computes."""
        given = zip([*self._constants, *self.inputs], [*constants, *jax.tree.leaves(arguments)], strict=True)
        values = self._literals | dict(given)
        for operation in self.operations:
            primitive, read = operation.equation.primitive, [values[at] for at in operation.inputs]
            with operation.equation.ctx.manager:
                results = primitive.bind(*read, **primitive.get_bind_params(operation.equation.params))
            results = results if primitive.multiple_results else [results]
            results = alter(operation, read, results) if alter else results
            values.update(zip(operation.outputs, results, strict=True))
        return values

    def result(self, values: Values) -> Any:
        return self.structure.unflatten(values[at] for at in self.outputs)

    def reached_from(self, sources: Sequence[int]) -> set[int]:
        """The values that depend on any of these."""
        reached = set(sources)
        for operation in self.operations:
            if reached.intersection(operation.inputs):
                reached.update(operation.outputs)
        return reached

    def needed_for(self, ends: Sequence[int]) -> set[int]:
        """The values on which any of these depends."""
        needed = set(ends)
        for operation in reversed(self.operations):
            if needed.intersection(operation.outputs):
                needed.update(operation.inputs)
        return needed

    @cached_property
    def _identity(self) -> Hashable:
        steps = tuple((_spell_operation(one.equation), one.inputs) for one in self.operations)
        literals = _spell(list(self._literals.items()))
        return steps, literals, tuple(self.shapes), tuple(self._constants), self.outputs, self.structure

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._identity == other._identity


def nested_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, with those of its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from nested_equations(inner)


def _spell_operation(equation: JaxprEqn, rules: bool = True) -> Hashable:
    if equation.primitive.name != "custom_jvp_call":
        return equation.primitive, _spell(sorted(equation.params.items()), rules)
    if not rules:
        return _spell(equation.params["call_jaxpr"], rules)

    # A rule for the derivative is a new object in every trace, so it is known by what it computes.
    def derivative(*inputs: Any) -> Any:
        given = dict(enumerate(inputs))
        moving = {
            i: x for i, x in given.items() if i >= equation.params["num_consts"] and x.dtype.kind == "f"
        }
        bind = partial(equation.primitive.bind, **equation.primitive.get_bind_params(equation.params))
        return jax.jvp(lambda at: bind(*(given | at).values()), (moving,), (moving,))

    return _spell(jax.make_jaxpr(derivative)(*(atom.aval for atom in equation.invars)), rules=False)


def _spell(value: Any, rules: bool = True) -> Hashable:
    """Something equal for equal values. Where that cannot be told, it is unequal, which costs only time."""
    if isinstance(value, tuple | list):
        return tuple(_spell(item, rules) for item in value)
    if isinstance(value, Jaxpr | ClosedJaxpr):  # from JAX 0.11 they are one class
        value, constants = (value.jaxpr, value.consts) if isinstance(value, ClosedJaxpr) else (value, [])
        defined = [*value.constvars, *value.invars, *(out for one in value.eqns for out in one.outvars)]
        numbers = {variable: number for number, variable in enumerate(defined)}
        read = [*(atom for one in value.eqns for atom in one.invars), *value.outvars]
        return (
            _spell(constants, rules),
            tuple(variable.aval for variable in defined),
            tuple((_spell_operation(one, rules), len(one.invars)) for one in value.eqns),
            tuple(_spell(atom.val) if isinstance(atom, Literal) else numbers[atom] for atom in read),
        )
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return array.dtype, array.shape, array.tobytes()
    return value if isinstance(value, Hashable) else object()


def hoisted(function: Callable[..., Any], *arguments: Any) -> tuple[Jaxpr, list[Any], Any]:
    """`function(*arguments)` as a jaxpr that closes over nothing, its inputs, and its result's structure."""
    # Within a jit it is one equation, which is cheap to evaluate again.
    closed, shapes = jax.make_jaxpr(jax.jit(lambda *given: function(*given)), return_shape=True)(*arguments)
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
    return jaxpr, [*closed.consts, *jax.tree.leaves(arguments)], jax.tree.structure(shapes)


def as_function(jaxpr: Jaxpr) -> Callable[..., list[Any]]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))


def differentiated_as(plain: Callable[..., Any], special: Callable[..., Any]) -> Callable[..., Any]:
    """`special`, with the derivative of `plain`, which gives the same values."""

    def derivative(primals: Any, tangents: Any) -> Any:
        moving = {
            i: one
            for i, one in enumerate(tangents)
            if not isinstance(one, jax.custom_derivatives.SymbolicZero)
        }
        at = {i: primals[i] for i in moving}
        return jax.jvp(lambda at: plain(*(dict(enumerate(primals)) | at).values()), (at,), (moving,))

    call = jax.custom_jvp(lambda *inputs: special(*inputs))
    call.defjvp(derivative, symbolic_zeros=True)
    return call
