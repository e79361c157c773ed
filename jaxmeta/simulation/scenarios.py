"""Scenarios: read from a grid or a list, named in tables, and turned into random keys."""

import hashlib
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.errors import InputError, suggestion

Scenario = dict[str, Any]

_FORMS = 'Give a grid, such as {"n": [100, 500]}, or a list, such as [{"n": 100}, {"n": 500}].'


def read_scenarios(given: Any) -> list[Scenario]:
    """Every combination of a grid, or the rows of a list. `None` is one scenario with no values."""
    if given is None:
        return [{}]
    if isinstance(given, pd.DataFrame):
        given = given.to_dict("records")
    if isinstance(given, Mapping):
        axes = [_axis(values) for values in given.values()]
        given = [dict(zip(given, values, strict=True)) for values in itertools.product(*axes)]
    rows = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(row, Mapping) and all(isinstance(name, str) for name in row) for row in rows):
        raise InputError(f"scenarios must map names to values. {_FORMS}")
    if not rows:
        raise InputError(f"There is no scenario: a list is empty. {_FORMS}")
    scenarios = [{name: _plain(value) for name, value in row.items()} for row in rows]
    seen = set()
    for scenario in scenarios:
        if scenario.keys() != scenarios[0].keys():
            raise InputError(
                f"Scenarios must have the same names, but one has {list(scenarios[0])} "
                f"and another {list(scenario)}."
            )
        identity = (spell(scenario), *(id(value) for value in _opaque(scenario)))
        if identity in seen:
            raise InputError(f"The scenario {describe(scenario)} is given twice. Give it once.")
        seen.add(identity)
    return scenarios


def _axis(values: Any) -> list[Any]:
    listed = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)
    return list(values) if listed and getattr(values, "shape", None) != () else [values]


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, type)


def _plain(value: Any) -> Any:
    return np.asarray(value).item() if _is_array(value) and np.ndim(value) == 0 else value


def _opaque(value: Any) -> list[Any]:
    """The functions and other objects in a value, which `spell` may not tell apart."""
    if isinstance(value, Mapping):
        value = [value[name] for name in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        return [part for item in value for part in _opaque(item)]
    return [] if value is None or isinstance(value, str | int | float) or _is_array(value) else [value]


def spell(value: Any) -> str:
    """A value as text that is the same in every process. Equal numbers have one spelling.

    The random numbers depend on this text, so it must never change.
    """
    if _is_array(value):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return "{" + ",".join(sorted(f"{spell(name)}:{spell(item)}" for name, item in value.items())) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(spell, value)) + "]"
    if isinstance(value, set | frozenset):
        return "{" + ",".join(sorted(map(spell, value))) + "}"
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    return getattr(value, "__name__", None) or without_addresses(repr(value))


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def key_words(seed: int, scenario: Scenario) -> np.ndarray:
    """The two words of the scenario's random key."""
    digest = hashlib.sha256(f"{seed};{spell(scenario)}".encode()).digest()
    return np.frombuffer(digest[:8], "<u4").astype(np.uint32)


def _label(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    name = getattr(value, "name", None)
    return name if isinstance(name, str) and name else spell(value)


def describe(scenario: Scenario) -> str:
    return ", ".join(f"{name}={_label(value)}" for name, value in scenario.items()) or "(no values)"


def label_scenarios(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """The scenarios as table cells. Different objects of one name are numbered."""
    namesakes: dict[tuple[str, str], list[list[int]]] = {}

    def cell(name: str, value: Any) -> Any:
        identity = [id(part) for part in _opaque(value)]
        if not identity:
            return _label(value)
        known = namesakes.setdefault((name, _label(value)), [])
        if identity not in known:
            known.append(identity)
        number = known.index(identity) + 1
        return _label(value) if number == 1 else f"{_label(value)} ({number})"

    return [{name: cell(name, value) for name, value in scenario.items()} for scenario in scenarios]


def traced_values(scenarios: Sequence[Scenario], traced: Sequence[str]) -> list[dict[str, np.ndarray]]:
    """Each scenario's traced values, as arrays of one type for each name."""
    columns = {}
    for name in traced:
        if name not in scenarios[0]:
            raise InputError(f"traced names {name!r}, which no scenario has.{suggestion(name, scenarios[0])}")
        try:
            arrays = [np.asarray(scenario[name]) for scenario in scenarios]
        except ValueError:
            arrays = [np.asarray(None)]
        if any(array.dtype.kind not in "biuf" for array in arrays):
            raise InputError(f"Only numbers and arrays can be traced. Take {name!r} out of traced.")
        common = np.result_type(*{array.dtype for array in arrays})
        columns[name] = [array.astype(common) for array in arrays]
    return [{name: column[i] for name, column in columns.items()} for i in range(len(scenarios))]


def static_identity(scenario: Scenario, traced: Mapping[str, np.ndarray]) -> tuple[Any, ...]:
    """Equal for scenarios that can share one trace."""
    return tuple(
        traced[name].shape
        if name in traced
        else repr(value)
        if isinstance(value, str | int | float)
        else id(value)
        for name, value in sorted(scenario.items())
    )
