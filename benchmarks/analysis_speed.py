"""An analysis of the stroke data in this tree against the release, in turns, each in a new process.

python -m benchmarks.analysis_speed [--quick]
"""

import os
import subprocess
import sys
import tempfile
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
assert jm.pool(jm.standardize(trials, measure="log_rr")).status == "ok"
print(time.perf_counter() - start)
"""


def _measure(tree: Path) -> tuple[dict[str, float], np.ndarray]:
    """Seconds by task, starting from an empty cache, and the cells' estimates."""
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

        seconds = {
            "jaxmeta analyze, cold": analyze("log_rr", "cold"),
            "repeated": analyze("log_rr", "repeated"),
            "with another measure": analyze("log_or", "other"),
        }
        # The commands were the first process: they leave all that a script would.
        whole, printed = python(_SCRIPT, ipd, aggregate, *_COVARIATES.split(","))
        seconds["standardize and pool in a second Python process"] = float(printed)
        seconds["that whole process, with JAX's import and the reading"] = whole
        cells = pd.read_csv(Path(folder, "repeated", "effects.csv")).sort_values(["target", "source"])
    return seconds, cells["estimate"].to_numpy()


def run(quick: bool) -> list[dict[str, Any]]:
    if not _STROKE.is_dir():
        return [{"task": "The stroke data are missing from ../shared/data."}]
    if not version("jax").startswith("0.10."):
        return [{"task": "The release runs only on JAX 0.10."}]
    with tree_at(RELEASE) as released, tree_at(None) as ours:
        turns = [[_measure(tree) for tree in (released, ours)] for _ in range(1 if quick else 5)]
    before, now = (pd.DataFrame([turn[side][0] for turn in turns]).median() for side in (0, 1))
    agree = np.allclose(turns[0][0][1], turns[0][1][1], rtol=0, atol=1e-7, equal_nan=True)
    return [
        {
            "task": task,
            "release_seconds": before[task],
            "our_seconds": now[task],
            "times_as_fast": before[task] / now[task],
            "estimates": "agree to 1e-7" if agree else "DISAGREES",
        }
        for task in now.index
    ]


if __name__ == "__main__":
    print(pd.DataFrame(run("--quick" in sys.argv)).to_string(index=False))
