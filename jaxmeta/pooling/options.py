"""The options of `pool`, checked without importing JAX."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from jaxmeta.errors import InputError, require_choice
from jaxmeta.options import Declared, at_least, level_option, option, seed_option

PRIORS = ("weak", "uniform_sd", "uniform_variance")
PRIOR_KEYS = ("omega", "xi", "tau", "omega2", "xi2", "tau2")


def describe(distribution: Any) -> str:
    """A NumPyro distribution with its parameters, such as "HalfCauchy(scale=0.5)"."""
    parts = [describe(distribution.base_dist)] if "base_dist" in vars(distribution) else []
    numbers = []
    for name in distribution.arg_constraints:
        try:
            numbers.append(f"{name}={float(getattr(distribution, name)):g}")
        except (AttributeError, TypeError):
            continue
    kind = type(distribution).__name__
    wraps = "Truncated" in kind or not numbers
    return f"{kind}({', '.join((parts if wraps else []) + numbers)})"


def _check_priors(option: str, priors: Any) -> None:
    if isinstance(priors, Mapping):
        for name, distribution in priors.items():
            require_choice("A key of priors", name, PRIOR_KEYS)
            if f"{name}2" in priors:
                raise InputError(f"priors has both {name!r} and '{name}2': give one of them.")
            _check_distribution(distribution)
    elif hasattr(priors, "log_prob"):
        _check_distribution(priors)
    else:
        require_choice(option, priors, PRIORS)


def _check_distribution(prior: Any) -> None:
    if not all(hasattr(prior, name) for name in ("log_prob", "support", "tree_flatten")):
        raise InputError(f"A prior must be a NumPyro distribution, such as HalfNormal(0.5), not {prior!r}.")
    if prior.batch_shape or prior.event_shape or prior.support.is_discrete:
        raise InputError(f"The prior {type(prior).__name__} must be for one continuous number.")
    upper = getattr(prior.support, "upper_bound", math.inf)
    if isinstance(upper, Real) and float(upper) <= 0:
        raise InputError(f"The prior {describe(prior)} allows no positive value.")


def _saved_priors(priors: Any) -> Any:
    if isinstance(priors, Mapping):
        return {name: describe(prior) for name, prior in priors.items()}
    return priors if isinstance(priors, str) else describe(priors)


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


@dataclass(frozen=True, eq=False)
class Options(Declared):
    """The keyword arguments of `pool`."""

    model: str = option(
        "crossed",
        "Whether to fit every cell once, or the paper's two independent parts.",
        choices=("crossed", "submodel"),
    )
    method: str = option(
        "nuts",
        "Posterior medians with equal-tailed intervals, or REML with t and profile-likelihood intervals.",
        choices=("nuts", "reml"),
    )
    residual: str = option(
        "exchangeable",
        "Whether the cells' covariance is averaged over targets, or used as it is.",
        choices=("exchangeable", "full"),
    )
    priors: Any = option(
        "weak", "The priors of the variances.", choices=PRIORS, check=_check_priors, saved_as=_saved_priors
    )
    prior_scale: float | None = option(
        None, "The scale of the weak priors, in the units of the effects.", check=_positive
    )
    level: float = level_option()
    seed: Any = seed_option()
    chains: int = option(4, "The chains of NUTS.", check=at_least(1))
    draws: int = option(2000, "The draws kept from each chain.", check=at_least(100))
    warmup: int = option(200, "The warm-up steps of each chain.", check=at_least(0))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior_scale is not None and self.priors in PRIORS[1:]:
            raise InputError(f"priors={self.priors!r} has no scale to set: leave prior_scale out.")
