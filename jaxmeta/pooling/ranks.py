"""The probability that each treatment holds each rank."""

import numpy as np
import pandas as pd

from jaxmeta.pooling.design import corners
from jaxmeta.pooling.fits import Posterior
from jaxmeta.pooling.pooled_arrays import PooledArrays

_REML_DRAWS = 100_000


def _arm_draws(arrays: PooledArrays, place: int | None, seed: int) -> np.ndarray:
    """Draws of the arms' effects, in the order of their names. REML's are from its multivariate t."""
    places = corners(len(arrays.treatments))[np.argsort(arrays.treatments)]
    if isinstance(arrays.fit, Posterior):
        return arrays.fit.points(place).reshape(-1, places.shape[1]) @ places.T
    mean, cov = arrays.fit.law(place)
    values, vectors = np.linalg.eigh(places @ cov @ places.T)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    random, df = np.random.default_rng(seed), int(arrays.fit.df)
    noise = random.standard_normal((_REML_DRAWS, len(places))) @ root
    return places @ mean + noise / np.sqrt(random.chisquare(df, (_REML_DRAWS, 1)) / df)


def rank_table(arrays: PooledArrays, place: int | None, best: str, seed: int) -> pd.DataFrame:
    """One row for each treatment and rank."""
    names = sorted(arrays.treatments)
    shares = np.full((len(names), len(names)), np.nan)
    if (arrays.status if place is None else arrays.population_status[place]) == 0:
        draws = _arm_draws(arrays, place, seed)
        ranks = np.argsort(np.argsort(-draws if best == "highest" else draws, axis=1), axis=1)
        shares = np.array([np.bincount(column, minlength=len(names)) / len(column) for column in ranks.T])
    rows = [
        (name, rank, share)
        for name in arrays.treatments
        for rank, share in enumerate(shares[names.index(name)], start=1)
    ]
    return pd.DataFrame(rows, columns=["treatment", "rank", "probability"])
