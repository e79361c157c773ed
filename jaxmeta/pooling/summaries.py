"""Tables and draws from a fit: its parameters, the treatments' ranks, and how well the fit went."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxmeta.engine.status import Status
from jaxmeta.errors import InputError
from jaxmeta.pooling.kernel.design import against_control, corners
from jaxmeta.pooling.kernel.fit import Posterior
from jaxmeta.pooling.kernel.likelihood import HETEROGENEITY, SCALES, heterogeneity
from jaxmeta.pooling.pooled_arrays import PooledArrays

_REML_DRAWS = 100_000


def effect_names(treatments: tuple[str, ...], network: bool = False) -> list[str]:
    """The name of each treatment's effect against the control."""
    return [f"theta[{name}]" for name in treatments[1:]] if network or len(treatments) > 2 else ["theta"]


def parameter_table(arrays: PooledArrays, population: object = None, network: bool = False) -> pd.DataFrame:
    """The effects, overall or in one population, and the heterogeneity."""
    control, *others = arrays.treatments
    found = [arrays.contrast(name, control, population) for name in others]
    found += map(arrays.parameter, HETEROGENEITY)
    names = [*effect_names(arrays.treatments, network), *HETEROGENEITY]
    numbers = {
        part: np.array([getattr(row, part) for row in found]) for part in ("estimate", "lower", "upper")
    }
    return pd.DataFrame({"parameter": names} | numbers)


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
    ok = (arrays.status if place is None else arrays.population_status[place]) == 0
    return ranked(arrays.treatments, _arm_draws(arrays, place, seed) if ok else None, best)


def ranked(treatments: tuple[str, ...], draws: np.ndarray | None, best: str) -> pd.DataFrame:
    """The ranks' probabilities, from draws with a column for each treatment in order of name, or none."""
    names = sorted(treatments)
    shares = np.full((len(names), len(names)), np.nan)
    if draws is not None:
        ranks = np.argsort(np.argsort(-draws if best == "highest" else draws, axis=1), axis=1)
        shares = np.array([np.bincount(column, minlength=len(names)) / len(column) for column in ranks.T])
    rows = [
        (name, rank, share)
        for name in treatments
        for rank, share in enumerate(shares[names.index(name)], start=1)
    ]
    return pd.DataFrame(rows, columns=["treatment", "rank", "probability"])


def _variance_draws(arrays: PooledArrays) -> dict[str, np.ndarray]:
    draws = dict(zip(HETEROGENEITY, heterogeneity(arrays.model, arrays.fit.variances, np), strict=True))
    return {"tau2": draws["tau2"]} if arrays.model == "classical" else draws


def mixing(draws: np.ndarray) -> tuple[float, float]:
    """Split R-hat and the effective number of draws, of the ranks' normal scores (Vehtari et al. 2021)."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    if not np.ptp(draws) > 0:
        return np.nan, np.nan
    ranks = pd.Series(draws.ravel()).rank().to_numpy().reshape(draws.shape)
    scores = ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
    return float(split_gelman_rubin(scores)), float(effective_sample_size(scores))


def diagnostics_table(arrays: PooledArrays) -> pd.DataFrame:
    """R-hat, effective draws and divergences for NUTS; iterations and degrees of freedom for REML."""
    fit, names = arrays.fit, effect_names(arrays.treatments)
    if not isinstance(fit, Posterior):
        fitted = [*names, *(f"{name}2" for name in SCALES[arrays.model])]
        converged = bool(arrays.status == Status.OK)
        return pd.DataFrame({"parameter": fitted}).assign(
            converged=converged, iterations=int(fit.iterations), df=int(fit.df)
        )
    overall = np.moveaxis(np.atleast_3d(against_control(fit.overall)), -1, 0)
    draws = dict(zip(names, overall, strict=True)) | _variance_draws(arrays)
    rows = [(name, *mixing(values), int(fit.diverging.sum())) for name, values in draws.items()]
    return pd.DataFrame(rows, columns=["parameter", "r_hat", "ess", "divergences"])


def as_arviz(*, coords: dict[str, Any], dims: dict[str, Any], **groups: dict[str, Any]) -> Any:
    """Groups of draws as the installed ArviZ holds them: `InferenceData`, or from version 1 a `DataTree`."""
    try:
        with warnings.catch_warnings():
            # In version 0, the first import of the day announces version 1.
            warnings.simplefilter("ignore", FutureWarning)
            import arviz
    except ImportError as error:
        raise InputError("to_arviz needs ArviZ: install jaxmeta[arviz].") from error
    from_dict: Any = arviz.from_dict
    if arviz.__version__.startswith("0."):
        return from_dict(**groups, coords=coords, dims=dims)
    return from_dict(groups, coords=coords, dims=dims)


def inference_data(arrays: PooledArrays) -> Any:
    """The draws as ArviZ data."""
    if not isinstance(arrays.fit, Posterior):
        raise InputError("REML has no draws. Pool with method='nuts'.")
    kept = np.flatnonzero(arrays.population_status == 0)
    kept = kept[np.argsort([arrays.names[i] for i in kept])]
    effects = {"theta": arrays.fit.overall}
    if len(kept):
        effects["population_effect"] = arrays.fit.populations[:, :, kept]
    effects = {name: against_control(points) for name, points in effects.items()}
    dims = {"theta": ["treatment"], "population_effect": ["population", "treatment"]}
    if len(arrays.treatments) == 2:
        dims = {name: axes[:-1] for name, axes in dims.items()}
    return as_arviz(
        posterior={name: draws.copy() for name, draws in (effects | _variance_draws(arrays)).items()},
        sample_stats={"diverging": arrays.fit.diverging.copy()},
        coords={"population": [arrays.names[i] for i in kept], "treatment": list(arrays.treatments[1:])},
        dims=dims,
    )
