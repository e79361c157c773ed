"""`jaxmeta ml-nmr`: its flags, checked before JAX is loaded, and its steps."""

import textwrap
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxmeta as jm
from jaxmeta.cli import flags
from jaxmeta.cli.flags import comma_list, flag, say, with_options
from jaxmeta.data.request import FileOptions, TrialsRequest
from jaxmeta.errors import InputError, require_choice
from jaxmeta.regression.options import Options

if TYPE_CHECKING:
    from jaxmeta.report.folder import Folder
    from jaxmeta.report.regression.saving import Asked


@with_options(TrialsRequest, FileOptions, Options)
def ml_nmr(
    context: typer.Context,
    *,
    ipd: flags.Ipd = None,
    aggregate: Annotated[str | None, flag("Published summaries, one row per arm.", "FILE")] = None,
    out: flags.Folder,
    measure: Annotated[str | None, flag("The measure of the marginal effects: by default rd or md.")] = None,
    baseline: Annotated[
        list[str] | None,
        flag(
            "A population's baseline: the control's mean outcome there, a trial whose baseline it shares, "
            "or a distribution for mu such as Normal(-1.75,0.08). Repeat the flag for several.",
            "POPULATION=VALUE",
        ),
    ] = None,
    beside: Annotated[
        Path | None, flag("A result of analyze, whose pooled effects are shown beside these.", "DIR")
    ] = None,
    best: flags.Best = "highest",
    split_nodes: Annotated[
        bool, flags.switch("--split-nodes", "Compare direct with indirect evidence, by a fit for each pair.")
    ] = False,
    **options: Any,
) -> None:
    """Fit a multilevel network meta-regression, and write a report."""
    if (typed := context.params["modifiers"]) and not comma_list(typed):
        options["modifiers"] = ()
    settings = Options.among(options)
    Options(**settings)
    require_choice("--best", best, ("highest", "lowest"))
    baselines = {
        name: _number_or_text(text) for name, text in flags._pairs("--baseline", baseline or ()).items()
    }
    patients, files = flags.patient_files(ipd)
    from jaxmeta.report.folder import PAGE, RECORD, Folder

    inputs = [*files, *flags.files_in(options["subjects"]), *filter(None, [aggregate])]
    folder = Folder(out, [*inputs, *([beside, beside / RECORD] if beside else [])])
    read = {
        "ipd": patients,
        "aggregate": aggregate,
        **TrialsRequest.among(options),
        **FileOptions.among(options),
    }
    trials = jm.read_trials(**read)

    from jaxmeta.regression.setup.evidence import read_evidence
    from jaxmeta.report.regression.saving import TABLES, Asked

    folder.check([*(f"{name}.csv" for name in TABLES), PAGE, RECORD])
    scale = read_evidence(trials, Options(**settings)).scale
    if measure is not None:
        scale.marginal(measure)
    asked = Asked(str(best), measure, baselines, _pooled(beside) if beside else None, [context.obj], read)
    asked.check(
        trials.outcome, trials.treatments, [study.name for study in trials.studies], settings["level"]
    )

    say("Fitting...")
    result = jm.ml_nmr(trials, **settings)
    if split_nodes and result.status == "ok":
        say("Splitting the nodes...")
        result.consistency()
    try:
        _save(result, asked, folder)
    finally:  # printing comes second, because a closed pipe ends the command
        _print(result)
    if result.status != "ok":
        raise InputError(f"The fit gave no estimate: its status is {result.status}.")


def _number_or_text(text: str | None) -> Any:
    with suppress(ValueError):
        return float(text or "")
    return text or ""


def _pooled(saved: Path) -> "jm.Pooled":
    """A saved result, pooled again as it was."""
    from jaxmeta.report.record import effects_in, read_record

    name, record = read_record(saved)
    say(f"Pooling {name}...")
    return jm.pool(effects_in(name, record), **(record.get("options") or {}).get("pool") or {})


def _save(result: "jm.Regression", asked: "Asked", folder: "Folder") -> None:
    """Write the folder. If a baseline or the comparison is refused, the fit is saved without them."""
    from jaxmeta.report.regression.saving import result_files

    say("Writing the report...")
    try:
        files, problem = result_files(result, asked), ""
    except InputError as error:
        files, problem = result_files(result, replace(asked, baselines={}, beside=None)), str(error)
    folder.replace(files)
    say(f"Wrote {', '.join(files)} to {folder.path}")
    if problem:
        raise InputError(f"{problem} The fit is saved without the baselines and the comparison.")


def _print(result: "jm.Regression") -> None:
    """The tables. Warnings have gone to stderr."""
    from jaxmeta.data.display import table_text

    parts = [
        textwrap.fill(part, 100, break_on_hyphens=False) if isinstance(part, str) else table_text(part)
        for part in result._sections()
        if not (isinstance(part, str) and part.startswith("Warning: "))
    ]
    print("\n\n".join(parts), flush=True)
