"""Coverage of pooled intervals, and the rates of false claims. All patients and effects are synthetic.

A design draws one replication's effects, and gives a function that says what a pooled fit of them got right.
"""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.linalg  # noqa: F401 (loads the BLAS whose threads are limited below)

import jaxmeta as jm
from jaxmeta.engine.hardware import one_thread
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.equations.measures import MEASURES
from jaxmeta.simulation.studies import pipeline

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
TRIALS, _MOST = 12, 10_000
METHODS = {"reml": {"method": "reml"}, "nuts": {"method": "nuts", "draws": 250, "warmup": 60}}
# Trials of two arms, each as its treatment and its baseline.
LONE = ("AC",) * 3 + ("BC", "DC", "EC", "FC", "GC", "HC")
LOOPS = {
    "one loop": ("AC",) * 3 + ("BC",) * 3 + ("BA",) * 2,
    "all pairs of four": ("AC", "BC", "DC", "BA", "DA", "DB") * 2,
}

Replication = tuple[jm.EffectArrays, Callable[[jm.PooledArrays], dict[str, jax.Array]]]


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


def network(key: jax.Array, slopes: Any) -> Replication:
    """The share of populations whose contrast is covered."""
    data, truth = generate_network(key, slopes)

    def hits(pooled: jm.PooledArrays) -> dict[str, jax.Array]:
        found = [pooled.populations(pooled.treatments[t], pooled.treatments[b]) for b, t in PAIRS]
        shares = jnp.stack([_covers(one, true).mean() for one, true in zip(found, truth, strict=True)])
        return {
            "all contrasts": shares.mean(),
            "against the control": shares[:3].mean(),
            "between active treatments": shares[3:].mean(),
        }

    return jm.standardize(data), hits


