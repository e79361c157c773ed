"""`pool`: one random-effect model for all the standardized effects."""

from typing import Any, overload

import numpy as np

from jaxmeta.errors import InputError
from jaxmeta.pooling.labelled import pool_effects
from jaxmeta.pooling.options import Options
from jaxmeta.pooling.pooled import Pooled
from jaxmeta.pooling.pooled_arrays import PooledArrays
from jaxmeta.pooling.run import Contrasts, run
from jaxmeta.transport.effect_arrays import EffectArrays
from jaxmeta.transport.effects import Effects


@overload
def pool(effects: Effects, **options: Any) -> Pooled: ...
@overload
def pool(effects: EffectArrays, **options: Any) -> PooledArrays: ...
def pool(  # type: ignore[misc]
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

    - `model`: "crossed" fits every cell once; "submodel" is the paper's two independent parts.
    - `method`: "nuts" gives posterior medians and equal-tailed intervals; "reml" gives t intervals for
      effects and profile-likelihood intervals for variances.
    - `residual`: "exchangeable" averages the cells' covariance over targets; "full" uses it as it is.
    - `priors`: "weak", "uniform_sd", "uniform_variance", a NumPyro distribution for every scale, or a dict
      of them by "omega", "xi" or "tau" (SDs) or "omega2", "xi2" or "tau2" (variances).
    - `prior_scale`: the scale of the weak priors, in the units of the effects.
    - `seed`: a whole number or a JAX key. `draws` and `warmup` are for each of the `chains`.

    Failed cells are left out. `EffectArrays` give `PooledArrays`, under `jit` and `vmap` too.
    """
    options = Options(model, method, residual, priors, prior_scale, level, seed, chains, draws, warmup)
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
