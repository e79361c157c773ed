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
    means, if not by the measure's own name. `fixes_every_target` extends `target_covariance="fixed"` to
    targets with rows.
    """

    name: str
    link: str
    measures: tuple[str, ...]
    lowest: float = -inf
    highest: float = inf
    ratio: str = "ratio of means"
    mantel_haenszel: Mapping[str, Formula] = field(default_factory=dict, compare=False)
    fixes_every_target: bool = False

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

    def check(self, options: Any) -> None:
        """Refuse the options of `standardize` that do not apply to this outcome."""
        for name in ["horizon"] * (options.horizon is not None) + ["ties"] * (options.ties != "efron"):
            raise InputError(
                f"{name} is for patients' times to an event, and this outcome is {self.name}. Leave it out, "
                "or read the trials with event= or censored=."
            )

    def limits(self, options: Any) -> tuple[float, float]:
        """The range of an arm's mean."""
        return self.lowest, self.highest

    def columns(self, values: Any, exposure: Any) -> list[Any]:
        """What the kernel holds of each patient. One column is a scalar there, and several are a vector."""
        return [values]

    def value(self, held: Any) -> Any:
        """A patient's value, from what the kernel holds."""
        return held

    def estimator(self, options: Any, most_events: int) -> Any:
        """The `Estimator` of the arms' means, or what stands for one."""
        from jaxmeta.equations.estimators import find_estimator

        return find_estimator(options.estimator, self, options.allocation is not None)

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

    def estimator(self, options: Any, most_events: int) -> Any:
        from jaxmeta.equations.rates import per_exposure

        return per_exposure(super().estimator(options, most_events))


class _Survival(Outcome):
    """A time to an event. An arm's "mean" is its relative hazard, restricted mean time, or survival."""

    def check(self, options: Any) -> None:
        name = self.measure(options.measure).name
        unsuited = {
            "A Measure of your own": isinstance(options.measure, Measure),
            f"estimator={options.plain()['estimator']!r}": options.estimator != "hajek",
            "allocation": options.allocation is not None,
        }
        for option in filter(unsuited.get, unsuited):
            raise InputError(
                f"{option} does not apply to times to an event, which are compared by a weighted Cox model "
                f"or weighted Kaplan-Meier curves: {', '.join(map(repr, self.measures))}. Leave it out."
            )
        if name == LOG_HR.name and options.horizon is not None:
            raise InputError(
                "horizon does not apply to measure='log_hr', which uses all of the follow-up. Leave it out, "
                "or use measure='rmst_diff' or 'survival_diff'."
            )
        if name != LOG_HR.name and options.horizon is None:
            raise InputError(f"measure={name!r} needs a horizon, in the unit of the times.")
        if name != LOG_HR.name and options.ties != "efron":
            raise InputError(f"ties applies only to measure='log_hr', and not to {name!r}. Leave it out.")

    def limits(self, options: Any) -> tuple[float, float]:
        return 0, {"rmst_diff": options.horizon, "survival_diff": 1}.get(options.measure, inf)

    def estimator(self, options: Any, most_events: int) -> Any:
        from jaxmeta.equations.survival import Cox, KaplanMeier

        if options.horizon is not None:
            return KaplanMeier()
        return Cox(True, most_events) if options.ties == "efron" else Cox(False)


_OF_MEANS = ("md", "log_rom", "log_rr")
OUTCOMES = {
    outcome.name: outcome
    for outcome in (
        _Binary("binary", "logit", ("rd", "log_rr", "log_or", "md", "log_rom"), 0, 1, "", OF_RISKS),
        Outcome("continuous", "identity", (*_OF_MEANS, "smd")),
        _Count("count", "log", (*_OF_MEANS, "smd"), 0, mantel_haenszel=OF_RATES),
        _Rate("rate", "log", _OF_MEANS, 0, ratio="rate ratio", mantel_haenszel=OF_RATES),
        _Survival(
            "survival", "log", ("log_hr", "rmst_diff", "survival_diff"), ratio="", fixes_every_target=True
        ),
    )
}
