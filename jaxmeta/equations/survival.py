"""Times to an event: Cox's score and the Kaplan-Meier curve, as functions of the case weights.

A trial's `times` are those of its events, sorted, after a 0 and before the horizon, which fills the rest.
A patient's slot is the last of them that the patient reached. Both estimators read only the total weight of
each arm's censored patients and events in each slot, so after one sort they take linear time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.numerics.linalg import nonzero
from jaxmeta.engine.stack import ArrayStage, Term
from jaxmeta.engine.status import Status
from jaxmeta.engine.whole_sample import Equations, Whole, whole_stage
from jaxmeta.equations.estimators import MEANS
from jaxmeta.equations.target import SOURCE, Patient, Setting


def slotted(times: Any, time: Any, event: Any) -> list[Any]:
    """Each patient's slot, and whether the event came by the horizon. It takes NumPy or JAX arrays."""
    slot = times.searchsorted(time, side="right") - 1
    return [slot.astype(times.dtype), (event * (time <= times[-1])).astype(times.dtype)]


def spans(times: Any, measure: object) -> Any:
    """What each slot's survival counts for, by study: its width in a restricted mean, or else the last."""
    xp = times.__array_namespace__()
    if measure == "rmst_diff":
        return xp.diff(times, append=times[..., -1:])
    return xp.zeros_like(times) + xp.reshape(xp.arange(times.shape[-1]) == times.shape[-1] - 1, (1, -1))


def entry(arm: Any, slot: Any, event: Any, arms: int, slots: int) -> Any:
    """A patient's place in the flat table, whose axes are (censored or event, arm, slot)."""
    return (event.astype("int32") * arms + arm) * slots + slot.astype("int32")


def _at_risk(table: Array) -> Array:
    return lax.cumsum(table[0] + table[1], axis=1, reverse=True)


@dataclass(frozen=True)
class TimeEstimator:
    """Stands where an `Estimator` does. An arm that the table does not give has the status `lacking`."""

    weighted: ClassVar[bool] = True
    lacking: ClassVar[Status]

    def equations(self, arms: int, spans: Any = None) -> Equations:
        def of_table(totals: Array, counts: Array) -> Whole:
            return self.whole(spans, *(part.reshape(2, arms, -1) for part in (totals, counts)))

        return of_table

    def whole(self, spans: Array, totals: Array, counts: Array) -> Whole:
        raise NotImplementedError

    def arm_means(self, params: Array, arms: int | None = None) -> Array:
        return params

    def stage(self, setting: Setting, weight: Term) -> ArrayStage:
        arms, slots = len(setting.allocation), len(setting.spans)

        def place(patient: Patient) -> Array:
            arm = sum(i * patient.arm[i] for i in range(arms))
            return entry(jnp.asarray(arm, jnp.int32), patient.outcome[0], patient.outcome[1], arms, slots)

        def compared(params: Any, patient: Patient) -> Array:
            return jnp.where(sum(patient.arm) > 0, weight(params, patient), 0)

        return whole_stage(
            MEANS, SOURCE, compared, place, 2 * arms * slots, self.equations(arms, setting.spans)
        )


@dataclass(frozen=True)
class KaplanMeier(TimeEstimator):
    """Each arm's curve (Kaplan and Meier, 1958), summed over its `spans`."""

    lacking = Status.BEYOND_FOLLOW_UP

    def whole(self, spans: Array, totals: Array, counts: Array) -> Whole:
        at_risk = _at_risk(totals)
        # A sum and not a difference, which would lose small weights beside large ones.
        survivors = totals[0] + jnp.pad(at_risk[:, 1:], ((0, 0), (0, 1)))
        steps = jnp.log(nonzero(survivors) / jnp.where(survivors == 0, 1, at_risk))
        value = jnp.where(survivors > 0, jnp.exp(jnp.cumsum(steps, axis=1)), 0) @ spans
        followed = counts[:, :, -1].sum(0) > 0
        return Whole(lambda means: value - means, jnp.zeros(len(value)), ~followed, True)


@dataclass(frozen=True)
class Cox(TimeEstimator):
    """Each arm's log hazard against one of them, by the weighted partial likelihood (Cox, 1972).

    Tied events are taken as by Breslow (1974), or by Efron (1977) with their mean weight, which needs a
    bound on a trial's events in `most_events`.
    """

    efron: bool
    most_events: int = 0
    lacking = Status.NO_EVENTS

    def arm_means(self, params: Array, arms: int | None = None) -> Array:
        return jnp.exp(params)

    def whole(self, spans: Array, totals: Array, counts: Array) -> Whole:
        compared = _comparable(counts)
        free = compared & (jnp.arange(len(compared)) != jnp.argmax(compared))
        scores = self.scores(*(jnp.where(compared[None, :, None], part, 0) for part in (totals, counts)))
        return Whole(lambda x: jnp.where(free, scores(x).sum(1), x), jnp.zeros(len(free)), ~compared)

    def scores(self, totals: Array, counts: Array) -> Callable[[Array], Array]:
        """The score's terms, events less expected events, for each arm and each slot or untied event."""
        events, at_risk = totals[1], _at_risk(totals)
        if self.efron:
            slot, gone, share = _untied(counts[1].sum(0), self.most_events)
            at_risk, events = at_risk[:, slot] - gone[None] * events[:, slot], share[None] * events[:, slot]

        def terms(log_hazards: Array) -> Array:
            risk = at_risk * jnp.exp(log_hazards)[:, None]
            return events - risk * (reduce(add, events) / nonzero(reduce(add, risk)))[None]

        return terms


def _untied(tied: Array, most: int) -> tuple[Array, Array, Array]:
    """For each event in order: its slot, the share of that slot's events before it, and its own share."""
    ends, place = jnp.cumsum(tied), jnp.arange(most)
    starts = jnp.zeros(most, jnp.int32).at[ends[:-1].astype(jnp.int32)].add(1, mode="drop")
    slot = jnp.cumsum(starts)
    share = jnp.where(place < ends[-1], 1 / nonzero(tied[slot]), 0)
    return slot, (place - (ends - tied)[slot]) * share, share


def _comparable(counts: Array) -> Array:
    """The largest set of arms whose hazard ratios are finite.

    Each must have an event while another is at risk, and so on round to itself. Any other arm's hazard is
    infinite or zero beside theirs, which is the same as leaving it out.
    """
    arms = counts.shape[1]
    links = ((counts[1] > 0)[:, None] & (_at_risk(counts) > 0)[None]).any(-1)
    for _ in range((arms - 1).bit_length()):
        links |= (links[:, :, None] & links[None]).any(1)
    together = links & links.T
    return together[jnp.argmax(together.sum(1))]
