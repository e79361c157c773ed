"""`ml_nmr` for `TrialArrays`: the same model, fitted by Laplace's method with importance weights."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.data.trial_arrays import TrialArrays
from jaxmeta.data.trials import Covariate
from jaxmeta.engine.numerics.dtypes import as_float, as_key, precise
from jaxmeta.engine.numerics.lapack import without_deadlock
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.errors import InputError
from jaxmeta.regression.kernel import points as copula
from jaxmeta.regression.kernel.families import Observed
from jaxmeta.regression.kernel.laplace import laplace
from jaxmeta.regression.kernel.model import Arms, Data, Flat, Rows
from jaxmeta.regression.kernel.sampling import weighted_draws
from jaxmeta.regression.options import SITES, Options
from jaxmeta.regression.results.regression_arrays import RegressionArrays
from jaxmeta.regression.setup.integration import given_correlation, given_shapes, margins_of
from jaxmeta.regression.setup.priors import Summaries, checked_priors, priors_and_start
from jaxmeta.regression.setup.scale import Scale
from jaxmeta.regression.setup.structure import Arm, Structure

_POINTS, _DRAWS, _CHECKED_DRAWS = 512, 1000, 32
# A fit fails with a smaller share of effective draws, a larger integration error in posterior SDs, or a
# posterior SD that is a larger share of the default prior's.
_LEAST_EFFECTIVE, _MOST_ERROR, _MOST_PRIOR = 0.05, 0.25, 0.4


class Plan(NamedTuple):
    """All that is fixed when the fit is traced. `with_rows` are the studies that are seen in full."""

    structure: Structure
    scale: Scale
    covariates: tuple[Covariate, ...]
    with_rows: tuple[int, ...]
    two_parameter: bool
    points: int
    draws: int
    level: float


@precise
def fit_arrays(trials: TrialArrays, options: Options) -> RegressionArrays:
    scale = Scale.of(trials.analysed_as, options, {}, by_arm=True)
    count, _ = trials.checked_shape()
    covariates = tuple(
        Covariate(name, "binary" if name in trials.binary else "numeric")
        for name in sorted(trials.covariates)
    )
    if len(covariates) > 2 and np.ndim(options.correlation) and not hasattr(options.correlation, "columns"):
        raise InputError("The covariates of TrialArrays have no order, so give correlation by their names.")
    if trials.unreported:
        raise InputError("ml_nmr needs every covariate in every study, so unreported must be empty.")
    if set(given_shapes(covariates, options).values()) - {"normal"}:
        raise InputError(
            "TrialArrays have normal margins only. Leave margins out, or give tables to read_trials."
        )
    held = [
        () if i + 1 in trials.external else sorted(trials.arms[i] if trials.arms else (0, 1))
        for i in range(count)
    ]
    codes = sorted({0, *(code for arms in held for code in arms)})
    with_rows = tuple(i for i in range(count) if i + 1 not in trials.summaries)
    arms = [
        Arm(str(i + 1), codes.index(code), "rows" if i in with_rows else "arm")
        for i in sorted(range(count), key=lambda i: i not in with_rows)
        for code in (held[i] if len(held[i]) > 1 else ())
    ]
    if not arms:
        raise InputError("No study has an outcome in two arms, so there is no effect to estimate.")
    structure = Structure.of(arms, tuple(map(str, codes)), covariates, options)
    structure.require_connected()
    correlation, width = given_correlation(covariates, options.correlation), len(covariates)
    if not scale.linear and not with_rows and np.isnan(correlation).any():
        raise InputError(
            "No study has patient rows to show the covariates' correlation. Give it in correlation=."
        )
    # What arms in general position could not determine, no replication can.
    generic = np.random.default_rng(0).standard_normal((len(arms), width))
    structure.require_determined(generic, [np.eye(width)] * len(structure.where("rows")))

    two_parameter = options.likelihood == "two_parameter" and bool(covariates)
    plan = Plan(
        structure,
        scale,
        covariates,
        with_rows,
        two_parameter,
        options.points or _POINTS,
        options.draws or _DRAWS,
        options.level,
    )
    return _fit(plan, trials, correlation, checked_priors(options.priors), as_key(options.seed))


def _moments(values: Any, present: Any) -> tuple[Any, Any]:
    """The mean and SD over the last axis, of the patients who are `present`."""
    size = jnp.maximum(present.sum(-1), 1)
    mean = jnp.where(present, values, 0).sum(-1) / size
    squares = jnp.where(present, (values - mean[..., None]) ** 2, 0).sum(-1)
    return mean, jnp.sqrt(squares / jnp.maximum(size - 1, 1))


def _guarded_fit(plan: Plan, *arrays: Any) -> RegressionArrays:
    return without_deadlock(partial(_fitted, plan), *arrays)


_fit = compiled(_guarded_fit, static_argnums=0)


def _fitted(plan: Plan, trials: TrialArrays, correlation: Any, given: Any, key: Any) -> RegressionArrays:
    structure, scale, covariates = plan.structure, plan.scale, plan.covariates
    count, width = jnp.shape(trials.arm)
    size = jnp.full(count, width) if trials.size is None else trials.size
    present = jnp.arange(width)[None] < size[:, None]
    x = (
        jnp.stack([as_float(trials.covariates[one.name]) for one in covariates], 1)
        if covariates
        else jnp.zeros((count, 0, width))
    )
    x, numeric = (
        jnp.where(present[:, None], x, 0),
        np.array([one.kind == "numeric" for one in covariates], float),
    )

    study = np.array([int(arm.study) - 1 for arm in structure.arms])
    code = np.array([int(structure.treatments[arm.treatment]) for arm in structure.arms])
    member = present[study] & (trials.arm[study] == code[:, None])
    y, patients = jnp.where(member, as_float(trials.outcome)[study], 0), as_float(member.sum(1))
    means, sds = _moments(x[study], member[:, None])
    summaries = Summaries(patients, patients, *_moments(y, member), means, sds * numeric[None])
    centre = summaries.centre[None, :, None]

    integrates = bool(covariates) and not scale.linear
    if integrates and plan.with_rows:
        seen = jnp.stack([copula.rank_correlation(x[i], present[i], jnp) for i in plan.with_rows])
        seen = copula.copula_correlation(covariates, seen, size[np.array(plan.with_rows)], jnp)
        correlation = jnp.where(jnp.isnan(correlation), seen, correlation)

    def points(means: Any, sds: Any, count: int) -> Any:
        if not integrates:
            return means[..., None] - centre
        margins = margins_of(covariates, means, sds, copula.positive_definite(correlation, jnp), jnp)
        return copula.integration_points(covariates, margins, {}, count, jnp) - centre

    own, published = structure.where("rows"), structure.where("arm")
    finer = points(means[published], sds[published], 4 * plan.points)
    priors, start = priors_and_start(structure, scale, summaries, given, jnp)
    observed = Observed(y[own], jnp.ones_like(y[own]))
    rows = Rows(own, jnp.where(member[own, None], x[study[own]] - centre, 0), observed, as_float(member[own]))
    arms = Arms(published, finer[..., : plan.points], summaries.observed(scale, published))
    data = Data(structure.design, start, rows if len(own) else None, arms if len(published) else None, None)

    flat = Flat(scale.family(plan.two_parameter), data, priors)
    whitening = laplace(*flat)
    half = jax.random.normal(key, (plan.draws // 2, sum(flat.sizes.values())))
    sites, weights = weighted_draws(flat, whitening, jnp.concatenate([half, -half]))

    whole, spread = _moments(x, present[:, None])
    summarized = points(whole, spread, plan.points)
    populations = {
        str(i + 1): (
            *(
                (x[i] - centre[0], present[i] / size[i])
                if i in plan.with_rows
                else (summarized[i], jnp.full(summarized.shape[2], 1 / summarized.shape[2]))
            ),
            whole[i] - summaries.centre,
        )
        for i in range(count)
    }

    error = 0.0
    if integrates and len(published):
        few = structure.by_arm({site: draws[:_CHECKED_DRAWS] for site, draws in sites.items()}, jnp)
        error = copula.integration_error(flat.family.link, *few, finer, plan.points, jnp)
    vague = [
        (sites[site].std(0) > _MOST_PRIOR * priors[site].scale).any()
        for site in (SITES["effect"], SITES["coefficient"])
        if site in sites and site not in given
    ]
    allowed = {"binary": (y == 0) | (y == 1), "count": y >= 0}.get(scale.kind, jnp.array(True))
    failures = {
        Status.TOO_MANY_ROWS: (size > width).any(),
        Status.NOT_FINITE: ~(jnp.isfinite(x).all() & jnp.isfinite(y).all() & allowed.all()),
        Status.TOO_FEW_PATIENTS: (patients < (3 if scale.kind == "continuous" else 1)).any()
        | (size < 1).any(),
        Status.SINGULAR: jnp.array(vague, bool).any(),
        Status.NOT_CONVERGED: ~whitening.converged
        | ~(weights @ weights * len(weights) < 1 / _LEAST_EFFECTIVE)
        | (error > _MOST_ERROR),
    }
    status = jnp.select(list(failures.values()), list(map(int, failures)), 0)
    return RegressionArrays(sites, weights, populations, status, structure, scale, plan.level)
