"""The crossed model, the paper's submodel and the classical model, each made of reduced parts.

| model     | variances | parts                                           |
|-----------|-----------|-------------------------------------------------|
| crossed   | ω², ξ²    | all cells                                       |
| submodel  | ω², τ²    | the sources' cells, and then the own cells      |
| classical | τ²        | one cell for each trial                         |
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmeta.pooling.cells import Cells
from jaxmeta.pooling.exchangeable import exchangeable
from jaxmeta.pooling.reduced import Reduced, deviance_terms, effects, reduce

Parts = tuple[Reduced, ...]
SCALES = {"crossed": ("omega", "xi"), "submodel": ("omega", "tau"), "classical": ("tau",)}


def across_targets(
    model: str, residual: str, cells: Cells, prior_root: Array, external: Array | None = None
) -> Reduced:
    """The part that holds β. The rows marked `external` get a fixed β, which comes last among the fixed."""
    rows = cells.rows
    if model == "submodel":
        cells = cells.keep(cells.cells_per_source()[rows.source] > 1).within_sources()
        fixed, random = rows.by_source, [rows.by_target]
    else:
        fixed, random = rows.contrast, [rows.by_target, rows.by_source]
    roots = jnp.full(fixed.shape[1], prior_root)
    if external is not None:
        fixed = jnp.hstack([fixed, jnp.where(external[:, None], rows.contrast, 0)])
        roots = jnp.pad(roots, (0, rows.contrast.shape[1]))
    return reduce(exchangeable(cells) if residual == "exchangeable" else cells, fixed, random, roots)


def _across_trials(cells: Cells, prior_root: Array) -> Reduced:
    contrast = cells.rows.contrast
    return reduce(cells, contrast, [cells.rows.by_source], jnp.full(contrast.shape[1], prior_root))


def build_parts(model: str, residual: str, cells: Cells, own: Any, prior_root: Array) -> Parts:
    """The independent parts of a model. The overall effects are the fixed effects of the last."""
    if model == "classical":
        return (_across_trials(cells if residual == "full" else cells.within_sources(), prior_root),)
    first = across_targets(model, residual, cells, prior_root)
    if model == "crossed":
        return (first,)
    return first, _across_trials(cells.take(own).within_sources(), prior_root)


def operations(parts: Parts) -> int:
    """A bound on the cost of any LAPACK call in one evaluation of the model."""
    return len(parts[0].rest) ** 3


def _shares(parts: Parts, variances: Array) -> list[Array]:
    return jnp.split(variances, len(parts))


def likelihood_terms(parts: Parts, variances: Array) -> Array:
    """The log determinant and the quadratic form of the whole model."""
    terms = map(deviance_terms, parts, _shares(parts, variances))
    return sum(terms, start=jnp.zeros(2))


def deviance(parts: Parts, variances: Array) -> Array:
    """-2 log likelihood up to a constant, and infinite where rounding leaves it undefined."""
    total = likelihood_terms(parts, variances).sum()
    return jnp.where(jnp.isnan(total), jnp.inf, total)


def fitted_effects(parts: Parts, variances: Array, noise: list[Array]) -> tuple[Array, Array]:
    """The overall effects d, and d + β for each target in the fit."""
    drawn = list(map(effects, parts, _shares(parts, variances), noise))
    overall = drawn[-1][0]
    # The classical model's random effects are no populations' effects, and need not fill whole rows.
    beta = drawn[0][1] if len(variances) == 2 else jnp.zeros(0)
    return overall, overall[None] + beta.reshape(-1, len(overall))


def external_effects(axes: int, parts: Parts, variances: Array, noise: list[Array]) -> Array:
    """d + β for the external target of the first part.

    In a direction that no source measures there, β is a new random effect.
    """
    fixed = [drawn[0] for drawn in map(effects, parts, _shares(parts, variances), noise)]
    beta = fixed[0] + (jnp.sqrt(variances[0]) - 1) * (parts[0].unseen @ fixed[0])
    return fixed[-1][:axes] + beta[-axes:]


def heterogeneity(model: str, variances: Any, xp: Any = jnp) -> list[Any]:
    """ω², ξ², τ² and the case-mix share, from a model's variances on the last axis."""
    first, last = variances[..., 0], variances[..., -1]
    if model == "classical":
        return [xp.nan * first, xp.nan * first, first, xp.nan * first]
    beyond, total = (last, first + last) if model == "crossed" else (xp.maximum(last - first, 0), last)
    return [first, beyond, total, xp.minimum(first / xp.where(total > 0, total, xp.nan), 1)]
