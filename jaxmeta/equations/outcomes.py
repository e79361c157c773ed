"""The kinds of outcome. All that an analysis needs to know of one is here, and nothing here imports JAX."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

from jaxmeta.equations.measures import Measure, find_measure
from jaxmeta.errors import InputError


@dataclass(frozen=True)
class Outcome:
    """An outcome whose arms are compared by their means, which lie between `lowest` and `highest`.

    `link` is that of its generalized linear model. A mean at a bound has no events, or only events.
    """

    name: str
    link: str
    lowest: float = -inf
    highest: float = inf

    @property
    def bounds(self) -> list[float]:
        return [bound for bound in (self.lowest, self.highest) if abs(bound) < inf]

    def measure(self, given: str | Measure | None) -> Measure:
        """The measure, or the default."""
        measure = find_measure(given or "md")
        if isinstance(given, Measure):
            return measure
        if measure.name in ("rd", "log_or"):
            raise InputError(
                f"measure={measure.name!r} needs a binary outcome, and this one is {self.name}. "
                "Use 'md', or 'log_rom' for the log ratio of means."
            )
        return replace(measure, label="ratio of means") if measure.ratio else measure

    def squares(self, size: Any, mean: Any, sd: Any) -> Any:
        """A published arm's sum of squares about its mean."""
        return (size - 1) * sd**2

    def published(self, size: Any, mean: Any, sd: Any, infinite: Any) -> tuple[Any, Any, Any]:
        """The means of a published trial's arms, their variances, and whether they were corrected.

        `infinite` says that the measure is infinite at some arm's mean.
        """
        return mean, sd**2 / size, False


class _Binary(Outcome):
    def measure(self, given: str | Measure | None) -> Measure:
        return find_measure(given or "rd")

    def squares(self, size: Any, mean: Any, sd: Any) -> Any:
        return size * mean * (1 - mean)

    def published(self, size: Any, mean: Any, sd: Any, infinite: Any) -> tuple[Any, Any, Any]:
        """0.5 is added to each count where the measure needs it."""
        mean = mean + infinite * (0.5 - mean) / (size + 1)
        return mean, mean * (1 - mean) / (size + infinite), infinite


OUTCOMES = {
    outcome.name: outcome
    for outcome in (
        _Binary("binary", "logit", 0, 1),
        Outcome("continuous", "identity"),
        Outcome("count", "log", 0),
    )
}
