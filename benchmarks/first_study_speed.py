"""The paper's first study against delicatessen and a NumPy loop. Every side uses every core."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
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
_TURNS = 7
_PEERS = {"delicatessen": (1000, 0.05), "NumPy": (10_000, 1e-6)}  # replications, and the tolerance for errors


def _seconds(function: Callable[[], Any]) -> float:
    start = perf_counter()
    function()
    return perf_counter() - start


def _study(analysis: Callable[..., Any], count: int) -> None:
    jm.simulate(first_study.generate, analysis, {"setting": 1, "n": 1000}, replications=count, progress=False)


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


def _per_replication(scale: int) -> list[dict[str, Any]]:
    """The sides take turns, since a shared machine's speed drifts. Each time is the median of the turns."""
    with peers.workers() as pool:
        sides = {"ours": (partial(_study, first_study.analysis), 50_000 // scale)}
        for peer, (count, _) in _PEERS.items():
            if find_spec(peer.lower()):
                sides[peer] = partial(peers.on_every_core, pool, peer, 1, 1000), count // scale
        sides["generating the data alone"] = partial(_study, _data_alone), 50_000 // scale
        first, *turns = (
            {name: _seconds(partial(work, count)) / count for name, (work, count) in sides.items()}
            for _ in range(1 + _TURNS)
        )
    each = pd.DataFrame(turns).median()
    compiling = (first["ours"] - each["ours"]) * sides["ours"][1]
    rows = [{"task": _TASK, "peer": peer, "agreement": "missing"} for peer in _PEERS if peer not in sides]
    for name in each.index[1:]:
        ratios = [turn[name] / turn["ours"] for turn in turns]
        row = _row(_TASK, name, each[name], each["ours"], compiling, _verdict(name) if name in _PEERS else "")
        rows.append(row | {"turns": f"{min(ratios):.3g} to {max(ratios):.3g}"})
    return rows


def _verdict(peer: str) -> str:
    estimates, errors = agreement(peer, 20)
    verdict = "" if estimates < 1e-6 and errors < _PEERS[peer][1] else "DISAGREES: "
    return f"{verdict}estimates to {estimates:.0e}, standard errors to {errors:.0e}"


def run(quick: bool) -> list[dict[str, Any]]:
    scale = 10 if quick else 1
    rows = _per_replication(scale)
    if find_spec("delicatessen") is not None:
        rows += _whole_table(5000 // scale)
    return rows


if __name__ == "__main__":
    print(pd.DataFrame(run(False)).to_string(index=False))
