"""How often the intervals for times to an event cover, under good and poor overlap.

A source of 500 synthetic patients is moved to a published trial of 500 whose two normal covariates lie
`shift` SDs away. The anchored comparison is with that trial's other treatment. The truth is by quadrature.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import jaxmeta as jm

PATIENTS, HORIZON, END, DROPOUT = 500, 1.0, 2.0, 0.2
SHIFTS = {"good": 0.3, "poor": 1.0}
MEASURES = {"log_hr": {}, "rmst_diff": {"horizon": HORIZON}, "survival_diff": {"horizon": HORIZON}}


def log_hazard(u: Any, treatment: Any) -> Any:
    return -0.5 + 0.4 * u + (treatment == 1) * (-0.5 + 0.3 * u) - 0.2 * (treatment == 2)


def generate(key: Any, shift: Any) -> jm.TrialArrays:
    keys, shape = jax.random.split(key, 4), (2, PATIENTS)
    x = jax.random.normal(keys[0], (2, *shape)) + shift * jnp.arange(2.0)[None, :, None]
    arm = jax.random.bernoulli(keys[1], 0.5, shape) * jnp.array([[1], [2]])
    failure = jax.random.exponential(keys[2], shape) / jnp.exp(log_hazard(x.sum(0) / np.sqrt(2), arm))
    censoring = jnp.minimum(jax.random.exponential(keys[3], shape) / DROPOUT, END)
    return jm.TrialArrays(
        {"x1": x[0], "x2": x[1]},
        arm,
        jnp.minimum(failure, censoring),
        event=failure <= censoring,
        summaries=(2,),
        arms=((0, 1), (0, 2)),
    )


def truth(measure: str, shift: float, treatment: int) -> float:
    """A treatment against the control in the target. The hazard ratio is the limit of Cox's estimate."""
    u, mass = np.polynomial.hermite_e.hermegauss(60)
    rates = np.exp([log_hazard(u + shift * np.sqrt(2), arm) for arm in (0, treatment)])
    mass = mass / mass.sum()
    if measure != "log_hr":
        survival = np.exp(-rates * HORIZON)
        means = (survival if measure == "survival_diff" else (1 - survival) / rates) @ mass
        return float(means[1] - means[0])
    nodes, widths = np.polynomial.legendre.leggauss(200)
    time = (nodes + 1) / 2 * END
    alive = np.exp(-(rates[..., None] + DROPOUT) * time)
    at_risk, events = mass @ alive, mass @ (rates[..., None] * alive)
    return brentq(
        lambda x: widths @ (events[1] - events.sum(0) / (1 + at_risk[0] / at_risk[1] * np.exp(-x))), -3, 3
    )


def study(measure: str, replications: int, variance: str = "jackknife") -> pd.DataFrame:
    def analyse(data: jm.TrialArrays) -> dict[str, Any]:
        effects = jm.standardize(data, measure=measure, variance=variance, targets="2", **MEASURES[measure])
        return {"cell": effects.cell(2, 1), "anchored": effects.indirect(1, 2, 2)}

    def true(shift: float) -> dict[str, float]:
        cell = truth(measure, shift, 1)
        return {"cell": cell, "anchored": cell - truth(measure, shift, 2)}

    scenarios = {"shift": list(SHIFTS.values())}
    result = jm.simulate(
        generate, analyse, scenarios, replications=replications, truth=true, traced="shift", progress=False
    )
    return result.to_frame().assign(measure=measure, variance_by=variance)


def run(quick: bool) -> pd.DataFrame:
    count = 500 if quick else 10_000
    table = pd.concat(study(one, count, way) for one in MEASURES for way in ("jackknife", "sandwich"))
    return table[["measure", "variance_by", "shift", "parameter", "truth", "bias", "coverage", "failed"]]
