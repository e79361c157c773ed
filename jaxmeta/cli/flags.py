"""Flags made from the declared options: their text as arguments, and the library's advice as flags."""

import csv
import glob
import inspect
import json
import os
import re
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmeta.data.request import FileOptions, SummaryRequest, TableRequest, TrialsRequest
from jaxmeta.design.options import Options
from jaxmeta.errors import InputError
from jaxmeta.options import Declared, Option
from jaxmeta.pooling.options import Options as PoolOptions
from jaxmeta.regression.options import Options as RegressionOptions

_DECLARED = (
    TrialsRequest,
    SummaryRequest,
    TableRequest,
    FileOptions,
    Options,
    PoolOptions,
    RegressionOptions,
)
_OPTIONS = "|".join(option.name for kind in _DECLARED for option in kind.declarations())
_TEXT = r"""'[^'\n]*'|"[^"\n]*\""""
_VALUE = rf"{_TEXT}|\[(?:{_TEXT})\]|\{{(?:{_TEXT}): (?:{_TEXT}|\d+)\}}|True|\d+(?:\.\d+)?"
_ARGUMENT = re.compile(rf"(?<=[ (])({_OPTIONS})=(?:({_VALUE})|(?=[ .,;)]|$))")
_PHRASES = {
    "read_trials(..., network=True)": "--network",
    "as in {'name': table}": "as in --ipd NAME=FILE",
    "modifiers=[]": "--modifiers ''",
    "consistency=True": "--consistency",
    "anchored_only=False": "--no-anchored-only",
}
Command = Callable[..., None]


def flag(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar)


def switch(name: str, text: str) -> Any:
    """A flag that has no --no- form."""
    return typer.Option(name, help=text)


Ipd = Annotated[
    list[str] | None,
    flag("Patient rows. For one file per trial, repeat it, give NAME=FILE or quote a pattern.", "FILE"),
]
LeaveTrial = Annotated[bool, switch("--leave-one-trial-out", "Pool again without each trial.")]
Best = Annotated[str | None, flag("Whether a network's rank 1 has the highest or the lowest outcome.")]
Indirect = Annotated[
    list[str] | None, flag("Compare A with B in a population. Repeat for more.", "A,B,POPULATION")
]
AnchoredOnly = Annotated[bool | None, flag("Refuse an indirect comparison with no common arm.")]
Folder = Annotated[Path, flag("The folder for the tables, report.html and run.json.", "DIR")]
TableFile = Annotated[Path | None, flag("The CSV file to write. Without it, the table is printed.", "FILE")]


def spelling(name: str) -> str:
    return "--" + name.replace("_", "-")


def parameter(name: str, annotation: Any, default: Any = None) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_options(*kinds: type[Declared]) -> Callable[[Command], Command]:
    """Give a command a flag for each of these options. Their values reach it as `**options`."""
    options = {one.name: one for kind in kinds for one in kind.declarations()}

    def add(function: Command) -> Command:
        def command(**given: Any) -> None:
            function(**given | {name: _argument(one, given[name]) for name, one in options.items()})

        own = [one for one in inspect.signature(function).parameters.values() if one.kind != one.VAR_KEYWORD]
        vars(command)["__signature__"] = inspect.Signature([*own, *map(_flag_for, options.values())])
        command.__doc__ = function.__doc__
        return command

    return add


def _flag_for(option: Option) -> inspect.Parameter:
    one, text = option.form == "one", option.described(objects=False)
    if option.form in ("repeated", "pairs", "conditions", "files"):
        text += " Repeat the flag for several."
    kind = option.scalar if one else str if option.form == "json" else list[str]
    default = inspect.Parameter.empty if option.required else option.default if one else None
    return parameter(option.name, Annotated[kind | None, flag(text, option.metavar)], default)


def _argument(option: Option, given: Any) -> Any:
    if given is None:
        return option.default
    match option.form:
        case "commas":
            return comma_list(given) or ([] if option.required else option.default)
        case "repeated":
            return given[0] if len(given) == 1 else given
        case "pairs":
            return _pairs(spelling(option.name), given)
        case "conditions":
            return _conditions(spelling(option.name), given)
        case "files":
            return patient_files(given, spelling(option.name))[0]
        case "json":
            try:
                return json.loads(given) if given.lstrip().startswith("{") else float(given)
            except ValueError:
                problem = f"{spelling(option.name)} takes a number or JSON, not {given!r}."
                raise InputError(f"{problem} {option.help}") from None
    return given


def comma_list(given: Sequence[str] | None) -> list[str]:
    """Names separated by commas. One that holds a comma goes in double quotes."""
    rows = csv.reader((" ".join(text.splitlines()) for text in given or ()), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def _pairs(flag: str, given: Sequence[str]) -> dict[str, str | None]:
    """Each LABEL=VALUE. The label may hold equals signs of its own, and an empty value is None."""
    found = {}
    for text in given:
        label, equals, value = text.rpartition("=")
        if not equals:
            raise InputError(f"{flag} takes LABEL=VALUE, not {text!r}.")
        found[label.strip()] = value.strip() or None
    return found


def _conditions(flag: str, given: Sequence[str]) -> dict[str, list[str]]:
    """Each COLUMN=VALUE. The value may be empty, or hold equals signs of its own."""
    found: dict[str, list[str]] = {}
    for text in given:
        column, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{flag} takes COLUMN=VALUE, not {text!r}.")
        found.setdefault(column.strip(), []).append(value.strip())
    return found


def files_in(tables: Any) -> list[str]:
    """The files in an argument that `patient_files` made."""
    return (
        [tables]
        if isinstance(tables, str)
        else list(tables.values() if isinstance(tables, dict) else tables or ())
    )


def patient_files(given: Sequence[str] | None, flag: str = "--ipd") -> tuple[Any, list[str]]:
    """The `ipd` argument of `read_trials`, and the files in it."""
    named: dict[str, str] = {}
    plain: list[str] = []
    for text in given or ():
        name, equals, path = text.partition("=")
        if os.path.exists(os.path.expanduser(text)):
            plain.append(text)
        elif not equals:
            plain += sorted(glob.glob(os.path.expanduser(text))) or [text]
        elif name in named:
            raise InputError(f"{flag} names the study {name!r} twice. Give each study one file.")
        else:
            named[name] = path
    if named and plain:
        raise InputError(f"Give every {flag} as NAME=FILE, or none of them.")
    return named or (plain[0] if len(plain) == 1 else plain or None), [*named.values(), *plain]


def say(message: str) -> None:
    """Progress, a warning or an error."""
    print(message, file=sys.stderr, flush=True)


def in_flags(message: object) -> str:
    """A message with `--missing drop` in place of `missing='drop'`."""
    text = f" {message}"
    for phrase, flag in _PHRASES.items():
        text = text.replace(phrase, flag)
    return _ARGUMENT.sub(_as_flag, text)[1:]


def _as_flag(match: re.Match[str]) -> str:
    flag, value = spelling(match[1]), match[2]
    if value in (None, "True"):
        return flag
    parts = [text[1:-1] for text in re.findall(_TEXT, value)] + re.findall(r": (\d+)}$", value)
    return f"{flag} {shlex.quote('='.join(parts) or value)}"
