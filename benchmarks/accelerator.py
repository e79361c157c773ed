"""The same work on an accelerator and on the CPU: both times, and how far the answers differ."""

import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import jax
import numpy as np

import jaxmeta as jm
from benchmarks.large_analysis import synthetic_rows
from jaxmeta.engine.hardware import assuming, current_hardware
from jaxmeta.simulation.studies import pooling, standardization


def _tasks(quick: bool) -> dict[str, tuple[Callable[[Any], Any], float]]:
    """Each task gives its estimates, which should agree to its tolerance."""
    trials, patients, replications = (4, 4000, 200) if quick else (20, 200_000, 50_000)
    rows, names = synthetic_rows(trials, patients, 5)
    data = jm.read_trials(rows, outcome="y", covariates=names)

    def study(module: Any, scenario: dict[str, Any], count: int, precision: str, device: Any) -> Any:
        settings = {"replications": count, "precision": precision, "devices": [device], "progress": False}
        found = jm.simulate(module.generate, module.analysis, scenario, **settings).replications()
        return found.groupby("parameter")["estimate"].mean()

    def cells(**options: Any) -> Any:
        return jm.standardize(data, **options).to_frame()[["estimate", "se"]]

    effects, size = jm.standardize(data), f"{trials} trials, {patients:,} patients"
    bootstrap = {"variance": "bootstrap", "resamples": 20 if quick else 100, "targets": ["0", "1"]}
    first = partial(study, standardization, {"setting": 1, "n": 1000}, replications)
    second = partial(study, pooling, {"trials": 20}, max(2, replications // 200), "float64")
    return {
        f"first study, {replications:,} replications": (partial(first, "float64"), 1e-8),
        "the same in float32": (partial(first, "float32"), 1e-3),
        f"second study by NUTS, {max(2, replications // 200)} replications": (second, 1e-2),
        f"standardize, {size}": (lambda _: cells(), 1e-8),
        "its bootstrap, for two targets": (lambda _: cells(**bootstrap), 1e-8),
        "pool by REML": (lambda _: jm.pool(effects, method="reml").to_frame()["estimate"], 1e-6),
    }


def _timed(task: Callable[[Any], Any], device: Any) -> tuple[np.ndarray, float, float]:
    """The answer, the seconds of the first call, and those of the second."""
    times = [perf_counter()]
    with jax.default_device(device), assuming(current_hardware(device)):
        for _ in range(2):
            answer = np.asarray(task(device), float)
            times.append(perf_counter())
    return answer, *np.diff(times)


def compare(device: Any, quick: bool) -> list[dict[str, Any]]:
    rows, cpu = [], jax.devices("cpu")[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        for name, (task, tolerance) in _tasks(quick).items():
            (ours, first, seconds), (theirs, _, on_cpu) = _timed(task, device), _timed(task, cpu)
            gap = np.where(np.isnan(ours) & np.isnan(theirs), 0, np.abs(ours - theirs)).max()
            rows.append(
                {"task": name, "device": device.device_kind, "first_call": first, "seconds": seconds}
                | {"cpu_seconds": on_cpu, "ratio": on_cpu / seconds}
                | {"agreement": f"{'' if gap < tolerance else 'DISAGREES: '}within {gap:.0e}"}
            )
    return rows


def run(quick: bool) -> list[dict[str, Any]]:
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return [{"task": "missing: JAX sees no accelerator. Install jaxmeta with its cuda extra."}]
    return compare(device, quick)
