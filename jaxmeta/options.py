"""An option is declared once, as a field of a `Declared` dataclass.

Its check, its flag, its line in `help()` and its entry in `run.json` follow from that. A module of
declarations imports neither JAX nor pandas, so that `--help` and the refusal of a bad option are quick.
"""

import os
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from numbers import Integral, Real
from typing import Any, Literal, Self, TypeVar, get_args

from jaxmeta.errors import InputError, require_choice, require_fraction, require_whole

Function = TypeVar("Function", bound=Callable[..., Any])
Check = Callable[[str, Any], Any]
Form = Literal["one", "commas", "repeated", "pairs", "conditions", "files", "json"]


def plain(value: Any) -> Any:
    """A value as JSON can hold it. A user's object is described, as in "Estimator(psi)"."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Mapping):
        nested: dict[str, Any] = {}
        for key, item in value.items():
            if isinstance(key, tuple):
                nested.setdefault(str(key[0]), {})[str(key[-1])] = plain(item)
            else:
                nested[str(key)] = plain(item)
        return nested
    if isinstance(value, list | tuple | set):
        return [plain(item) for item in value]
    if is_dataclass(value):
        first = getattr(value, fields(value)[0].name)
        return f"{type(value).__name__}({getattr(first, '__name__', type(first).__name__)})"
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


@dataclass(frozen=True)
class Option:
    """One declaration. `option` explains the fields."""

    name: str
    type: Any
    default: Any
    help: str
    choices: Collection[str] = ()
    or_object: str = ""
    check: Check | None = None
    saved_as: Callable[[Any], Any] = plain
    form: Form = "one"
    metavar: str | None = None

    @property
    def required(self) -> bool:
        return self.default is MISSING

    @property
    def scalar(self) -> Any:
        """The type that a flag's text is read as."""
        kinds = (*get_args(self.type), self.type, type(self.default))
        return next((kind for kind in (bool, float, int) if kind in kinds), str)

    def described(self, objects: bool = True) -> str:
        """The help, with the choices."""
        choices = [*self.choices, *([f"your own {self.or_object}"] if objects and self.or_object else [])]
        return f"{self.help} One of: {', '.join(choices)}." if choices else self.help

    def checked(self, value: Any) -> Any:
        """The value to use, or an `InputError`."""
        # The class is known by name, because importing it would load JAX.
        classes = [kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("jaxmeta.")]
        if (value is None and self.default is None) or self.or_object in classes:
            return value
        if self.type is bool and value not in (True, False):
            raise InputError(f"{self.name} must be True or False, not {value!r}.")
        if self.choices and (isinstance(value, str) or self.check is None):
            require_choice(self.name, value, self.choices)
        elif self.check is not None and (tidied := self.check(self.name, value)) is not None:
            return tidied
        return value


def option(
    default: Any,
    help: str,
    *,
    choices: Collection[str] = (),
    or_object: str = "",
    check: Check | None = None,
    saved_as: Callable[[Any], Any] = plain,
    form: Form = "one",
    metavar: str | None = None,
) -> Any:
    """Declare a field. The default may be `dataclasses.MISSING`, and where it is None, None is allowed.

    choices: the texts that are allowed.
    or_object: the name of a jaxmeta class whose instances may stand in for a choice.
    check: a function of the option's name and a value that is no choice. It raises `InputError`, and
        may return a tidied value to use in its place.
    saved_as: gives the value for `run.json`.
    form: how the flag is written: "one" value; names with "commas"; "repeated" for a list; repeated
        LABEL=VALUE "pairs" for a mapping, or COLUMN=VALUE "conditions" for one to lists; "files" as for
        --ipd; or a number or object in "json".
    metavar: what `--help` shows for the value.
    """
    declared = {name: value for name, value in locals().items() if name != "default"}
    return field(default=default, metadata=declared)


@dataclass(frozen=True, eq=False)
class Declared:
    """A set of options, checked when it is made. A subclass adds the checks that concern several."""

    @classmethod
    def declarations(cls) -> list[Option]:
        return [Option(one.name, one.type, one.default, **one.metadata) for one in fields(cls)]

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the arguments that are these options."""
        return {one.name: arguments[one.name] for one in fields(cls) if one.name in arguments}

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """These options from among the arguments, such as a function's `locals()`."""
        return cls(**cls.among(arguments))

    def __post_init__(self) -> None:
        for one in self.declarations():
            object.__setattr__(self, one.name, one.checked(getattr(self, one.name)))

    def plain(self) -> dict[str, Any]:
        """The options as values that JSON can hold."""
        return {one.name: one.saved_as(getattr(self, one.name)) for one in self.declarations()}


def takes(*kinds: type[Declared]) -> Callable[[Function], Function]:
    """Mark a function whose keyword arguments are these options, and add their help to its docstring."""

    def mark(function: Function) -> Function:
        lines = [f"{one.name}: {one.described()}" for kind in kinds for one in kind.declarations()]
        wrapped = [
            textwrap.fill(line, 100, initial_indent="    ", subsequent_indent=" " * 8) for line in lines
        ]
        function.__doc__ = "\n".join([(function.__doc__ or "").rstrip(), "", *wrapped])
        vars(function)["declared"] = kinds
        return function

    return mark


def at_least(least: int) -> Check:
    return lambda name, value: require_whole(name, value, least)


def is_key(seed: Any) -> bool:
    """Whether `seed` is a JAX key, typed or raw, or an integer in a JAX array."""
    if isinstance(seed, Integral) or not hasattr(seed, "dtype"):
        return False
    kind = str(seed.dtype)
    return (kind, seed.shape) == ("uint32", (2,)) or (
        seed.shape == () and kind.startswith(("key", "int", "uint"))
    )


def level_option() -> Any:
    return option(0.95, "The level of the intervals.", check=require_fraction)


def seed_option() -> Any:
    return option(
        0,
        "The seed of the random numbers: a whole number, or in Python a JAX key.",
        check=lambda name, seed: None if is_key(seed) else require_whole(name, seed, 0),
        saved_as=lambda seed: "a JAX key" if is_key(seed) else int(seed),
    )
