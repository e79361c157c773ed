"""The made-up inputs in `cases/`, each of one kind of published evidence, and short ways to make more."""

import io
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import root

import jaxmeta as jm

CASES = Path(__file__).parent / "cases"
OPTIONS = {"outcome": "y", "covariates": ["age"], "treated": "A", "control": "C"}
NETWORK = {"network": True, "treated": None}


@contextmanager
def quiet():
    """For results whose warnings are checked in their `notes`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        yield


def table(text):
    """A table from CSV whose rows are parted by spaces or new lines."""
    return pd.read_csv(io.StringIO("\n".join(text.split())))


def read(ipd, aggregate, **options):
    with quiet():
        tables = [table(one) if isinstance(one, str) else one for one in (ipd, aggregate)]
        return jm.read_trials(*tables, **(OPTIONS | options))


def plain(aggregate, **options):
    """Published trials without covariates."""
    return read(None, aggregate, **({"covariates": ()} | options))


def case(name, file="aggregate.csv", **options):
    paths = [CASES / name / "ipd.csv", CASES / name / file]
    return read(*(path if path.is_file() else None for path in paths), **options)


def patients(name="standard-errors"):
    return pd.read_csv(CASES / name / "ipd.csv")


def standardize(trials, **options):
    with quiet():
        return jm.standardize(trials, **({"variance": "sandwich"} | options))


def pool(effects):
    with quiet():
        return jm.pool(effects, method="reml")


def study(trials, name="Birch"):
    return next(one for one in trials.studies if one.name == name)


def cell(effects, target, source=None):
    """A cell's estimate and standard error."""
    row = effects.to_frame().set_index(["target", "source"]).loc[(target, source or target)]
    return row["estimate"], row["se"]


def own_cells(effects):
    cells = effects.to_frame()
    return cells[cells["target"] == cells["source"]][["estimate", "se"]].to_numpy(float)


def theta(effects):
    return pool(effects).to_frame().set_index("parameter").loc["theta", "estimate"]


def said(result, *words):
    """Whether one warning has all these words."""
    return any(all(word in note for word in words) for note in result.notes)


def matched(rows, columns, aims):
    """The difference of arm means under exponential weights that give the columns the means `aims`."""
    gaps = np.column_stack(columns) - np.array(aims)
    gaps = gaps / gaps.std(0)
    weights = np.exp(gaps @ root(lambda slopes: np.exp(gaps @ slopes) @ gaps, np.zeros(len(aims))).x)
    means = [np.average(rows["y"][rows["arm"] == arm], weights=weights[rows["arm"] == arm]) for arm in "AC"]
    return means[0] - means[1]
