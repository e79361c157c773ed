"""`save`: a result to a folder of tables, a report and a record."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxmeta.data.formats.writing import StrPath, csv_text
from jaxmeta.errors import InputError, require_choice
from jaxmeta.pooling.pooled import Pooled
from jaxmeta.report.covariance import covariance_text
from jaxmeta.report.folder import PAGE, RECORD, Folder
from jaxmeta.report.record import plain, record_text, saved_best, versions
from jaxmeta.report.results import Result, Run, effects_of, weight_quantiles
from jaxmeta.report.survival_curves import coarse_curves, has_curves
from jaxmeta.transport.effects import Effects

if TYPE_CHECKING:
    from jaxmeta.regression.results.regression import Regression


def save(
    result: "Result | Regression",
    folder: StrPath,
    *,
    leave_one_trial_out: pd.DataFrame | None = None,
    leave_one_covariate_out: pd.DataFrame | None = None,
    best: str | None = None,
    measure: Any = None,
    baselines: Mapping[Any, Any] | None = None,
    beside: Pooled | None = None,
) -> None:
    """Write the files of `jaxmeta analyze` for pooled or unpooled effects. None holds a patient's row.

    They replace an earlier result in the folder, whole or not at all, and never a file of your own. The
    sensitivity tables, where given, join the files and the report. `best` says whether a network's rank 1
    has the "highest" or "lowest" outcome: by default as it was saved for loaded effects, else the highest.

    A `Regression` gives the files of `jaxmeta ml-nmr`. Its marginal effects are in `measure`, or in that of a
    pooled result to show `beside` them. `baselines` maps populations to the `baseline` of its `outcomes`.
    """
    if not isinstance(result, Effects | Pooled):
        from jaxmeta.report.regression.saving import save_regression

        if leave_one_trial_out is not None or leave_one_covariate_out is not None:
            raise InputError("The leave-one-out tables go with the result of standardize or pool.")
        return save_regression(result, folder, best, measure, baselines, beside)
    if not (measure is None and baselines is None and beside is None):
        raise InputError("measure, baselines and beside are for saving the result of ml_nmr.")
    effects = effects_of(result)
    best = saved_best(effects) if best is None else best
    require_choice("best", best, ("highest", "lowest"))
    given = {"leave_one_trial_out": leave_one_trial_out, "leave_one_covariate_out": leave_one_covariate_out}
    tables = {name: table for name, table in given.items() if table is not None}
    for name, table in tables.items():
        if not isinstance(table, pd.DataFrame) or not {"left_out", "parameter", "estimate"} <= set(table):
            raise InputError(f"{name} must be the table that {name}() returns.")
    place = Folder(folder, effects.inputs).check([PAGE, RECORD])
    place.replace(result_files(result, Run(best=best, tables=tables)))


def with_summaries(effects: Effects) -> Effects:
    """The effects with summaries of their weights and curves, so that those are computed once and saved."""
    curves = {"curves": coarse_curves(effects)} if has_curves(effects) else {}
    tables = {**effects._tables, "weight_quantiles": weight_quantiles(effects), **curves}
    return effects if tables.keys() == effects._tables.keys() else replace(effects, _tables=tables)


def result_files(
    result: Result, run: Run, page: bool = True, ready: Mapping[str, str] | None = None
) -> dict[str, str]:
    """The text of each file of a result, by its name. `ready` has its `effect_texts`, if they are made."""
    effects = with_summaries(effects_of(result))
    result = replace(result, effects=effects) if isinstance(result, Pooled) else effects
    pooled = result if isinstance(result, Pooled) else None
    tables = (_pooled_tables(pooled, run.best) if pooled else {}) | run.tables
    texts = dict(ready or effect_texts(effects))
    texts |= {f"{name}.csv": csv_text(table) for name, table in tables.items()}
    about = _about(result, run, [*texts, *([PAGE] if page else []), RECORD])
    if page:
        from jaxmeta.report.page import render_page  # Matplotlib is slow to import

        texts[PAGE] = render_page(result, plain(about), run)
    return texts | {RECORD: record_text(about, effects)}


def record_alone(effects: Effects, run: Run) -> str:
    """A record that has no other files, and from which the effects can be pooled."""
    return record_text(_about(effects, run, [RECORD]), effects)


def _about(result: Result, run: Run, files: list[str]) -> dict[str, Any]:
    effects, pooled = effects_of(result), result if isinstance(result, Pooled) else None
    pooling = pooled.options if pooled else None
    asked = {"best": run.best, "indirect": run.comparisons, "anchored_only": run.anchored_only}
    return {
        "commands": run.commands,
        "options": {
            "read_trials": run.reading,
            "standardize": effects.options,
            "pool": pooling,
            "report": asked if effects.network else None,
        },
        "seed": (pooling or effects.options).get("seed"),
        "inputs": effects.inputs,
        "versions": versions(),
        "status": pooled.status if pooled else "not_pooled",
        "priors": pooled.priors if pooled else None,
        "diagnostics": pooled.diagnostics().to_dict("records") if pooled else None,
        "warnings": list(dict.fromkeys([*effects.notes, *(pooled.notes if pooled else ()), *run.warnings])),
        "files": files,
    }


def effect_texts(effects: Effects) -> dict[str, str]:
    """The tables that pooling does not change."""
    at_times = {"arm_means.csv": effects.arms(), "omitted.csv": effects.omitted()}
    if has_curves(effects):
        at_times["medians.csv"] = effects.medians()
        at_times["proportional_hazards.csv"] = effects.proportional_hazards()
    return {
        "effects.csv": csv_text(effects.to_frame()),
        "covariance.csv": covariance_text(effects),
        "balance.csv": csv_text(effects.balance()),
    } | {name: csv_text(table) for name, table in at_times.items() if not table.empty}


def _pooled_tables(pooled: Pooled, best: str) -> dict[str, pd.DataFrame]:
    tables = {"pooled": pooled.to_frame(), "populations": pooled.populations()}
    if pooled.effects.network:
        places = [None, *tables["populations"]["population"].unique()]
        for name, make in (
            ("contrasts", pooled.contrasts),
            ("ranks", lambda at: pooled.ranks(at, best=best).assign(best=best)),
        ):
            parts = {"" if place is None else place: make(place) for place in places}
            tables[name] = pd.concat(parts, names=["population"]).reset_index(level=0)
    if not (splits := pooled.consistency()).empty:
        tables["consistency"] = splits
    return tables
