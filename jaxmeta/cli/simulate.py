"""`jaxmeta simulate`: the three built-in studies. All their data is synthetic."""

import gc
import io
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import typer

from jaxmeta.cli.simulate_flags import POOL, STANDARDIZE, Flag, Grid, Run, study_command, with_defaults
from jaxmeta.data.limits import MAX_CELLS, MAX_ROWS, MAX_TERMS
from jaxmeta.design.options import Options
from jaxmeta.errors import InputError, require_choice, require_fraction
from jaxmeta.pooling.options import Options as PoolOptions

_FILES = ("summary.csv", "replications.csv", "plot.png")
_CONNECT_SECONDS = 10
# Below this many in a scenario, padding every n to the largest costs less than compiling for each.
_MOST_PADDED_PATIENTS = 50_000_000

app = typer.Typer(no_args_is_help=True, help="Run a simulation study on synthetic data.")

Rivals = list[dict[str, Any]]


@app.callback()
def _collect_rarely(context: typer.Context) -> None:
    # Importing and tracing make millions of lasting objects. Looking for garbage among them took a second.
    before = gc.get_threshold()
    gc.set_threshold(200_000)
    context.call_on_close(lambda: gc.set_threshold(*before))


def _require_between(grid: Grid, name: str, least: int, most: int) -> None:
    for value in grid[name]:
        if not least <= value <= most:
            raise InputError(f"--{name} must be from {least:,} to {most:,}, not {value:,}.")


def _require_cells(trials: int, sources: int) -> None:
    if (cells := trials * sources + trials - sources) > MAX_CELLS:
        raise InputError(f"{trials:,} trials give {cells:,} cells, and the limit is {MAX_CELLS:,}.")


def _check_options(rivals: Rivals, run: Run, flags: Mapping[str, Flag], options: Any) -> None:
    for rival in rivals:
        options(level=run.level, **{name: value for name, value in rival.items() if name in flags})


@study_command(
    app,
    {
        "setting": Flag("The paper's setting: 1 or 2.", int, "1"),
        "n": Flag("Patients in the three trials together.", int, "1000"),
    },
    with_defaults(STANDARDIZE, estimator="ht", variance="sandwich"),
)
def standardization(grid: Grid, rivals: Rivals, run: Run) -> None:
    """The paper's first study: two trials' effects, standardized to a trial of summaries.

    As in the paper, the ht estimator knows that the allocation is 0.5, unless --allocation is none.
    """

    _require_between(grid, "setting", 1, 2)
    _require_between(grid, "n", 10, MAX_ROWS)
    _check_options(rivals, run, STANDARDIZE, Options)
    measure, *others = {Options(rival.get("measure")).measure_for("binary") for rival in rivals}
    if others:
        raise InputError("--measure takes one value here, because it sets the true values.")
    check_run(run)

    from jaxmeta.simulation.studies import standardization as study

    def truth(setting: int) -> dict[str, float]:
        means = {source: study.true_means(setting, 1, source) for source in (2, 3)}
        return {f"theta(1,{k})": measure.link(m[1]) - measure.link(m[0]) for k, m in means.items()}

    title = "Standardization study (synthetic data)"
    generate, traced, most = partial(study.generate), ["setting"], max(grid["n"])
    if len(grid["n"]) > 1 and most * run.replications <= _MOST_PADDED_PATIENTS:
        generate, traced = partial(study.generate, most=most), ["setting", "n"]
    run_study(title, generate, study.analysis, grid, rivals, run, truth=truth, traced=traced)


@study_command(
    app,
    {"trials": Flag("Trials, of which ten have patient rows.", int, "20")},
    with_defaults(POOL, model="submodel", residual="full", priors="uniform_variance"),
)
def pooling(grid: Grid, rivals: Rivals, run: Run) -> None:
    """The paper's second study: the random-effect model, fitted to cells of known covariance."""

    _check_options(rivals, run, POOL, PoolOptions)
    check_run(run)

    from jaxmeta.simulation.studies import pooling as study

    title = "Pooling study (synthetic data)"
    run_study(title, study.generate, study.analysis, grid, rivals, run, "estimates", truth=study.TRUTH)


