"""`pool` fits one random-effect model to all the standardized effects, and `pooling_model` hands it over."""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, cast, overload

import jax

from jaxmeta.engine.hardware import one_thread
from jaxmeta.engine.numerics.dtypes import as_float, is_tracing, precise
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.errors import InputError, warn
from jaxmeta.options import takes
from jaxmeta.pooling.agreement import split_nodes
from jaxmeta.pooling.contrasts import read_contrasts
from jaxmeta.pooling.fitting import (
    NOT_A_COVARIANCE,
    case_mix_notes,
    fit_arrays,
    fit_contrasts,
    kernel_arguments,
    overlap_notes,
    warn_of_memory,
)
from jaxmeta.pooling.kernel.design import population_names
from jaxmeta.pooling.kernel.fit import prepare
from jaxmeta.pooling.options import Options
from jaxmeta.pooling.pooled import Pooled
from jaxmeta.pooling.pooled_arrays import PooledArrays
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
    contrasts = read_contrasts(effects)
    if isinstance(effects, EffectArrays):
        return fit_arrays(contrasts, options, kernel_arguments(contrasts, options))[0]
    warn_of_memory(contrasts, options)
    fit = fit_contrasts(effects, contrasts, options)
    with one_thread():
        consistency, conflicts = split_nodes(contrasts, fit.arrays.model, fit.part, fit.variances)
        notes = (*conflicts, *overlap_notes(effects, contrasts, options, fit), *fit.notes)
        notes += tuple(case_mix_notes(contrasts, options, fit.arrays))
    for note in notes:
        warn(note)
    return Pooled(effects, fit.status, notes, fit.priors, options, fit.arrays, fit.diagnostics, consistency)


_prepare = precise(compiled(prepare, static_argnums=0))


def pooling_model(
    effects: Effects | EffectArrays,
    *,
    model: str = "crossed",
    residual: str = "exchangeable",
    priors: Any = "weak",
    prior_scale: float | None = None,
) -> Callable[[], None]:
    """The NumPyro model that `pool` samples, as a function without arguments.

    It samples the scales, such as `omega` and `xi`, and records `theta`, `population_effect`, `omega2`,
    `xi2`, `tau2` and `case_mix_share`. Its attribute `populations` names those of `population_effect`, in
    the order of the cells. External targets are no part of it. In a network the effects have a last axis
    for `effects.treatments[1:]`, each against the control.
    """
    from jaxmeta.pooling.kernel.model import with_effects

    options, contrasts = Options.of(locals()), read_contrasts(effects)
    plan, *_, chosen = arguments = kernel_arguments(contrasts, options)
    parts = _prepare(*arguments)[0]
    if not is_tracing() and not all(part.valid for part in parts):
        raise InputError(NOT_A_COVARIANCE)
    fitted = () if plan.model == "classical" else population_names(contrasts.fitted, ())
    targets = effects.to_frame()["target"].unique() if isinstance(effects, Effects) else fitted
    names = tuple(name for name in targets if name in fitted)

    def random_effects() -> None:
        with_effects(plan.model, chosen, jax.tree.map(as_float, parts), [fitted.index(n) for n in names])

    random_effects.populations = names  # type: ignore[attr-defined]
    return random_effects
