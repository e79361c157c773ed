"""Networks with known answers, and synthetic ones with a known truth."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxmeta as jm

COVARIATES = ["durnpso", "prevsys", "bsa", "weight", "psa"]
VAGUE = {"baseline": dist.Normal(0, 100), "effect": dist.Normal(0, 100), "tau": dist.HalfNormal(5)}
ARMS = {"one": "PBO A", "two": "PBO A B", "three": "PBO B", "four": "A B"}
EFFECTS = {"PBO": 0.0, "A": 0.4, "B": 0.7}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        return function(*arguments, **options)


def network(ipd, aggregate=None, **options):
    return quietly(
        jm.read_trials, ipd, aggregate, **{"outcome": "y", "control": "PBO", "network": True} | options
    )


def psoriasis(shared):
    """The trials and the options of multinma's example."""
    folder = shared / "psoriasis_network"
    ipd = pd.read_csv(folder / "ipd.csv").query("study.str.startswith('UNCOVER')").dropna(subset="weight")
    published = pd.read_csv(folder / "aggregate.csv").query("study == 'FIXTURE'")
    aggregate = pd.concat([published, pd.read_csv(folder / "target.csv")])
    for name, unit in {"durnpso": 10, "bsa": 100, "weight": 10}.items():
        ipd[name] /= unit
        aggregate[[f"{name}_mean", f"{name}_sd"]] /= unit
    return network(ipd, aggregate, outcome="pasi75", covariates=COVARIATES), {
        "classes": dict(pd.read_csv(folder / "classes.csv").to_numpy()),
        "link": "probit",
        "likelihood": "two_parameter",
        "margins": {"durnpso": "gamma", "bsa": "logit_normal", "weight": "gamma"},
        "points": 64,
        "priors": dict.fromkeys(("baseline", "effect", "coefficient"), dist.Normal(0, 10))
        | {"tau": dist.HalfNormal(2.5)},
    }


def linear_predictor(age, north, arm):
    effect = np.vectorize(EFFECTS.get)(arm) + (np.asarray(arm) != "PBO") * 0.03 * (age - 50)
    return -0.5 + 0.05 * (age - 50) + 0.4 * north + effect


def patients(kind, size=600, seed=0):
    """Four trials whose patients grow older from one to the next. Age modifies both drugs alike."""
    random, trials = np.random.default_rng(seed), []
    for i, (name, arms) in enumerate(ARMS.items()):
        age, arm = random.normal(44 + 4 * i, 10, size), random.choice(arms.split(), size)
        region = random.choice(["east", "north", "west"], size, p=[0.5 - 0.1 * i, 0.2 + 0.1 * i, 0.3])
        eta, time = linear_predictor(age, region == "north", arm), random.uniform(0.5, 3, size)
        outcomes = {
            "binary": {"y": random.logistic(size=size) < eta},
            "continuous": {"y": eta + random.normal(size=size)},
            "count": {"y": random.poisson(time * np.exp(eta)), "y_time": time},
        }
        trials.append(
            pd.DataFrame({"study": name, "arm": arm, "age": age, "region": region} | outcomes[kind])
        )
    return pd.concat(trials, ignore_index=True)


def tables(kind, covariates=("age", "region"), rows=("one", "two"), **options):
    """Patient rows of some trials, and the aggregate table of the others."""
    table = patients(kind, **options)
    seen = table["study"].isin(rows)
    aggregate = quietly(jm.summarize, table[~seen], outcome="y", covariates=covariates, outcome_type=kind)
    return table[seen] if rows else None, aggregate
