"""`EffectArrays`: what `standardize` gives for `TrialArrays`, fit for `jit` and `vmap`."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxmeta.engine.interval import Estimate, combined_df, t_quantile
from jaxmeta.engine.numerics.checks import first_failure
from jaxmeta.engine.numerics.dtypes import precise
from jaxmeta.equations.measures import Measure
from jaxmeta.errors import InputError

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class EffectArrays:
    """The contrasts named in `labels`, as (target, source, treatment, baseline), on each array's last axis.

    A failed contrast has a `status` other than 0, and NaN for its numbers and in its row and column of
    `cov`. `outcome_sd` is the outcome's pooled within-arm SD. The intervals are at `level`, on `df` degrees
    of freedom.
    """

    estimate: Any
    cov: Any
    lower: Any
    upper: Any
    ess: Any
    status: Any
    outcome_sd: Any
    labels: tuple[tuple[str, str, str, str], ...] = field(metadata=_STATIC)
    measure: Measure = field(metadata=_STATIC)
    treatments: tuple[str, ...] = field(metadata=_STATIC)
    external: tuple[str, ...] = field(metadata=_STATIC)
    network: bool = field(metadata=_STATIC)
    df: Any = None
    level: float = field(default=0.95, metadata=_STATIC)

    def cell(self, target: object, source: object, treatment: object = None) -> Estimate:
        """θ(target, source). Name the `treatment` where the source has more than two arms."""
        found = [
            i
            for i, label in enumerate(self.labels)
            if label[:2] == (str(target), str(source)) and (treatment is None or label[2] == str(treatment))
        ]
        if len(found) != 1:
            raise InputError(f"{len(found)} contrasts have the target {target!r} and the source {source!r}.")
        i = found[0]
        return Estimate(
            self.estimate[..., i],
            self.cov[..., i, i],
            self.lower[..., i],
            self.upper[..., i],
            self.status[..., i],
        )

    @precise
    def indirect(self, treatment: object, baseline: object, population: object) -> Estimate:
        """The anchored comparison in a population whose own trial holds one of the two treatments.

        One other trial must hold the other, and both must have the same first arm.
        """
        here = [(i, label) for i, label in enumerate(self.labels) if label[0] == str(population)]
        pairs = [
            (i, j)
            for i, (_, source, arm, anchor) in here
            for j, (_, other_source, other_arm, other_anchor) in here
            if (arm, other_arm, anchor) == (str(treatment), str(baseline), other_anchor)
            and [source, other_source].count(str(population)) == 1
        ]
        if len(pairs) != 1:
            raise InputError(
                f"{len(pairs)} anchored comparisons of {treatment!r} with {baseline!r} are in the population "
                f"{population!r}. One is needed."
            )
        (i, j), cov = pairs[0], self.cov
        estimate, parts = self.estimate[..., i] - self.estimate[..., j], (cov[..., i, i], cov[..., j, j])
        freedom = (jnp.inf, jnp.inf) if self.df is None else (self.df[..., i], self.df[..., j])
        variance, df = sum(parts) - 2 * cov[..., i, j], combined_df(*zip(parts, freedom, strict=True))
        half = t_quantile((1 + self.level) / 2, df) * jnp.sqrt(variance)
        status = first_failure(self.status[..., i], self.status[..., j])
        return Estimate(estimate, variance, estimate - half, estimate + half, status)
