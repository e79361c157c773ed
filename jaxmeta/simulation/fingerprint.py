"""A traced computation's identity: its operations and every number that it closes over.

The source text would miss closed-over values and called functions, and would change with a comment.
"""

import hashlib
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmeta.errors import InputError
from jaxmeta.simulation.scenarios import without_addresses


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """`exact` covers everything. `structure` leaves out the floats, which `sums` stands for.

    `largest` and `total` are the sizes of the intermediate arrays, in elements.
    """

    exact: str
    structure: str
    sums: np.ndarray
    largest: int
    total: int

    def resembles(self, other: "Fingerprint") -> bool:
        """The same but for rounding, as when two machines each factorise a matrix."""
        if self.structure != other.structure:
            return False
        return bool(np.all(np.abs(self.sums[:, 0] - other.sums[:, 0]) <= 1e-11 * self.sums[:, 1]))


def fingerprint(closed: ClosedJaxpr) -> Fingerprint:
    reader = _Reader()
    structure = reader.spell(closed)
    exact = _digest(structure + reader.floats.hexdigest())
    return Fingerprint(exact, structure, np.reshape(reader.sums, (-1, 2)), reader.largest, reader.total)


def digest_of(value: Any) -> str:
    """The exact identity of an array, a literal, or an operation's parameters."""
    reader = _Reader()
    text = reader.array(value.val) if isinstance(value, Literal) else reader.spell(value)
    return _digest(text + reader.floats.hexdigest())


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


class _Reader:
    def __init__(self) -> None:
        self.floats = hashlib.sha256()
        self.sums: list[tuple[float, float]] = []
        self.largest = self.total = 1

    def spell(self, value: Any) -> str:
        if value is None or isinstance(value, int | str):
            return str(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.spell, value))})"
        if isinstance(value, ClosedJaxpr):
            return _digest(self.jaxpr(value.jaxpr) + "".join(map(self.array, value.consts)))
        if isinstance(value, Jaxpr):
            return self.jaxpr(value)
        if isinstance(value, np.ndarray | jax.Array):
            return self.array(value)
        # Rules for derivatives and batches do not alter what the traced operations give.
        if hasattr(value, "call_wrapped") or (callable(value) and not isinstance(value, type)):
            return "rule"
        return without_addresses(repr(value))

    def array(self, value: Any) -> str:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if array.dtype.kind != "f":
            return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
        self.floats.update(array.tobytes())
        finite = array[np.isfinite(array)].astype(float)
        if finite.size:
            weighted = finite * (np.sin(np.arange(1, finite.size + 1)) / finite.size)
            self.sums.append((weighted.sum(), np.abs(weighted).sum()))
        return f"{array.dtype}{array.shape}{finite.size}"

    def jaxpr(self, jaxpr: Jaxpr) -> str:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> str:
            for variable in variables:
                numbers[variable] = len(numbers)
                size = getattr(variable.aval, "size", 0)
                self.largest, self.total = max(self.largest, size), self.total + size
            return str([variable.aval for variable in variables])

        def use(atoms: Any) -> str:
            return str([self.array(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms])

        lines = [define(jaxpr.constvars), define(jaxpr.invars)]
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if name in ("pure_callback", "io_callback"):
                raise InputError(f"A simulation must be pure JAX, but this one uses {name}. Remove the call.")
            options = (f"{k}={self.spell(v)}" for k, v in sorted(equation.params.items()) if k != "name")
            lines += [name, use(equation.invars), *options, define(equation.outvars)]
        return _digest(";".join([*lines, use(jaxpr.outvars)]))
