"""A user's stage, traced afresh at each call.

Tracing one row is quick and sees whatever `psi` closes over now. If it gives the same program as before,
the compiled fit is used again.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmeta.engine.fitting.sampling import ROWS
from jaxmeta.engine.numerics.dtypes import as_float
from jaxmeta.engine.sample import Outer
from jaxmeta.engine.stack import ArrayStage, Params, Samples
from jaxmeta.engine.tracing.program import Program, Values, trace
from jaxmeta.errors import InputError, suggestion


class _Row(dict):
    def __missing__(self, name: str) -> Any:
        raise InputError(f"The data has no numeric column {name!r}.{suggestion(name, list(map(str, self)))}")


class _Visible(dict):
    """The parameters that a stage may read."""

    def __missing__(self, name: str) -> Any:
        raise InputError(
            f"No stage {name!r} comes before this one. A stage sees only itself and those before it."
            f"{suggestion(name, list(self))}"
        )


@dataclass(frozen=True)
class TracedStage:
    """All of a stage but its arrays. `init` is None where the start is one of those, and no function."""

    name: str
    label: str
    reads: tuple[str, ...]
    psi: Program
    init: Program | None

    @property
    def equations(self) -> int:
        return sum(self.psi.shapes[at].size for at in self.psi.outputs)

    def uses(self, columns: int) -> list[bool]:
        """For each of the data's columns, whether the equations read it."""
        needed = self.psi.needed_for(self.psi.outputs)
        return [at in needed for at in self.psi.inputs[-columns:]]

    def on_arrays(self, constants: tuple[list[Any], Any], care: Any) -> ArrayStage:
        def term(params: Params, row: list[Array]) -> list[Any]:
            values = self.psi.values(constants[0], ({name: params[name] for name in self.reads}, row))
            return [part for at in self.psi.outputs for part in _as_products(self.psi, values, at)]

        def init(params: Params, samples: Samples) -> Any:
            if self.init is None:
                return constants[1]
            data = [jnp.moveaxis(column, -1, 0) for column in samples[ROWS].rows]
            earlier = {name: params[name] for name in self.reads[:-1]}
            return self.init.result(self.init.values(constants[1], (earlier, data)))

        return ArrayStage({ROWS: term}, init, minimised=None, label=self.label, care=care)


def trace_stages(
    stages: Mapping[str, Any], columns: Mapping[Any, Any]
) -> tuple[tuple[TracedStage, ...], Any]:
    """The stages, and the arrays of each."""
    data = [jax.ShapeDtypeStruct(column.shape, column.dtype) for column in columns.values()]
    row = [jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for column in data]

    def named(function: Callable[[Any, Any], Any], finish: Callable[[Any], Any]) -> Callable[..., Any]:
        return lambda params, values: finish(
            function(_Visible(params), _Row(zip(columns, values, strict=True)))
        )

    traced, arrays, shapes = [], [], dict[str, Any]()
    for name, stage in stages.items():
        if callable(stage.init):
            init, given = trace(named(stage.init, _as_start), shapes, data)
            start = init.structure.unflatten(init.shapes[at] for at in init.outputs)
        else:
            init, given = None, (start := _as_start(stage.init))
        shapes[name] = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), start)
        psi, constants = trace(named(stage.psi, lambda tree: jax.tree.map(as_float, tree)), shapes, row)
        label = f"The psi of stage {name!r}" if len(stages) > 1 else "psi"
        traced.append(TracedStage(name, label, tuple(shapes), psi, init))
        arrays.append((constants, given))
        unknowns = sum(leaf.size for leaf in jax.tree.leaves(start))
        if not 0 < unknowns <= (count := traced[-1].equations):
            raise InputError(
                f"{label} gives {count} equations for {unknowns} parameters; it needs one for each."
            )
    return tuple(traced), arrays


def _as_start(start: Any) -> Any:
    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and bool(node) and all(isinstance(item, int | float) for item in node)

    def number(leaf: Any) -> Any:
        return as_float(leaf) if isinstance(leaf, jax.Array) else np.asarray(leaf, jnp.result_type(float))

    return jax.tree.map(number, start, is_leaf=is_vector)


def _as_products(program: Program, values: Values, at: int) -> list[Any]:
    """A value as `Outer`s where it is a number times a vector, as a regression's score is."""
    makers = {output: one for one in program.operations for output in one.outputs}

    def parts(at: int) -> list[Any]:
        maker, shape = makers.get(at), program.shapes[at].shape
        if maker and maker.name == "concatenate" and len(shape) == 1:
            return [part for piece in maker.inputs for part in parts(piece)]
        number, rest = factors(at)
        split = len(shape) == 1 and isinstance(number, jax.Array) and isinstance(rest, jax.Array)
        return [Outer(number, jnp.broadcast_to(rest, shape)) if split else as_float(values[at])]

    def factors(at: int) -> tuple[Any, Any]:
        maker = makers.get(at)
        if program.shapes[at].size == 1:
            return as_float(values[at]).reshape(()), 1
        if maker is None or program.shapes[at].ndim != 1 or program.shapes[at].dtype.kind != "f":
            return 1, as_float(values[at])
        sizes = sorted(program.shapes[one].size for one in maker.inputs)
        uncontracted = maker.name == "dot_general" and not maker.equation.params["dimension_numbers"][0][0]
        if maker.name in ("mul", "div") or (uncontracted and sizes[0] == 1):
            (a, left), (b, right) = map(factors, maker.inputs)
            return (a / b, left / right) if maker.name == "div" else (a * b, left * right)
        if maker.name == "neg" or (maker.name == "broadcast_in_dim" and sizes == [1]):
            number, rest = factors(maker.inputs[0])
            return -number if maker.name == "neg" else number, rest
        return 1, as_float(values[at])

    return parts(at)
