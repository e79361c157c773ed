"""Synthetic analyses to report on. Each is computed once."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import jaxmeta as jm

AWKWARD = ["<script>alert(1)</script>", "=1+1", "$x^$", "NA", "001"]
COVARIATES = ["age", "male", "$b^$"]
READING = {"outcome": "y", "covariates": COVARIATES}


def patients(arms_by_study, size=150, seed=1):
    random, tables = np.random.default_rng(seed), []
    for study, arms in arms_by_study.items():
        arm = np.resize(np.arange(len(arms)), size)
        age = random.normal(60 + random.normal(0, 2.5), 9, size)
        effect = 0.8 + random.normal(0, 0.3) + 0.06 * (age - 60)
        y = random.random(size) < 1 / (1 + np.exp(0.7 - (arm > 0) * effect))
        table = {"study": study, "arm": np.array(arms)[arm], "y": y.astype(int), "age": age}
        table |= {"male": random.integers(0, 2, size), "$b^$": random.normal(25, 4, size)}
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def tables(arms_by_study, with_rows):
    """Rows for the first few studies, and summaries for the rest."""
    rows = patients(arms_by_study)
    kept = rows.study.isin(list(arms_by_study)[:with_rows])
    return rows[kept], jm.summarize(rows[~kept], **READING)


def awkward_tables():
    """Five trials, of which one omits a covariate, and two outside populations, of which one is far off."""
    ipd, aggregate = tables(dict.fromkeys(AWKWARD, ("placebo", "@drug")), 3)
    aggregate.loc[aggregate.study == "NA", "male_count"] = np.nan
    outside = {"study": ["Registry", "Far"], "arm": "total", "n": 900, "age_mean": [63, 120]}
    outside |= {"male_count": 400, "$b^$_mean": 25.5}
    return ipd, pd.concat([aggregate, pd.DataFrame(outside)], ignore_index=True)


def network_tables():
    arms = ["PA", "PAB", "PB", "AC", "PC", "PBC"]
    return tables({f"T{number}": tuple(each) for number, each in enumerate(arms, 1)}, 3)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        return function(*arguments, **options)


@cache
def pairwise():
    trials = quietly(jm.read_trials, *awkward_tables(), **READING, treated="@drug")
    effects = quietly(jm.standardize, trials, measure="log_rr", unreported="omit")
    return quietly(jm.pool, effects, method="reml")


@cache
def network():
    trials = jm.read_trials(*network_tables(), **READING, control="P", network=True)
    return quietly(jm.pool, quietly(jm.standardize, trials, measure="log_or"), method="reml")


def invented(targets, sources, measure="md", scale=1.0):
    """Independent cells, as if estimated elsewhere."""
    cells = pd.DataFrame([(t, s) for t in targets for s in sources], columns=["target", "source"])
    cells["estimate"] = scale * np.random.default_rng(2).normal(0.5, 0.3, len(cells))
    return jm.Effects.from_frame(cells.assign(ess=50.0), np.eye(len(cells)) * (0.2 * scale) ** 2, measure)
