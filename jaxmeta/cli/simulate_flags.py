"""The flags of `jaxmeta simulate`. Most take several values, repeated or separated by commas."""

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from jaxmeta.cli.flags import parameter, spelling
from jaxmeta.design.options import Options
from jaxmeta.errors import InputError
from jaxmeta.options import Declared
from jaxmeta.pooling.options import Options as PoolOptions


def formula(text: str) -> str:
    return text


class Flag(NamedTuple):
    """A flag with several values. `default` is the text of its values, and `optional` allows "none"."""

    help: str
    read: Callable[[str], Any] = str
    default: str | None = None
    optional: bool = False

    def values(self, name: str, given: Sequence[str] | None) -> list[Any]:
        texts = list(given or ([] if self.default is None else [self.default]))
        if self.read is not formula:  # a formula may hold commas of its own
            texts = [part.strip() for text in texts for part in text.split(",")]
        return list(dict.fromkeys(self._value(name, text) for text in texts))

    def _value(self, name: str, text: str) -> Any:
        if self.optional and text.casefold() == "none":
            return None
        try:
            return self.read(text)
        except ValueError:
            kind = "whole numbers" if self.read is int else "numbers"
            raise InputError(f"{spelling(name)} takes {kind}, not {text!r}.") from None


def _flags(kind: type[Declared]) -> dict[str, Flag]:
    """A flag for each option that an analysis of a study's arrays can vary."""
    flags = {}
    for one in kind.declarations():
        if one.name not in ("level", "seed") and one.form in ("one", "json"):
            read = formula if one.metavar == "FORMULA" else one.scalar
            optional = one.default is None and read in (int, float)
            text = one.described(objects=False) + (" It may be none." if optional else "")
            flags[one.name] = Flag(text, read, optional=optional)
    return flags


STANDARDIZE, POOL = _flags(Options), _flags(PoolOptions)


def with_defaults(flags: Mapping[str, Flag], **defaults: str) -> dict[str, Flag]:
    return {name: flag._replace(default=defaults.get(name, flag.default)) for name, flag in flags.items()}


class Run(NamedTuple):
    """The flags that every study has. Each takes one value."""

    out: Annotated[Path | None, typer.Option(help="The folder for the tables and the plot.")] = None
    replications: Annotated[int, typer.Option(min=1, help="Replications of each scenario.")] = 1000
    seed: Annotated[int, typer.Option(min=0, help="The seed of the random numbers.")] = 0
    level: Annotated[float, typer.Option(help="The level of the intervals.")] = 0.95
    checkpoint: Annotated[Path | None, typer.Option(help="A file to save to and resume from.")] = None
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler to run on.")] = None
    precision: Annotated[str, typer.Option(help="float64 or float32.")] = "float64"
    threads: Annotated[int | None, typer.Option(min=1, help="Chunks run at once.")] = None
    chunk_size: Annotated[int | None, typer.Option(min=1, help="Replications handed out at a time.")] = None
    batch_size: Annotated[int | None, typer.Option(min=1, help="Replications under one vmap.")] = None
    progress: Annotated[bool, typer.Option(help="Show a progress bar on stderr.")] = True


Grid = dict[str, list[Any]]
Study = Callable[[Grid, list[dict[str, Any]], Run], None]


def study_command(app: typer.Typer, design: Mapping[str, Flag], options: Mapping[str, Flag]) -> Any:
    """Make a command of a function of (grid of scenarios, every combination of the options, `Run`)."""

    def several(flags: Mapping[str, Flag], panel: str) -> list[inspect.Parameter]:
        parameters = []
        for name, flag in flags.items():
            text = flag.help + (f" Default: {flag.default}." if flag.default else "")
            option = typer.Option(spelling(name), help=text, metavar="VALUES", rich_help_panel=panel)
            parameters.append(parameter(name, Annotated[list[str] | None, option]))
        return parameters

    def register(study: Study) -> Study:
        def command(**given: Any) -> None:
            grid, choices = (
                {name: values for name, flag in flags.items() if (values := flag.values(name, given[name]))}
                for flags in (design, options)
            )
            rivals = [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]
            study(grid, rivals, Run(**{name: given[name] for name in Run._fields}))

        command.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
            [
                *several(design, "Scenarios: several values give every combination"),
                *several(options, "Analysis: several values run side by side on the same data"),
                *(
                    parameter(name, kind, Run._field_defaults[name])
                    for name, kind in Run.__annotations__.items()
                ),
            ]
        )
        app.command(study.__name__, help=study.__doc__)(command)
        return study

    return register
