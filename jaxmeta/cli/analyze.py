"""`jaxmeta analyze`, `jaxmeta pool` and `jaxmeta demo`: their flags, checked before JAX is loaded."""

import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmeta as jm
from jaxmeta.cli import flags
from jaxmeta.cli.flags import comma_list, flag, say, with_options
from jaxmeta.data.request import FileOptions, TrialsRequest
from jaxmeta.design.options import Options
from jaxmeta.errors import InputError, require_choice
from jaxmeta.pooling.options import Options as PoolOptions


@with_options(TrialsRequest, FileOptions, Options, PoolOptions)
def analyze(
    context: typer.Context,
    *,
    ipd: flags.Ipd = None,
    aggregate: Annotated[str | None, flag("Published summaries, one row per arm.", "FILE")] = None,
    out: flags.Folder,
    pool: Annotated[bool, flag("With --no-pool, stop at the standardized effects.")] = True,
    best: flags.Best = "highest",
    indirect: Annotated[
        list[str] | None, flag("Compare A with B in a population. Repeat for more.", "A,B,POPULATION")
    ] = None,
    anchored_only: Annotated[bool, flag("Refuse an indirect comparison with no common arm.")] = True,
    leave_one_trial_out: flags.LeaveTrial = False,
    leave_one_covariate_out: Annotated[
        bool, flags.switch("--leave-one-covariate-out", "Analyse again without each covariate.")
    ] = False,
    **options: Any,
) -> None:
    """Standardize each trial to every population, pool the effects, and write a report."""
    from jaxmeta.report.folder import check_folder

    settings, pooling = Options.among(options), _pool_options(options, best)
    Options(**settings)
    if not pool and (leave_one_trial_out or leave_one_covariate_out):
        raise InputError("The leave-one-out summaries are of the pooled effect. Leave out --no-pool.")
    patients, files = flags.patient_files(ipd)
    folder = check_folder(out, [*files, *filter(None, [aggregate])])
    read = {
        "ipd": patients,
        "aggregate": aggregate,
        **TrialsRequest.among(options),
        **FileOptions.among(options),
    }
    trials = jm.read_trials(**read)
    Options(**settings).measure_for(trials.outcome_type)
    comparisons = [_comparison(text, trials) for text in indirect or ()]

    from jaxmeta.cli.analysis_steps import Analysis

    analysis = Analysis(folder, [context.obj], read, best)
    analysis.standardize(trials, settings)
    analysis.finish(
        pooling if pool else None, leave_one_trial_out, leave_one_covariate_out, comparisons, anchored_only
    )


@with_options(PoolOptions)
def pool_again(
    context: typer.Context,
    saved: Annotated[Path, typer.Argument(help="The folder of an earlier result, or its run.json.")],
    *,
    out: Annotated[Path | None, flag("Another folder, for the new result.", "DIR")] = None,
    best: flags.Best = "highest",
    leave_one_trial_out: flags.LeaveTrial = False,
    **options: Any,
) -> None:
    """Pool a saved result again, without the patient data."""
    pooling = _pool_options(options, best)
    from jaxmeta.report.folder import check_folder
    from jaxmeta.report.record import effects_in, read_record

    name, record = read_record(saved)
    effects = effects_in(name, record)
    folder = None if out is None else check_folder(out, [name, *effects.inputs])

    from jaxmeta.cli.analysis_steps import Analysis

    commands = [*record.get("commands", ()), context.obj]
    analysis = Analysis(folder, commands, record.get("options", {}).get("read_trials"), best)
    analysis.resume(effects)
    analysis.finish(pooling, leave_one_trial_out)


def demo(
    context: typer.Context,
    out: Annotated[Path | None, flag("A folder for the report, its tables and the input.", "DIR")] = None,
) -> None:
    """Analyse five psoriasis studies: two as published, and three with synthetic patients."""
    from jaxmeta.data.demo import SYNTHETIC
    from jaxmeta.data.formats.writing import csv_text, write_atomic
    from jaxmeta.report.folder import check_folder

    folder = None if out is None else check_folder(out, [])
    print(textwrap.fill(SYNTHETIC, 100), end="\n\n", flush=True)
    tables = jm.demo_tables()
    covariates = ["male", "age", "bmi", "pasi"]
    read: dict[str, Any] = {"outcome": "pasi75", "covariates": covariates, "treated": "risankizumab"}
    trials = jm.read_trials(*tables, **read)

    from jaxmeta.cli.analysis_steps import Analysis

    analysis = Analysis(folder, [context.obj], read)
    analysis.standardize(replace(trials, notes=(SYNTHETIC, *trials.notes)), {"measure": "log_rr"})
    analysis.finish({})
    if folder is None:
        say("Add --out DIR for the report with its plots, and the tables.")
        return
    for name, table in zip(("demo_synthetic_ipd.csv", "demo_aggregate.csv"), tables, strict=True):
        write_atomic(folder / name, csv_text(table))


def _pool_options(options: dict[str, Any], best: str) -> dict[str, Any]:
    require_choice("--best", best, ("highest", "lowest"))
    PoolOptions.of(options)
    return PoolOptions.among(options)


def _comparison(text: str, trials: Any) -> list[str]:
    names = comma_list([text])
    if len(names) != 3 or not trials.network:
        raise InputError(
            "--indirect takes two treatments and a population, as in A,B,BC, and needs --network."
        )
    for name in names[:2]:
        require_choice("A treatment in --indirect", name, trials.treatments)
    require_choice("The population in --indirect", names[2], [study.name for study in trials.studies])
    return names
