"""The priors that the options ask for, and what to tell the user about them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmeta.equations.measures import MEASURES, Measure
from jaxmeta.errors import InputError
from jaxmeta.pooling.kernel.design import against_control
from jaxmeta.pooling.kernel.fit import Posterior
from jaxmeta.pooling.kernel.scale_priors import Priors, Recipe
from jaxmeta.pooling.options import Options, describe

_SYMBOLS = {"omega": "standard deviation ω", "xi": "standard deviation ξ", "tau": "standard deviation τ"}
_SYMBOLS |= {"omega2": "variance ω²", "xi2": "variance ξ²", "tau2": "variance τ²"}


def _default_scale(measure: Measure, outcome_sd: Any) -> Any:
    if measure.ratio or measure == MEASURES["smd"]:
        return 0.5
    if measure in (MEASURES["rd"], MEASURES["survival_diff"]):
        return 0.25
    known = isinstance(outcome_sd, jax.core.Tracer) or (
        outcome_sd is not None and 0 < float(outcome_sd) < math.inf
    )
    return outcome_sd / 2 if measure in (MEASURES["md"], MEASURES["rmst_diff"]) and known else None


def choose_priors(options: Options, names: tuple[str, ...], measure: Measure, outcome_sd: Any) -> Priors:
    """The priors that the options ask for, on the scales called `names`."""
    given = options.priors
    if isinstance(given, str) and given != "weak":
        sites = tuple(f"{name}2" for name in names) if given == "uniform_variance" else names
        return Priors(math.sqrt(1000), (Recipe("Uniform", (0.0, 100.0)),) * len(names), sites)
    if not isinstance(given, Mapping):
        given = {} if isinstance(given, str) else dict.fromkeys(names, given)
    if unused := [key for key in given if key.removesuffix("2") not in names]:
        raise InputError(
            f"priors names {unused[0]!r}, but the model for these cells has the scales {', '.join(names)}."
        )
    scale = _default_scale(measure, outcome_sd) if options.prior_scale is None else float(options.prior_scale)
    if scale is None and len(given) < len(names):
        raise InputError(
            f"The default priors need a scale, and none is known for these effects ({measure.name}). Give "
            "prior_scale, the largest between-trial SD that would not surprise you, or use method='reml'."
        )
    weak = None if scale is None else Recipe("HalfNormal", (scale,))
    sites = tuple(f"{name}2" if f"{name}2" in given else name for name in names)
    return Priors(math.inf if scale is None else 100 * scale, tuple(given.get(s, weak) for s in sites), sites)


def sentence(priors: Priors) -> str:
    normal = f"Normal(mean 0, SD {float(priors.effect_sd):.4g})"
    parts = [f"{normal if math.isfinite(priors.effect_sd) else 'flat'} on each overall effect"]
    for site, prior in priors.scales.items():
        cut = ", cut off at zero," if getattr(prior.support, "lower_bound", -1) < 0 else ""
        parts.append(f"{describe(prior)}{cut} on the {_SYMBOLS[site]}")
    return f"The priors are {'; '.join(parts)}."


def conflicts(priors: Priors, fit: Posterior) -> Iterator[str]:
    """Warnings about priors that the data press against."""
    effects = against_control(fit.overall)
    if (np.abs(np.median(effects, axis=(0, 1))) + effects.std((0, 1))).max() > priors.effect_sd:
        yield (
            f"The prior on the overall effect has the SD {float(priors.effect_sd):.3g}, which is not vague "
            "for such effects and pulls them toward zero. Use priors='weak' with a larger prior_scale."
        )
    for i, (site, prior) in enumerate(priors.scales.items()):
        if (limit := _implausible(prior)) < np.median(fit.variances[..., i] ** (1 if "2" in site else 0.5)):
            yield (
                f"The data push {site} past {limit:.3g}, where its prior runs out, so it is underestimated "
                "and the intervals are too narrow. Use a wider prior, or a larger prior_scale."
            )


def _implausible(prior: Any) -> float:
    """A value that the prior all but rules out, or infinity if none is known."""
    from numpyro.distributions import HalfNormal

    if isinstance(prior, HalfNormal):
        return 3 * float(prior.scale)
    low, high = getattr(prior.support, "lower_bound", 0), getattr(prior.support, "upper_bound", math.inf)
    return float(low + 0.8 * (high - low))
