"""How well the fit went, and the draws behind it."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxmeta.engine.status import Status
from jaxmeta.errors import InputError
from jaxmeta.pooling.design import corners
from jaxmeta.pooling.fits import Posterior
from jaxmeta.pooling.models import SCALES, heterogeneity
from jaxmeta.pooling.pooled_arrays import HETEROGENEITY, PooledArrays

_GOOD_R_HAT, _ENOUGH_DRAWS = 1.01, 400


def effect_names(treatments: tuple[str, ...]) -> list[str]:
    """The name of each treatment's overall effect against the control."""
    return ["theta"] if len(treatments) == 2 else [f"theta[{name}]" for name in treatments[1:]]


def _against_control(arrays: PooledArrays, points: np.ndarray) -> np.ndarray:
    places = corners(len(arrays.treatments))
    return points @ (places[1:] - places[:1]).T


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
    overall = np.moveaxis(_against_control(arrays, fit.overall), -1, 0)
    draws = dict(zip(names, overall, strict=True)) | _variance_draws(arrays)
    rows = [(name, *mixing(values), int(fit.diverging.sum())) for name, values in draws.items()]
    return pd.DataFrame(rows, columns=["parameter", "r_hat", "ess", "divergences"])


def sampler_notes(arrays: PooledArrays, table: pd.DataFrame, priors: Any) -> Iterator[str]:
    """Warnings about the chains, and about priors that the data press against."""
    if arrays.status != Status.OK:
        yield "The chains did not converge, so there are no estimates. Raise warmup and draws, or use REML."
        return
    if divergences := table["divergences"].iloc[0]:
        yield f"NUTS diverged {divergences} times, so intervals may be off. Raise warmup, or compare REML."
    if table["r_hat"].max() > _GOOD_R_HAT or table["ess"].min() < _ENOUGH_DRAWS:
        yield (
            f"The chains are too short (R-hat up to {table['r_hat'].max():.3f}, and as few as "
            f"{table['ess'].min():.0f} effective draws). Raise draws."
        )
    effects = _against_control(arrays, np.asarray(arrays.fit.overall))
    if (np.abs(np.median(effects, axis=(0, 1))) + effects.std((0, 1))).max() > priors.effect_sd:
        yield (
            f"The prior on the overall effect has the SD {float(priors.effect_sd):.3g}, which is not vague "
            "for such effects and pulls them toward zero. Use priors='weak' with a larger prior_scale."
        )
    for i, name in enumerate(SCALES[arrays.model]):
        values = arrays.fit.variances[..., i] ** (1 if priors.squared[i] else 0.5)
        if (limit := priors.implausible(i)) < np.median(values):
            yield (
                f"The data push {name}{'2' * priors.squared[i]} past {limit:.3g}, where its prior runs out, "
                "so it is underestimated and the intervals are too narrow. Use a wider prior, or a larger "
                "prior_scale."
            )


def inference_data(arrays: PooledArrays) -> Any:
    """The draws as ArviZ data."""
    if not isinstance(arrays.fit, Posterior):
        raise InputError("REML has no draws. Pool with method='nuts'.")
    try:
        with warnings.catch_warnings():
            # Its first import of the day announces version 1, which the extra does not allow.
            warnings.simplefilter("ignore", FutureWarning)
            import arviz
    except ImportError as error:
        raise InputError("to_arviz needs ArviZ: install jaxmeta[arviz].") from error
    kept = np.flatnonzero(arrays.population_status == 0)
    kept = kept[np.argsort([arrays.names[i] for i in kept])]
    effects = {"theta": arrays.fit.overall}
    if len(kept):
        effects["population_effect"] = arrays.fit.populations[:, :, kept]
    effects = {name: _against_control(arrays, points) for name, points in effects.items()}
    dims = {"theta": ["treatment"], "population_effect": ["population", "treatment"]}
    if len(arrays.treatments) == 2:
        effects = {name: draws[..., 0] for name, draws in effects.items()}
        dims = {name: axes[:-1] for name, axes in dims.items()}
    return arviz.from_dict(
        posterior={name: draws.copy() for name, draws in (effects | _variance_draws(arrays)).items()},
        sample_stats={"diverging": arrays.fit.diverging.copy()},
        coords={"population": [arrays.names[i] for i in kept], "treatment": list(arrays.treatments[1:])},
        dims=dims,
    )
