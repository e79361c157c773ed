"""`EffectArrays`: what `standardize` gives for `TrialArrays`, fit for `jit` and `vmap`."""

from dataclasses import dataclass, field
from typing import Any

import jax

from jaxmeta.engine.interval import Estimate
from jaxmeta.equations.measures import Measure
from jaxmeta.errors import InputError

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class EffectArrays:
    """The contrasts named in `labels`, as (target, source, treatment, baseline), on each array's last axis.

    A failed contrast has a `status` other than 0, and NaN for its numbers and in its row and column of
    `cov`. `outcome_sd` is the outcome's pooled within-arm SD.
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
