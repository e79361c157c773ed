"""Coverage of pooled intervals in a network, and for external targets. All patients are synthetic."""

from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmeta as jm
from jaxmeta.engine.compiling import compiled

PATIENTS = 400
ARMS = ((0, 1, 2), (0, 3), (1, 2, 3), (0, 1), (2, 3), (0, 2)) * 2
EFFECTS = np.array([0, 0.3, 0.5, 0.7])
PAIRS = list(combinations(range(4), 2))
# Row t holds the covariates' slopes under treatment t. The model's equal, independent β hold for the first.
MODIFIERS = {
    "one for each treatment": np.eye(4) * 0.5 / np.sqrt(2),
    "shared by the active treatments": np.outer([0, 1, 1, 1], np.full(4, 0.25)),
}
DISTANCES = {"near": 0.0, "one SD away": 1.0}
TRIALS = 12


def generate_network(key: jax.Array, slopes: Any) -> tuple[jm.TrialArrays, jax.Array]:
    """Twelve trials of four treatments, and the true contrasts by pair and population.

    Four trials have three arms, and the first six give summaries only.
    """
    keys, trials = jax.random.split(key, 5), len(ARMS)
    means = 0.3 * jax.random.normal(keys[0], (4, trials))
    columns = means[..., None] + jax.random.normal(keys[1], (4, trials, PATIENTS))
    # Each line repeats a trial's arms to the length six, which both two and three divide.
    choices = jnp.array([np.resize(arms, 6) for arms in ARMS])
    arm = jnp.take_along_axis(choices, jax.random.randint(keys[2], (trials, PATIENTS), 0, 6), axis=1)
    version = jnp.asarray(EFFECTS)[None] + 0.15 / np.sqrt(2) * jax.random.normal(keys[3], (trials, 4))
    outcome = 0.25 * columns.sum(0) + jnp.einsum("spc,csp->sp", jnp.asarray(slopes)[arm], columns)
    outcome += jnp.take_along_axis(version, arm, axis=1) + jax.random.normal(keys[4], (trials, PATIENTS))
    covariates = {f"L{i + 1}": column for i, column in enumerate(columns)}
    data = jm.TrialArrays(covariates, arm, outcome, summaries=tuple(range(1, trials // 2 + 1)), arms=ARMS)
    by_arm = EFFECTS[:, None] + slopes @ means
    return data, jnp.stack([by_arm[t] - by_arm[b] for b, t in PAIRS])


def network_hits(key: jax.Array, slopes: Any, **options: Any) -> dict[str, jax.Array]:
    """For one replication, the share of populations whose contrast is covered. A failure covers nothing."""
    data, truth = generate_network(key, slopes)
    pooled = jm.pool(jm.standardize(data), seed=jax.random.fold_in(key, 99), **options)
    names = pooled.treatments
    found = [pooled.populations(names[t], names[b]) for b, t in PAIRS]
    hits = jnp.stack([_covers(estimate, true).mean() for estimate, true in zip(found, truth, strict=True)])
    return {
        "all contrasts": hits.mean(),
        "against the control": hits[:3].mean(),
        "between active treatments": hits[3:].mean(),
        "failed": pooled.status != 0,
    }


def external_hits(key: jax.Array, distance: Any, variance: str, **options: Any) -> dict[str, jax.Array]:
    """The pipeline design, with a registry whose effect modifier is `distance` SDs from the trials' mean."""
    keys, shape = jax.random.split(key, 5), (TRIALS + 1, PATIENTS)
    means = (0.3 * jax.random.normal(keys[0], (2, TRIALS + 1, 1))).at[:, -1].set(distance / np.sqrt(2))
    columns = means + jax.random.normal(keys[1], (2, *shape))
    arm = jax.random.randint(keys[2], shape, 0, 2)
    version = 0.15 * jax.random.normal(keys[3], (TRIALS + 1, 1))
    score = 0.5 * columns.sum(0) / np.sqrt(2)
    outcome = score + arm * (0.5 + version + score) + jax.random.normal(keys[4], shape)
    roles = {"summaries": (*range(1, TRIALS // 2 + 1), TRIALS + 1), "external": (TRIALS + 1,)}
    trials = jm.TrialArrays({"L1": columns[0], "L2": columns[1]}, arm, outcome, **roles)
    effects = jm.standardize(trials, variance=variance)
    pooled = jm.pool(effects, seed=jax.random.fold_in(key, 99), **options)
    truth, summary = 0.5 + 0.5 * distance, pooled.population(TRIALS + 1)
    sources = range(TRIALS // 2 + 1, TRIALS + 1)
    cells = jnp.stack([_covers(effects.cell(TRIALS + 1, k), truth + version[k - 1, 0]) for k in sources])
    return {"cells": cells.mean(), "summary": _covers(summary, truth), "failed": summary.status != 0}


def _covers(found: jm.Estimate, truth: Any) -> jax.Array:
    return ((found.lower <= truth) & (truth <= found.upper)).astype(float)


def replicate(hits: Any, settings: dict[str, Any], replications: int, **options: Any) -> list[dict]:
    """Each quantity's coverage in each setting, with its Monte Carlo standard error."""
    rows = []
    with jax.enable_x64(True):
        study = compiled(lambda keys, value: jax.lax.map(lambda key: hits(key, value, **options), keys))
        keys = jax.random.split(jax.random.key(1), replications)
        for setting, value in settings.items():
            table = pd.DataFrame(jax.device_get(study(keys, value)))
            failed = int(table.pop("failed").sum())
            about = {"setting": setting, "method": options["method"], "replications": replications}
            about["variance"] = options.get("variance", "sandwich")
            rows += [
                about | {"quantity": name, "coverage": shares.mean(), "se": shares.sem(), "failed": failed}
                for name, shares in table.items()
            ]
    return rows


def run(quick: bool) -> list[dict]:
    rows = []
    for options in [{"method": "reml"}] + ([] if quick else [{"method": "nuts", "draws": 250, "warmup": 60}]):
        rows += replicate(network_hits, MODIFIERS, 100 if quick else 1000, **options)
        for variance in ("sandwich", "jackknife"):
            rows += replicate(external_hits, DISTANCES, 200 if quick else 2000, variance=variance, **options)
    return rows


if __name__ == "__main__":
    print(pd.DataFrame(run(quick=False)).to_string(index=False, float_format="{:.3f}".format))
