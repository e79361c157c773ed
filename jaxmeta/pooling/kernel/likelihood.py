"""The likelihood of the variances with the effects integrated out, and the effects given the variances.

A model has one or two independent parts, each of the form y = X d + Z₁ u + Z₂ v + ε:

| model     | variances | parts                                           |
|-----------|-----------|-------------------------------------------------|
| crossed   | ω², ξ²    | all cells                                       |
| submodel  | ω², τ²    | the sources' cells, and then the own cells      |
| classical | τ²        | one cell for each trial                         |

A part is reduced once. Whitening and a QR decomposition remove the cells and integrate d out. A singular
value decomposition makes u diagonal. What is left for each pair of variances is one Cholesky factor of the
size of v, and nothing at all if there is no v.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular

from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.pooling.kernel.design import Cells
from jaxmeta.pooling.kernel.working_covariance import exchangeable, is_null, spectral, whitened

SCALES = {"crossed": ("omega", "xi"), "submodel": ("omega", "tau"), "classical": ("tau",)}
HETEROGENEITY = ("omega2", "xi2", "tau2", "case_mix_share")


class Reduced(NamedTuple):
    """What the likelihood and the effects' conditional law need, in multiples of `unit`.

    d is `fixed @ [-u, -v, 1] + fixed_root @ noise`, and `unseen` projects on the directions of d that no
    contrast measures. `observed` is y, whitened and free of d. In its first rows `rotation @ u` has the
    diagonal design `singular` and v has the design `coupled`. In the others v has the design `rest`, whose
    Gram matrix is `gram`. `information` is each variance's total precision with d integrated out, and
    `visible` says that d does not absorb its effects. `real` marks the entries of d, u and v that are
    not padding.
    """

    fixed: Array
    fixed_root: Array
    unseen: Array
    rotation: Array
    singular: Array
    coupled: Array
    rest: Array
    gram: Array
    observed: Array
    information: Array
    visible: Array
    valid: Array
    unit: Array
    real: Array

    @property
    def noise_size(self) -> int:
        return len(self.real)


Parts = tuple[Reduced, ...]


def reduce(
    cells: Cells,
    fixed: Array,
    random: list[Array],
    prior_root: Array,
    real: list[Array],
    shared: Array | None = None,
) -> Reduced:
    """Reduce a model. `prior_root` is 1 / SD of each fixed effect's prior, and zero for a flat one.

    `shared` is the design of standard normal effects that are part of ε.
    """
    fixed, known = cells.masked(fixed), [] if shared is None else [shared]
    skip, p, q = sum(part.shape[1] for part in known), fixed.shape[1], random[0].shape[1]
    table = cells.masked(jnp.hstack([*known, fixed, *random, cells.estimate[:, None]]))
    table, valid = whitened(cells, table)
    unseen = spectral(lambda values: is_null(values).astype(values.dtype), fixed.T @ fixed)
    prior = block_diag(jnp.eye(skip), unseen + jnp.diag(prior_root))
    spare = table.shape[1] - len(prior)
    prior = jnp.pad(prior, ((0, max(0, spare - len(table))), (0, spare)))
    r = jnp.linalg.qr(jnp.vstack([table, prior]), mode="r")[skip:, skip:]
    r = r * jnp.where(jnp.diag(r) < 0, -1, 1)[:, None]
    fixed_root = solve_triangular(r[:p, :p], jnp.eye(p))
    left, singular, rotation = jnp.linalg.svd(r[p : p + q, p : p + q])
    rest = r[p + q : -1, p + q : -1]
    blocks = [slice(p, p + q), slice(p + q, -1)][: len(random)]
    information = jnp.stack([(r[p:, block] ** 2).sum() for block in blocks])
    before = jnp.stack([(r[:, block] ** 2).sum() for block in blocks])
    return Reduced(
        fixed_root @ r[:p, p:],
        fixed_root,
        unseen,
        rotation,
        singular,
        left.T @ r[p : p + q, p + q : -1],
        rest,
        rest.T @ rest,
        jnp.concatenate([left.T @ r[p : p + q, -1], r[p + q : -1, -1]]),
        information,
        information > by_precision(r, 1e-18, 1e-9) * before,
        valid,
        cells.unit,
        jnp.concatenate(real),
    )


def _second_stage(model: Reduced, shrink: Array, variance: Array) -> tuple[Array, Array]:
    """With u integrated out: the root of v's scaled precision, and v's whitened score."""
    first, second = jnp.split(model.observed, [len(shrink)])
    gram = model.coupled.T @ (shrink[:, None] * model.coupled) + model.gram
    root = lax.linalg.cholesky(jnp.eye(len(gram)) + variance * gram, symmetrize_input=False)
    return root, solve_triangular(root, (shrink * first) @ model.coupled + second @ model.rest, lower=True)


def deviance_terms(model: Reduced, variances: Array) -> Array:
    """The log determinant and the quadratic form, whose sum is -2 log likelihood up to a constant."""
    growth = 1 + variances[0] * model.singular**2
    first, second = jnp.split(model.observed, [len(growth)])
    log_det, square = jnp.log(growth).sum(), (first**2 / growth).sum()
    if len(variances) == 2:
        root, score = _second_stage(model, 1 / growth, variances[1])
        log_det += 2 * jnp.log(jnp.diag(root)).sum()
        square += second @ second - variances[1] * score @ score
    return jnp.stack([log_det, square])


def effects(model: Reduced, variances: Array, noise: Array) -> tuple[Array, Array]:
    """d and u given the variances: their mean at zero noise, and a draw at standard normal noise."""
    p, q = len(model.fixed), len(model.singular)
    shrink = 1 / (1 + variances[0] * model.singular**2)
    second = noise[p + q :]
    if len(variances) == 2:
        root, score = _second_stage(model, shrink, variances[1])
        second = variances[1] * score + jnp.sqrt(variances[1]) * second
        second = solve_triangular(root, second, lower=True, trans="T")
    spread = variances[0] * shrink
    # The noise is rotated too, so that a draw does not depend on the signs of the singular vectors.
    first = spread * model.singular * (model.observed[:q] - model.coupled @ second)
    first = model.rotation.T @ (first + jnp.sqrt(spread) * (model.rotation @ noise[p : p + q]))
    fixed = model.fixed @ jnp.concatenate([-first, -second, jnp.ones(1)])
    return fixed + model.fixed_root @ noise[:p], first


def across_targets(
    model: str, residual: str, cells: Cells, prior_root: Array, external: Array | None = None
) -> Reduced:
    """The part that holds β. The rows marked `external` get a fixed β, which comes last among the fixed."""
    rows, real = cells.rows, cells.real
    if model == "submodel":
        cells = cells.keep(cells.cells_per_source()[rows.source] > 1).within_sources()
        fixed, random, marks = rows.by_source, [rows.by_target], [real.by_source, real.by_target]
    else:
        fixed, random, marks = rows.contrast, [rows.by_target, rows.by_source], list(real)
    roots = jnp.full(fixed.shape[1], prior_root)
    if external is not None:
        fixed = jnp.hstack([fixed, jnp.where(external[:, None], rows.contrast, 0)])
        roots = jnp.pad(roots, (0, rows.contrast.shape[1]))
        marks.insert(1, real.contrast)
    cells, shared = exchangeable(cells) if residual == "exchangeable" else (cells, None)
    return reduce(cells, fixed, random, roots, marks, shared)


def _across_trials(cells: Cells, prior_root: Array) -> Reduced:
    rows, roots = cells.rows, jnp.full(cells.real.contrast.shape, prior_root)
    return reduce(cells, rows.contrast, [rows.by_source], roots, [cells.real.contrast, cells.real.by_source])


def build_parts(model: str, residual: str, cells: Cells, own: Any, prior_root: Array) -> Parts:
    """The independent parts of a model. The overall effects are the fixed effects of the last."""
    if model == "classical":
        return (_across_trials(cells, prior_root),)
    first = across_targets(model, residual, cells, prior_root)
    if model == "crossed":
        return (first,)
    return first, _across_trials(cells.within_cells().take(own), prior_root)


def operations(parts: Parts) -> int:
    """A bound on the cost of any LAPACK call in one evaluation of the model."""
    return (len(parts[0].rest) + 1) ** 3


def _shares(parts: Parts, variances: Any) -> list[Any]:
    each = len(variances) // len(parts)
    return [variances[i : i + each] for i in range(0, len(variances), each)]


def likelihood_terms(parts: Parts, variances: Array | list[Array]) -> Array:
    """The log determinant and the quadratic form of the whole model."""
    terms = map(deviance_terms, parts, _shares(parts, variances))
    return sum(terms, start=jnp.zeros(2))


def deviance(parts: Parts, variances: Array | list[Array]) -> Array:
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
