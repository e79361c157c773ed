"""From the fitted cells and the published trials' own to the contrasts that a user sees."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxmeta.design.copula import Margins
from jaxmeta.engine.numerics.checks import first_failure, require
from jaxmeta.engine.numerics.linalg import nonzero
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.transport.kernel.cell import Arms
from jaxmeta.transport.kernel.inputs import Plan, Published, Studies
from jaxmeta.transport.kernel.joint import Joint, analyse, analyse_imputed
from jaxmeta.transport.kernel.own_cells import own_cell


class Components(NamedTuple):
    """The fitted cells and then the published trials' own.

    The first four are flat over cells and the plan's components. The others have the axes (cell, arm).
    `df` has a further axis for the arm that is compared, and is that of an arm alone on its diagonal.
    """

    estimate: Array
    status: Array
    noise: Array
    cov: Array
    arms: Arms
    arm_variance: Array
    df: Array


class Contrasts(NamedTuple):
    """A failed contrast has NaN for its numbers. `ess` counts the two compared arms."""

    estimate: Array
    status: Array
    cov: Array
    ess: Array
    df: Array


@partial(compiled, static_argnums=0)
def components(
    plan: Plan, studies: Studies | None, margins: Margins | None, published: Published, key: Array
) -> tuple[Components, Joint | None, Array]:
    """The whole analysis: every component, the fitted cells, and which trials had 0.5 added."""
    own = jax.vmap(partial(own_cell, plan))(published)
    normal = jnp.full((*own.arm_variance.shape, plan.arms), jnp.inf)
    estimate, status, noise, variance = (
        p.ravel() for p in (own.estimate, own.status, own.noise, own.variance)
    )
    parts = Components(estimate, status, noise, jnp.diag(variance), own.arms, own.arm_variance, normal)
    if studies is None:
        return parts, None, own.corrected
    joint = analyse(plan, studies, key) if margins is None else analyse_imputed(plan, studies, margins, key)
    cells, (cov, arm_cov, from_source, _) = joint.grid.summary, joint.variances
    df = jnp.full(arm_cov.shape, jnp.inf)
    if plan.variance == "jackknife":
        by_source = jax.vmap(_degrees_of_freedom, (0, 0, 0, None))
        df = jax.vmap(by_source)(cells.arms, arm_cov, from_source, studies.n[studies.targets])
    arm_variance = jnp.diagonal(arm_cov, axis1=-2, axis2=-1)
    joined = jax.tree.map(
        lambda fitted, given: jnp.concatenate([fitted.reshape(-1, *given.shape[1:]), given]),
        Components(cells.estimate, cells.status, cells.noise, None, cells.arms, arm_variance, df),  # type: ignore[arg-type]
        parts._replace(cov=None),  # type: ignore[arg-type]
    )
    return joined._replace(cov=block_diag(cov, parts.cov)), joint, own.corrected


def _degrees_of_freedom(arms: Arms, cov: Array, from_source: Array, target_size: Array) -> Array:
    """The source has (Σa²)²/Σa⁴ + 1, where a is a row's share of its arm's weight, and the target n − 1.

    They are combined by the rule of Welch and Satterthwaite.
    """
    alone = jnp.eye(len(cov), dtype=bool)

    def of_pairs(vector: Array) -> Array:
        return jnp.where(alone, vector[None], vector[:, None] + vector[None])

    def variances(cov: Array) -> Array:
        scaled = cov * jnp.outer(arms.slope, arms.slope)
        return jnp.where(alone, cov, of_pairs(jnp.diag(scaled)) - 2 * scaled)

    source = of_pairs(arms.square / arms.mass**2) ** 2 / of_pairs(arms.fourth / arms.mass**4) + 1
    share = variances(from_source) / nonzero(variances(cov))
    return 1 / (share**2 / source + (1 - share) ** 2 / jnp.maximum(target_size - 1, 1))


@compiled
def contrasts(parts: Components, plus: Any, minus: Any) -> Contrasts:
    """The components at `plus` less, in a network, those at `minus`."""
    estimate, status, noise = (part[plus] for part in parts[:3])
    cov, cell, arm, baseline = parts.cov[plus][:, plus], plus, 1, 0
    if minus is not None:
        estimate, noise = estimate - parts.estimate[minus], noise + parts.noise[minus]
        status, cross = first_failure(parts.status[minus], status), parts.cov[plus][:, minus]
        cov += parts.cov[minus][:, minus] - cross - cross.T
        (cell, arm), baseline = divmod(plus, parts.df.shape[1]), minus % parts.df.shape[1]
    status = first_failure(status, require(jnp.diag(cov) > noise**2, Status.ZERO_VARIANCE))
    ok = status == 0
    cov = jnp.where(ok[:, None] & ok[None, :], (cov + cov.T) / 2, jnp.nan)
    mass, square = (part[cell, arm] + part[cell, baseline] for part in (parts.arms.mass, parts.arms.square))
    estimate, ess = (jnp.where(ok, part, jnp.nan) for part in (estimate, mass**2 / square))
    return Contrasts(estimate, status, cov, ess, parts.df[cell, arm, baseline])
