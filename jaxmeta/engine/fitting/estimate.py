"""`Stage`, `Stack` and `m_estimate`: a user's estimating equations, solved with one covariance."""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from jaxmeta.engine.fitting import arguments
from jaxmeta.engine.fitting.fit import Fit, parameter_names
from jaxmeta.engine.fitting.kernel import Findings, Numbers, Plan, fit_arrays
from jaxmeta.engine.fitting.traced_stage import trace_stages
from jaxmeta.engine.numerics.dtypes import is_tracing, precise
from jaxmeta.engine.numerics.lapack import without_deadlock
from jaxmeta.engine.status import SMOOTHED, WORTH_A_SEARCH, Status
from jaxmeta.engine.tracing.branching import in_groups
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.errors import InputError, require_choice, warn

_FEW_CLUSTERS = 15


class Stage:
    """The equations mean[psi(params, row)] = 0, by least squares if they outnumber their parameters.

    `params` maps the names of this stage and of those before it to their parameters. `init` is a pytree of
    starting values, or a function of the earlier parameters and the data that gives one.
    """

    def __init__(self, psi: Callable[[Any, Any], Any], init: Any) -> None:
        if not callable(psi):
            raise InputError("A Stage takes a function psi(params, row) and its starting values.")
        self.psi, self.init = psi, init


class Stack:
    """Named stages, solved in the order given. The errors of each reach all that follow."""

    def __init__(self, **stages: Stage) -> None:
        if not stages or not all(isinstance(stage, Stage) for stage in stages.values()):
            raise InputError("A Stack takes one or more stages by name, as in Stack(mean=Stage(psi, 0.0)).")
        self.stages = stages

    def fit(
        self,
        data: Any,
        *,
        clusters: Any = None,
        weights: Any = None,
        strata: Any = None,
        counts: Any = None,
        variance: str = "sandwich",
        weight_matrix: str = "identity",
    ) -> Fit:
        """A `Fit` whose `params` has an entry for each stage. The arguments are those of `m_estimate`."""
        design = {"clusters": clusters, "weights": weights, "strata": strata, "counts": counts}
        return _fit(self.stages, lambda params: params, data, design, variance, weight_matrix)


def m_estimate(
    psi: Callable[[Any, Any], Any],
    init: Any,
    data: Any,
    *,
    clusters: Any = None,
    weights: Any = None,
    strata: Any = None,
    counts: Any = None,
    variance: str = "sandwich",
    weight_matrix: str = "identity",
) -> Fit:
    """Solve mean[psi(params, row)] = 0, by least squares if there are more equations than parameters.

    `psi` is a pure JAX function of one row. `init` is a pytree of starting values, and `data` a dict of
    arrays or a DataFrame. `clusters`, sampling `weights`, `strata` (independent samples of fixed size) and
    `counts` (frequencies) are a value for each row, or a column's name.

    `variance` is "sandwich", with no small-sample factor (Stefanski and Boos, 2002), or "jackknife", which
    leaves out each row or cluster by one Newton step. `weight_matrix` is "identity", or "two_step" for
    efficient GMM.

    Works under `jit`, `vmap` and `grad`. A failed fit has NaN for every number and `ok` false.
    """
    if not callable(psi):
        raise InputError("m_estimate takes a function psi(params, row), starting values and the data.")
    stage = Stage(lambda stages, row: psi(stages["params"], row), init)
    design = {"clusters": clusters, "weights": weights, "strata": strata, "counts": counts}
    return _fit({"params": stage}, lambda stages: stages["params"], data, design, variance, weight_matrix)


@lru_cache(maxsize=64)
def _kernel(plan: Plan) -> Callable[..., Numbers]:
    fit = partial(without_deadlock, partial(fit_arrays, plan))
    return compiled(lambda *arrays: in_groups(partial(fit, *arrays)) if plan.differentiable else fit(*arrays))


@precise
def _fit(
    stages: Mapping[str, Stage],
    present: Callable[[Any], Any],
    data: Any,
    design: Mapping[str, Any],
    variance: str,
    weight_matrix: str,
) -> Fit:
    require_choice("variance", variance, ("sandwich", "jackknife"))
    require_choice("weight_matrix", weight_matrix, ("identity", "two_step"))
    columns = arguments.numeric_columns(data)
    rows, tracing = list(columns.values()), is_tracing()
    sampling = arguments.sampling(data, len(rows[0]), **design)
    traced, constants = trace_stages(stages, columns)

    def run(care: str) -> Numbers:
        kernel = _kernel(Plan(traced, variance, weight_matrix, care, tracing))
        return kernel(constants, rows, sampling, light=sum(column.size for column in rows) < 5e4)

    # Most equations need only Newton's method, so the rest is compiled when it turns out to be needed.
    numbers = run("searched" if tracing else "checked")
    if not tracing and int(numbers.status) in WORTH_A_SEARCH:
        numbers = run("searched")
    params, se, cov, status, smoothed, j_test, findings = numbers
    fit = Fit(present(params), present(se), cov, status, parameter_names(present(params)), smoothed, *j_test)
    if tracing:
        return fit
    if int(status) == Status.OK:
        for message in _advice(fit, findings, clustered=sampling.clusters is not None):
            warn(message)
    else:
        used = np.any([stage.uses(len(columns)) for stage in traced], axis=0)
        read = {name: column for (name, column), use in zip(columns.items(), used, strict=True) if use}
        warn(f"m_estimate failed: {fit.message}. {_remedy(Status(int(status)), read)}")
    return fit


def _remedy(status: Status, columns: Mapping[Any, Any]) -> str:
    gaps = ", ".join(repr(name) for name, column in columns.items() if not np.isfinite(column).all())
    if status == Status.TOO_FEW_CLUSTERS:
        return "Each stratum needs two or more, and no parameter may belong to one cluster alone."
    if status == Status.UNRESOLVED_STEPS:
        return "A quantile of data with few values has no standard error. If yours vary, check psi and init."
    if gaps and status in (Status.NOT_FINITE, Status.MISSING_COMPARED):
        return f"Missing or infinite values are in {gaps}. Drop those rows, or mask them with jnp.where."
    return "Check psi and init."


def _advice(fit: Fit, findings: Findings, clustered: bool) -> Iterator[str]:
    if fit.smoothed:
        yield SMOOTHED
    if clustered and (freedom := round(float(findings.freedom))) < _FEW_CLUSTERS:
        yield (
            f"There are few clusters, so normal intervals are too short. Use variance='jackknife', and "
            f"Student's t on {freedom} degrees of freedom."
        )
    if findings.lopsided:
        yield (
            "Some combination of the parameters is determined within single clusters, as with a cluster's "
            "own intercept or an arm of one cluster. Standard errors that involve it are too small."
        )
    if findings.needed:
        yield (
            f"The equations have no solution without {int(findings.needed)} of the rows or clusters. These "
            "keep their sandwich influence, so standard errors that rest on them are too small."
        )
    if findings.shift > 0.1:
        yield (
            "With weight_matrix='identity' the estimates depend on the equations' units: on one scale, they "
            f"would move by up to {float(findings.shift):.2g} standard errors. Use weight_matrix='two_step'."
        )
    if fit.j_pvalue is not None and fit.j_pvalue < 0.05:
        yield (
            f"The data reject the over-identifying restrictions (J = {float(fit.j_statistic):.3g}, "
            f"p = {float(fit.j_pvalue):.2g}), so the estimates compromise between equations that disagree."
        )
