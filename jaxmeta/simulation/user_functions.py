"""`Design`: the user's functions, and which scenario values each of them takes."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from jaxmeta.engine.hardware import Hardware, current_hardware
from jaxmeta.errors import InputError, suggestion
from jaxmeta.simulation.scenarios import Scenario

_Parameter = inspect.Parameter
_POSITIONAL = (_Parameter.POSITIONAL_ONLY, _Parameter.POSITIONAL_OR_KEYWORD)
_NAMED = (_Parameter.POSITIONAL_OR_KEYWORD, _Parameter.KEYWORD_ONLY)


@dataclass(frozen=True)
class Call:
    """A function, and the names of the values that it takes by keyword."""

    function: Callable[..., Any]
    names: tuple[str, ...]

    def pick(self, values: Scenario) -> Scenario:
        return {name: values[name] for name in self.names}

    def __call__(self, values: Scenario, *leading: Any) -> Any:
        return self.function(*leading, **self.pick(values))


@dataclass(frozen=True)
class Design:
    """`analyses` pairs each with whether it takes a key; a lone analysis has the name "".

    Its functions are traced for `hardware`.
    """

    generate: Call
    analyses: Mapping[str, tuple[Call, bool]]
    truth: Call | Mapping[str, Any] | None
    level: float
    precision: str
    hardware: Hardware

    @property
    def truth_varies(self) -> bool:
        return isinstance(self.truth, Call) and "data" in self.truth.names


def read_design(
    generate: Any,
    analysis: Any,
    truth: Any,
    names: Collection[str],
    level: float,
    precision: str,
    device: Any = None,
) -> Design:
    """Match the scenarios' `names` to the functions' arguments."""
    if "data" in names or "key" in names:
        raise InputError("'data' and 'key' cannot name a scenario's value. Choose another name.")
    rivals = analysis if isinstance(analysis, Mapping) else {"": analysis}
    if not rivals or not all(isinstance(name, str) for name in rivals):
        raise InputError("analysis must be a function, or a dict from names to functions.")
    analyses = {name: _read_analysis(function, names) for name, function in rivals.items()}
    maker = _read_call("generate", generate, 1, names, names)
    if callable(truth):
        truth = _read_call("truth", truth, 0, [*names, "data"], names)
    elif truth is not None and not isinstance(truth, Mapping):
        raise InputError('truth must be a dict, such as {"mean": 0.0}, or a function that gives one.')
    calls = [maker, *(call for call, _ in analyses.values()), *([truth] if isinstance(truth, Call) else [])]
    for name in names:
        if not any(name in call.names for call in calls):
            known = [parameter.name for parameter in _parameters("generate", generate)]
            raise InputError(
                f"The scenarios give {name!r}, but neither generate, the analysis nor truth has an argument "
                f"of that name.{suggestion(name, known)}"
            )
    return Design(maker, analyses, truth, level, precision, current_hardware(device))


def _parameters(role: str, function: Any) -> list[_Parameter]:
    if not callable(function):
        raise InputError(f"{role} must be a function, not {type(function).__name__}.")
    return list(inspect.signature(function).parameters.values())


def _read_analysis(function: Any, names: Collection[str]) -> tuple[Call, bool]:
    others = _parameters("analysis", function)[1:]
    keyed = (
        bool(others)
        and others[0].kind in _POSITIONAL
        and others[0].name not in names
        and (others[0].default is _Parameter.empty or others[0].name == "key")
    )
    return _read_call("analysis", function, 1 + keyed, [*names, "key"], ()), keyed


def _read_call(
    role: str, function: Any, leading: int, offered: Collection[str], for_any_keyword: Collection[str]
) -> Call:
    parameters = _parameters(role, function)
    positional = [parameter.name for parameter in parameters if parameter.kind in _POSITIONAL][:leading]
    kinds = {parameter.kind for parameter in parameters}
    if len(positional) < leading and _Parameter.VAR_POSITIONAL not in kinds:
        first = "a random key" if role == "generate" else "the data"
        raise InputError(f"{role} must take {first} as its first argument.")
    named = [p for p in parameters if p.kind in _NAMED and p.name not in positional]
    for parameter in named:
        if parameter.default is _Parameter.empty and parameter.name not in offered:
            raise InputError(
                f"{role} needs {parameter.name!r}, which the scenarios do not give. A scenario's values "
                f"are passed one by one, by name.{suggestion(parameter.name, offered)}"
            )
    taken = {parameter.name for parameter in named if parameter.name in offered}
    if _Parameter.VAR_KEYWORD in kinds:
        taken |= set(for_any_keyword)
    if clash := set(positional) & set(for_any_keyword):
        first = "a random key" if role == "generate" else "the data"
        raise InputError(f"{role} must take {first} as its first argument, before {min(clash)!r}.")
    return Call(function, tuple(sorted(taken)))
