"""The kinds of outcome. All that an analysis needs to know of one is here, and nothing here imports JAX."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

from jaxmeta.equations.mantel_haenszel import OF_RATES, OF_RISKS, Formula
from jaxmeta.equations.measures import LOG_HR, Measure, find_measure
from jaxmeta.errors import InputError


@dataclass(frozen=True)
class Outcome:
    """An outcome whose arms are compared by their means, which lie between `lowest` and `highest`.

    `link` is that of its generalized linear model. A mean at a bound has no events, or only events.
    `measures` names the built-in ones that suit it, the default first. `ratio` is what it calls a ratio of
    means, if not by the measure's own name.
    """

    name: str
    link: str
    measures: tuple[str, ...]
    lowest: float = -inf
    highest: float = inf
    ratio: str = "ratio of means"
    mantel_haenszel: Mapping[str, Formula] = field(default_factory=dict, compare=False)

    @property
    def bounds(self) -> list[float]:
        return [bound for bound in (self.lowest, self.highest) if abs(bound) < inf]

    def measure(self, given: str | Measure | None) -> Measure:
        """The measure, or the default."""
        measure = find_measure(given or self.measures[0])
        if isinstance(given, Measure) or measure == LOG_HR:
            return measure
        if measure.name not in self.measures:
            suited = next(outcome for outcome in OUTCOMES.values() if measure.name in outcome.measures)
            raise InputError(
                f"measure={measure.name!r} needs a {suited.name} outcome, and this one is {self.name}. "
                f"Use one of {', '.join(map(repr, self.measures))}."
            )
        return replace(measure, label=self.ratio) if measure.ratio and self.ratio else measure

    def columns(self, values: Any, exposure: Any) -> list[Any]:
        """What the kernel holds of each patient. One column is a scalar there, and several are a vector."""
        return [values]

    def value(self, held: Any) -> Any:
        """A patient's value, from what the kernel holds."""
        return held

    def estimator(self, of_means: Any) -> Any:
        """The `Estimator` of the arms' means, from one that is written for a single column."""
        return of_means

    def squares(self, size: Any, mean: Any, sd: Any) -> Any:
        """An arm's sum of squares about its mean."""
        return (size - 1) * sd**2

    def published(self, size: Any, mean: Any, sd: Any, exposure: Any, half: Any) -> tuple[Any, Any]:
        """The means of a trial's arms and their variances, from its summary.

        `exposure` is the size, where there is none. `half` asks for 0.5 to be added to each count.
        """
        return mean, sd**2 / size


class _Binary(Outcome):
    def squares(self, size: Any, mean: Any, sd: Any) -> Any:
        return size * mean * (1 - mean)

    def published(self, size: Any, mean: Any, sd: Any, exposure: Any, half: Any) -> tuple[Any, Any]:
        mean = mean + half * (0.5 - mean) / (size + 1)
        return mean, mean * (1 - mean) / (size + half)


class _Count(Outcome):
    def published(self, size: Any, mean: Any, sd: Any, exposure: Any, half: Any) -> tuple[Any, Any]:
        """Half an event adds its Poisson variance, so that an empty arm has one."""
        return mean * (size / exposure) + half / (2 * exposure), (size * sd**2 + half / 2) / exposure**2


class _Rate(_Count):
    """A count with an exposure."""

    def columns(self, values: Any, exposure: Any) -> list[Any]:
        return [values, exposure]

    def value(self, held: Any) -> Any:
        return held[0]

    def estimator(self, of_means: Any) -> Any:
        from jaxmeta.equations.rates import per_exposure

        return per_exposure(of_means)


_OF_MEANS = ("md", "log_rom", "log_rr")
OUTCOMES = {
    outcome.name: outcome
    for outcome in (
        _Binary("binary", "logit", ("rd", "log_rr", "log_or", "md", "log_rom"), 0, 1, "", OF_RISKS),
        Outcome("continuous", "identity", (*_OF_MEANS, "smd")),
        _Count("count", "log", (*_OF_MEANS, "smd"), 0, mantel_haenszel=OF_RATES),
        _Rate("rate", "log", _OF_MEANS, 0, ratio="rate ratio", mantel_haenszel=OF_RATES),
    )
}
