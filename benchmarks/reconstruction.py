"""How far `reconstruct` moves a log hazard ratio, in simulated trials that are digitised with noise.

A trial has 100 to 400 patients an arm, Weibull times with a median of 8 to 24 months under control, and a
hazard ratio of 0.5 to 1. Entry is staggered, for 18 to 36 months of follow-up, and 1% drop out each month.
Numbers at risk are given every 3 or 6 months. A click misses by an SD of 0.3% of each axis. The Cox fits
are those of R's survival package, with Efron's ties.
"""

import io
import subprocess
import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.duration.survfunc import SurvfuncRight

import jaxmeta as jm

MONTHS, NOISE = 36, 0.003
CLICKS = ("the foot of each step", "both corners of each step", "100 points along the curve")
COXPH = """
rows <- read.csv(file('stdin'))
for (one in split(rows, rows$study)) {
  fit <- survival::coxph(survival::Surv(time, event) ~ arm, one)
  writeLines(paste(coef(fit), sqrt(vcov(fit))))
}"""


def trial(rng: np.random.Generator) -> pd.DataFrame:
    size, shape, median = rng.integers(100, 401), rng.uniform(0.8, 1.5), rng.uniform(8, 24)
    arm = np.repeat([0, 1], size)
    time = median * (rng.exponential(size=2 * size) / np.log(2) / rng.uniform(0.5, 1) ** arm) ** (1 / shape)
    end = np.minimum(rng.uniform(MONTHS / 2, MONTHS, 2 * size), rng.exponential(100, 2 * size))
    return pd.DataFrame({"study": "A", "arm": arm, "time": np.minimum(time, end), "event": 1 * (time < end)})


def digitise(
    rows: pd.DataFrame, clicks: str, rng: np.random.Generator, noise: float = NOISE
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The points and the numbers at risk of a trial's figure."""
    points, at_risk, marks = [], [], np.arange(0, MONTHS + 1, rng.choice([3, 6]))
    for arm, own in rows.groupby("arm"):
        fit, last = SurvfuncRight(own["time"], own["event"]), own["time"].max()
        steps, levels = fit.surv_times, np.r_[1, fit.surv_prob]
        time = np.r_[0, steps, last] if clicks in CLICKS[:2] else np.linspace(0, last, 100)
        survival = levels[np.searchsorted(steps, time, "right")]
        if clicks == CLICKS[1]:
            time, survival = np.r_[time, steps], np.r_[survival, levels[:-1]]
        across, up = rng.normal(0, noise, (2, len(time)))
        labels = {"study": "A", "arm": arm}
        points.append(pd.DataFrame(labels | {"time": time + MONTHS * across, "survival": survival + up}))
        counts = [(own["time"] >= mark).sum() for mark in marks]
        at_risk.append(pd.DataFrame(labels | {"time": marks, "at_risk": counts}))
    return pd.concat(points), pd.concat(at_risk)


def cox(trials: list[pd.DataFrame]) -> pd.DataFrame:
    """Each trial's log hazard ratio, as `estimate` and `se`."""
    rows = pd.concat(one.assign(study=number) for number, one in enumerate(trials))
    done = subprocess.run(
        ["Rscript", "-e", COXPH], input=rows.to_csv(index=False), capture_output=True, text=True, check=True
    )
    return pd.read_csv(io.StringIO(done.stdout), sep=" ", names=["estimate", "se"])


def run(quick: bool) -> list[dict[str, Any]]:
    rng = np.random.default_rng(1)
    trials = [trial(rng) for _ in range(20 if quick else 200)]
    truth, results = cox(trials), []
    for clicks, given in [*((clicks, False) for clicks in CLICKS), (CLICKS[0], True)]:
        rebuilt, doubted = [], 0
        for rows in trials:
            events = dict(rows.groupby("arm")["event"].sum()) if given else None
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", jm.JaxmetaWarning)
                rebuilt.append(jm.reconstruct(*digitise(rows, clicks, rng), events))
            doubted += any("was cleaned" not in str(one.message) for one in said)
        fits = cox(rebuilt)
        error = fits["estimate"] - truth["estimate"]
        missed = [
            new["event"].sum() / old["event"].sum() - 1 for new, old in zip(rebuilt, trials, strict=True)
        ]
        results.append(
            {"clicks": clicks, "events_given": given, "trials": len(trials), "bias": error.mean()}
            | {"mean_size": error.abs().mean(), "largest": error.abs().max()}
            | {"se_off_by": (fits["se"] / truth["se"] - 1).abs().mean()}
            | {"events_off_by": np.abs(missed).mean(), "doubted": doubted}
        )
    return results
