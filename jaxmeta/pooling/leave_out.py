"""Pool again without each trial in turn."""

import numpy as np
import pandas as pd

from jaxmeta.errors import InputError, warn
from jaxmeta.pooling.labelled import fit_contrasts, read_contrasts
from jaxmeta.pooling.options import Options
from jaxmeta.pooling.pooled import Pooled
from jaxmeta.pooling.run import Contrasts


def _without(contrasts: Contrasts, trial: str) -> Contrasts:
    """Mask the trial's cells, as a source and as a target, which keeps the compiled shapes."""
    ok = np.array([trial not in label[:2] for label in contrasts.labels])
    usable = [label for label, kept in zip(contrasts.labels, ok, strict=True) if kept]
    rest = contrasts._replace(usable=usable, ok=ok)
    held = {arm for label in usable for arm in label[2:]}
    if held == set(contrasts.treatments):
        return rest
    treatments = (contrasts.treatments[0], *(name for name in contrasts.treatments[1:] if name in held))
    cov = rest.cov[np.ix_(ok, ok)]
    return rest._replace(labels=usable, estimate=rest.estimate[ok], cov=cov, ok=ok[ok], treatments=treatments)


def summary_rows(pooled: Pooled, network: bool, population: str | None) -> pd.DataFrame:
    """The rows of `to_frame`, with the effects taken in `population`."""
    effects = pooled.contrasts(population).iloc[: len(pooled.treatments) - 1]
    names = [f"theta[{name}]" for name in effects["treatment"]] if network else ["theta"]
    table = pooled.to_frame()
    table.iloc[: len(names), 0] = names
    table.iloc[: len(names), 1:] = effects[["estimate", "lower", "upper"]].to_numpy()
    return table


def leave_one_trial_out(pooled: Pooled, options: Options, population: str | None) -> pd.DataFrame:
    """The table of `Pooled.leave_one_trial_out`."""
    effects, network = pooled.effects, len(pooled.treatments) > 2
    contrasts = read_contrasts(effects)
    blank = summary_rows(pooled, network, population)[["parameter"]]
    fitted = {name for label in contrasts.fitted for name in label[:2]}
    tables = []
    for trial in pd.unique(effects.to_frame()[["target", "source"]].to_numpy().ravel("F")):
        if trial not in fitted or (population is not None and trial == str(population)):
            continue
        try:
            refit = fit_contrasts(effects, _without(contrasts, trial), options)
            table = blank.merge(summary_rows(refit, network, population), how="left")
            status = refit.status
            notes = [note for note in refit.notes if note not in pooled.notes and "no summary" not in note]
        except InputError as error:
            table, status, notes = blank, "not_estimable", [str(error)]
        if status != "ok":
            warn(f"Without trial {trial!r}: {' '.join(notes)}")
        status = np.where(table["estimate"].isna(), "not_estimable", "ok") if status == "ok" else status  # type: ignore[assignment]
        tables.append(table.assign(left_out=trial, status=status, note=" ".join(notes)))
    columns = ["left_out", "parameter", "estimate", "lower", "upper", "status", "note"]
    return pd.concat(tables, ignore_index=True).reindex(columns=columns)
