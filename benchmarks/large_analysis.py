"""Time and peak memory of large analyses, beside the release. Each is a fresh process with an empty cache."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.release import RELEASE, ROOT, environment_for, tree_at

_COMMAND = "from jaxmeta.cli import main; main()"
_MOST_TRIALS_OF_THE_RELEASE = 100  # at 140 it passes 6 GB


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


def _analyse(patients: int, *variance: str) -> None:
    """50 synthetic trials, all with rows, and ten covariates: 2,500 cells, pooled by NUTS."""
    import jaxmeta as jm

    rows, names = synthetic_rows(50, patients, 10)
    options = {"variance": variance[0]} if variance else {}
    effects = jm.standardize(jm.read_trials(rows, outcome="y", covariates=names), **options)
    if (effects.to_frame()["status"] != "ok").any() or jm.pool(effects).status != "ok":
        sys.exit("The analysis failed.")
    os.mkdir("out")
    effects.to_frame().to_csv(Path("out", "effects.csv"))


def _measured(commit: str | None, *words: str) -> dict[str, Any]:
    """Run Python on the package at a commit, or as it is now. It must write `out/effects.csv`."""
    with tree_at(commit) as tree, (tree / "log").open("w") as log:
        environment = environment_for(tree, tree / "cache")
        environment["PYTHONPATH"] += os.pathsep + str(ROOT)
        command, start = [sys.executable, *words], perf_counter()
        with subprocess.Popen(command, cwd=tree, env=environment, stdout=log, stderr=log) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError((tree / "log").read_text()[-2000:])
        return {
            "seconds": perf_counter() - start,
            "cpu_seconds": usage.ru_utime + usage.ru_stime,
            "peak_gb": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
            "files_mb": sum(file.stat().st_size for file in (tree / "out").iterdir()) / 1e6,
            "estimates": pd.read_csv(tree / "out" / "effects.csv")["estimate"].to_numpy(),
        }


def fifty_trials(patients: int, *variance: str, commit: str | None = None) -> dict[str, Any]:
    """With no `variance`, each version uses its default."""
    return _measured(commit, "-m", "benchmarks.large_analysis", str(patients), *variance)


def many_trials(trials: int, commit: str | None = None) -> dict[str, Any]:
    """`jaxmeta analyze` by REML on trials of about 500, with a binary outcome. Half give only summaries."""
    import jaxmeta as jm

    rows, names = synthetic_rows(trials, 500 * trials, 5)
    rows["y"] = (rows["y"] > 0).astype(int)
    with tempfile.TemporaryDirectory() as folder:
        ipd, aggregate, published = (
            Path(folder, "ipd.csv"),
            Path(folder, "aggregate.csv"),
            rows.study % 2 == 1,
        )
        rows[~published].to_csv(ipd, index=False)
        jm.summarize(rows[published], outcome="y", covariates=names).to_csv(aggregate, index=False)
        flags = f"analyze --outcome y --covariates {','.join(names)} --method reml --out out".split()
        return _measured(commit, "-c", _COMMAND, *flags, "--ipd", str(ipd), "--aggregate", str(aggregate))


def _row(task: str, ours: dict[str, Any], theirs: dict[str, Any] | None, files: bool) -> dict[str, Any]:
    figures = ["seconds", "cpu_seconds", "peak_gb", *(["files_mb"] if files else [])]
    row = {"task": task} | {name: ours[name] for name in figures}
    if theirs is None:
        return row
    gap = np.abs(ours["estimates"] - theirs["estimates"]).max()
    return (
        row
        | {f"release_{name}": theirs[name] for name in figures}
        | {"times_as_fast": theirs["seconds"] / ours["seconds"]}
        | {"memory_ratio": ours["peak_gb"] / theirs["peak_gb"]}
        | {"agreement": f"{'' if gap < 1e-7 else 'DISAGREES: '}cells within {gap:.0e}"}
    )


def run(quick: bool) -> list[dict[str, Any]]:
    patients = 100_000 if quick else 1_000_000
    task = f"50 trials, {patients:,} patients"
    turns = [
        _row(task, fifty_trials(patients), fifty_trials(patients, commit=RELEASE), files=False)
        for _ in range(1 if quick else 3)
    ]
    turns.sort(key=lambda row: row["times_as_fast"])
    rows = [turns[len(turns) // 2] | {"turns": ", ".join(f"{row['times_as_fast']:.2f}" for row in turns)}]
    for trials in (20,) if quick else (100, 140):
        theirs = many_trials(trials, RELEASE) if trials <= _MOST_TRIALS_OF_THE_RELEASE else None
        task = f"jaxmeta analyze, {trials} trials, {trials * (trials + 1) // 2:,} cells"
        rows.append(_row(task, many_trials(trials), theirs, files=True))
    return rows


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _analyse(int(sys.argv[1]), *sys.argv[2:])
    else:
        print(pd.DataFrame(run(False)).to_string(index=False))
