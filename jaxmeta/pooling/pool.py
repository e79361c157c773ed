"""`pool`: one random-effect model for all the standardized effects."""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, cast, overload

import numpy as np

from jaxmeta.errors import InputError
from jaxmeta.options import takes
from jaxmeta.pooling.labelled import pool_effects
from jaxmeta.pooling.options import Options
from jaxmeta.pooling.pooled import Pooled
from jaxmeta.pooling.pooled_arrays import PooledArrays
from jaxmeta.pooling.run import Contrasts, run
from jaxmeta.transport.effect_arrays import EffectArrays
from jaxmeta.transport.effects import Effects

P = ParamSpec("P")


class _Pool(Protocol[P]):
    """For type checkers: the result follows from the kind of effects, and the options are the same."""

    @overload
    def __call__(self, effects: Effects, *args: P.args, **options: P.kwargs) -> Pooled: ...
    @overload
    def __call__(self, effects: EffectArrays, *args: P.args, **options: P.kwargs) -> PooledArrays: ...


def _overloaded(function: Callable[Concatenate[Any, P], Any]) -> _Pool[P]:
    return cast(Any, function)


@_overloaded
@takes(Options)
def pool(
    effects: Effects | EffectArrays,
    *,
    model: str = "crossed",
    method: str = "nuts",
    residual: str = "exchangeable",
    priors: Any = "weak",
    prior_scale: float | None = None,
    level: float = 0.95,
    seed: Any = 0,
    chains: int = Options.chains,
    draws: int = Options.draws,
    warmup: int = Options.warmup,
) -> Pooled | PooledArrays:
    """Pool the cells with θ(j, k) = θ + β_j + γ_k, where var β = ω² (case mix) and var γ = ξ².

    Failed cells are left out. `EffectArrays` give `PooledArrays`, under `jit` and `vmap` too. `priors` may
    also be a NumPyro distribution for every scale, or a dict of them by "omega", "xi" or "tau" (SDs) or
    "omega2", "xi2" or "tau2" (variances).
    """
    options = Options.of(locals())
    if isinstance(effects, Effects):
        return pool_effects(effects, options)
    if not isinstance(effects, EffectArrays):
        raise InputError(
            f"pool takes the result of standardize or Effects.from_frame, not {type(effects).__name__}."
        )
    count = len(effects.labels)
    if np.shape(effects.estimate) != (count,) or np.shape(effects.cov) != (count, count):
        raise InputError(f"pool takes one set of {count} contrasts and their covariance. For many, use vmap.")
    return run(
        Contrasts.of(effects, effects.labels, effects.estimate, effects.cov, effects.status == 0), options
    )