def external(key: jax.Array, distance: Any) -> Replication:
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
    effects, truth = jm.standardize(trials), 0.5 + 0.5 * distance
    sources = range(TRIALS // 2 + 1, TRIALS + 1)
    cells = jnp.stack([_covers(effects.cell(TRIALS + 1, k), truth + version[k - 1, 0]) for k in sources])
    return effects, lambda fit: {"cells": cells.mean(), "summary": _covers(fit.population(TRIALS + 1), truth)}


def variances(trials: int, key: jax.Array, _: None) -> Replication:
    """The pipeline design with two covariates."""
    data = pipeline.generate(key, trials, 2)
    truth = pipeline.truth(data)

    def hits(pooled: jm.PooledArrays) -> dict[str, jax.Array]:
        found = {name: _covers(pooled.parameter(name), truth[name]) for name in ("omega2", "xi2")}
        return found | {"populations": _covers(pooled.populations(), truth["population"]).mean()}

    return jm.standardize(data.trials), hits


def no_heterogeneity(trials: int, key: jax.Array, _: None) -> Replication:
    """Four trials of 120 with means from 0 to 1.6 SD, or eight of 200 with two scattered covariates."""
    keys, shape = jax.random.split(key, 3), (trials, 120 if trials == 4 else 200)
    means = jnp.linspace(0, 1.6, 4)[None] if trials == 4 else 0.55 * jax.random.normal(keys[0], (2, trials))
    columns = means[..., None] + jax.random.normal(keys[1], (len(means), *shape))
    arm = jnp.broadcast_to(jnp.arange(shape[1]) % 2, shape)
    outcome = arm + 2 * jax.random.normal(keys[2], shape)
    data = jm.TrialArrays({f"L{i + 1}": column for i, column in enumerate(columns)}, arm, outcome)
    return jm.standardize(data), lambda fit: {"tau2 excludes 0": 1.0 * (fit.parameter("tau2").lower > 0)}


def own_effects(pairs: tuple[str, ...], key: jax.Array, tau: Any) -> Replication:
    """Trials whose treatments do not differ, each with the standard error 0.2."""
    count, treatments = len(pairs), ("C", *sorted(set("".join(pairs)) - {"C"}))
    estimate = jnp.sqrt(0.04 + tau**2) * jax.random.normal(key, (count,))
    labels = tuple((str(i), str(i), pair[0], pair[1]) for i, pair in enumerate(pairs))
    numbers = (estimate, 0.04 * jnp.eye(count), None, None, None, jnp.zeros(count, int), 1.0)
    effects = jm.EffectArrays(*numbers, labels, MEASURES["md"], treatments, (), True)
    return effects, lambda fit: {"A against C": _covers(fit.contrast("A", "C"), 0)}


def _covers(found: jm.Estimate, truth: Any) -> jax.Array:
    """A failure covers nothing."""
    return ((found.lower <= truth) & (truth <= found.upper)).astype(float)


def _rows(table: pd.DataFrame, **about: Any) -> list[dict]:
    about |= {"replications": len(table), "failed": int(table.pop("failed").sum())}
    return [about | {"quantity": name, "rate": hits.mean(), "se": hits.sem()} for name, hits in table.items()]


def replicate(design: Any, settings: dict[str, Any], replications: int, *methods: str) -> list[dict]:
    """Each quantity's rate in each setting and by each method, with its Monte Carlo standard error."""

    @compiled
    def replication(key: jax.Array, value: Any) -> dict[str, dict[str, Any]]:
        (effects, hits), seed = design(key, value), jax.random.fold_in(key, 99)
        fits = {method: jm.pool(effects, seed=seed, **METHODS[method]) for method in methods}
        return {method: hits(fit) | {"failed": fit.status != 0} for method, fit in fits.items()}

    rows = []
    for setting, value in settings.items():
        with jax.enable_x64(True), one_thread():
            keys = jax.random.split(jax.random.key(1), _MOST)[:replications]
            found = [jax.device_get(replication(key, value)) for key in keys]
        for method in methods:
            table = pd.DataFrame([one[method] for one in found], dtype=float)
            rows += _rows(table, setting=setting, method=method)
    return rows


def false_conflicts(design: Any, settings: dict[str, Any], replications: int) -> list[dict]:
    """In consistent networks, the share of pairs with p below 0.05 and of analyses with a warning."""
    rows = []
    for setting, value in settings.items():
        found = []
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("ignore", jm.JaxmetaWarning)
            draw = compiled(lambda key, value: design(key, value)[0])
            for key in jax.random.split(jax.random.key(1), replications):
                drawn = jax.device_get(draw(key, value))
                cells = pd.DataFrame(drawn.labels, columns=["target", "source", "treatment", "baseline"])
                effects = jm.Effects.from_frame(cells.assign(estimate=drawn.estimate), drawn.cov)
                fit = jm.pool(effects, method="reml")
                warned = any("evidence disagree" in note for note in fit.notes)
                found.append(((fit.consistency()["p"] < 0.05).mean(), warned, fit.status != "ok"))
        table = pd.DataFrame(found, columns=["pairs rejected", "networks warned of", "failed"])
        rows += _rows(table, setting=setting, method="reml")
    return rows


def run(quick: bool) -> list[dict]:
    methods, share = (("reml",), 10) if quick else (tuple(METHODS), 1)
    rows = replicate(network, MODIFIERS, 400 // share, *methods)
    rows += replicate(external, DISTANCES, 1000 // share, *methods)
    for trials, count in {12: 1000, 20: 1000, 40: 500}.items():
        rows += replicate(partial(variances, trials), {f"{trials} trials": None}, count // share, *methods)
    for trials in (4, 8):
        rows += replicate(partial(no_heterogeneity, trials), {f"{trials} alike": None}, 2000 // share, "reml")
    rows += replicate(partial(own_effects, LONE), {"lone trials": 0.5}, 10_000 // share, "reml")
    for name, pairs in LOOPS.items():
        settings = {f"{name}, tau = {tau}": tau for tau in (0.0, 0.3)}
        rows += false_conflicts(partial(own_effects, pairs), settings, 500 // share)
    return rows + false_conflicts(network, dict(list(MODIFIERS.items())[:1]), 200 // share)


if __name__ == "__main__":
    print(pd.DataFrame(run(quick=False)).to_string(index=False, float_format="{:.3f}".format))
