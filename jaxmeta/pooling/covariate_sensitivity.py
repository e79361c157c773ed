"""Standardize and pool again without each covariate in turn."""

import warnings
from dataclasses import fields
from typing import Any

import pandas as pd

from jaxmeta.data.trials import Trials
from jaxmeta.errors import InputError, JaxmetaWarning, require_choice, warn
from jaxmeta.pooling.leave_out import summary_rows
from jaxmeta.pooling.options import Options as PoolOptions
from jaxmeta.pooling.pool import pool
from jaxmeta.transport.options import Options
from jaxmeta.transport.standardize import standardize_trials


def leave_one_covariate_out(trials: Trials, *, population: str | None = None, **options: Any) -> pd.DataFrame:
    """The rows of `Pooled.to_frame` when each covariate, with every term that holds it, is not matched.

    `options` are those of `standardize` and `pool`. With `population`, the effects are taken there.
    `failed_cells` counts the cells without an estimate, and `note` holds that analysis's warnings.
    """
    if not isinstance(trials, Trials) or not trials.covariates:
        raise InputError("leave_one_covariate_out takes the result of read_trials, with some covariates.")
    first, second = ([field.name for field in fields(kind)] for kind in (Options, PoolOptions))
    for name in options:
        require_choice("An option", name, [*first, *second])
    if population is not None:
        require_choice("population", str(population), [study.name for study in trials.studies])
    standardizing = Options(**{name: options[name] for name in first if name in options})
    pooling = {name: options[name] for name in second if name in options}
    PoolOptions(**pooling)
    tables = []
    for covariate in trials.covariates:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxmetaWarning)
            effects = standardize_trials(trials, standardizing, {covariate.name})
            try:
                pooled = pool(effects, **pooling)
                table, status = summary_rows(pooled, len(pooled.treatments) > 2, population), pooled.status
            except InputError as error:
                table, status = pd.DataFrame({"parameter": ["theta"]}), "not_estimable"
                warn(str(error))
        failed, note = (effects.to_frame()["status"] != "ok").sum(), " ".join(str(w.message) for w in caught)
        if failed or status != "ok":
            warn(f"Without covariate {covariate.name!r}: {note}")
        tables.append(table.assign(left_out=covariate.name, status=status, failed_cells=failed, note=note))
    columns = ["left_out", "parameter", "estimate", "lower", "upper", "status", "failed_cells", "note"]
    return pd.concat(tables, ignore_index=True).reindex(columns=columns)
