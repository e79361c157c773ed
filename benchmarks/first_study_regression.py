"""The paper's first study in this tree against another commit, in turns, with the sandwich on both sides.

python -m benchmarks.first_study_regression [--quick] [commit]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.release import RELEASE, environment_for, tree_at

_COMMAND = "from jaxmeta.cli import main; main()"
_STUDY = """
import functools, json, os, sys, time
import jaxmeta as jm
assert os.path.samefile(jm.__path__[0], "jaxmeta"), "an installed jaxmeta hides this tree"
if os.path.isdir("jaxmeta/simulation/studies"):
    from jaxmeta.simulation.studies import standardization as study
else:
    from jaxmeta.simulation import first_study as study

analysis, seconds = functools.partial(study.analysis, variance="sandwich"), []
for _ in range(4):
    start = time.perf_counter()
    scenario = {"setting": 1, "n": 1000}
    result = jm.simulate(study.generate, analysis, scenario, replications=int(sys.argv[1]), progress=False)
    seconds.append(time.perf_counter() - start)
print(json.dumps([seconds, result.replications()[["estimate", "variance"]][:200].to_numpy().tolist()]))
"""


def _measure(tree: Path, count: int) -> tuple[dict[str, float], np.ndarray]:
    """Seconds by task, in fresh processes with empty caches, and some results."""
    with tempfile.TemporaryDirectory() as folder:
        environment = environment_for(tree, Path(folder, "cache"))

        def python(*words: str) -> bytes:
            command = [sys.executable, "-c", *words]
            return subprocess.run(
                command, cwd=tree, env=environment, check=True, stdout=subprocess.PIPE
            ).stdout

        (cold, *warm), results = json.loads(python(_STUDY, str(count)))
        flags = (
            f"simulate standardization --setting 1,2 --n 500,1000,2000 --replications {count // 10} --seed 1"
        )
        start = perf_counter()
        python(_COMMAND, *flags.split(), "--variance", "sandwich", "--no-progress", "--out", folder)
        whole = perf_counter() - start
    seconds = {
        f"{count:,} replications at n = 1000, once compiled": float(np.median(warm)),
        "the same, with compiling": cold,
        f"whole table, {6 * (count // 10):,} replications, whole process": whole,
    }
    return seconds, np.array(results)


def run(quick: bool, commit: str = RELEASE) -> list[dict[str, Any]]:
    count, rounds = (200, 1) if quick else (30_000, 2)
    with tree_at(commit) as other, tree_at(None) as this:
        turns = [[_measure(tree, count) for tree in (other, this)] for _ in range(rounds)]
    theirs, ours = (pd.DataFrame([turn[side][0] for turn in turns]).median() for side in (0, 1))
    gap = np.abs(turns[0][0][1] - turns[0][1][1]).max()
    note = f"{'' if gap < 1e-7 else 'DISAGREES: '}estimates and variances to {gap:.0e}"
    return [
        {
            "task": task,
            "commit": commit,
            "its_seconds": theirs[task],
            "our_seconds": ours[task],
            "ours_over_its": ours[task] / theirs[task],
            "agreement": note,
        }
        for task in ours.index
    ]


if __name__ == "__main__":
    commits = [word for word in sys.argv[1:] if word != "--quick"]
    print(pd.DataFrame(run("--quick" in sys.argv, *commits)).to_string(index=False))
