"""`Program`: one replication, from its key to its rows of results, traced once."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr

from jaxmeta.engine.hardware import Hardware, assuming, current_hardware
from jaxmeta.engine.keeping.executables import keep, recall
from jaxmeta.engine.keeping.naming import name_of
from jaxmeta.errors import InputError
from jaxmeta.simulation.estimates import Parameter, estimates, match_truth, to_rows
from jaxmeta.simulation.fingerprint import Fingerprint, digest_of, fingerprint
from jaxmeta.simulation.scenarios import Scenario, describe
from jaxmeta.simulation.user_functions import Call, Design

# Under a new value of this, JAX traces a jitted function again in place of recalling its first trace.
_retracing = jax.make_user_context(None)


@contextmanager
def settings(precision: str, hardware: Hardware | None = None) -> Iterator[None]:
    """The JAX settings that results depend on, and the hardware to trace for, in this thread only."""
    with (
        jax.enable_x64(precision == "float64"),
        jax.threefry_partitionable(True),
        jax.default_matmul_precision("highest"),
        assuming(hardware or current_hardware()),
    ):
        yield


def replication_keys(words: Any, index: Any) -> tuple[jax.Array, jax.Array]:
    """The keys for a replication's data and for its analysis, whose stream is the third word."""
    key = jax.random.fold_in(jax.random.wrap_key_data(words[:2], impl="threefry2x32"), index)
    return jax.random.fold_in(key, 0), jax.random.fold_in(key, words[2])


@dataclass(frozen=True, eq=False)
class Program:
    """`jaxpr` maps (key words, index, *traced values in the order of their names) to one array.

    `unnamed` are the parameters that a truth of the data left out, and `arguments` counts the jaxpr's.
    A built-in study has a `name`, under which it is kept. It is then traced only if its `jaxpr` is read.
    """

    make_jaxpr: Callable[[], ClosedJaxpr]
    name: str | None
    parameters: tuple[Parameter, ...]
    unnamed: tuple[str, ...]
    fingerprint: Fingerprint
    precision: str
    hardware: Hardware
    arguments: int
    shape: tuple[int, ...]

    @cached_property
    def jaxpr(self) -> ClosedJaxpr:
        return self.make_jaxpr()


def _name(design: Design, scenario: Scenario, traced: Mapping[str, np.ndarray]) -> str | None:
    fixed = {name: value for name, value in scenario.items() if name not in traced}
    shapes = {name: (value.dtype, value.shape) for name, value in traced.items()}
    with settings(design.precision, design.hardware):
        return name_of(trace, design if design.truth_varies else replace(design, truth=None), fixed, shapes)


def checked_program(design: Design, scenario: Scenario, traced: Mapping[str, np.ndarray]) -> Program:
    """`trace` and `check_randomness`, unless an earlier process has kept what they found."""
    name = _name(design, scenario, traced)
    if name and (kept := recall(name)):
        return Program(lambda: trace(design, scenario, traced).jaxpr, **kept)
    program = trace(design, scenario, traced)
    check_randomness(design, program, scenario, traced)
    if name:
        keep(name, {field.name: getattr(program, field.name) for field in fields(Program)[1:]})
    return program


