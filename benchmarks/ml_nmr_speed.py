"""`ml_nmr` against NumPyro's default NUTS on the same model, each as a fresh process with nothing kept.

The model is the fixed-effect fit of multinma's psoriasis example, whose data must be in ../shared/data. The
peer runs 4 chains of 1,000 draws after 1,000 of warm-up, each on a device of its own. Seconds include imports
and compiling, and the effective draws are the fewest of any treatment effect, by one rule.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"


def _fit(side: str, quick: bool) -> dict:
    import jax

    if side == "NumPyro":
        jax.config.update("jax_num_cpu_devices", 4)
        jax.config.update("jax_enable_x64", True)
    import numpy as np

    import jaxmeta as jm
    from jaxmeta.pooling.summaries import mixing
    from tests.regression.networks import psoriasis, quietly

    (trials, options), draws = psoriasis(DATA), 100 if quick else 1000
    if side == "NumPyro":
        from numpyro.infer import MCMC, NUTS

        from jaxmeta.regression.kernel.model import model
        from jaxmeta.regression.options import Options
        from jaxmeta.regression.setup.evidence import read_evidence

        evidence = read_evidence(trials, Options(**options))
        arguments = evidence.family, *evidence.arguments(options["points"])
        sampler = MCMC(
            NUTS(lambda: _unrecorded(model)(*arguments)),
            num_warmup=draws,
            num_samples=draws,
            num_chains=4,
            progress_bar=False,
        )
        sampler.run(jax.random.key(0))
        effects = np.asarray(sampler.get_samples(group_by_chain=True)["d"])
    else:
        effects = quietly(jm.ml_nmr, trials, draws=draws, **options)._fit.sites["d"]
    ess = [mixing(one)[1] for one in np.moveaxis(effects, -1, 0)]
    return {
        "ess": ess,
        "mean": effects.mean((0, 1)).tolist(),
        "sd": effects.std((0, 1)).tolist(),
        "cpu": time.process_time(),
    }


def _unrecorded(model: object) -> object:
    """The model without its fitted values, which the peer would otherwise keep for every draw."""
    from numpyro.handlers import block

    return block(model, hide=["fitted"])


def run(quick: bool) -> list[dict]:
    if not DATA.is_dir():
        return [{"side": "skipped: the data are not in ../shared/data"}]
    cold = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")} | {
        "JAXMETA_CACHE": ""
    }
    rows, fits = [], []
    for side in ("NumPyro", "jaxmeta"):
        started = time.perf_counter()
        command = [sys.executable, "-m", "benchmarks.ml_nmr_speed", side, *["quick"] * quick]
        fits.append(fit := json.loads(subprocess.check_output(command, cwd=ROOT, env=cold)))
        seconds, ess = time.perf_counter() - started, min(fit["ess"])
        rows.append(
            {
                "side": side,
                "seconds": seconds,
                "CPU seconds": fit["cpu"],
                "effective draws": ess,
                "per second": ess / seconds,
            }
        )
    theirs, ours = fits
    gap = max(
        abs(a - b) / (sd * (1 / m + 1 / n) ** 0.5)
        for a, b, sd, m, n in zip(
            theirs["mean"], ours["mean"], ours["sd"], theirs["ess"], ours["ess"], strict=True
        )
    )
    rows[1]["ratio"] = rows[1]["per second"] / rows[0]["per second"]
    rows[1]["agreement"] = f"means within {gap:.1f} MC errors{'' if gap < 4 else ': DISAGREES'}"
    return rows


if __name__ == "__main__":
    print(json.dumps(_fit(sys.argv[1], "quick" in sys.argv)))
