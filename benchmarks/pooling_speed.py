"""Pooling against JAGS and metafor, on the paper's second study. Both sides get one core.

Seconds are for one replication. The measurements run in a child process that is held to that core.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
REFERENCE = HERE.parent / "tests" / "pooling" / "reference"
TASKS = {"JAGS": "second study by NUTS", "rma.mv": "crossed model by REML"}
BATCH = 32


def _peer(peer: str, trials: int, estimates: np.ndarray) -> list[dict]:
    from jaxmeta.simulation.studies.pooling import design

    target, source, cov = design(trials)
    arrays = {"target": target, "source": source, "cov": cov, "estimates": estimates}
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "in.json"), Path(folder, "out.json")
        given.write_text(json.dumps({"peer": peer} | {name: a.tolist() for name, a in arrays.items()}))
        subprocess.run(["Rscript", HERE / "pooling_speed.R", given, found, REFERENCE], check=True)
        return json.loads(found.read_text())


def _timed(lane: Callable[[Any], Any], keys: Any) -> tuple[Any, float, float]:
    """The results, the seconds for one replication, and the seconds to compile."""
    import jax

    from jaxmeta.engine.tracing.compiling import xla_options

    started = time.perf_counter()
    program = jax.jit(lambda keys: jax.lax.map(lane, keys)).lower(keys).compile(xla_options())
    compiled = time.perf_counter()
    results = jax.device_get(program(keys))
    return results, (time.perf_counter() - compiled) / len(keys), compiled - started


def _nuts_agreement(data: list[Any], keys: Any, ours: dict[str, Any], theirs: list[dict]) -> str:
    """The gap between the medians in Monte Carlo errors, and both sides' effective draws by one rule."""
    import jaxmeta as jm
    from jaxmeta.pooling.summaries import diagnostics_table, mixing
    from jaxmeta.simulation.studies.pooling import OPTIONS, TRUTH

    refits = [jm.pool(cells, seed=key, **OPTIONS) for cells, key in zip(data, keys, strict=True)]
    our_ess = np.array([diagnostics_table(fit)["ess"][: len(TRUTH)] for fit in refits])
    draws = np.array([fit["draws"] for fit in theirs]).transpose(0, 2, 1, 3)
    their_ess = np.array([[mixing(chains)[1] for chains in fit] for fit in draws])
    medians = np.stack([ours[name].estimate[: len(data)] for name in TRUTH], axis=1)[..., None, None]
    below = np.clip(0.5, (draws < medians).mean((2, 3)), (draws <= medians).mean((2, 3)))
    gap = np.abs(below - 0.5) / np.sqrt(0.25 / our_ess + 0.25 / their_ess)
    more = (our_ess.mean(0) / their_ess.mean(0)).min()
    return f"medians within {gap.max():.1f} MC errors; at least {more:.2f} times the effective draws"


def _compare(peer: str, trials: int, repeats: int) -> dict:
    import jax
    import jax.numpy as jnp

    import jaxmeta as jm
    from jaxmeta.simulation.studies import pooling as second_study

    def lane(keys: Any) -> Any:
        data = second_study.generate(keys[0], trials)
        if peer == "JAGS":
            return second_study.analysis(data, keys[1])
        # Like rma.mv, this gives the estimates and θ's standard error, and no profile intervals.
        pooled = jm.pool(data, method="reml", residual="full")
        theta, omega2, xi2 = map(pooled.parameter, ("theta", "omega2", "xi2"))
        return jnp.stack([theta.estimate, theta.variance**0.5, omega2.estimate, xi2.estimate])

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(trials), (BATCH, 2))
        ours, seconds, compile_seconds = _timed(lane, keys)
        data = [second_study.generate(key, trials) for key in keys[:repeats, 0]]
        theirs = _peer(peer, trials, np.array([cells.estimate for cells in data]))
        if peer == "JAGS":
            agreement = _nuts_agreement(data, keys[:repeats, 1], ours, theirs)
        else:
            agreement = f"within {np.abs(ours[:repeats] - [fit['estimates'] for fit in theirs]).max():.0e}"
    peer_seconds = float(np.mean([fit["seconds"] for fit in theirs]))
    return _row(peer, trials, agreement, peer_seconds, seconds, compile_seconds)


def _row(peer: str, trials: int, agreement: str, theirs: float, ours: float, compiling: float) -> dict:
    return {
        "task": f"{TASKS[peer]}, {trials} trials",
        "peer": peer,
        "peer_seconds": theirs,
        "our_seconds": ours,
        "ratio": theirs / ours,
        "compile_seconds": compiling,
        "agreement": agreement,
    }


def _measure(quick: bool) -> list[dict]:
    check = ["Rscript", REFERENCE / "peers.R"]
    installed = shutil.which("Rscript") and subprocess.run(check, capture_output=True).returncode == 0
    missing = "missing: needs R with metafor, rjags and jsonlite"
    return [
        _compare(peer, trials, 2 if quick else 5) if installed else _row(peer, trials, missing, *[np.nan] * 3)
        for peer in TASKS
        for trials in ((20,) if quick else (20, 40))
    ]


def run(quick: bool) -> list[dict]:
    code = (
        "import json, os\n"
        "if hasattr(os, 'sched_setaffinity'): os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})\n"
        "from benchmarks.pooling_speed import _measure\n"
        f"print(json.dumps(_measure({quick})))"
    )
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", code]
    child = subprocess.run(command, cwd=HERE.parent, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(child.stdout.splitlines()[-1])


if __name__ == "__main__":
    print(pd.DataFrame(run(quick=False)).to_string(index=False, float_format="{:.3g}".format))
