"""Hazard ratios beside R's `coxph` with robust errors: the 85 stroke cells, and a simulation.

R's time is that of fitting the weights by Newton's method and of `coxph`, with the data in memory. Its errors
take the weights as known. Ours are `standardize` as a user calls it, with the whole joint covariance.
"""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxmeta as jm
from benchmarks.survival_coverage import SHIFTS, generate

STROKE = Path(__file__).parents[2] / "shared" / "data" / "survival" / "stroke"
COVARIATES = ["age", "male", "sbp", "delay", "alert"]


def _in_r(rows: pd.DataFrame, cells: pd.DataFrame) -> tuple[float, float, np.ndarray]:
    """The seconds for the weights and for `coxph`, and the log hazard ratios."""
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder) / "rows.csv", index=False)
        cells.astype({"weighted": int}).to_csv(Path(folder) / "cells.csv", index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), folder]
        numbers = np.array(subprocess.run(command, check=True, capture_output=True).stdout.split(), float)
    return numbers[0], numbers[1], numbers[2:]


def _timed(task: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def _row(task: str, count: int, ours: float, weighing: float, cox: float, agree: bool) -> dict[str, Any]:
    return {
        "task": task,
        "ours, s": ours,
        "R, s": weighing + cox,
        "ours a second": count / ours,
        "R a second": count / (weighing + cox),
        "times as fast": (weighing + cox) / ours,
        "against coxph alone": cox / ours,
        "answers": "agree" if agree else "DISAGREES",
    }


def stroke() -> dict[str, Any]:
    rows, times = (pd.read_csv(STROKE / f"{name}.csv") for name in ("ipd", "times"))
    names = {"outcome": "time", "event": "event", "covariates": COVARIATES, "treated": "aspirin"}
    trials = jm.read_trials(rows, STROKE / "aggregate.csv", times=times, **names)
    effects = jm.standardize(trials)
    ours = _timed(lambda: jm.standardize(trials), 5)
    means = effects.balance().pivot(index=["target", "source"], columns="term", values="in_target")
    found = effects.to_frame()
    cells = found[["target", "source"]].join(means, on=["target", "source"])
    cells = cells.assign(weighted=cells["target"] != cells["source"]).drop(columns="target")
    both = pd.concat([rows, times]).assign(arm=lambda table: 1 * (table["arm"] == "aspirin"))
    *seconds, expected = _in_r(both, cells)
    agree = np.allclose(found["estimate"], expected, atol=1e-7)
    return _row(f"{len(cells)} stroke cells", len(cells), ours, *seconds, agree)


def simulation(replications: int, in_r: int) -> dict[str, Any]:
    """Our time includes drawing the data, and R's does not. Compiling is left out by a difference of runs."""

    def draw(key: Any) -> jm.TrialArrays:
        return generate(key, SHIFTS["good"])

    def analyse(data: jm.TrialArrays) -> dict[str, Any]:
        return {"anchored": jm.standardize(data, targets="2").indirect(1, 2, 2)}

    def simulated(count: int) -> None:
        jm.simulate(draw, analyse, replications=count, chunk_size=500, progress=False)

    simulated(1000)
    ours = _timed(lambda: simulated(1000 + replications), 1) - _timed(lambda: simulated(1000), 1)
    rows, cells, found = [], [], []
    for i in range(in_r):
        with jax.enable_x64(True):
            data = jax.device_get(draw(jax.random.key(i)))
        found.append(analyse(data)["anchored"].estimate)
        for study in (0, 1):
            columns = {"arm": 1 * (data.arm > 0), "time": data.outcome, "event": 1 * data.event}
            table = {name: column[study] for name, column in (columns | dict(data.covariates)).items()}
            rows.append(pd.DataFrame(table).assign(study=f"s{i}-{study}"))
            means = {name: column[1].mean() for name, column in data.covariates.items()}
            cells.append({"source": f"s{i}-{study}", "weighted": study == 0} | means)
    *seconds, expected = _in_r(pd.concat(rows), pd.DataFrame(cells))
    agree = np.allclose(found, expected[::2] - expected[1::2], atol=1e-4)  # coxph ties times within 1e-8
    scaled = (part * replications / in_r for part in seconds)
    return _row(f"{replications:,} anchored comparisons", replications, ours, *scaled, agree)


def run(quick: bool) -> list[dict[str, Any]]:
    if not shutil.which("Rscript"):
        return [{"task": "needs R with its survival package"}]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        real = [stroke()] if STROKE.is_dir() else []
        return [*real, simulation(*((5000, 20) if quick else (50_000, 100)))]
