"""The options of `pool`, checked without importing JAX."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from jaxmeta.errors import InputError, require_choice, require_fraction, require_whole

MODELS = ("crossed", "submodel")
METHODS = ("nuts", "reml")
RESIDUALS = ("exchangeable", "full")
PRIORS = ("weak", "uniform_sd", "uniform_variance")
PRIOR_KEYS = ("omega", "xi", "tau", "omega2", "xi2", "tau2")


@dataclass(frozen=True, eq=False)
class Options:
    """The keyword arguments of `pool`. Bad ones raise `InputError`."""

    model: str = "crossed"
    method: str = "nuts"
    residual: str = "exchangeable"
    priors: Any = "weak"
    prior_scale: float | None = None
    level: float = 0.95
    seed: Any = 0
    chains: int = 4
    draws: int = 2000
    warmup: int = 200

    def __post_init__(self) -> None:
        require_choice("model", self.model, MODELS)
        require_choice("method", self.method, METHODS)
        require_choice("residual", self.residual, RESIDUALS)
        require_fraction("level", self.level)
        for name, least in (("chains", 1), ("draws", 100), ("warmup", 0)):
            require_whole(name, getattr(self, name), least)
        if not is_key(self.seed):
            require_whole("seed", self.seed, 0)
        _check_priors(self.priors)
        if self.prior_scale is not None:
            scale = self.prior_scale
            if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
                raise InputError(f"prior_scale must be a positive number, not {scale!r}.")
            if self.priors in PRIORS[1:]:
                raise InputError(f"priors={self.priors!r} has no scale to set: leave prior_scale out.")

    def plain(self) -> dict[str, Any]:
        """The options as values that JSON can hold. A distribution or a key is described in words."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        if isinstance(self.priors, Mapping):
            values["priors"] = {name: describe(prior) for name, prior in self.priors.items()}
        elif not isinstance(self.priors, str):
            values["priors"] = describe(self.priors)
        values["seed"] = "a JAX key" if is_key(self.seed) else int(self.seed)
        values["prior_scale"] = None if self.prior_scale is None else float(self.prior_scale)
        return values | {name: int(values[name]) for name in ("chains", "draws", "warmup")}


def is_key(seed: Any) -> bool:
    """Whether `seed` is a JAX key, typed or raw, or an integer in a JAX array."""
    if isinstance(seed, Integral) or not hasattr(seed, "dtype"):
        return False
    kind = str(seed.dtype)
    return (kind, seed.shape) == ("uint32", (2,)) or (
        seed.shape == () and kind.startswith(("key", "int", "uint"))
    )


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


def _check_priors(priors: Any) -> None:
    if isinstance(priors, Mapping):
        for name, distribution in priors.items():
            require_choice("A key of priors", name, PRIOR_KEYS)
            if f"{name}2" in priors:
                raise InputError(f"priors has both {name!r} and '{name}2': give one of them.")
            _check_distribution(distribution)
    elif hasattr(priors, "log_prob"):
        _check_distribution(priors)
    else:
        require_choice("priors", priors, PRIORS)


def _check_distribution(prior: Any) -> None:
    if not all(hasattr(prior, name) for name in ("log_prob", "support", "tree_flatten")):
        raise InputError(f"A prior must be a NumPyro distribution, such as HalfNormal(0.5), not {prior!r}.")
    if prior.batch_shape or prior.event_shape or prior.support.is_discrete:
        raise InputError(f"The prior {type(prior).__name__} must be for one continuous number.")
    upper = getattr(prior.support, "upper_bound", math.inf)
    if isinstance(upper, Real) and float(upper) <= 0:
        raise InputError(f"The prior {describe(prior)} allows no positive value.")
