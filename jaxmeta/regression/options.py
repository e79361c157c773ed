"""The options of `ml_nmr`, checked without importing JAX."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxmeta.data.request import column_names
from jaxmeta.errors import InputError, require_choice
from jaxmeta.options import Declared, at_least, level_option, option, plain, seed_option
from jaxmeta.pooling.options import describe

LINKS = {"binary": ("logit", "probit", "cloglog"), "continuous": ("identity", "log"), "count": ("log",)}
SHAPES = ("normal", "gamma", "logit_normal")
# Each key of `priors`, with its site in the model.
SITES = {"baseline": "mu", "effect": "d", "coefficient": "beta", "tau": "tau", "sigma": "sigma"}
WRITTEN = re.compile(r"\s*([A-Z]\w*)\(([-+.,\deE\s]*)\)\s*")


def _mapping(name: str, given: Any, example: str) -> dict[str, Any]:
    if not hasattr(given, "items") or hasattr(given, "columns"):
        raise InputError(f"{name} must be a dict, as in {example}, not a {type(given).__name__}.")
    return {str(key): value for key, value in given.items()}


def _classes(name: str, given: Any) -> dict[str, str]:
    found = _mapping(name, given, "{'drug A': 'statins', 'drug B': 'statins'}")
    for treatment, label in found.items():
        if not isinstance(label, str | int) and not hasattr(label, "__index__"):
            raise InputError(f"The class of {treatment!r} must be a name, not {label!r}.")
    return {treatment: str(label) for treatment, label in found.items()}


def _margins(name: str, given: Any) -> dict[str, str]:
    found = _mapping(name, given, "{'age': 'gamma'}")
    for covariate, shape in found.items():
        require_choice(f"The margin of {covariate!r}", shape, SHAPES)
    return found


def require_distribution(what: str, given: Any) -> None:
    """Refuse what is neither a NumPyro distribution of one number nor one that is written out."""
    if isinstance(given, str) and WRITTEN.fullmatch(given):
        return
    if not all(hasattr(given, name) for name in ("log_prob", "support", "tree_flatten")):
        raise InputError(f"{what} must be a NumPyro distribution, such as Normal(0, 10), not {given!r}.")
    if given.batch_shape or given.event_shape or given.support.is_discrete:
        raise InputError(f"{what}, {type(given).__name__}, must be for one continuous number.")


def _priors(name: str, given: Any) -> dict[str, Any]:
    found = _mapping(name, given, "{'tau': HalfNormal(0.5)}")
    for key, prior in found.items():
        require_choice("A key of priors", key, SITES)
        require_distribution(f"The prior for {key!r}", prior)
    return found


def _saved_priors(priors: Mapping[str, Any] | None) -> Any:
    return priors and {key: one if isinstance(one, str) else describe(one) for key, one in priors.items()}


def _saved_correlation(given: Any) -> Any:
    return plain(
        given.to_dict()
        if hasattr(given, "to_dict")
        else given.tolist()
        if hasattr(given, "tolist")
        else given
    )


@dataclass(frozen=True, eq=False)
class Options(Declared):
    """The keyword arguments of `ml_nmr`."""

    modifiers: tuple[str, ...] | None = option(
        None,
        "The covariates that also modify effects, by default all. An empty list means none.",
        check=column_names,
        form="commas",
        metavar="A,B",
    )
    classes: Mapping[str, str] | None = option(
        None,
        "The class of each treatment. A class shares its modifiers. By default all but the control are one.",
        check=_classes,
        form="pairs",
        metavar="TREATMENT=CLASS",
    )
    link: str | None = option(
        None,
        "The link: by default logit for a binary outcome, identity for a continuous one and log for a count.",
        choices=("logit", "probit", "cloglog", "identity", "log"),
    )
    effects: str = option(
        "fixed",
        "Whether an effect is the same in every trial, given the covariates.",
        choices=("fixed", "random"),
    )
    consistency: bool = option(True, "Without it, each pair of treatments has an unrelated mean effect.")
    margins: Mapping[str, str] | None = option(
        None,
        "A numeric covariate's shape in published arms: normal, gamma or logit_normal. By default it is "
        "chosen from the patient rows.",
        check=_margins,
        form="pairs",
        metavar="COVARIATE=SHAPE",
    )
    correlation: Any = option(
        None,
        'The copula\'s correlations: one number for every pair, {"age": {"male": 0.2}}, or in Python a '
        "matrix. By default they come from the patient rows.",
        saved_as=_saved_correlation,
        form="json",
        metavar="JSON",
    )
    points: int | None = option(
        None,
        "The integration points of each published arm. By default they are doubled until the error is small.",
        check=at_least(2),
    )
    likelihood: str = option(
        "one_parameter",
        "The binomial of a published arm: with its mean risk, or with the spread of its risks too.",
        choices=("one_parameter", "two_parameter"),
    )
    priors: Mapping[str, Any] | None = option(
        None,
        "The priors for baseline, effect, coefficient, tau and sigma, in the data's own units: NumPyro "
        "distributions, or text such as HalfNormal(0.5).",
        check=_priors,
        saved_as=_saved_priors,
        form="pairs",
        metavar="NAME=PRIOR",
    )
    level: float = level_option()
    seed: Any = seed_option()
    chains: int = option(4, "The chains of NUTS.", check=at_least(1))
    draws: int | None = option(
        None,
        "The draws kept from each chain: by default 1,000, and 4,000 where the data are few and draws are "
        "cheap.",
        check=at_least(100),
    )
    warmup: int = option(150, "The warm-up steps of each chain.", check=at_least(0))
