"""The command line: flags to calls.

Commands import what they need when they run, so that `--help` and input errors do not wait for JAX.
"""

import atexit
import gc
import io
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from jaxmeta import __version__
from jaxmeta.cli import aggregate_table, analyze, ml_nmr, simulate
from jaxmeta.cli.flags import in_flags, say
from jaxmeta.errors import InputError, JaxmetaWarning

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command("demo")(analyze.demo)
app.command("analyze")(analyze.analyze)
app.command("pool")(analyze.pool_again)
app.command("ml-nmr")(ml_nmr.ml_nmr)
app.command("summarize")(aggregate_table.summarize)
app.command("convert")(aggregate_table.convert)
app.command("reconstruct")(aggregate_table.reconstruct)
app.add_typer(simulate.app, name="simulate")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxmeta {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Causal meta-analysis of trials with patient data and trials with published summaries."""
    # Tracing makes millions of objects that all stay alive, and the default would scan them again and again.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)  # and would scan them once more at the exit


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    say(f"Warning: {in_flags(message)}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit: with 0 if it worked, and with 2 and a plain message on bad input."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a study's name may not be in the locale
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("always", JaxmetaWarning)
        try:
            app(arguments, prog_name="jaxmeta", obj=shlex.join(["jaxmeta", *arguments]))
        except InputError as error:
            say(f"Error: {in_flags(error)}")
            sys.exit(2)
