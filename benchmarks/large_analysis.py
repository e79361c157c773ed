"""Time and peak memory of whole analyses, each in a fresh process with no cache of compiled code."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

_STROKE = Path(__file__).parents[2] / "shared" / "data" / "stroke"


def synthetic_rows(trials: int, patients: int, covariates: int) -> tuple[pd.DataFrame, list[str]]:
    """Trials of unequal sizes with a continuous outcome `y`, and the covariates' names."""
    random = np.random.default_rng(0)
    study = random.choice(trials, patients, p=random.dirichlet(np.full(trials, 10)))
    arm = random.integers(0, 2, patients)
    values = random.normal(0, 0.15, (trials, covariates))[study] + random.normal(size=(patients, covariates))
    score, version = values.sum(1) / np.sqrt(covariates), random.normal(0, 0.15, trials)[study]
    y = score + arm * (0.5 + version + 0.5 * score) + random.normal(size=patients)
    names = [f"x{i}" for i in range(covariates)]
    return pd.DataFrame(values, columns=names).assign(study=study, arm=arm, y=y), names


def _analyse(patients: int, variance: str) -> None:
    """50 synthetic trials, all with rows, and ten covariates: 2,500 cells, pooled by NUTS."""
    import jaxmeta as jm

    rows, names = synthetic_rows(50, patients, 10)
    effects = jm.standardize(jm.read_trials(rows, outcome="y", covariates=names), variance=variance)
    if (effects.to_frame()["status"] != "ok").any() or jm.pool(effects).status != "ok":
        sys.exit("The analysis failed.")


def _measured(task: str, command: list[str], cache: str) -> dict[str, Any]:
    start, environment = perf_counter(), os.environ | {"JAXMETA_CACHE": cache}
    with subprocess.Popen(
        [sys.executable, *command], env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{task} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"task": task, "seconds": perf_counter() - start, "peak_gb": peak / 1e9}


def fifty_trials(patients: int, variance: str = "jackknife") -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        command = ["-m", "benchmarks.large_analysis", str(patients), variance]
        return _measured(f"50 trials, {patients:,} patients", command, cache)


def run(quick: bool) -> list[dict[str, Any]]:
    rows = [fifty_trials(patients) for patients in ((20_000, 200_000) if quick else (100_000, 1_000_000))]
    rows[1]["ratio"] = rows[1]["seconds"] / rows[0]["seconds"]
    if not _STROKE.is_dir():
        return [*rows, {"task": "stroke data: missing"}]
    with tempfile.TemporaryDirectory() as folder:
        flags = "analyze --outcome dependent --covariates age,male,sbp,delay,alert"
        flags += " --treated aspirin --measure log_rr"
        files = [
            "--ipd",
            str(_STROKE / "ipd.csv"),
            "--aggregate",
            str(_STROKE / "aggregate.csv"),
            "--out",
            folder,
        ]
        command = ["-c", "from jaxmeta.cli import main; main()", *flags.split(), *files]
        for start in ("cold", "repeated"):
            rows.append(
                _measured(f"jaxmeta analyze, stroke data, {start}", command, str(Path(folder, "cache")))
            )
    rows[3]["ratio"] = rows[3]["seconds"] / rows[2]["seconds"]
    return rows


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _analyse(int(sys.argv[1]), sys.argv[2])
    else:
        print(pd.DataFrame(run(False)).to_string(index=False))
