"""An analysis of the stroke data in this tree against the release, in turns, each in a new process.

python -m benchmarks.analysis_speed [--quick]
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.release import RELEASE, ROOT, environment_for, tree_at

_STROKE = ROOT.parent / "shared" / "data" / "stroke"
_COVARIATES = "age,male,sbp,delay,alert"
_COMMAND = "from jaxmeta.cli import main; main()"
_SCRIPT = """
import sys, time, warnings
import jaxmeta as jm
warnings.simplefilter("ignore", jm.JaxmetaWarning)
ipd, aggregate, *covariates = sys.argv[1:]
trials = jm.read_trials(ipd, aggregate, outcome="dependent", covariates=covariates, treated="aspirin")
import jax
start = time.perf_counter()
effects = jm.standardize(trials, measure="log_rr")
assert jm.pool(effects).status == "ok"
print(time.perf_counter() - start, *effects.to_frame().sort_values(["target", "source"])["estimate"])
"""


def _tasks(tree: Path) -> Iterator[tuple[str, float, np.ndarray]]:
    """Each task with its seconds and the cells' estimates, starting from an empty cache."""
    ipd, aggregate = (os.fspath(_STROKE / name) for name in ("ipd.csv", "aggregate.csv"))
    with tempfile.TemporaryDirectory() as folder:
        environment = environment_for(tree, Path(folder, "cache"))

        def python(*words: str) -> tuple[float, str]:
            start, command = perf_counter(), [sys.executable, "-c", *words]
            done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"The analysis failed in {tree}:\n{done.stderr}")
            return perf_counter() - start, done.stdout

        def analyze(measure: str, out: str) -> float:
            flags = f"--outcome dependent --covariates {_COVARIATES} --treated aspirin --measure {measure}"
            files = "--ipd", ipd, "--aggregate", aggregate, "--out", os.path.join(folder, out)
            return python(_COMMAND, "analyze", *flags.split(), *files)[0]

        def cells(out: str) -> np.ndarray:
            table = pd.read_csv(Path(folder, out, "effects.csv"))
            return table.sort_values(["target", "source"])["estimate"].to_numpy()

        yield "jaxmeta analyze, cold", analyze("log_rr", "cold"), cells("cold")
        yield "repeated", analyze("log_rr", "repeated"), cells("repeated")
        yield "with another measure", analyze("log_or", "other"), cells("other")
        # The commands were the first process: they leave all that a script would.
        whole, printed = python(_SCRIPT, ipd, aggregate, *_COVARIATES.split(","))
        seconds, *estimates = map(float, printed.split())
        yield "standardize and pool in a second Python process", seconds, np.array(estimates)
        yield "that whole process, with JAX's import and the reading", whole, np.array(estimates)


def run(quick: bool) -> list[dict[str, Any]]:
    if not _STROKE.is_dir():
        return [{"task": "The stroke data are missing from ../shared/data."}]
    if not version("jax").startswith("0.10."):
        return [{"task": "The release runs only on JAX 0.10."}]
    # The sides take turns at each task, since a shared machine's speed drifts within a minute.
    with tree_at(RELEASE) as released, tree_at(None) as ours:
        pairs = pd.DataFrame(
            {"task": task, "before": before, "now": now, "gap": np.abs(theirs - found).max()}
            for _ in range(1 if quick else 5)
            for (task, before, theirs), (_, now, found) in zip(_tasks(released), _tasks(ours), strict=True)
        )
    return [
        {
            "task": task,
            "release_seconds": turns.before.median(),
            "our_seconds": turns.now.median(),
            "times_as_fast": turns.ratio.median(),
            "turns": f"{turns.ratio.min():.2f} to {turns.ratio.max():.2f}",
            "estimates": "agree to 1e-7" if (turns.gap < 1e-7).all() else "DISAGREES",
        }
        for task, turns in pairs.assign(ratio=pairs.before / pairs.now).groupby("task", sort=False)
    ]


if __name__ == "__main__":
    print(pd.DataFrame(run("--quick" in sys.argv)).to_string(index=False))
