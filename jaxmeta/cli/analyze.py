"""`jaxmeta analyze`, `jaxmeta pool` and `jaxmeta demo`: their flags, checked before JAX is loaded."""

import textwrap
from dataclasses import fields, replace
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmeta as jm
from jaxmeta.cli import flags
from jaxmeta.cli.flags import comma_list, flag
from jaxmeta.cli.messages import say
from jaxmeta.errors import InputError, require_choice


def analyze(
    context: typer.Context,
    *,
    ipd: flags.Ipd = None,
    aggregate: Annotated[str | None, flag("Published summaries, one row per arm.", "FILE")] = None,
    outcome: flags.Outcome,
    covariates: flags.Covariates,
    treated: Annotated[str | None, flag("The treated arm. Arms coded 0/1 need none.", "LABEL")] = None,
    control: Annotated[str | None, flag("The control arm, where there are more than two.", "LABEL")] = None,
    network: Annotated[bool, flags.switch("--network", "Keep every arm as a treatment.")] = False,
    treatment: flags.Treatment = "arm",
    study: flags.Study = "study",
    outcome_type: flags.OutcomeType = None,
    missing: flags.Missing = "error",
    ddof: Annotated[int, flag("1 if published SDs have the divisor n - 1, and 0 for n.")] = 1,
    categories: flags.Categories = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    measure: Annotated[str | None, flag("rd, md, log_rr, log_or or log_rom. Default: rd or md.")] = None,
    estimator: Annotated[str, flag("hajek, ht, augmented or gcomp.")] = "hajek",
    weight_model: Annotated[str | None, flag("Such as 'age + I(age**2)'.", "FORMULA")] = None,
    moments: Annotated[str | None, flag("What to match. Default: the weight model.", "FORMULA")] = None,
    weighting: Annotated[str, flag("moments or likelihood.")] = "moments",
    metric: Annotated[str, flag("standardized or identity.")] = "standardized",
    truncate: Annotated[float | None, flag("Cap the weights at this quantile.")] = None,
    allocation: Annotated[str | None, flag("The treated share, or JSON by study and arm.")] = None,
    target_covariance: Annotated[str, flag("weighting, correlation or fixed.")] = "weighting",
    variance: Annotated[str, flag("sandwich, pseudo_ipd, jackknife or bootstrap.")] = "sandwich",
    resamples: Annotated[int, flag("The bootstrap's resamples.")] = 500,
    imputations: Annotated[int | None, flag("Sets of pseudo-patients for each published trial.")] = None,
    unreported: Annotated[str, flag("error, or omit to match what both studies report.")] = "error",
    targets: Annotated[list[str] | None, flag("The populations. Default: all.", "A,B")] = None,
    pool: Annotated[bool, flag("With --no-pool, stop at the standardized effects.")] = True,
    model: flags.Model = "crossed",
    method: flags.Method = "nuts",
    residual: flags.Residual = "exchangeable",
    priors: flags.Priors = "weak",
    prior_scale: flags.PriorScale = None,
    chains: flags.Chains = None,
    draws: flags.Draws = None,
    warmup: flags.Warmup = None,
    out: flags.Folder,
    level: flags.Level = 0.95,
    seed: flags.Seed = 0,
    best: flags.Best = "highest",
    indirect: Annotated[
        list[str] | None, flag("Compare A with B in a population. Repeat for more.", "A,B,POPULATION")
    ] = None,
    anchored_only: Annotated[bool, flag("Refuse an indirect comparison with no common arm.")] = True,
    leave_one_trial_out: flags.LeaveTrial = False,
    leave_one_covariate_out: Annotated[
        bool, flags.switch("--leave-one-covariate-out", "Analyse again without each covariate.")
    ] = False,
) -> None:
    """Standardize each trial to every population, pool the effects, and write a report."""
    given = dict(locals())
    from jaxmeta.report.folder import check_folder
    from jaxmeta.transport.options import Options

    given |= {"covariates": comma_list(covariates), "categories": comma_list(categories)}
    given |= {"allocation": flags.allocation_from(allocation), "targets": comma_list(targets) or None}
    settings = {field.name: given[field.name] for field in fields(Options)}
    pooling = _pool_options(given)
    Options(**settings)
    if not pool and (leave_one_trial_out or leave_one_covariate_out):
        raise InputError("The leave-one-out summaries are of the pooled effect. Leave out --no-pool.")
    patients, files = flags.patient_files(ipd)
    folder = check_folder(out, [*files, *filter(None, [aggregate])])
    read = {name: given[name] for name in signature(jm.read_trials).parameters} | {"ipd": patients}
    trials = jm.read_trials(**read)
    Options(**settings).measure_for(trials.outcome_type)
    comparisons = [_comparison(text, trials) for text in indirect or ()]

    from jaxmeta.cli.steps import Analysis

    analysis = Analysis(folder, [context.obj], read, best)
    analysis.standardize(trials, settings)
    analysis.finish(
        pooling if pool else None, leave_one_trial_out, leave_one_covariate_out, comparisons, anchored_only
    )


def pool_again(
    context: typer.Context,
    saved: Annotated[Path, typer.Argument(help="The folder of an earlier result, or its run.json.")],
    *,
    out: Annotated[Path | None, flag("Another folder, for the new result.", "DIR")] = None,
    model: flags.Model = "crossed",
    method: flags.Method = "nuts",
    residual: flags.Residual = "exchangeable",
    priors: flags.Priors = "weak",
    prior_scale: flags.PriorScale = None,
    chains: flags.Chains = None,
    draws: flags.Draws = None,
    warmup: flags.Warmup = None,
    level: flags.Level = 0.95,
    seed: flags.Seed = 0,
    best: flags.Best = "highest",
    leave_one_trial_out: flags.LeaveTrial = False,
) -> None:
    """Pool a saved result again, without the patient data."""
    pooling = _pool_options(locals())
    from jaxmeta.report.folder import check_folder
    from jaxmeta.report.record import effects_in, read_record

    name, record = read_record(saved)
    effects = effects_in(name, record)
    folder = None if out is None else check_folder(out, [name, *effects.inputs])

    from jaxmeta.cli.steps import Analysis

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
    read = {"outcome": "pasi75", "covariates": ["male", "age", "bmi", "pasi"], "treated": "risankizumab"}
    trials = jm.read_trials(*tables, **read)

    from jaxmeta.cli.steps import Analysis

    analysis = Analysis(folder, [context.obj], read)
    analysis.standardize(replace(trials, notes=(SYNTHETIC, *trials.notes)), {"measure": "log_rr"})
    analysis.finish({})
    if folder is None:
        say("Add --out DIR for the report with its plots, and the tables.")
        return
    for name, table in zip(("demo_synthetic_ipd.csv", "demo_aggregate.csv"), tables, strict=True):
        write_atomic(folder / name, csv_text(table))


def _pool_options(given: dict[str, Any]) -> dict[str, Any]:
    from jaxmeta.pooling.options import Options

    require_choice("--best", given["best"], ("highest", "lowest"))
    options = {field.name: given[field.name] for field in fields(Options) if given[field.name] is not None}
    Options(**options)
    return options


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
