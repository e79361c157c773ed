"""From ADaM files and a digitised Kaplan-Meier figure to a report, on synthetic data.

We hold ADSL and ADTTE of a trial of A against placebo. The trial of B published a baseline table and a
figure, and its patients are older. A works better in younger patients, so the unadjusted comparison
overstates it in that population.
"""

import numpy as np
import pandas as pd

import jaxmeta as jm

random = np.random.default_rng(1)
age, male, treated = random.normal(58, 9, 600), random.random(600) < 0.5, random.random(600) < 0.5
months = random.exponential(20 / np.exp(0.02 * (age - 60) + treated * (-0.6 + 0.04 * (age - 60))))
followed = random.uniform(24, 40, 600)
adsl = pd.DataFrame({"STUDYID": "ALPHA", "USUBJID": [f"A-{number:03}" for number in range(600)]})
adtte = adsl.assign(
    PARAMCD="OS", AVAL=np.minimum(months, followed), AVALU="MONTHS", CNSR=1 * (months > followed)
)
adsl = adsl.assign(TRT01P=np.where(treated, "A", "Placebo"), AGE=age.round(), MALE=1 * male)

# What a digitiser exports: the time and the height of each click, here in percent.
clicked = np.linspace(0, 36, 73)
points = pd.concat(
    pd.DataFrame({"study": "BETA", "arm": arm, "time": clicked, "survival": 100 * 0.5 ** (clicked / median)})
    for arm, median in {"B": 19, "Placebo": 13}.items()
)
points["survival"] += random.normal(0, 0.3, len(points))
at_risk = pd.DataFrame(
    {
        "study": "BETA",
        "arm": np.repeat(["B", "Placebo"], 7),
        "time": [0, 6, 12, 18, 24, 30, 36] * 2,
        "at_risk": [250, 197, 155, 122, 96, 45, 8, 250, 178, 127, 90, 64, 27, 4],
    }
)
baseline = pd.DataFrame(
    {"STUDYID": "BETA", "TRT01P": ["B", "Placebo"], "n": 250, "AGE_mean": [63.2, 62.7], "MALE_pct": [58, 61]}
)

times = jm.reconstruct(points, at_risk)
trials = jm.read_trials(
    adtte,
    baseline,
    subjects=adsl,
    where={"PARAMCD": "OS"},
    study="STUDYID",
    treatment="TRT01P",
    outcome="AVAL",
    censored="CNSR",
    times=times,
    covariates=["AGE", "MALE"],
    control="Placebo",
    network=True,
)
effects = jm.standardize(trials)

print(pd.DataFrame(times.attrs["curves"]).to_string(index=False))
print("\nLog hazard ratio of A against B in BETA:")
print(effects.indirect("A", "B", population="BETA").to_string(index=False))
print(f"\n{effects.medians().to_string(index=False)}")
jm.plot_survival(effects, "BETA").savefig("survival.png")
jm.save(effects, "survival_result")
