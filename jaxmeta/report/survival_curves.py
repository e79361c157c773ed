"""Which Kaplan-Meier curves a report shows, and the coarse form in which they are saved.

A whole weighted curve gives away each patient's time and weight, and so in part their covariates. What is
saved has the precision of a printed figure.
"""

import numpy as np
import pandas as pd

from jaxmeta.errors import InputError, warn
from jaxmeta.transport.effects import Effects

COLUMNS = ["arm", "time", "survival", "lower", "upper", "at_risk"]
_MOST_TIMES = 200
_MOST_SAVED_CELLS = 200


def has_curves(effects: Effects) -> bool:
    return "medians" in effects._tables and len(effects._tables["medians"]) > 0


def cells_with_curves(effects: Effects) -> pd.DataFrame:
    """The `target` and `source` of each, those that a reader is likeliest to want first.

    The populations of external and published studies lead, and within a population its own trial does.
    """
    cells = effects.medians()[["target", "source"]].drop_duplicates()
    cells = cells[(cells["target"] == cells["source"]) | effects.adjusted]
    with_rows = effects.studies().query("data == 'rows'")["study"]
    moved = cells["target"] != cells["source"]
    keys = pd.DataFrame(
        {
            "no_target": ~cells["target"].isin(cells["target"][moved]),
            "inside": ~cells["target"].isin(effects.external),
            "with_rows": cells["target"].isin(with_rows),
            "target": cells["target"],
            "moved": moved,
        }
    )
    return cells.loc[keys.sort_values(list(keys)).index]


def read_off(curve: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
    """One arm's curve at these times. Past its end nobody is at risk."""
    known = curve["time"].to_numpy()
    values = curve.iloc[np.searchsorted(known, times, "right") - 1]
    return values.assign(time=times, at_risk=np.append(curve["at_risk"], 0)[np.searchsorted(known, times)])


def round_times(end: float, most: int) -> np.ndarray:
    """At most so many steps from 0 to `end`, each of 1, 2 or 5 times a power of ten."""
    if not end > 0:
        return np.zeros(1)
    steps = 10 ** np.floor(np.log10(end / most)) * np.array([1, 2, 5, 10])
    step = steps[steps * most >= end][0]
    times = np.array([float(f"{step * count:.12g}") for count in range(most + 1)])
    return times[times <= end]


def coarse_curves(effects: Effects) -> pd.DataFrame:
    """The curves to save: of the first cells, and of their sources before weighting."""
    if "curves" in effects._tables:
        return effects._tables["curves"]
    chosen, parts = cells_with_curves(effects)[:_MOST_SAVED_CELLS], []
    before = chosen.assign(target=chosen["source"])
    for target, source in pd.concat([chosen, before]).drop_duplicates().itertuples(index=False):
        for _, curve in effects.curves(target, source).groupby("arm", sort=False):
            end = curve["time"].iloc[-1]
            times = np.union1d(round_times(end, _MOST_TIMES), end)
            parts.append(read_off(curve, times).assign(target=target, source=source))
    table = pd.concat(parts, ignore_index=True)[["target", "source", *COLUMNS]]
    return table.round({"survival": 3, "lower": 3, "upper": 3, "at_risk": 0})


def curves_of(effects: Effects, target: str, source: str) -> pd.DataFrame:
    """A cell's curves, in whichever form the effects hold them."""
    if "curves" in effects._tables:
        return _saved(effects._tables["curves"], target, source)
    return effects.curves(target, source)


def loaded_curves(table: pd.DataFrame, target: str, source: str) -> pd.DataFrame:
    """`Effects.curves` for effects that were loaded."""
    curves = _saved(table, target, source)
    warn(
        f"These curves were saved at up to {_MOST_TIMES} even times and to three decimals, so as to hold no "
        "patient's row. For every step of them, run standardize again."
    )
    return curves


def _saved(table: pd.DataFrame, target: str, source: str) -> pd.DataFrame:
    rows = table[(table["target"] == target) & (table["source"] == source)]
    if rows.empty:
        raise InputError(
            f"No curves of source {source!r} in target {target!r} were saved. A result keeps those of up to "
            f"{_MOST_SAVED_CELLS} cells: choose which with targets=."
        )
    return rows[COLUMNS].reset_index(drop=True)
