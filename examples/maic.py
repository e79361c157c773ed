"""A matching-adjusted indirect comparison of A with B through placebo, on synthetic data.

We hold the rows of a trial of A. The trial of B published summaries, and its patients are older. A works
better in older patients, so the unadjusted comparison understates it in that population.
"""

import numpy as np
import pandas as pd

import jaxmeta as jm

random = np.random.default_rng(1)
age, male, treated = random.normal(55, 9, 800), random.random(800) < 0.5, random.random(800) < 0.5
log_odds = -1 + 0.3 * male + treated * (0.8 + 0.06 * (age - 55))
ipd = pd.DataFrame(
    {"study": "trial of A", "arm": np.where(treated, "A", "placebo"), "age": age, "male": male}
)
ipd["response"] = random.logistic(size=800) < log_odds
aggregate = pd.DataFrame(
    {
        "study": "trial of B",
        "arm": ["B", "placebo"],
        "n": [300, 300],
        "response_events": [153, 92],
        "age_mean": [61.2, 60.7],
        "age_sd": [8.1, 8.4],
        "male_pct": [58, 61],
    }
)

trials = jm.read_trials(
    ipd, aggregate, outcome="response", covariates=["age", "male"], control="placebo", network=True
)
effects = jm.standardize(trials, weight_model="age + I(age**2) + male", measure="log_or")
unadjusted = jm.standardize(trials, weight_model="1", measure="log_or")

print(effects.balance().query("target != source and target == 'trial of B'").to_string(index=False))
print("\nLog odds ratio of A against B in the trial of B, matched and then unadjusted:")
for result in (effects, unadjusted):
    print(result.indirect("A", "B", population="trial of B").to_string(index=False))