def trace(design: Design, scenario: Scenario, traced: Mapping[str, np.ndarray]) -> Program:
    """Trace one replication. Only the shapes and types of the `traced` values matter."""
    names = sorted(traced)
    parameters: list[Parameter] = []
    unnamed: list[str] = []

    def replicate(words: jax.Array, index: jax.Array, *values: jax.Array) -> jax.Array:
        given = scenario | dict(zip(names, values, strict=True))
        data_key, key = replication_keys(words, index)
        data = design.generate(given, data_key)
        blocks = []
        for label, (analysis, keyed) in design.analyses.items():
            result = analysis(given | {"key": key}, *((data, key) if keyed else (data,)))
            for name, estimate in estimates(result, design.level):
                parameter, rows = to_rows(label, name, estimate)
                parameters.append(parameter)
                blocks.append(rows)
        if not sum(map(len, blocks)):
            raise InputError("The analysis gave no estimate. It must give a dict of jm.Estimate, or a Fit.")
        rows = jnp.concatenate(blocks)
        if isinstance(design.truth, Call) and design.truth_varies:
            truth, missing = match_truth(design.truth(given | {"data": data}), tuple(parameters), jnp)
            unnamed.extend(missing)
            rows = jnp.concatenate([rows, truth[:, None]], 1)
        return rows

    with settings(design.precision, design.hardware):
        try:
            jaxpr = jax.make_jaxpr(replicate)(np.zeros(3, np.uint32), np.int32(0), *map(traced.get, names))
        except (TypeError, IndexError) as error:
            if not any(word in f"{type(error).__name__} {error}" for word in ("Tracer", "tracer")):
                raise
            hint = f" If it sets a shape or a branch, take it out of traced={names}." if names else ""
            raise InputError(
                f"In the scenario {describe(scenario)}, Python or NumPy needed a value that JAX traces. "
                f"Use jax.numpy and jnp.where in generate and the analysis.{hint}"
            ) from error
    if len(design.analyses) > 1:
        jaxpr = without_repeats(jaxpr)
    # Whatever the analysis computed and did not report would be traced again under vmap, for nothing.
    jaxpr = jaxpr.replace(jaxpr=dce_jaxpr(jaxpr.jaxpr, [True], instantiate=True)[0])
    return Program(
        lambda: jaxpr,
        _name(design, scenario, traced),
        tuple(parameters),
        tuple(unnamed),
        fingerprint(jaxpr),
        design.precision,
        design.hardware,
        len(jaxpr.in_avals),
        jaxpr.out_avals[0].shape,
    )


def check_randomness(
    design: Design, program: Program, scenario: Scenario, traced: Mapping[str, np.ndarray]
) -> None:
    """Refuse a `generate` that draws from NumPy. Python runs it once, so such a draw is never made again."""

    def traced_data() -> ClosedJaxpr:
        def arrays(key: jax.Array, values: Scenario) -> list[Any]:
            leaves = jax.tree.leaves(design.generate(scenario | values, key))
            held = (
                leaf.select_dtypes("number") if hasattr(leaf, "select_dtypes") else leaf for leaf in leaves
            )
            numbers = (leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in held)
            return [leaf for leaf in numbers if isinstance(leaf, jax.Array) or leaf.dtype.kind in "biuf"]

        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        return jax.make_jaxpr(arrays)(key, dict(traced))

    def uses_key(closed: ClosedJaxpr) -> bool:
        return dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))[1][0]

    with settings(design.precision, design.hardware):
        first = traced_data()
        with _retracing(object()):
            second = traced_data()
    if fingerprint(first).exact != fingerprint(second).exact:
        fault = "gives other numbers each time that it is called with the same key"
    elif not uses_key(first) and not uses_key(program.jaxpr):
        fault = "does not use its key"
    else:
        return
    raise InputError(
        f"generate {fault}. It is traced once, so a draw from NumPy, SciPy or random would be the same in "
        "every replication. Draw with jax.random from the key, and make a fixed design outside generate."
    )


def without_repeats(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Do once what rival analyses have in common at the top level. XLA does not merge repeated loops."""
    jaxpr = closed.jaxpr
    constants: dict[str, Var] = {}
    stands_for = {
        variable: constants.setdefault(f"{variable.aval}{digest_of(Literal(value, variable.aval))}", variable)
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True)
    }

    def resolve(atoms: Any) -> list[Any]:
        return [atom if isinstance(atom, Literal) else stands_for.get(atom, atom) for atom in atoms]

    results: dict[Any, list[Var]] = {}
    kept = []
    for equation in jaxpr.eqns:
        inputs = resolve(equation.invars)
        names = tuple((atom.aval, digest_of(atom)) if isinstance(atom, Literal) else atom for atom in inputs)
        identity = (equation.primitive, names, digest_of(sorted(equation.params.items())))
        if equation.effects or identity not in results:
            # New variables, because a result that this operation drops may be one that its repeat keeps.
            results[identity] = [Var(variable.aval) for variable in equation.outvars]
            kept.append(equation.replace(invars=inputs, outvars=results[identity]))
        stands_for.update(zip(equation.outvars, results[identity], strict=True))
    return closed.replace(jaxpr=jaxpr.replace(eqns=kept, outvars=resolve(jaxpr.outvars)))
