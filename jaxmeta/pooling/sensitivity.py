"""Analyse again without each trial, or each covariate, in turn."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.data.trials import Trials
from jaxmeta.design.options import Options
from jaxmeta.errors import InputError, JaxmetaWarning, require_choice, warn
from jaxmeta.pooling.contrasts import read_contrasts
from jaxmeta.pooling.fitting import fit_contrasts
from jaxmeta.pooling.options import Options as PoolOptions
from jaxmeta.pooling.pooled_arrays import PooledArrays
from jaxmeta.pooling.summaries import parameter_table
from jaxmeta.transport.effects import Effects
from jaxmeta.transport.standardize import standardize_trials


def leave_one_trial_out(
    effects: Effects,
    options: PoolOptions,
    whole: PooledArrays,
    known: tuple[str, ...],
    population: str | None,
) -> pd.DataFrame:
    """The table of `Pooled.leave_one_trial_out`, for the fit `whole` whose warnings are `known`."""
    contrasts, network = read_contrasts(effects), len(whole.treatments) > 2
    blank = parameter_table(whole, population)[["parameter"]]
    fitted = {name for label in contrasts.fitted for name in label[:2]}
    tables = []
    for trial in pd.unique(effects.to_frame()[["target", "source"]].to_numpy().ravel("F")):
        if trial not in fitted or trial == population:
            continue
        try:
            rest = contrasts.without({label[:2] for label in contrasts.labels if trial in label[:2]})
            refit = fit_contrasts(effects, rest, options)
            table = blank.merge(parameter_table(refit.arrays, population, network), how="left")
            status = refit.status
            notes = [note for note in refit.notes if note not in known and "no summary" not in note]
        except InputError as error:
            table, status, notes = blank, "not_estimable", [str(error)]
        if status != "ok":
            warn(f"Without trial {trial!r}: {' '.join(notes)}")
        status = np.where(table["estimate"].isna(), "not_estimable", "ok") if status == "ok" else status  # type: ignore[assignment]
        tables.append(table.assign(left_out=trial, status=status, note=" ".join(notes)))
    columns = ["left_out", "parameter", "estimate", "lower", "upper", "status", "note"]
    return pd.concat(tables, ignore_index=True).reindex(columns=columns)


def leave_one_covariate_out(trials: Trials, *, population: str | None = None, **options: Any) -> pd.DataFrame:
    """The rows of `Pooled.to_frame` when each covariate, with every term that holds it, is not matched.

    `options` are those of `standardize` and `pool`. With `population`, the effects are taken there.
    `failed_cells` counts the cells without an estimate, and `note` holds that analysis's warnings.
    """
    if not isinstance(trials, Trials) or not trials.covariates:
        raise InputError("leave_one_covariate_out takes the result of read_trials, with some covariates.")
    for name in options:
        require_choice(
            "An option", name, [one.name for one in Options.declarations() + PoolOptions.declarations()]
        )
    if population is not None:
        require_choice("population", str(population), [study.name for study in trials.studies])
    standardizing, pooling = Options.of(options), PoolOptions.of(options)
    tables = []
    for covariate in trials.covariates:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxmetaWarning)
            effects = standardize_trials(trials, standardizing, {covariate.name})
            try:
                fit = fit_contrasts(effects, read_contrasts(effects), pooling)
                for message in fit.notes:
                    warn(message)
                table, status = parameter_table(fit.arrays, population), fit.status
            except InputError as error:
                table, status = pd.DataFrame({"parameter": ["theta"]}), "not_estimable"
                warn(str(error))
        failed, note = (effects.to_frame()["status"] != "ok").sum(), " ".join(str(w.message) for w in caught)
        if failed or status != "ok":
            warn(f"Without covariate {covariate.name!r}: {note}")
        tables.append(table.assign(left_out=covariate.name, status=status, failed_cells=failed, note=note))
    columns = ["left_out", "parameter", "estimate", "lower", "upper", "status", "failed_cells", "note"]
    return pd.concat(tables, ignore_index=True).reindex(columns=columns)
