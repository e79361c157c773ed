"""A linear mixed model with one or two variances, reduced once so that its likelihood is cheap.

The model is y = X d + Z₁ u + Z₂ v + ε. Whitening and a QR decomposition remove the cells and integrate d
out. A singular value decomposition makes u diagonal. What is left for each pair of variances is one
Cholesky factor of the size of v, and nothing at all if there is no v.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmeta.engine.precision import by_precision
from jaxmeta.pooling.cells import Cells, geometry, is_null, same, spectral


class Reduced(NamedTuple):
    """What the likelihood and the effects' conditional law need. The last column of each table is y's.

    d is `fixed @ [-u, -v, 1] + fixed_root @ noise`, and `unseen` projects on the directions of d that no
    contrast measures. `rotation @ u` has the diagonal design `singular`, in rows whose other columns are
    `coupled`; `rest` is the Gram matrix of the remaining rows. `information` is each variance's total
    precision with d integrated out, and `visible` says that d does not absorb its effects.
    """

    fixed: Array
    fixed_root: Array
    unseen: Array
    rotation: Array
    singular: Array
    coupled: Array
    rest: Array
    information: Array
    visible: Array
    valid: Array

    @property
    def noise_size(self) -> int:
        return len(self.fixed) + self.fixed.shape[1] - 1


def _root(cells: Cells) -> tuple[Array, Array]:
    """A Cholesky factor of the covariance, with a small ridge only if that is singular."""
    cov, contrast = cells.cov + jnp.diag(~cells.ok), cells.masked(cells.rows.contrast)
    scaled = geometry(cells).size[cells.rows.cell][:, None] * contrast
    ridges = jnp.array([0, by_precision(cov, 1e-8, 1e-4), by_precision(cov, 1e-5, 1e-3)])

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ridge = jnp.where(same(cells.rows.cell), ridges[state[2]] * scaled @ contrast.T, 0)
        root = lax.linalg.cholesky(cov + ridge, symmetrize_input=False)
        regular = jnp.diag(root) ** 2 > by_precision(cov, 1e-12, 1e-5) * jnp.diag(cov)
        return root, regular.all(), state[2] + 1

    start = (cov, jnp.array(False), jnp.int32(0))
    return lax.while_loop(lambda state: ~state[1] & (state[2] < len(ridges)), attempt, start)[:2]


def reduce(cells: Cells, fixed: Array, random: list[Array], prior_root: Array) -> Reduced:
    """Reduce a model. `prior_root` is 1 / SD of each fixed effect's prior, and zero for a flat one."""
    fixed = cells.masked(fixed)
    p, q = fixed.shape[1], random[0].shape[1]
    root, valid = _root(cells)
    table = cells.masked(jnp.hstack([fixed, *random, cells.estimate[:, None]]))
    table = solve_triangular(root, table, lower=True)
    width = table.shape[1]
    unseen = spectral(lambda values: is_null(values).astype(values.dtype), fixed.T @ fixed)
    prior = jnp.pad(unseen + jnp.diag(prior_root), ((0, max(0, width - p - len(table))), (0, width - p)))
    r = jnp.linalg.qr(jnp.vstack([table, prior]), mode="r")
    r = r * jnp.where(jnp.diag(r) < 0, -1, 1)[:, None]
    fixed_root = solve_triangular(r[:p, :p], jnp.eye(p))
    left, singular, rotation = jnp.linalg.svd(r[p : p + q, p : p + q])
    tail = r[p + q : -1, p + q :]
    blocks = [slice(p, p + q), slice(p + q, -1)][: len(random)]
    information = jnp.stack([(r[p:, block] ** 2).sum() for block in blocks])
    before = jnp.stack([(r[:, block] ** 2).sum() for block in blocks])
    return Reduced(
        fixed_root @ r[:p, p:],
        fixed_root,
        unseen,
        rotation,
        singular,
        left.T @ r[p : p + q, p + q :],
        tail.T @ tail,
        information,
        information > by_precision(r, 1e-18, 1e-9) * before,
        valid,
    )


def _second_stage(model: Reduced, shrink: Array, variance: Array) -> tuple[Array, Array, Array]:
    """With u integrated out: the root of v's scaled precision, v's whitened score, and y's square."""
    gram = model.coupled.T @ (shrink[:, None] * model.coupled) + model.rest
    precision = jnp.eye(len(gram) - 1) + variance * gram[:-1, :-1]
    root = lax.linalg.cholesky(precision, symmetrize_input=False)
    return root, solve_triangular(root, gram[:-1, -1], lower=True), gram[-1, -1]


def deviance_terms(model: Reduced, variances: Array) -> Array:
    """The log determinant and the quadratic form, whose sum is -2 log likelihood up to a constant."""
    growth = 1 + variances[0] * model.singular**2
    log_det = jnp.log(growth).sum()
    if len(variances) == 1:
        return jnp.stack([log_det, (model.coupled[:, 0] ** 2 / growth).sum()])
    root, score, square = _second_stage(model, 1 / growth, variances[1])
    return jnp.stack([log_det + 2 * jnp.log(jnp.diag(root)).sum(), square - variances[1] * score @ score])


def effects(model: Reduced, variances: Array, noise: Array) -> tuple[Array, Array]:
    """d and u given the variances: their mean at zero noise, and a draw at standard normal noise."""
    p, q = len(model.fixed), len(model.singular)
    shrink = 1 / (1 + variances[0] * model.singular**2)
    second = noise[p + q :]
    if len(variances) == 2:
        root, score, _ = _second_stage(model, shrink, variances[1])
        second = variances[1] * score + jnp.sqrt(variances[1]) * second
        second = solve_triangular(root, second, lower=True, trans="T")
    given = jnp.append(-second, 1)
    spread = variances[0] * shrink
    # The noise is rotated too, so that a draw does not depend on the signs of the singular vectors.
    first = spread * model.singular * (model.coupled @ given)
    first = model.rotation.T @ (first + jnp.sqrt(spread) * (model.rotation @ noise[p : p + q]))
    return model.fixed @ jnp.concatenate([-first, given]) + model.fixed_root @ noise[:p], first
