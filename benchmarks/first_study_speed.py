"""The paper's first study against delicatessen and a NumPy loop. Every side uses every core."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from io import StringIO
from pathlib import Path
from time import perf_counter
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxmeta as jm
from benchmarks import first_study_peers as peers
from jaxmeta.simulation.studies import standardization as first_study

_TASK = "first study, n = 1000, per replication"


def _seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of some calls."""
    times = []
    for _ in range(repeats):
        start = perf_counter()
        function()
        times.append(perf_counter() - start)
    return float(np.median(times))


def _ours(analysis: Callable[..., Any], count: int) -> tuple[float, float]:
    """Seconds per replication after compilation, with `simulate`'s overhead, and seconds to compile."""

    def study() -> None:
        scenario = {"setting": 1, "n": 1000}
        jm.simulate(first_study.generate, analysis, scenario, replications=count, progress=False)

    cold, warm = _seconds(study), _seconds(study, 3)
    return warm / count, cold - warm


def _data_alone(data: jm.TrialArrays) -> dict[str, jm.Estimate]:
    total = sum(leaf.sum() for leaf in jax.tree.leaves(data))
    return {"total": jm.Estimate(total, 1.0, total, total)}


def agreement(peer: str, count: int) -> tuple[float, float]:
    """On the same data, the largest gap between estimates, and relative gap between standard errors."""

    def lane(key: jax.Array) -> tuple[jm.TrialArrays, dict[str, jm.Estimate]]:
        data = first_study.generate(key, 1, 1000)
        return data, first_study.analysis(data)

    with jax.enable_x64(True):
        data, results = jax.device_get(jax.jit(jax.vmap(lane))(jax.random.split(jax.random.key(0), count)))
    gaps = []
    for i in range(count):
        study, place = np.nonzero(np.arange(data.arm.shape[-1]) < data.size[i][:, None])
        first, second, arm, y = (
            a[i, study, place] for a in (*data.covariates.values(), data.arm, data.outcome)
        )
        estimates, cov = peers.PEERS[peer](study + 1, np.stack([first**0, first, second]), arm, y)
        ours = np.array([[result.estimate[i], result.variance[i]] for result in results.values()]).T
        gaps.append([np.abs(estimates - ours[0]).max(), np.abs(np.sqrt(np.diag(cov) / ours[1]) - 1).max()])
    return tuple(np.max(gaps, axis=0))


def _row(task: str, peer: str, theirs: float, ours: float, compiling: float, note: str) -> dict[str, Any]:
    seconds = {
        "peer_seconds": theirs,
        "our_seconds": ours,
        "ratio": theirs / ours,
        "compile_seconds": compiling,
    }
    return {"task": task, "peer": peer, **seconds, "agreement": note}


def _whole_table(count: int) -> list[dict[str, Any]]:
    """Both sides as whole processes. Ours starts cold, and then runs again with its cache."""
    with tempfile.TemporaryDirectory() as folder:
        flags = f"simulate standardization --setting 1,2 --n 500,1000,2000 --replications {count} --seed 1"
        command = [
            sys.executable,
            "-c",
            "from jaxmeta.cli import main; main()",
            *flags.split(),
            "--out",
            folder,
        ]
        environment = os.environ | {"JAXMETA_CACHE": str(Path(folder, "cache"))}
        cold, warm = (
            _seconds(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))
            for _ in range(2)
        )
        ours = pd.read_csv(Path(folder, "summary.csv"))
    start = perf_counter()
    command = [sys.executable, "-m", "benchmarks.first_study_peers", "delicatessen", str(count)]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds, theirs = perf_counter() - start, np.loadtxt(StringIO(printed))
    errors = np.sqrt((theirs[:, 4:].ravel() + ours["variance"]) / count)
    worst = (abs(theirs[:, 2:4].ravel() - ours["truth"] - ours["bias"]) / errors).max()
    note = f"{'' if worst < 3.5 else 'DISAGREES: '}mean estimates within {worst:.1f} Monte Carlo SEs"
    task = f"whole table, {6 * count:,} replications, as a process"
    return [
        _row(f"{task}, cold", "delicatessen", seconds, cold, cold - warm, note),
        _row(f"{task}, with a warm cache", "delicatessen", seconds, warm, 0.0, note),
    ]


def run(quick: bool) -> list[dict[str, Any]]:
    scale = 10 if quick else 1
    ours, compiling = _ours(first_study.analysis, 50_000 // scale)
    rows = []
    with peers.workers() as pool:
        for peer, count, tolerance in (("delicatessen", 1000, 0.05), ("NumPy", 10_000, 1e-6)):
            if peer == "delicatessen" and find_spec(peer) is None:
                rows.append({"task": _TASK, "peer": peer, "agreement": "missing"})
                continue
            peers.on_every_core(pool, peer, 1, 1000, 100)
            seconds = _seconds(lambda p=peer, c=count // scale: peers.on_every_core(pool, p, 1, 1000, c), 3)  # type: ignore[misc]
            estimates, errors = agreement(peer, 20)
            verdict = "" if estimates < 1e-6 and errors < tolerance else "DISAGREES: "
            note = f"{verdict}estimates to {estimates:.0e}, standard errors to {errors:.0e}"
            rows.append(_row(_TASK, peer, seconds / (count // scale), ours, compiling, note))
    floor = _ours(_data_alone, 50_000 // scale)[0]
    rows.append(_row(_TASK, "generating the data alone", floor, ours, compiling, ""))
    if find_spec("delicatessen") is not None:
        rows += _whole_table(5000 // scale)
    return rows


if __name__ == "__main__":
    print(pd.DataFrame(run(False)).to_string(index=False))
