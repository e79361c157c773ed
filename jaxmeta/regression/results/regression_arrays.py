"""`RegressionArrays`: what `ml_nmr` gives for `TrialArrays`, fit for `jit` and `vmap`."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxmeta.engine.interval import Estimate
from jaxmeta.engine.numerics.dtypes import precise
from jaxmeta.engine.status import Status
from jaxmeta.errors import InputError, require_choice
from jaxmeta.regression.kernel.points import mean_outcome
from jaxmeta.regression.setup.scale import Scale
from jaxmeta.regression.setup.structure import Structure, treatment_code

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RegressionArrays:
    """A Laplace fit with importance weights.

    Each method gives an `Estimate`: the posterior median and variance, and an equal-tailed interval. Its
    numbers are NaN unless its `status` is 0. Under `vmap`, call the methods inside the mapped function.
    `populations` has each study's centred columns, their weights and their means.
    """

    sites: dict[str, Any]
    weights: Any
    populations: dict[str, tuple[Any, Any, Any]]
    status: Any
    structure: Structure = field(metadata=_STATIC)
    scale: Scale = field(metadata=_STATIC)
    level: float = field(metadata=_STATIC)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, named as in `Regression.to_frame`."""
        return tuple(
            name for site, names in self.structure.names.items() if site in self.sites for name in names
        )

    @precise
    def parameter(self, name: str) -> Estimate:
        """One of `names`, such as `d[1]`, `beta[age:1]` or `tau`."""
        require_choice("The parameter", name, self.names)
        site = name.partition("[")[0]
        return self._estimate(jnp.asarray(self.sites[site])[:, self.structure.names[site].index(name)])

    @precise
    def contrast(
        self,
        treatment: object,
        baseline: object,
        population: object = None,
        measure: Any = None,
        *,
        mu: Any = None,
    ) -> Estimate:
        """One treatment against another: conditional, or with a `measure` marginal. See `outcome`."""
        codes = self._code("treatment", treatment), self._code("baseline", baseline)
        if measure is not None:
            chosen = self.scale.marginal(measure)
            collapses = self.scale.is_own(chosen) and self.scale.link in ("identity", "log")
            means = [self._means(code, population, 0.0 if collapses else mu) for code in codes]
            return self._estimate(jax.vmap(chosen.link)(means[0]) - jax.vmap(chosen.link)(means[1]))
        effects, slopes = self.structure.by_treatment(self.sites, jnp)
        if self.structure.modifiers or population is not None:
            effects += slopes @ self._population(population)[2]
        return self._estimate(effects[:, codes[0]] - effects[:, codes[1]])

    @precise
    def outcome(self, treatment: object, population: object, *, mu: Any = None) -> Estimate:
        """A treatment's mean outcome. An external population needs `mu`, its baseline at the centre."""
        return self._estimate(self._means(self._code("treatment", treatment), population, mu))

    def _code(self, option: str, name: object) -> int:
        if not self.structure.consistent:
            raise InputError("With unrelated mean effects there are only parameters: ask for one by name.")
        return treatment_code(self.structure.treatments, option, name)

    def _population(self, name: object) -> tuple[Any, Any, Any]:
        require_choice("population", str(name), self.populations)
        return self.populations[str(name)]

    def _means(self, code: int, population: object, mu: Any) -> Any:
        x, weights, _ = self._population(population)
        if mu is None and str(population) not in self.structure.baselines:
            raise InputError(f"No arm of study {population!r} was fitted, so its mean outcomes need mu.")
        if mu is None:
            mu = self.sites["mu"][:, self.structure.baselines.index(str(population))]
        d, slopes = self.structure.by_treatment(self.sites, jnp)
        return mean_outcome(self.scale.link or "identity", mu + d[:, code], slopes[:, code], x, weights, jnp)

    def _estimate(self, draws: Any) -> Estimate:
        order, tail = jnp.argsort(draws), (1 - self.level) / 2
        weights = jnp.asarray(self.weights)[order]
        below = jnp.cumsum(weights) - weights / 2
        median, lower, upper = jnp.interp(jnp.array([0.5, tail, 1 - tail]), below, draws[order])
        variance = self.weights @ (draws - self.weights @ draws) ** 2
        undefined = (self.status == 0) & ~jnp.isfinite(variance)
        status = jnp.where(undefined, int(Status.UNDEFINED_MEASURE), self.status)
        found = jnp.where(status == 0, jnp.stack([median, variance, lower, upper]), jnp.nan)
        return Estimate(found[0], found[1], found[2], found[3], status)
