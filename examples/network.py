"""A population-adjusted network meta-analysis beside an unadjusted one of the same trials.

    python examples/network.py           # a synthetic network of four treatments
    python examples/network.py FOLDER    # the plaque psoriasis network of the R package multinma (Phillippo)

FOLDER holds multinma's data as `ipd.csv` and `aggregate.csv`, in the form of docs/preparing-data.md.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmeta as jm


def synthetic_network() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Eight trials, half of them published. Every drug works better in younger patients."""
    random, effect, trials = np.random.default_rng(1), {"PBO": 0.0, "A": 1.0, "B": 1.4, "C": 0.6}, []
    for i, arms in enumerate(["PBO A", "PBO B", "PBO A C", "B C"] * 2):
        age, arm = random.normal(45 + 2 * i, 12, 600), random.choice(arms.split(), 600)
        log_odds = -1 + pd.Series(arm).map(effect) - 0.04 * (arm != "PBO") * (age - 50)
        response = random.logistic(size=600) < log_odds
        trials.append(pd.DataFrame({"study": f"trial {i + 1}", "arm": arm, "age": age, "response": response}))
    return pd.concat(trials[::2] + trials[1:2]), jm.summarize(
        pd.concat(trials[3::2]), outcome="response", covariates=["age"]
    )


if len(sys.argv) > 1:
    ipd, aggregate = (pd.read_csv(Path(sys.argv[1], name)) for name in ("ipd.csv", "aggregate.csv"))
    outcome, populations = "pasi75", ["FIXTURE", "CLEAR"]
    covariates = ["age", "bmi", "male", "bsa", "weight", "durnpso", "prevsys", "psa"]
else:
    ipd, aggregate = synthetic_network()
    outcome, populations, covariates = "response", ["trial 1", "trial 8"], ["age"]

trials = jm.read_trials(
    ipd, aggregate, outcome=outcome, covariates=covariates, control="PBO", network=True, missing="drop"
)
adjusted = jm.pool(jm.standardize(trials, measure="log_or", unreported="omit"))

# With every trial as summaries there are only own cells, which is the usual network meta-analysis.
summaries = pd.concat([jm.summarize(ipd, outcome=outcome, covariates=[]), aggregate])
own = jm.read_trials(None, summaries, outcome=outcome, covariates=[], control="PBO", network=True)
unadjusted = jm.pool(jm.standardize(own, measure="log_or"))

columns = {"unadjusted": unadjusted.contrasts(), "adjusted, overall": adjusted.contrasts()}
columns |= {f"in {name}": adjusted.contrasts(name) for name in populations}
table = {
    name: rows[rows["baseline"] == "PBO"]
    .set_index("treatment")
    .apply(lambda row: "{estimate:.2f} ({lower:.2f}, {upper:.2f})".format(**row), axis=1)
    for name, rows in columns.items()
}
print("Log odds ratios against placebo", pd.DataFrame(table).to_string(), sep="\n")
print(adjusted.to_frame().tail(4).to_string(index=False))
