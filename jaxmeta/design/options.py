"""The options of `standardize`, checked without waiting for JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

from jaxmeta.equations.measures import MEASURES, Measure
from jaxmeta.equations.outcomes import OUTCOMES
from jaxmeta.errors import InputError, require_fraction
from jaxmeta.options import Declared, at_least, level_option, option, seed_option


def _require_formula(name: str, value: object) -> None:
    if not isinstance(value, str):
        raise InputError(f"{name} must be a formula such as 'age + male', not {value!r}.")


def _positive_time(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < inf:
        raise InputError(f"{name} must be a time above zero, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Options(Declared):
    """The keyword arguments of `standardize`."""

    measure: str | Measure | None = option(
        None,
        "The scale of the effects, by default rd for a binary outcome, log_hr for times, and md otherwise.",
        choices=MEASURES,
        or_object="Measure",
        saved_as=lambda measure: getattr(measure, "name", measure),
    )
    estimator: Any = option(
        "hajek",
        "The estimator of the arms' means.",
        choices=("hajek", "ht", "augmented", "gcomp"),
        or_object="Estimator",
    )
    weight_model: str | None = option(
        None,
        "The formula of the log weights, such as 'age + I(age**2)'. By default, every main effect.",
        check=_require_formula,
        metavar="FORMULA",
    )
    moments: str | None = option(
        None,
        "The formula of the means to match, and of any outcome model. By default, the weight model.",
        check=_require_formula,
        metavar="FORMULA",
    )
    weighting: Any = option(
        "moments",
        "How the weights are fitted. The likelihood is of a logistic regression, where the target has rows; "
        "max_ess meets the moments with the largest effective size.",
        choices=("moments", "likelihood", "max_ess"),
        or_object="Weights",
    )
    metric: str = option(
        "standardized",
        "The norm to minimise where moments outnumber parameters.",
        choices=("standardized", "identity"),
    )
    truncate: float | None = option(
        None,
        "The quantile at which to cap each cell's weights, such as 0.95.",
        check=lambda name, value: None if value == 1 else require_fraction(name, value),
    )
    allocation: float | Mapping[Any, Any] | None = option(
        None,
        'For the ht estimator, the known treated share, or shares as {"study": {"arm": 0.5}}.',
        check=lambda name, value: None if isinstance(value, Mapping) else require_fraction(name, value),
        form="json",
        metavar="SHARE",
    )
    target_covariance: str = option(
        "weighting",
        "How the covariance of a published target's moments is found.",
        choices=("weighting", "correlation", "fixed"),
    )
    variance: str = option(
        "jackknife",
        "How the cells' covariance is estimated. The sandwich is the paper's, and can be too small.",
        choices=("jackknife", "sandwich", "pseudo_ipd", "bootstrap"),
    )
    imputations: int | None = option(
        None, "The sets of pseudo-patients that stand in for each study of summaries.", check=at_least(2)
    )
    unreported: str = option(
        "error",
        "What to do where a study lacks a term. With omit, each cell matches those that both sides have.",
        choices=("error", "omit"),
    )
    level: float = level_option()
    seed: Any = seed_option()
    resamples: int = option(500, "The size of the bootstrap.", check=at_least(20))
    targets: Any = option(
        None, "The studies whose populations are wanted. By default, all.", form="commas", metavar="A,B"
    )
    horizon: float | None = option(
        None, "The time of rmst_diff or survival_diff, in the unit of the times.", check=_positive_time
    )
    ties: str = option("efron", "How log_hr takes events at the same time.", choices=("efron", "breslow"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.imputations and (self.variance == "pseudo_ipd" or self.target_covariance != "weighting"):
            raise InputError(
                "imputations turn every target into rows, so target_covariance and variance='pseudo_ipd' "
                "would have no effect. Leave them out."
            )
        if self.estimator == "gcomp" and (self.truncate is not None or self.weighting != "moments"):
            raise InputError("estimator='gcomp' uses no weights: leave out truncate and weighting.")
        if self.weighted and not self.models_weights and len({self.weight_model, self.moments} - {None}) > 1:
            raise InputError(
                "These weights are a function of the moments, so weight_model cannot differ from moments. "
                "Give one of the two."
            )

    def measure_for(self, outcome_type: str) -> Measure:
        """The measure, or the outcome's default, if these options suit the outcome."""
        measure = OUTCOMES[outcome_type].measure(self.measure)
        OUTCOMES[outcome_type].check(self)
        return measure

    @property
    def weighted(self) -> bool:
        return getattr(self.estimator, "weighted", self.estimator != "gcomp")

    @property
    def models_weights(self) -> bool:
        """Whether the weights have a model apart from the moments."""
        return self.weighted and self.weighting in ("moments", "likelihood")

    @property
    def needs_target_rows(self) -> bool:
        by_weights = self.weighted and getattr(self.weighting, "target", None)
        return bool(by_weights or getattr(self.estimator, "target", self.estimator == "gcomp"))
