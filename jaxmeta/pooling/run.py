"""From labelled contrasts and options to a call of the kernel."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
from threadpoolctl import ThreadpoolController

from jaxmeta.engine.compiling import COMPILER_OPTIONS
from jaxmeta.engine.keys import as_key
from jaxmeta.engine.lapack import without_deadlock
from jaxmeta.engine.precision import is_tracing, precise
from jaxmeta.equations.measures import Measure
from jaxmeta.pooling.checks import check_structure
from jaxmeta.pooling.design import Label, build_design, has_split, population_names
from jaxmeta.pooling.kernel import Plan, Result, fit_cells
from jaxmeta.pooling.models import SCALES
from jaxmeta.pooling.options import Options
from jaxmeta.pooling.pooled_arrays import PooledArrays


def _fit(plan: Plan, *arrays: Any) -> Result:
    return without_deadlock(partial(fit_cells, plan), *arrays)


_traced = jax.jit(_fit, static_argnums=0)
# One analysis spends far longer compiling than running, and its work is in LAPACK and BLAS anyway.
QUICK_TO_COMPILE = COMPILER_OPTIONS | {"xla_backend_optimization_level": 1}
_quick = jax.jit(_fit, static_argnums=0, compiler_options=QUICK_TO_COMPILE)
_libraries = cache(ThreadpoolController)


def _concrete(*arguments: Any) -> Result:
    """BLAS threads spin between the many small factorizations, and on a busy machine that takes minutes."""
    with _libraries().limit(limits=1, user_api="blas"):
        return jax.block_until_ready(_quick(*arguments))


class Contrasts(NamedTuple):
    """What pooling reads of `Effects` or `EffectArrays`. `usable` are the labels not known to have failed."""

    labels: Sequence[Label]
    usable: Sequence[Label]
    estimate: Any
    cov: Any
    ok: Any
    treatments: tuple[str, ...]
    external: tuple[str, ...]
    measure: Measure
    outcome_sd: Any

    @classmethod
    def of(cls, effects: Any, labels: Sequence[Label], estimate: Any, cov: Any, ok: Any) -> "Contrasts":
        about = effects.treatments, effects.external, effects.measure, effects.outcome_sd
        return cls(labels, labels, estimate, cov, ok, *about)

    @property
    def fitted(self) -> list[Label]:
        return [label for label in self.usable if label[0] not in self.external]

    def model(self, options: Options) -> str:
        return options.model if has_split(self.fitted) else "classical"

    def priors(self, options: Options) -> Any:
        if options.method == "reml":
            return None
        from jaxmeta.pooling.priors import choose_priors

        return choose_priors(options, SCALES[self.model(options)], self.measure, self.outcome_sd)


@precise
def run(contrasts: Contrasts, options: Options) -> PooledArrays:
    """Fit the model that the contrasts allow."""
    model = contrasts.model(options)
    check_structure(model, contrasts.fitted, contrasts.treatments)
    design = build_design(contrasts.labels, contrasts.treatments, contrasts.external)
    sampled = options.method == "nuts"
    lengths = map(int, (options.chains, options.warmup, options.draws) if sampled else (0, 0, 0))
    # Only REML needs the level inside the kernel.
    plan = Plan(model, options.method, options.residual, 0.0 if sampled else options.level, *lengths)
    data = (contrasts.estimate, contrasts.cov, contrasts.ok)
    kernel, key = _traced if is_tracing() else _concrete, as_key(options.seed) if sampled else None
    fit, status, by_population = kernel(plan, design, *data, contrasts.priors(options), key)
    names = () if model == "classical" else population_names(contrasts.labels, contrasts.external)
    return PooledArrays(fit, status, by_population, model, options.level, names, contrasts.treatments)
