"""Small synthetic trials of one shape, so that most tests share a compilation."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxmeta as jm

NAMES = {"outcome": "y", "covariates": ["age", "male"]}
CASE_MIX = {"A": (400, 50, 0.5), "B": (600, 53, 0.4), "C": (300, 55, 0.6)}


def patients(seed=0, outcome="binary", arms=None):
    """Three trials in which age modifies the effect."""
    random, frames = np.random.default_rng(seed), []
    for study, (n, mean_age, men) in CASE_MIX.items():
        labels = arms[study] if arms else [0, 1]
        age, male, arm = random.normal(mean_age, 10, n), random.binomial(1, men, n), random.choice(labels, n)
        dose = np.array([sorted(labels).index(label) for label in arm])
        predictor = -0.3 + 0.02 * (age - 50) + 0.3 * male + dose * (0.4 + 0.03 * (age - 50))
        y = {
            "binary": random.binomial(1, expit(predictor)),
            "continuous": 5 + predictor + random.normal(size=n),
            "count": random.poisson(np.exp(predictor)),
        }[outcome]
        frames.append(pd.DataFrame({"study": study, "arm": arm, "y": y, "age": age, "male": male}))
    return pd.concat(frames, ignore_index=True)


def split(rows, published="C", **names):
    """The rows of the other trials, and the exact summaries of the `published` ones."""
    chosen = rows["study"].isin(list(published))
    return rows[~chosen], jm.summarize(rows[chosen], **NAMES | names)


def read(rows, aggregate=None, **names):
    return jm.read_trials(rows, aggregate, **NAMES | names)


def analyse(rows, aggregate=None, **options):
    return jm.standardize(read(rows, aggregate), **options)


def by_sandwich(rows, aggregate=None, **options):
    return analyse(rows, aggregate, variance="sandwich", **options)


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        return function(*args, **options)


def cells(effects):
    return effects.to_frame().set_index(["target", "source"])


def assert_same(first, second, tolerance=1e-9):
    """The same estimates and covariance, cell by cell."""
    index = first.cov.index
    assert len(index) and sorted(index) == sorted(second.cov.index)
    np.testing.assert_allclose(
        *(cells(e).loc[index, "estimate"] for e in (first, second)), atol=tolerance, rtol=0
    )
    scale = np.abs(first.cov.to_numpy()).max()
    np.testing.assert_allclose(first.cov, second.cov.loc[index, index], atol=tolerance * scale, rtol=0)


def noted(effects, *words):
    """Whether one warning holds all the words."""
    return any(all(word in note for word in words) for note in effects.notes)
