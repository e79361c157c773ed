"""The three built-in studies against their known answers, and the memory of a million replications.

python -m benchmarks.simulation_studies [--quick] [first] [second] [pipeline] [memory]
"""

import subprocess
import sys
import tempfile
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxmeta as jm

SEED = 1
# From a separate NumPy program with 5,000 replications a row, to three digits. For θ(1,2) and then
# θ(1,3): variance × 1000, median estimated variance × 1000, and coverage in percent.
REFERENCE = {
    (1, 500): [(13.2, 12.9, 95.0), (15.8, 15.0, 94.5)],
    (1, 1000): [(6.77, 6.51, 95.1), (7.77, 7.63, 94.8)],
    (1, 2000): [(3.32, 3.26, 94.5), (3.89, 3.83, 94.7)],
    (1, 5000): [(1.33, 1.31, 95.2), (1.53, 1.53, 95.0)],
    (2, 500): [(58.3, 40.8, 89.4), (42.5, 35.0, 90.6)],
    (2, 1000): [(29.4, 23.6, 91.2), (20.9, 18.9, 93.3)],
    (2, 2000): [(13.8, 12.8, 93.5), (10.5, 9.73, 93.9)],
}
_SCALES = {"variance": 1000, "median_variance": 1000, "coverage": 100}
_PEAK = """
import atexit, pathlib, sys
from jaxmeta.cli import main
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))
main(sys.argv[1:])
"""


def _row(case: str, quantity: str, value: float, mcse: float, aim: str, met: Any, failed: int) -> dict:
    return dict(case=case, quantity=quantity, value=value, mcse=mcse, aim=aim, met=met, failed=failed)  # noqa: C408


def compare_with_reference(summary: pd.DataFrame) -> list[dict]:
    """Each figure must be within 3.5 standard errors of the difference, plus the reference's rounding."""
    rows = []
    for found in summary.to_dict("records"):
        case = f"first: setting {found['setting']}, n {found['n']}, {found['parameter']}"
        row = partial(_row, case, failed=found["failed"])
        bias, mcse = found["bias"], found["bias_mcse"]
        rows.append(row("bias", bias, mcse, "0.004 at most", abs(bias) < 0.004 + 3.5 * mcse))
        figures = REFERENCE[found["setting"], found["n"]][found["parameter"] == "theta(1,3)"]
        for (name, scale), expected in zip(_SCALES.items(), figures, strict=True):
            value, mcse = scale * found[name], scale * found[f"{name}_mcse"]
            rounding = 0.05 if expected >= 10 else 0.005
            reach = 3.5 * mcse * np.sqrt(1 + found["replications"] / 5000) + rounding
            rows.append(row(f"{name} × {scale}", value, mcse, str(expected), abs(value - expected) < reach))
    return rows


def first(quick: bool) -> list[dict]:
    from jaxmeta.simulation.studies import standardization as study

    scenarios = [{"setting": setting, "n": n} for setting, n in REFERENCE if n == 500 or not quick]
    settings = {"replications": 5000, "seed": SEED, "truth": study.truth, "traced": ["setting"]}
    return compare_with_reference(
        jm.simulate(study.generate, study.analysis, scenarios, **settings).summary()
    )


def second(quick: bool) -> list[dict]:
    """A median counts as near the truth if the truth lies between the quartiles of the estimates."""
    from jaxmeta.simulation.studies import pooling as study

    scenarios, count = ({"trials": [20]}, 100) if quick else ({"trials": [20, 40]}, 1000)
    result = jm.simulate(
        study.generate, study.analysis, scenarios, replications=count, seed=SEED, truth=study.TRUTH
    )
    estimates = result.replications().groupby(["trials", "parameter"])["estimate"]
    rows = []
    for found in result.summary().itertuples():
        low, high = estimates.get_group((found.trials, found.parameter)).quantile([0.25, 0.75])
        case = f"second: {found.trials} trials, {found.parameter}"
        numbers = (found.median_estimate, found.median_estimate_mcse, f"near {found.truth:g}")
        rows.append(_row(case, "median", *numbers, low < found.truth < high, found.failed))
    return rows


def pipeline(quick: bool) -> list[dict]:
    from jaxmeta.simulation.studies import pipeline as study

    rivals = {
        f"{method}, {residual}": partial(
            study.analysis, method=method, residual=residual, variance="sandwich"
        )
        for method in (["reml"] if quick else ["nuts", "reml"])
        for residual in ("exchangeable", "full")
    }
    scenarios = [{"trials": 12, "covariates": 3}, {"trials": 20, "covariates": 2}][: 1 if quick else 2]
    settings = {"replications": 300 if quick else 1000, "seed": SEED, "truth": study.truth}
    summary = jm.simulate(study.generate, rivals, scenarios, average=["population"], **settings).summary()
    rows = []
    for found in summary.itertuples():
        row = partial(_row, f"pipeline: {found.trials} trials, {found.analysis}", failed=found.failed)
        if found.parameter == "population":
            aim = ("93 to 97", 0.93 <= found.coverage <= 0.97) if "exch" in found.analysis else ("", None)
            rows.append(row("coverage × 100", 100 * found.coverage, 100 * found.coverage_mcse, *aim))
            rows.append(row("rmse", found.mse**0.5, found.mse_mcse / (2 * found.mse**0.5), "", None))
        if found.parameter == "omega2":
            rows.append(row("mean omega2", found.truth + found.bias, found.bias_mcse, "", None))
    return rows


def memory(quick: bool) -> list[dict]:
    """The peak resident memory of the whole command, its files included."""
    count = 20_000 if quick else 1_000_000
    row = partial(_row, f"memory: {count:,} replications, n 500", "peak GB")
    if sys.platform != "linux":
        return [row(np.nan, np.nan, "measured on Linux only", None, 0)]
    with tempfile.TemporaryDirectory() as out:
        flags = f"simulate standardization --n 500 --replications {count} --seed {SEED} --out".split()
        done = subprocess.run([sys.executable, "-c", _PEAK, *flags, out], stdout=subprocess.PIPE, check=True)
        failed = int(pd.read_csv(f"{out}/summary.csv")["failed"].max())
    peak = int(done.stdout.split()[-1]) * 1024 / 1e9
    return [row(peak, np.nan, "under 2", peak < 2, failed)]


PARTS = {part.__name__: part for part in (first, second, pipeline, memory)}


def run(quick: bool) -> list[dict]:
    return [row for part in PARTS.values() for row in part(quick)]


if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if word != "--quick"] or PARTS:
        table = pd.DataFrame(PARTS[name]("--quick" in sys.argv))
        print(table.to_string(index=False, float_format="{:.4g}".format), end="\n\n", flush=True)
