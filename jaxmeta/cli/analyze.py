"""`jaxmeta analyze`, `jaxmeta pool` and `jaxmeta demo`: their flags, checked before JAX is loaded."""

import os
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxmeta as jm
from jaxmeta.cli import flags
from jaxmeta.cli.flags import comma_list, flag, say, with_options
from jaxmeta.data.request import FileOptions, TrialsRequest
from jaxmeta.design.options import Options
from jaxmeta.errors import InputError, require_choice
from jaxmeta.pooling.options import Options as PoolOptions

if TYPE_CHECKING:
    from jaxmeta.report.folder import Folder


@with_options(TrialsRequest, FileOptions, Options, PoolOptions)
def analyze(
    context: typer.Context,
    *,
    ipd: flags.Ipd = None,
    aggregate: Annotated[str | None, flag("Published summaries, one row per arm.", "FILE")] = None,
    out: flags.Folder,
    pool: Annotated[bool, flag("With --no-pool, stop at the standardized effects.")] = True,
    best: flags.Best = "highest",
    indirect: flags.Indirect = None,
    anchored_only: flags.AnchoredOnly = True,
    leave_one_trial_out: flags.LeaveTrial = False,
    leave_one_covariate_out: Annotated[
        bool, flags.switch("--leave-one-covariate-out", "Analyse again without each covariate.")
    ] = False,
    **options: Any,
) -> None:
    """Standardize each trial to every population, pool the effects, and write a report."""
    settings, pooling = Options.among(options), _pool_options(options, best)
    Options(**settings)
    if not pool and (leave_one_trial_out or leave_one_covariate_out):
        raise InputError("The leave-one-out summaries are of the pooled effect. Leave out --no-pool.")
    patients, files = flags.patient_files(ipd)
    tables = {"indirect": indirect, "leave_one_covariate_out": leave_one_covariate_out}
    tables |= dict.fromkeys(["medians", "proportional_hazards"], options["event"] or options["censored"])
    folder = _folder(
        out,
        [
            *files,
            *flags.files_in(options["subjects"]),
            *flags.files_in(options["times"]),
            *filter(None, [aggregate]),
        ],
        pool,
        options["network"],
        leave_one_trial_out=leave_one_trial_out,
        **tables,
    )
    read = {
        "ipd": patients,
        "aggregate": aggregate,
        **TrialsRequest.among(options),
        **FileOptions.among(options),
    }
    from jaxmeta.data.reading import read_request

    every_target = settings["targets"] is None
    trials = read_request(
        patients, aggregate, TrialsRequest.of(options), FileOptions.of(options), every_target
    )
    Options(**settings).measure_for(trials.analysed_as)
    studies = [study.name for study in trials.studies]
    comparisons = [_comparison(text, trials, studies) for text in indirect or ()]

    from jaxmeta.cli.analysis_steps import Analysis
    from jaxmeta.report.results import Run

    analysis = Analysis(folder, Run([context.obj], read, str(best), comparisons, bool(anchored_only)))
    analysis.standardize(trials, settings, pooling if pool else None)
    analysis.finish(pooling if pool else None, leave_one_trial_out, leave_one_covariate_out)


@with_options(PoolOptions)
def pool_again(
    context: typer.Context,
    saved: Annotated[Path, typer.Argument(help="The folder of an earlier result, or its run.json.")],
    *,
    out: Annotated[Path | None, flag("Another folder, for the new result.", "DIR")] = None,
    best: flags.Best = None,
    indirect: flags.Indirect = None,
    anchored_only: flags.AnchoredOnly = None,
    leave_one_trial_out: flags.LeaveTrial = False,
    **options: Any,
) -> None:
    """Pool a saved result again, without the patient data.

    --best, --indirect and --anchored-only stay as they were saved, unless you give them.
    """
    pooling = _pool_options(options, best)
    from jaxmeta.cli.analysis_steps import Analysis
    from jaxmeta.report.record import effects_in, read_record, run_in

    name, record = read_record(saved)
    effects, run = effects_in(name, record), run_in(name, record)
    run.commands, run.best = [*run.commands, context.obj], best or run.best
    run.anchored_only = run.anchored_only if anchored_only is None else anchored_only
    studies = [*effects.studies()["study"], *effects.to_frame()["target"]]
    run.comparisons = [_comparison(text, effects, studies) for text in indirect or ()] or run.comparisons
    tables = {"indirect": run.comparisons, "leave_one_trial_out": leave_one_trial_out}
    folder = None if out is None else _folder(out, [name, *effects.inputs], True, effects.network, **tables)

    analysis = Analysis(folder, run)
    analysis.resume(effects)
    analysis.finish(pooling, leave_one_trial_out)


def demo(
    context: typer.Context,
    out: Annotated[Path | None, flag("A folder for the report, its tables and the input.", "DIR")] = None,
) -> None:
    """Analyse five psoriasis studies: two as published, and three with synthetic patients."""
    from jaxmeta.data.demo import SYNTHETIC
    from jaxmeta.data.formats.writing import csv_text

    tables = jm.demo_tables()
    inputs = dict(zip(("demo_synthetic_ipd.csv", "demo_aggregate.csv"), map(csv_text, tables), strict=True))
    folder = None if out is None else _folder(out, [], True, False)
    if folder is not None:
        # They are no part of the result, so that they can be analysed into the same folder.
        inputs = {name: text for name, text in inputs.items() if not _holds(folder.path / name, text)}
        folder.check(inputs)
    print(textwrap.fill(SYNTHETIC, 100), end="\n\n", flush=True)
    covariates = ["male", "age", "bmi", "pasi"]
    read: dict[str, Any] = {"outcome": "pasi75", "covariates": covariates, "treated": "risankizumab"}
    trials = jm.read_trials(*tables, **read)

    from jaxmeta.cli.analysis_steps import Analysis
    from jaxmeta.report.results import Run

    analysis = Analysis(folder, Run([context.obj], read), inputs)
    analysis.standardize(replace(trials, notes=(SYNTHETIC, *trials.notes)), {"measure": "log_rr"}, {})
    analysis.finish({})
    if folder is None:
        say("Add --out DIR for the report with its plots, and the tables.")


def _holds(path: Path, text: str) -> bool:
    return os.access(path, os.R_OK) and path.is_file() and path.read_bytes() == text.encode()


def _folder(out: Path, inputs: list[str], pooled: bool, network: bool, **asked: object) -> "Folder":
    """The folder, checked for the files that the run is known to write."""
    from jaxmeta.report.folder import PAGE, RECORD, Folder

    tables = [
        "effects",
        "covariance",
        "balance",
        "arm_means",
        *(name for name, wanted in asked.items() if wanted),
    ]
    if pooled:
        tables += ["pooled", "populations", *(["contrasts", "ranks"] if network else [])]
    return Folder(out, inputs).check([*(f"{name}.csv" for name in tables), PAGE, RECORD])


def _pool_options(options: dict[str, Any], best: str | None) -> dict[str, Any]:
    if best is not None:
        require_choice("--best", best, ("highest", "lowest"))
    PoolOptions.of(options)
    return PoolOptions.among(options)


def _comparison(text: str, trials: Any, studies: list[str]) -> list[str]:
    names = comma_list([text])
    if len(names) != 3 or not trials.network:
        raise InputError(
            "--indirect takes two treatments and a population, as in A,B,BC, and needs --network."
        )
    for name in names[:2]:
        require_choice("A treatment in --indirect", name, trials.treatments)
    require_choice("The population in --indirect", names[2], dict.fromkeys(studies))
    return names
