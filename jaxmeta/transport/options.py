"""The options of `standardize`, checked without waiting for JAX."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from jaxmeta.equations.measures import Measure, find_measure
from jaxmeta.errors import InputError, require_choice, require_fraction, require_whole

CHOICES = {
    "estimator": ("hajek", "ht", "augmented", "gcomp"),
    "weighting": ("moments", "likelihood"),
    "metric": ("standardized", "identity"),
    "target_covariance": ("weighting", "correlation", "fixed"),
    "variance": ("sandwich", "pseudo_ipd", "jackknife", "bootstrap"),
    "unreported": ("error", "omit"),
}


@dataclass(frozen=True)
class Options:
    """See `standardize`."""

    measure: str | Measure | None = None
    estimator: Any = "hajek"
    weight_model: str | None = None
    moments: str | None = None
    weighting: str = "moments"
    metric: str = "standardized"
    truncate: float | None = None
    allocation: float | Mapping[Any, Any] | None = None
    target_covariance: str = "weighting"
    variance: str = "sandwich"
    imputations: int | None = None
    unreported: str = "error"
    level: float = 0.95
    seed: Any = 0
    resamples: int = 500
    targets: Any = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if not (name == "estimator" and hasattr(self.estimator, "arm_means")):
                require_choice(name, getattr(self, name), choices)
        if self.measure is not None:
            find_measure(self.measure)
        for name in ("weight_model", "moments"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(
                    f"{name} must be a formula such as 'age + male', not {getattr(self, name)!r}."
                )
        require_fraction("level", self.level)
        if self.truncate is not None and self.truncate != 1:
            require_fraction("truncate", self.truncate)
        if not isinstance(self.allocation, Mapping | None):
            require_fraction("allocation", self.allocation)
        require_whole("resamples", self.resamples, 20)
        if isinstance(self.seed, Real) or not hasattr(self.seed, "dtype"):
            require_whole("seed", self.seed, 0)
        if self.imputations is not None:
            require_whole("imputations", self.imputations, 2)
            if self.variance == "pseudo_ipd" or self.target_covariance != "weighting":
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

    def plain(self) -> dict[str, Any]:
        """The options as values that JSON can hold."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Measure):
        return value.name
    if isinstance(value, Mapping):
        nested: dict[str, Any] = {}
        for key, item in value.items():
            if isinstance(key, tuple):
                nested.setdefault(str(key[0]), {})[str(key[-1])] = _plain(item)
            else:
                nested[str(key)] = _plain(item)
        return nested
    if hasattr(value, "arm_means"):
        return f"Estimator({getattr(value.psi, '__name__', 'psi')})"
    return [_plain(item) for item in value] if isinstance(value, list | tuple | set) else str(value)