@study_command(
    app,
    {
        "trials": Flag("Trials, of which half give summaries only.", int, "20"),
        "covariates": Flag("Covariates.", int, "2"),
        "patients": Flag("Patients in each trial.", int, "400"),
    },
    with_defaults(STANDARDIZE | POOL, residual="exchangeable,full"),
)
def pipeline(grid: Grid, rivals: Rivals, run: Run) -> None:
    """From patients to population summaries, pooled with an estimated covariance."""

    _require_between(grid, "trials", 3, MAX_CELLS)
    most = max(grid["trials"])
    _require_cells(most, most - most // 2)
    _require_between(grid, "covariates", 1, MAX_TERMS)
    _require_between(grid, "patients", 10, MAX_ROWS // most)
    _check_options(rivals, run, STANDARDIZE, Options)
    _check_options(rivals, run, POOL, PoolOptions)
    if any(rival.get("measure", "md") != "md" for rival in rivals):
        raise InputError("The pipeline study's true values are mean differences. Use --measure md.")
    check_run(run)

    from jaxmeta.simulation.studies import pipeline as study

    title = "Pipeline study (synthetic data)"
    run_study(
        title, study.generate, study.analysis, grid, rivals, run, truth=study.truth, average="population"
    )


def check_run(run: Run) -> None:
    """Refuse bad flags before JAX is loaded, and a folder that cannot be written before hours of work."""
    require_fraction("--level", run.level)
    require_choice("--precision", run.precision, ("float64", "float32"))
    if run.scheduler is not None and run.threads is not None:
        raise InputError("With --scheduler, each worker has its own threads. Leave out --threads.")
    if run.out is None:
        return
    for name in _FILES:
        if run.checkpoint is not None and os.path.realpath(run.checkpoint) == os.path.realpath(
            run.out / name
        ):
            raise InputError(f"{name} would overwrite the checkpoint. Give --checkpoint another name.")
    _folder(run.out).check(_FILES)


def _folder(out: Path) -> Any:
    from jaxmeta.report.folder import Folder

    return Folder(out, earlier=_earlier_study)


def _earlier_study(folder: Path) -> Sequence[str]:
    """A study has no record, so its files are known by the columns of its tables."""

    def has(name: str, *columns: bytes) -> bool:
        with suppress(OSError):
            if (folder / name).is_file():
                with (folder / name).open("rb") as file:
                    return set(columns) <= set(re.findall(rb"\w+", file.readline(10_000)))
        return False

    if not has("summary.csv", b"parameter", b"truth", b"median_variance", b"coverage", b"failed"):
        return ()
    return _FILES if has("replications.csv", b"replication", b"parameter", b"status") else _FILES[:1]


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

    from jaxmeta.data.formats.writing import csv_text
    from jaxmeta.report.plots import simulation

    # Arrow is quick with millions of rows. No text here starts as a spreadsheet's formula does.
    table, picture = io.BytesIO(), io.BytesIO()
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(result.replications(), preserve_index=False), table)
    getattr(simulation, f"plot_{plot}")(result, title=title).savefig(picture, format="png", dpi=130)
    contents = csv_text(_with_options(result.summary(), named)), table.getvalue(), picture.getvalue()
    _folder(run.out).replace(dict(zip(_FILES, contents, strict=True)))
    print(f"\nWrote {', '.join(_FILES)} to {run.out}")


def _with_options(summary: Any, named: Mapping[str, Mapping[str, Any]]) -> Any:
    """Add a column for each option that was set, so that the file says what was run."""
    analyses = summary["analysis"] if "analysis" in summary else [""] * len(summary)
    for option in next(iter(named.values())):
        column = f"{option}_method" if option in summary else option
        summary.insert(len(summary.columns), column, [named[name][option] for name in analyses])
    return summary
