"""From the kernel's cells and the published arms to the contrasts that a user sees."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxmeta.engine.checks import first_failure, require
from jaxmeta.engine.compiling import compiled
from jaxmeta.engine.precision import by_precision
from jaxmeta.engine.status import Status
from jaxmeta.transport.arm_means import on_link_scale
from jaxmeta.transport.imputation import Margins, analyse_imputed
from jaxmeta.transport.kernel import Joint, analyse
from jaxmeta.transport.plan import Plan, Studies


class Published(NamedTuple):
    """The arms of the trials of summaries, on the axes (trial, arm). An arm that a trial lacks has size 0.

    `estimate` and `se` are a trial's reported effect where that must stand in for its arms, and else NaN.
    """

    size: Array
    mean: Array
    sd: Array
    estimate: Array
    se: Array
    status: Array


class Components(NamedTuple):
    """Flat vectors over the kernel's cells and then the published trials' own, and their covariance."""

    estimate: Array
    status: Array
    noise: Array
    ess: Array
    cov: Array


def _own_cell(plan: Plan, trial: Published) -> tuple[Components, Array]:
    """A published trial's own cell by the delta method, and whether 0.5 was added to its counts."""
    size, mean, present, corrected = trial.size, trial.mean, trial.size > 0, jnp.array(False)
    variance = trial.sd**2
    if plan.outcome_type == "binary":
        infinite = ~on_link_scale(plan.measure, mean)[2] & ((mean == 0) | (mean == 1))
        corrected = (present & infinite).any()
        mean = jnp.where(corrected, (mean * size + 0.5) / (size + 1), mean)
        size, variance = size + corrected, mean * (1 - mean)
    level, slope, defined = on_link_scale(plan.measure, mean)
    variance = slope**2 * variance / size
    by_arm = first_failure(
        trial.status,
        require(present & (trial.size > 1), Status.TOO_FEW_PATIENTS),
        require(defined | (mean != 0) | (plan.outcome_type == "continuous"), Status.NO_EVENTS),
        require(jnp.isfinite(mean), Status.NOT_FINITE),
        require(defined, Status.UNDEFINED_MEASURE),
        require(jnp.isfinite(variance), Status.NOT_FINITE),
    )
    noise = by_precision(mean, 1e-12, 1e-6) * jnp.abs(slope * mean)
    reported, second = ~jnp.isnan(trial.estimate), jnp.arange(plan.arms) == 1
    level, variance, noise = (
        jnp.where(reported, second * given, jnp.where(by_arm == 0, part, 0))
        for given, part in ((trial.estimate, level), (trial.se**2, variance), (0.0, noise))
    )
    by_arm, matrix = jnp.where(reported, 0, by_arm), plan.components
    own = Components(
        estimate=matrix @ level,
        status=by_arm if plan.network else first_failure(*by_arm)[None],
        noise=abs(matrix) @ noise,
        ess=jnp.full(len(matrix), trial.size.sum()),
        cov=abs(matrix) @ variance,
    )
    return own, corrected & ~reported


@partial(compiled, static_argnums=0)
def components(
    plan: Plan, studies: Studies | None, margins: Margins | None, published: Published, key: Array
) -> tuple[Components, Joint | None, Array]:
    """The whole analysis: every component, the kernel's result, and which trials had 0.5 added."""
    own, corrected = jax.vmap(lambda trial: _own_cell(plan, trial))(published)
    own = Components(*(part.ravel() for part in own))
    own = own._replace(cov=jnp.diag(own.cov))
    if studies is None:
        return own, None, corrected
    joint = analyse(plan, studies, key) if margins is None else analyse_imputed(plan, studies, margins, key)
    cells = joint.grid.summary
    ess = jnp.broadcast_to(cells.ess[..., None], cells.estimate.shape)
    parts = zip((cells.estimate, cells.status, cells.noise, ess), own, strict=False)
    vectors = [jnp.concatenate([fitted.ravel(), given]) for fitted, given in parts]
    return Components(*vectors, cov=block_diag(joint.cov, own.cov)), joint, corrected  # type: ignore[misc]


@compiled
def contrasts(parts: Components, plus: Any, minus: Any) -> Components:
    """The components at `plus` less those at `minus`. A failed contrast has NaN for its numbers."""
    estimate, status, noise, ess = (part[plus] for part in parts[:4])
    cov = parts.cov[plus][:, plus]
    if minus is not None:
        estimate, noise = estimate - parts.estimate[minus], noise + parts.noise[minus]
        status, cross = first_failure(parts.status[minus], status), parts.cov[plus][:, minus]
        cov += parts.cov[minus][:, minus] - cross - cross.T
    status = first_failure(status, require(jnp.diag(cov) > noise**2, Status.ZERO_VARIANCE))
    ok = status == 0
    cov = jnp.where(ok[:, None] & ok[None, :], (cov + cov.T) / 2, jnp.nan)
    return Components(jnp.where(ok, estimate, jnp.nan), status, noise, jnp.where(ok, ess, jnp.nan), cov)
