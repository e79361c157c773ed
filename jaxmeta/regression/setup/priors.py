"""The priors and the starting values, from the arms' summaries. `xp` is NumPy or `jax.numpy`."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxmeta.errors import InputError, suggestion
from jaxmeta.pooling.options import describe
from jaxmeta.regression.kernel.families import Observed, link_of
from jaxmeta.regression.kernel.plain_priors import COMMON
from jaxmeta.regression.options import SITES, WRITTEN
from jaxmeta.regression.setup.scale import Scale
from jaxmeta.regression.setup.structure import Structure

_BASELINE_SD, _EFFECT_SD, _SPREAD_SD = 100.0, 10.0, 5.0


class Summaries(NamedTuple):
    """Each arm's patients, exposure, and outcome's mean and SD; and its columns' means and SDs.

    A mean is per unit of exposure, which is the size where there is none. A reported effect has its level and
    the level's standard error for a mean and an SD. An SD that is not known is 0.
    """

    size: Any
    exposure: Any
    mean: Any
    sd: Any
    means: Any
    sds: Any

    @property
    def centre(self) -> Any:
        """The covariates' mean over all patients."""
        return self.size @ self.means / self.size.sum()

    def observed(self, scale: Scale, places: np.ndarray) -> Observed:
        """What the likelihood sees of some published arms."""
        size, exposure, mean, sd = (part[places] for part in self[:4])
        if scale.kind == "continuous":
            return Observed(mean, sd**2 / size)
        return Observed(mean * exposure, exposure)


def distribution(given: Any) -> Any:
    """A distribution as it is, or the one that a text such as "Normal(0, 10)" names."""
    if not isinstance(given, str):
        return given
    if not (match := WRITTEN.fullmatch(given)) or match[1] not in COMMON:
        name = given.partition("(")[0]
        raise InputError(f"{given!r} is none of {', '.join(COMMON)}.{suggestion(name, COMMON)}")
    try:
        return getattr(dist, match[1])(*map(float, match[2].split(",")), validate_args=True)
    except (TypeError, ValueError):
        raise InputError(f"{given!r} does not have the numbers that NumPyro's {match[1]} takes.") from None


def priors_and_start(
    structure: Structure, scale: Scale, arms: Summaries, given: Mapping[str, Any], xp: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A distribution and a rough value for each site, with the `checked_priors` that are given.

    The defaults are in SDs of each numeric covariate, and of an outcome that has units.
    """
    trial = np.array([[arm.study == name for arm in structure.arms] for name in structure.trials], float)
    exposure, events = trial @ arms.exposure, trial @ (arms.exposure * arms.mean)
    apart = arms.mean - (events / exposure) @ trial
    measured = structure.where("rows", "arm") if structure.baselines else structure.where("contrast")
    shares = arms.size[measured] / arms.size[measured].sum()
    unit = xp.sqrt(shares @ arms.sd[measured] ** 2 + 4 * (apart**2).mean()) if scale.has_units else 1.0

    spread = xp.sqrt(arms.size @ (arms.sds**2 + (arms.means - arms.centre[None]) ** 2) / arms.size.sum())
    numeric = (arms.sds > 0).any(0) | ((arms.means < 0) | (arms.means > 1)).any(0)
    per = xp.where(numeric & (spread > 0), spread, 1)[np.array([i for i, _ in structure.coefficients], int)]

    half = 0.0 if scale.kind == "continuous" else 0.5
    overall = ((events + half) / (exposure + 2 * half))[: len(structure.baselines)]
    mu, rows = link_of(scale.link or "identity", overall, xp), structure.where("rows")
    sigma = xp.sqrt(arms.sd**2 + apart**2)[rows if scale.kind == "continuous" else rows[:0]]
    start = {
        "mu": mu,
        "d": xp.zeros(len(structure.names["d"])),
        "beta": xp.zeros(len(per)),
        "sigma": sigma,
        "tau": xp.ones(int(structure.random)) * unit / 2,
    }
    start = {site: value for site, value in start.items() if len(value)}
    defaults = {
        "mu": lambda: dist.Normal(
            mu.mean() if scale.has_units else 0.0, _BASELINE_SD * unit, validate_args=False
        ),
        "d": lambda: dist.Normal(0.0, _EFFECT_SD * unit, validate_args=False),
        "beta": lambda: dist.Normal(0.0, _EFFECT_SD * unit / per, validate_args=False),
        "sigma": lambda: dist.HalfNormal(_SPREAD_SD * sigma.max(), validate_args=False),
        "tau": lambda: dist.HalfNormal(_SPREAD_SD * unit, validate_args=False),
    }
    return {site: given[site] if site in given else defaults[site]() for site in start}, start


def checked_priors(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's priors by site."""
    return {SITES[key]: _checked(key, distribution(prior)) for key, prior in (given or {}).items()}


def _checked(key: str, prior: Any) -> Any:
    lowest = getattr(prior.support, "lower_bound", -np.inf)
    if key in ("tau", "sigma") and isinstance(lowest, int | float | np.ndarray) and lowest < 0:
        raise InputError(
            f"The prior for {key!r}, {describe(prior)}, allows a negative SD. Use one such as "
            "HalfNormal(0.5)."
        )
    return prior


def sentence(structure: Structure, priors: Mapping[str, Any]) -> str:
    """The priors in words, in the data's own units."""
    parts = []
    for key, site in SITES.items():
        if site in priors and priors[site].batch_shape:
            sds = {
                structure.columns[i].name: sd
                for (i, _), sd in zip(structure.coefficients, priors[site].scale, strict=True)
            }
            parts.append(
                f"{key} normal about 0, with SD "
                f"{', '.join(f'{sd:.3g} for {name}' for name, sd in sds.items())}"
            )
        elif site in priors:
            parts.append(f"{key} {describe(priors[site])}")
    return f"Priors: {'; '.join(parts)}."


def moments(priors: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Each site with its prior's mean and variance, if it has them."""
    for site, prior in priors.items():
        try:
            yield site, prior.mean, prior.variance
        except NotImplementedError:
            continue
