"""The paper's first study in float32, as on a GPU, beside float64."""

from functools import partial

import numpy as np
import pandas as pd

import jaxmeta as jm
from jaxmeta.simulation.studies import standardization as first_study

_SCENARIOS = {"setting": [1, 2], "n": [500, 1000, 2000]}
_CELL = ["setting", "n", "parameter"]


def _summary(precision: str, count: int) -> pd.DataFrame:
    result = jm.simulate(
        partial(first_study.generate, most=max(_SCENARIOS["n"])),
        first_study.analysis,
        _SCENARIOS,
        replications=count,
        seed=1,
        truth=first_study.truth,
        traced=["setting", "n"],
        precision=precision,
        progress=False,
    )
    return result.summary().set_index(_CELL)[["coverage", "coverage_mcse", "failed"]]


def run(quick: bool) -> pd.DataFrame:
    count = 1000 if quick else 5000
    double, single = (_summary(precision, count) for precision in ("float64", "float32"))
    gap = (single["coverage"] - double["coverage"]) / np.hypot(
        single["coverage_mcse"], double["coverage_mcse"]
    )
    held = (gap.abs() < 3.5) & (single["failed"] <= count / 1000)
    table = {
        "coverage, float64": double["coverage"],
        "coverage, float32": single["coverage"],
        "ratio": single["coverage"] / double["coverage"],
        "gap in Monte Carlo errors": gap,
        "failed, float64": double["failed"],
        "failed, float32": single["failed"],
        "answers": held.map({True: "agree", False: "DISAGREES"}),
    }
    return pd.DataFrame(table).reset_index()
