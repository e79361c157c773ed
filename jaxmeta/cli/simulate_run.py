"""What the `jaxmeta simulate` commands share: the run, the cluster and the files."""

import io
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from jaxmeta.cli.simulate_flags import Grid, Run
from jaxmeta.errors import InputError, require_choice, require_fraction

_FILES = ("summary.csv", "replications.csv", "plot.png")
_CONNECT_SECONDS = 10


def check_run(run: Run) -> None:
    """Refuse bad flags before JAX is loaded, and a folder that cannot be written before hours of work."""
    require_fraction("--level", run.level)
    require_choice("--precision", run.precision, ("float64", "float32"))
    if run.scheduler is not None and run.threads is not None:
        raise InputError("With --scheduler, each worker has its own threads. Leave out --threads.")
    if run.out is None:
        return
    for name in _FILES:
        path = run.out / name
        if run.checkpoint is not None and os.path.realpath(run.checkpoint) == os.path.realpath(path):
            raise InputError(f"{name} would overwrite the checkpoint. Give --checkpoint another name.")
        if os.path.isdir(path):
            raise InputError(f"Cannot write {path}: it is a folder. Choose another --out.")
    try:
        run.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=run.out).close()
    except OSError as error:
        raise InputError(f"Cannot write to {run.out}: {error.strerror}. Choose another --out.") from error


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install jaxmeta with its dask extra.") from error
    if not address.strip():
        raise InputError("--scheduler needs the address that `dask scheduler` printed.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. "
            "Give the address that `dask scheduler` printed."
        ) from error
    with client:
        yield client


def _name_rivals(rivals: Sequence[Mapping[str, Any]]) -> dict[str, Mapping[str, Any]]:
    """Name each set of options by those in which the sets differ."""
    varied = [name for name in rivals[0] if len({rival[name] for rival in rivals}) > 1]
    return {", ".join(f"{name}={rival[name]}" for name in varied): rival for rival in rivals}


def run_study(
    title: str,
    generate: Callable[..., Any],
    analysis: Callable[..., Any],
    grid: Grid,
    rivals: Sequence[Mapping[str, Any]],
    run: Run,
    plot: str = "performance",
    **settings: Any,
) -> None:
    """Simulate, print the summary, and write the files."""
    from jaxmeta.simulation.simulate import simulate

    named = _name_rivals(rivals)
    analyses = {name: partial(analysis, level=run.level, **options) for name, options in named.items()}
    passed = {name: value for name, value in run._asdict().items() if name not in ("out", "scheduler")}
    with _client(run.scheduler) as client:
        result = simulate(generate, analyses, grid, client=client, **passed, **settings)
    print(f"{title}\n{result}")
    if run.out is None:
        return

    import pyarrow
    import pyarrow.csv

    from jaxmeta.data.formats.writing import csv_text, write_atomic
    from jaxmeta.report import simulation_plots

    summary_file, replications_file, plot_file = (run.out / name for name in _FILES)
    write_atomic(summary_file, csv_text(_with_options(result.summary(), named)))
    # Arrow is quick with millions of rows. No text here starts as a spreadsheet's formula does.
    table, picture = io.BytesIO(), io.BytesIO()
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(result.replications(), preserve_index=False), table)
    write_atomic(replications_file, table.getvalue())
    getattr(simulation_plots, f"plot_{plot}")(result, title=title).savefig(picture, format="png", dpi=130)
    write_atomic(plot_file, picture.getvalue())
    print(f"\nWrote {', '.join(_FILES)} to {run.out}")


def _with_options(summary: Any, named: Mapping[str, Mapping[str, Any]]) -> Any:
    """Add a column for each option that was set, so that the file says what was run."""
    analyses = summary["analysis"] if "analysis" in summary else [""] * len(summary)
    for option in next(iter(named.values())):
        column = f"{option}_method" if option in summary else option
        summary.insert(len(summary.columns), column, [named[name][option] for name in analyses])
    return summary
