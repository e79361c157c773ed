"""Effect measures: the scale on which two arms' means are subtracted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxmeta.errors import InputError, require_choice


@dataclass(frozen=True)
class Measure:
    """The effect is `link(treated mean) - link(control mean)`.

    `link` is a pure JAX function of one mean. `ratio=True` says that the effect is the log of a ratio:
    plots then show the ratio on a log axis, and the default priors apply. `label` names it in reports.
    """

    name: str
    link: Callable[[Any], Any]
    ratio: bool = False
    label: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not callable(self.link):
            raise InputError("A Measure takes a name and a function, as in Measure('sqrt', jnp.sqrt).")


def _identity(mean: Any) -> Any:
    return mean


# JAX is imported on use, so that a bad option is refused without waiting for it.
def _log(mean: Any) -> Any:
    import jax.numpy as jnp

    return jnp.log(mean)


def _logit(mean: Any) -> Any:
    return _log(mean) - _log(1 - mean)


LINKS = (_identity, _log, _logit)
# Each trial's difference is divided by its own pooled SD.
SMD = Measure("smd", _identity, label="standardized mean difference")
# No mean gives this one: it needs times to an event, or trials that report it.
LOG_HR = Measure("log_hr", _log, ratio=True, label="hazard ratio")
MEASURES = {
    measure.name: measure
    for measure in (
        Measure("rd", _identity, label="risk difference"),
        Measure("md", _identity, label="mean difference"),
        Measure("log_rr", _log, ratio=True, label="risk ratio"),
        Measure("log_or", _logit, ratio=True, label="odds ratio"),
        Measure("log_rom", _log, ratio=True, label="ratio of means"),
        SMD,
        LOG_HR,
        Measure("rmst_diff", _identity, label="difference in restricted mean survival"),
        Measure("survival_diff", _identity, label="difference in survival"),
    )
}


def find_measure(measure: str | Measure) -> Measure:
    """A user's `Measure` as it is, or the built-in one of that name."""
    if isinstance(measure, Measure):
        return measure
    require_choice("measure", measure, MEASURES)
    return MEASURES[measure]
