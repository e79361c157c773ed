"""What the plots, the page and the saved files need to know of any result."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxmeta.errors import InputError, require_choice
from jaxmeta.pooling.pooled import Pooled
from jaxmeta.report.digits import measure_name, percent, sentence_case
from jaxmeta.transport.effects import Effects

Result: TypeAlias = Effects | Pooled

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95, "largest": 1.0}


@dataclass
class Run:
    """What a result does not know of itself: the commands behind it, and more tables and warnings.

    `comparisons` are the indirect ones that were asked for, each a treatment, a baseline and a population.
    """

    commands: Sequence[str] = ()
    reading: Mapping[str, Any] | None = None
    best: str = "highest"
    comparisons: Sequence[Sequence[str]] = ()
    anchored_only: bool = True
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class NothingToPlot(InputError):
    """The result does not hold what a plot shows."""


def effects_of(result: Result) -> Effects:
    """The result itself, or the effects that it pools."""
    if not isinstance(result, Effects | Pooled):
        raise InputError(f"Give the result of standardize or pool, not {type(result).__name__}.")
    return result.effects if isinstance(result, Pooled) else result


def require_estimates(result: object) -> None:
    if not isinstance(result, Pooled):
        raise InputError(f"Give the result of pool, not {type(result).__name__}.")
    if result.status != "ok":
        raise NothingToPlot(f"The pooled fit has the status {result.status!r}, so it has no estimates.")


def overall_effects(pooled: Pooled) -> pd.DataFrame:
    """Each treatment against the control, with its prediction interval."""
    return pooled.contrasts(details=True).iloc[: len(pooled.treatments) - 1]


def choose_cells(table: pd.DataFrame, **choices: object) -> pd.DataFrame:
    """The rows with the given label, or one of the given labels, in each column. None keeps all."""
    for column, choice in choices.items():
        if choice is not None:
            names = list(map(str, choice)) if pd.api.types.is_list_like(choice) else [str(choice)]  # type: ignore[call-overload]
            for name in names:
                require_choice(column, name, list(table[column].unique()))
            table = table[table[column].isin(names)]
    return table


def moved_cells(effects: Effects) -> pd.DataFrame:
    """One row for each target and other source. In a network, a contrast that is `ok` stands for it."""
    cells = effects._distinct_cells()
    cells = cells[cells["target"] != cells["source"]]
    best = cells.sort_values("status", key=lambda status: status != "ok", kind="stable")
    return best.drop_duplicates(["target", "source"]).sort_index()


def _cell_weights(effects: Effects) -> Iterator[tuple[Any, np.ndarray]]:
    """Each cell that has weights, with them. Loaded or imported effects have none, nor do some estimators."""
    # Source by source, since one's weights are computed for several targets at once.
    for cell in (
        moved_cells(effects).query("status == 'ok'").sort_values("source", kind="stable").itertuples()
    ):
        with suppress(InputError):
            yield cell, effects.weights(cell.target, cell.source).to_numpy(float)


def is_weighted(effects: Effects) -> bool:
    """False where the cells show that their estimator, built in or a user's, uses no weights."""
    if not effects.options or moved_cells(effects).query("status == 'ok'").empty:
        return effects.options.get("estimator") != "gcomp"
    return len(effects._tables.get("weight_quantiles", ())) > 0 or any(_cell_weights(effects))


def weight_quantiles(effects: Effects) -> pd.DataFrame:
    """The spread of each cell's weights. It holds no patient's row, so it is saved with the effects."""
    if "weight_quantiles" in effects._tables:
        return effects._tables["weight_quantiles"].copy()
    levels = list(QUANTILES.values())
    rows = {
        cell.Index: (cell.target, cell.source, len(weights), cell.ess, *np.quantile(weights, levels))
        for cell, weights in _cell_weights(effects)
    }
    return pd.DataFrame([rows[i] for i in sorted(rows)], columns=["target", "source", "n", "ess", *QUANTILES])


def at_horizon(effects: Effects) -> str:
    """As in " to time 36", for a measure that has a horizon."""
    if (horizon := effects.options.get("horizon")) is None:
        return ""
    return f" {'to' if effects.measure.name == 'rmst_diff' else 'at'} time {horizon:g}"


def effect_name(effects: Effects) -> str:
    """What the shown values are, such as "difference in survival at time 24"."""
    return measure_name(effects.measure) + at_horizon(effects)


def compared_quantity(effects: Effects) -> str:
    """What a positive effect means more of."""
    of_times = {"log_hr": "hazard", "rmst_diff": "restricted mean survival", "survival_diff": "survival"}
    return of_times.get(effects.measure.name, effects.outcome) + at_horizon(effects)


def axis_label(effects: Effects, level: float, comparison: str) -> str:
    """As in "Risk ratio, drug against placebo (95% intervals, log scale)"."""
    scale = ", log scale" if effects.measure.ratio else ""
    what = ", ".join(filter(None, [sentence_case(effect_name(effects)), comparison]))
    return f"{what} ({percent(level)} intervals{scale})"
