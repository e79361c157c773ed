"""The scale of a model: its link, and the measure in which it compares treatments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from jaxmeta.data.text import listed
from jaxmeta.equations.measures import LOG_HR, MEASURES, Measure
from jaxmeta.equations.outcomes import OUTCOMES
from jaxmeta.errors import InputError
from jaxmeta.regression.kernel.families import Family, link_of
from jaxmeta.regression.options import LINKS, Options

# The measures that are a difference on each link's scale.
_ON_LINK = {
    "logit": ("log_or",),
    "probit": ("probit",),
    "cloglog": ("log_hr",),
    "identity": ("md",),
    "log": ("log_rr", "log_rom"),
}


@dataclass(frozen=True)
class Scale:
    """`outcome` is a key of `OUTCOMES`. Reported effects alone may be in a measure that is no link's."""

    outcome: str
    link: str | None
    measure_name: str

    @classmethod
    def of(cls, outcome: str, options: Options, reported: Mapping[str, str], by_arm: bool) -> "Scale":
        """`reported` has the measure of each trial with effects alone. `by_arm`: some trial gives arms."""
        if outcome not in ("binary", "continuous", "count", "rate"):
            raise InputError(
                f"ml_nmr has no model for a {outcome} outcome: it fits binary, continuous and count "
                "outcomes. Use standardize and pool."
            )
        kind = "count" if outcome == "rate" else outcome
        links, measures = LINKS[kind], list(dict.fromkeys(reported.values()))
        if options.link not in (None, *links):
            raise InputError(
                f"link={options.link!r} does not suit a {kind} outcome. Use one of {listed(links)}."
            )
        if options.likelihood == "two_parameter" and kind != "binary":
            raise InputError(f"likelihood='two_parameter' is for a binary outcome, and this one is {kind}.")
        fitting = [link for link in links if set(measures) <= set(_ON_LINK[link])]
        if not by_arm and options.link is None and (fitting or len(measures) == 1):
            return cls(outcome, fitting[0] if fitting else None, measures[0])
        link = options.link or links[0]
        for study, measure in reported.items():
            if measure not in _ON_LINK[link]:
                remedy = f"Use link={fitting[0]!r}, or give" if fitting else "Give"
                raise InputError(
                    f"Study {study!r} reports its effect with the measure {measure!r}, but the {link} link "
                    f"needs {_ON_LINK[link][0]!r}. {remedy} the outcome of each of its arms."
                )
        return cls(outcome, link, _ON_LINK[link][0])

    @property
    def kind(self) -> str:
        return "count" if self.outcome == "rate" else self.outcome

    @property
    def linear(self) -> bool:
        """Whether a population's mean outcome follows from its covariates' means."""
        return self.link in (None, "identity")

    @property
    def quantity(self) -> str:
        """What a mean outcome is called."""
        return {"binary": "probability", "rate": "rate"}.get(self.outcome, "mean")

    @property
    def measure(self) -> Measure:
        """The measure of the conditional effects."""
        name = self.measure_name
        if name == "probit":
            return Measure(name, lambda risk: link_of(name, risk), label="difference in probits")
        if name not in MEASURES:
            return Measure(name, lambda mean: mean)
        label = OUTCOMES[self.outcome].ratio if self.link == "log" else ""
        return replace(MEASURES[name], label=label or MEASURES[name].label)

    @property
    def has_units(self) -> bool:
        """Whether the effects are in units of the user's choosing, or in those of a risk."""
        return self.linear and not self.measure.ratio

    def family(self, two_parameter: bool) -> Family:
        return Family(self.kind, self.link or "identity", two_parameter)

    def marginal(self, measure: Any) -> Measure:
        """A measure that compares two mean outcomes."""
        if self.link is None and measure == self.measure_name:
            return self.measure
        found = OUTCOMES[self.outcome].measure(measure)
        if found.name in ("smd", LOG_HR.name) and not isinstance(measure, Measure):
            raise InputError(
                f"measure={found.name!r} does not follow from two mean outcomes. Use another, or none."
            )
        return found

    def is_own(self, measure: Measure) -> bool:
        """Whether the measure is a difference on the scale of the model."""
        names = _ON_LINK[self.link] if self.link else (self.measure_name,)
        return measure.name in names and measure.link is MEASURES.get(measure.name, measure).link
