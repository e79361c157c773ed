"""Synthetic times to an event, and the estimators written out patient by patient, with no code of ours."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq, root

import jaxmeta as jm
from tests.transport.samples import quietly

NAMES = {"outcome": "time", "event": "event", "covariates": ["age", "male"]}
HORIZON = 8


def patients(seed=0, sizes=(60, 70, 50), arms=((0, 1),) * 3):
    """Three trials with tied times, deaths at time 0, and censoring."""
    random, frames = np.random.default_rng(seed), []
    for i, (study, n) in enumerate(zip("ABC", sizes, strict=True)):
        age, male = random.normal(50 + 2 * i, 10, n), random.binomial(1, 0.5, n)
        dose = random.integers(len(arms[i]), size=n)
        failure = np.floor(random.exponential(12 * np.exp(0.4 * dose - 0.03 * (age - 50) - 0.3 * male)))
        censoring = np.minimum(np.ceil(random.exponential(40, n)), 24)
        columns = {"time": np.minimum(failure, censoring), "event": 1 * (failure <= censoring)}
        frames.append(
            pd.DataFrame({"study": study, "arm": np.array(arms[i])[dose], "age": age, "male": male} | columns)
        )
    return pd.concat(frames, ignore_index=True)


def read(rows, published="C", **names):
    """The `published` trials give only their summaries and their times."""
    chosen, names = rows["study"].isin(list(published)), NAMES | names
    if not chosen.any():
        return quietly(jm.read_trials, rows, **names)
    aggregate = jm.summarize(rows[chosen], **NAMES)
    times = rows.loc[chosen, ["study", "arm", "time", "event"]]
    return quietly(jm.read_trials, rows[~chosen], aggregate, times=times, **names)


def analyse(trials, **options):
    return quietly(jm.standardize, trials, **options)


def matched(source, means, case):
    """exp(βᵀ(φ − m)), times the rows' case weights."""
    gaps = (source[NAMES["covariates"]].to_numpy(float) - means) / [10, 1]
    beta = root(lambda beta: case * np.exp(gaps @ beta) @ gaps, np.zeros(2), tol=1e-14).x
    return case * np.exp(gaps @ beta)


def log_hr(rows, weight, efron=True):
    time, event, arm = (rows[name].to_numpy() for name in ("time", "event", "arm"))
    at = np.unique(time[event == 1])[:, None]
    at_risk, failed = 1.0 * (time >= at), 1.0 * ((time == at) & (event == 1))
    tied = failed.sum(1).astype(int)
    slot, gone = np.repeat(np.arange(len(at)), tied), np.concatenate([np.arange(d) / d for d in tied])
    sets, mass = at_risk[slot] - efron * gone[:, None] * failed[slot], (failed @ weight / tied)[slot]

    def score(theta):
        risk = weight * np.exp(theta * arm)
        return weight @ (event * arm) - mass @ (sets @ (risk * arm) / (sets @ risk))

    return brentq(score, -5, 5, xtol=1e-14)


def curve(rows, weight, upto):
    """Survival at 0, 1, ..., `upto`."""
    time, event = rows["time"].to_numpy(), rows["event"].to_numpy()
    at = np.arange(upto + 1)[:, None]
    return np.cumprod(1 - ((time == at) & (event == 1)) @ weight / ((time >= at) @ weight))


def difference(rows, weight, area):
    control, treated = (curve(rows[arm], weight[arm], HORIZON) for arm in np.eye(2)[rows["arm"]].T > 0)
    return (treated - control)[:-1].sum() if area else (treated - control)[-1]
