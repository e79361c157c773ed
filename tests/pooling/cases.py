"""Cells to pool, and a dense textbook version of the model to check the results against."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmeta as jm
from jaxmeta.equations.measures import MEASURES

ANSWERS = json.loads((Path(__file__).parent / "reference" / "answers.json").read_text())
INPUTS = Path(__file__).parent / "inputs"
NUMBERS = ["estimate", "lower", "upper"]


def stored(case):
    """The cells and covariance of a pairwise case by number, or of the network."""
    found = ANSWERS["network"] if case == "network" else ANSWERS["pairwise"][case]
    return pd.DataFrame(found["cells"]).astype({"target": str, "source": str}), np.array(found["cov"])


def pool(cells, cov, *, control=None, external=(), **options):
    effects = jm.Effects.from_frame(cells, cov, "log_rr", control=control, external=external)
    return jm.pool(effects, **options)


def quietly(cells, cov, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        return pool(cells, cov, **options)


@cache
def pooled(case, **options):
    return pool(*stored(case), **options)


def table(result):
    return result.to_frame().set_index("parameter")


def splits(result):
    return result.consistency().set_index(["treatment", "baseline"])


def rebased(cells, cov):
    """The same data with the last arm of each source as its baseline."""
    change, cells = np.zeros_like(cov), cells.copy()
    for _, group in cells.groupby(["target", "source"]):
        last = group.index[-1]
        change[group.index, group.index] = 1
        change[group.index, last] = -1
        cells.loc[last, "treatment"] = group.loc[last, "baseline"]
        cells.loc[group.index, "baseline"] = group.loc[last, "treatment"]
    return cells.assign(estimate=change @ cells["estimate"]), change @ cov @ change.T


def own_cells(estimate, variance):
    names = [f"trial {i}" for i in range(len(estimate))]
    return pd.DataFrame({"target": names, "source": names, "estimate": estimate}), np.diag(variance)


def as_arrays(cells, estimate, cov, status):
    labels = tuple((j, k, "1", "0") for j, k in zip(cells["target"], cells["source"], strict=True))
    return jm.EffectArrays(
        estimate, cov, None, None, None, status, None, labels, MEASURES["log_rr"], ("0", "1"), (), False
    )


def indicators(labels):
    labels = np.asarray(labels, str)
    return 1.0 * (labels[:, None] == np.unique(labels))


def dense(cells, cov, omega2, xi2, fixed=None, prior_variance=np.inf):
    """The crossed model by its marginal covariance: deviance, then mean and variance of θ and each θ + β."""
    y = cells[["estimate"]].to_numpy()
    targets, sources = indicators(cells["target"]), indicators(cells["source"])
    x = np.ones_like(y) if fixed is None else fixed
    omega2, xi2 = (np.asarray(variance)[..., None, None] for variance in (omega2, xi2))
    marginal = cov + omega2 * (targets @ targets.T) + xi2 * (sources @ sources.T)
    inverse = np.linalg.inv(marginal)
    spread = np.linalg.inv(x.T @ inverse @ x + np.eye(x.shape[1]) / prior_variance)
    coefficients = spread @ x.T @ inverse @ y
    residual = y - x @ coefficients
    log_det = np.linalg.slogdet(marginal)[1] - np.linalg.slogdet(spread)[1]
    # A first column of zeros stands for θ itself.
    targets = np.hstack([0 * y, targets])
    gain = omega2 * targets.T @ inverse
    lever = np.eye(x.shape[1])[:1] - gain @ x
    mean = coefficients[..., :1, :] + gain @ residual
    error = omega2 * (np.diag(targets.any(0)) - gain @ targets) + lever @ spread @ lever.mT
    return (y.T @ inverse @ residual)[..., 0, 0] + log_det, mean[..., 0], np.linalg.diagonal(error)


def assert_quantiles(found, cdf, ess):
    """The median and interval are where `cdf` has 50%, 2.5% and 97.5%, within Monte Carlo error."""
    shares = np.array([0.5, 0.025, 0.975])
    reached = np.array([cdf(value) for value in np.asarray(found, float)])
    np.testing.assert_array_less(np.abs(reached - shares), 3.5 * np.sqrt(shares * (1 - shares) / ess))


@cache
def analysed(case, aggregate="aggregate", covariates=("age",), network=False, method="reml"):
    """The pooled result of a folder of made-up tables in `INPUTS`."""
    files = [
        path if path.exists() else None for path in (INPUTS / case / f"{n}.csv" for n in ("ipd", aggregate))
    ]
    arms = {"network": True} if network else {"treated": "A"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        trials = jm.read_trials(*files, outcome="y", covariates=list(covariates), control="C", **arms)
        return jm.pool(jm.standardize(trials), method=method)
