"""What the default variance costs, as a multiple of the sandwich's time."""

from functools import partial
from time import perf_counter
from typing import Any

import jaxmeta as jm
from benchmarks.large_analysis import fifty_trials
from jaxmeta.simulation.studies import standardization as study

_VARIANCES = ("sandwich", "jackknife")


def replication(estimator: str, count: int) -> list[float]:
    """Seconds for one replication of the first study at n = 1000, once compiled. The two take turns."""

    def seconds(analysis: Any) -> float:
        start = perf_counter()
        jm.simulate(study.generate, analysis, {"setting": 1, "n": 1000}, replications=count, progress=False)
        return (perf_counter() - start) / count

    analyses = [partial(study.analysis, estimator=estimator, variance=variance) for variance in _VARIANCES]
    turns = [[seconds(analysis) for analysis in analyses] for _ in range(4)]
    return [min(times) for times in zip(*turns[1:], strict=True)]


def run(quick: bool) -> list[dict[str, Any]]:
    count, patients = (2000, 100_000) if quick else (20_000, 1_000_000)
    tasks = {
        "a replication, hajek": replication("hajek", count),
        f"50 trials, {patients:,} patients": [fifty_trials(patients, name)["seconds"] for name in _VARIANCES],
    }
    return [
        {"task": task, "sandwich_seconds": plain, "default_seconds": default, "ratio": default / plain}
        for task, (plain, default) in tasks.items()
    ]
