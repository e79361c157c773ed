"""`PooledArrays`: what `pool` gives for `EffectArrays`, fit for `jit` and `vmap`."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxmeta.engine.interval import Estimate
from jaxmeta.engine.status import Status
from jaxmeta.errors import InputError, require_choice, suggestion
from jaxmeta.pooling.kernel.design import corners
from jaxmeta.pooling.kernel.fit import Posterior, RemlFit, namespace
from jaxmeta.pooling.kernel.likelihood import HETEROGENEITY

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PooledArrays:
    """A pooled fit. Each method gives an `Estimate`, whose numbers are NaN unless its `status` is 0.

    `names` are the populations, with the external ones last. `treatments` starts with the control. With
    `new_trial=True`, the variance and the interval are for the true effect in a new trial.
    """

    fit: RemlFit | Posterior
    status: Any
    population_status: Any
    model: str = field(metadata=_STATIC)
    level: float = field(metadata=_STATIC)
    names: tuple[str, ...] = field(metadata=_STATIC)
    treatments: tuple[str, ...] = field(metadata=_STATIC)

    def parameter(self, name: str) -> Estimate:
        """One of `theta`, `omega2`, `xi2`, `tau2` and `case_mix_share`."""
        require_choice("The parameter", name, ("theta", *HETEROGENEITY))
        if name == "theta":
            return self._effect(self._edge(None, None), None, False)
        found = self.fit.heterogeneity(self.model, self.level, HETEROGENEITY.index(name))
        xp = namespace(self.status)
        undefined = (self.status == 0) & xp.isnan(found.estimate)
        return _blanked(found, xp.where(undefined, int(Status.SINGULAR), self.status))

    def population(self, name: object, *, new_trial: bool = False) -> Estimate:
        """θ + β in one population, where there are two treatments."""
        return self._effect(self._edge(None, None), self.place(name), new_trial)

    def populations(
        self, treatment: object = None, baseline: object = None, *, new_trial: bool = False
    ) -> Estimate:
        """θ + β for each of `names`, on the last axis. In a network, name the treatment."""
        return self._effect(self._edge(treatment, baseline), slice(None), new_trial)

    def contrast(
        self, treatment: object, baseline: object, population: object = None, *, new_trial: bool = False
    ) -> Estimate:
        """One treatment against another, overall or in one population."""
        return self._effect(self._edge(treatment, baseline), self.place(population), new_trial)

    def place(self, population: object) -> int | None:
        """A population's number, or None for none."""
        if population is None:
            return None
        if self.model == "classical":
            raise InputError("No trial is adjusted to other populations, so none has an effect of its own.")
        if str(population) not in self.names:
            raise InputError(f"There is no population {population!r}.{suggestion(population, self.names)}")
        return self.names.index(str(population))

    def _edge(self, treatment: object, baseline: object) -> np.ndarray:
        if treatment is None and len(self.treatments) > 2:
            raise InputError("A network has an effect for each pair of treatments: ask for a contrast.")
        treatment = self.treatments[1] if treatment is None else str(treatment)
        baseline = self.treatments[0] if baseline is None else str(baseline)
        require_choice("treatment", treatment, self.treatments)
        require_choice("baseline", baseline, self.treatments)
        places = corners(len(self.treatments))
        return places[self.treatments.index(treatment)] - places[self.treatments.index(baseline)]

    def _effect(self, edge: np.ndarray, place: int | slice | None, new_trial: bool) -> Estimate:
        status = self.status if place is None else self.population_status[..., place]
        return _blanked(self.fit.effect(self.model, self.level, edge, place, new_trial), status)


def _blanked(found: Estimate, status: Any) -> Estimate:
    xp = namespace(status)
    status = xp.asarray(status)[()]
    estimate, variance, lower, upper = (xp.where(status == 0, part, xp.nan)[()] for part in found[:4])
    return Estimate(estimate, variance, lower, upper, status)
