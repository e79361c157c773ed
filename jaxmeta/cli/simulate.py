"""`jaxmeta simulate`: the three built-in studies. All their data is synthetic."""

import gc
from collections.abc import Mapping
from functools import partial
from typing import Any

import typer

from jaxmeta.cli.simulate_flags import POOL, STANDARDIZE, Flag, Grid, Run, study_command, with_defaults
from jaxmeta.cli.simulate_run import check_run, run_study
from jaxmeta.data.limits import MAX_CELLS, MAX_ROWS, MAX_TERMS
from jaxmeta.errors import InputError
from jaxmeta.pooling.options import Options as PoolOptions
from jaxmeta.transport.options import Options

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
    with_defaults(STANDARDIZE, estimator="ht"),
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
