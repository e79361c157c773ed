"""A traced computation's identity: its operations and every number that it closes over.

The source text would miss closed-over values and called functions, and would change with a comment.
"""

import hashlib
import itertools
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


@dataclass
class _Value:
    number: int | None
    constant: Any = None


def _constants(values: Any) -> list[_Value]:
    return [_Value(None, value) for value in values]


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
            return self.jaxpr(value.jaxpr, value.consts)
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

    def jaxpr(self, jaxpr: Jaxpr, consts: Any = None) -> str:
        """Calls of `jit` are read as if inlined, and constants where they are first used.

        The order of a call's arguments then does not count. For a NumPyro distribution's parameters, it
        differs from process to process.
        """
        lines: list[str] = []
        numbers = itertools.count()

        def define(variables: Any) -> list[_Value]:
            sizes = [getattr(variable.aval, "size", 0) for variable in variables]
            self.largest, self.total = max([self.largest, *sizes]), self.total + sum(sizes)
            lines.append(str([variable.aval for variable in variables]))
            return [_Value(next(numbers)) for _ in variables]

        def use(values: list[_Value]) -> None:
            for value in values:
                if value.number is None:
                    value.number = next(numbers)
                    lines.append(self.array(value.constant))
            lines.append(str([value.number for value in values]))

        def follow(jaxpr: Jaxpr, arguments: list[_Value]) -> list[_Value]:
            known = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

            def find(atoms: Any) -> list[_Value]:
                return [_Value(None, a.val) if isinstance(a, Literal) else known[a] for a in atoms]

            for equation in jaxpr.eqns:
                name, params = equation.primitive.name, equation.params
                if name in ("pure_callback", "io_callback"):
                    raise InputError(f"A simulation must be pure JAX, but this one uses {name}. Remove it.")
                if name == "jit":
                    called = params["jaxpr"]
                    results = follow(called.jaxpr, _constants(called.consts) + find(equation.invars))
                else:
                    lines.append(name)
                    use(find(equation.invars))
                    lines.extend(f"{k}={self.spell(v)}" for k, v in sorted(params.items()) if k != "name")
                    results = define(equation.outvars)
                known.update(zip(equation.outvars, results, strict=True))
            return find(jaxpr.outvars)

        closed_over = define(jaxpr.constvars) if consts is None else _constants(consts)
        use(follow(jaxpr, closed_over + define(jaxpr.invars)))
        return _digest(";".join(lines))
