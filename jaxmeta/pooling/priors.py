"""The priors of the fixed effects and of the scales."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import HalfNormal, Uniform

from jaxmeta.equations.measures import MEASURES, Measure
from jaxmeta.errors import InputError
from jaxmeta.pooling.options import Options, describe

_SYMBOLS = {"omega": "ω", "xi": "ξ", "tau": "τ"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Recipe:
    """A built-in prior. A distribution's own leaves change order between processes, and miss the cache."""

    family: Any = field(metadata={"static": True})
    arguments: tuple[Any, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    """The SD of the normal prior on an effect, and a distribution for each SD or, if `squared`, variance."""

    effect_sd: Any
    given: tuple[Any, ...]
    squared: tuple[bool, ...] = field(metadata={"static": True})

    @property
    def scales(self) -> list[Any]:
        return [
            p.family(*p.arguments, validate_args=False) if isinstance(p, _Recipe) else p for p in self.given
        ]

    def variances(self, x: Array) -> tuple[Array, Array]:
        """The variances at an unconstrained point, and the log prior density of that point."""
        values, densities = zip(*map(_constrained, self.scales, x), strict=True)
        variances = [v if squared else v**2 for v, squared in zip(values, self.squared, strict=True)]
        return jnp.stack(variances), jnp.stack(densities).sum()

    def implausible(self, i: int) -> float:
        """A value that the prior of scale `i` all but rules out, or infinity if none is known."""
        prior = self.scales[i]
        if isinstance(prior, HalfNormal):
            return 3 * float(prior.scale)
        low, high = getattr(prior.support, "lower_bound", 0), getattr(prior.support, "upper_bound", math.inf)
        return float(low + 0.8 * (high - low))

    def sentence(self, names: tuple[str, ...]) -> str:
        normal = f"Normal(mean 0, SD {float(self.effect_sd):.4g})"
        parts = [f"{normal if math.isfinite(self.effect_sd) else 'flat'} on each overall effect"]
        for name, prior, squared in zip(names, self.scales, self.squared, strict=True):
            cut = ", cut off at zero," if getattr(prior.support, "lower_bound", -1) < 0 else ""
            what = f"variance {_SYMBOLS[name]}²" if squared else f"standard deviation {_SYMBOLS[name]}"
            parts.append(f"{describe(prior)}{cut} on the {what}")
        return f"The priors are {'; '.join(parts)}."


def _constrained(prior: Any, x: Array) -> tuple[Array, Array]:
    """A point in the positive part of the prior's support, and the log density of `x`."""
    low = jnp.maximum(getattr(prior.support, "lower_bound", 0.0), 0.0)
    high = getattr(prior.support, "upper_bound", None)
    if high is None:
        value, log_slope = low + jnp.exp(x), x
    else:
        bounded = jnp.isfinite(high)
        log_share = jnp.where(bounded, jax.nn.log_sigmoid(x), x)
        value = low + jnp.where(bounded, high - low, 1) * jnp.exp(log_share)
        log_slope = 2 * log_share - x
    return value, prior.log_prob(value) + log_slope


def _default_scale(measure: Measure, outcome_sd: Any) -> Any:
    if measure.ratio:
        return 0.5
    if measure == MEASURES["rd"]:
        return 0.25
    known = isinstance(outcome_sd, jax.core.Tracer) or (
        outcome_sd is not None and 0 < float(outcome_sd) < math.inf
    )
    return outcome_sd / 2 if measure == MEASURES["md"] and known else None


def choose_priors(options: Options, names: tuple[str, ...], measure: Measure, outcome_sd: Any) -> Priors:
    """The priors that the options ask for, on the scales called `names`."""
    given = options.priors
    if isinstance(given, str) and given != "weak":
        uniform = _Recipe(Uniform, (0.0, 100.0))
        return Priors(math.sqrt(1000), (uniform,) * len(names), (given == "uniform_variance",) * len(names))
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
    weak = None if scale is None else _Recipe(HalfNormal, (scale,))
    chosen = tuple(given.get(name, given.get(f"{name}2", weak)) for name in names)
    return Priors(math.inf if scale is None else 100 * scale, chosen, tuple(f"{n}2" in given for n in names))
