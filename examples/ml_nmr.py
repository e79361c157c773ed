"""A multilevel network meta-regression of plaque psoriasis, beside the weighting method.

    python examples/ml_nmr.py FOLDER [OUT]

FOLDER holds the plaque psoriasis network of the R package multinma (Phillippo) as `ipd.csv` and
`aggregate.csv`, in the form of docs/preparing-data.md. Three trials of ixekizumab have patient rows, and
FIXTURE, of secukinumab, is published. OUT gets a report that shows both methods' marginal effects.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmeta as jm

if len(sys.argv) < 2:
    sys.exit(__doc__)
ipd, aggregate = (pd.read_csv(Path(sys.argv[1], name)) for name in ("ipd.csv", "aggregate.csv"))
# A made-up population to decide for: heavier than those of the trials, with more of the skin affected.
clinic = {"study": "clinic", "arm": "total", "n": np.inf, "prevsys_pct": 70, "psa_pct": 20}
clinic |= {
    "durnpso_mean": 20,
    "durnpso_sd": 11,
    "bsa_mean": 35,
    "bsa_sd": 18,
    "weight_mean": 100,
    "weight_sd": 22,
}

trials = jm.read_trials(
    ipd[ipd["study"].str.startswith("UNCOVER")],
    pd.concat([aggregate[aggregate["study"] == "FIXTURE"], pd.DataFrame([clinic])]),
    outcome="pasi75",
    covariates=["durnpso", "prevsys", "bsa", "weight", "psa"],
    control="PBO",
    network=True,
    missing="drop",
)
# No rows show what modifies secukinumab, so it must share the modifiers of the other IL-17 blocker.
classes = {"ETN": "TNF"} | dict.fromkeys(["IXE_Q2W", "IXE_Q4W", "SEC_150", "SEC_300"], "IL17")
regression = jm.ml_nmr(trials, classes=classes, link="probit")
print(regression)

print("\nResponse in the clinic, if 4% respond to placebo there")
print(regression.outcomes("clinic", baseline={"PBO": 0.04}).round(3).to_string(index=False))

print("\nMarginal log odds ratios in FIXTURE")
print(regression.contrasts("FIXTURE", "log_or").round(2).to_string(index=False))

if len(sys.argv) > 2:
    pooled = jm.pool(jm.standardize(trials, measure="log_or"))
    jm.save(regression, sys.argv[2], beside=pooled, baselines={"clinic": 0.04})
