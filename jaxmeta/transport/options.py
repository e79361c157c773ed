"""The options of `standardize`, checked without waiting for JAX."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from jaxmeta.equations.measures import MEASURES, Measure, find_measure
from jaxmeta.errors import InputError, require_fraction
from jaxmeta.options import Declared, at_least, level_option, option, seed_option


def _require_formula(name: str, value: object) -> None:
    if not isinstance(value, str):
        raise InputError(f"{name} must be a formula such as 'age + male', not {value!r}.")


@dataclass(frozen=True)
class Options(Declared):
    """The keyword arguments of `standardize`."""

    measure: str | Measure | None = option(
        None,
        "The scale of the effects, by default rd for a binary outcome and md otherwise.",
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
        "How the weights are fitted. The likelihood is of a logistic regression, where the target has rows.",
        choices=("moments", "likelihood"),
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
        "sandwich",
        "How the cells' covariance is estimated.",
        choices=("sandwich", "pseudo_ipd", "jackknife", "bootstrap"),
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

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.imputations and (self.variance == "pseudo_ipd" or self.target_covariance != "weighting"):
            raise InputError(
                "imputations turn every target into rows, so target_covariance and variance='pseudo_ipd' "
                "would have no effect. Leave them out."
            )
        if self.estimator == "gcomp" and (self.truncate is not None or self.weighting != "moments"):
            raise InputError("estimator='gcomp' uses no weights: leave out truncate and weighting.")

    def measure_for(self, outcome_type: str) -> Measure:
        """The measure, or the outcome's default."""
        binary = outcome_type == "binary"
        measure = find_measure(self.measure or ("rd" if binary else "md"))
        if binary or isinstance(self.measure, Measure):
            return measure
        if measure.name in ("rd", "log_or"):
            raise InputError(
                f"measure={measure.name!r} needs a binary outcome, and this one is {outcome_type}. "
                "Use 'md', or 'log_rom' for the log ratio of means."
            )
        return replace(measure, label="ratio of means") if measure.ratio else measure
