"""A fit in arrays: the stages solved in order, their covariance, and what there is to say about them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine import influence
from jaxmeta.engine.fitting import gmm
from jaxmeta.engine.fitting.sampling import ROWS, Sampling, Units
from jaxmeta.engine.fitting.traced_stage import TracedStage
from jaxmeta.engine.numerics.checks import all_finite, first_failure, require
from jaxmeta.engine.sample import Sample, flatten, over_rows
from jaxmeta.engine.stack import ArrayStack, Params, Samples, Solved, solve_stage, varying
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.fusion import in_memory


class Plan(NamedTuple):
    """All that a compiled fit depends on, besides shapes."""

    stages: tuple[TracedStage, ...]
    variance: str
    weight_matrix: str
    care: str
    differentiable: bool


class Findings(NamedTuple):
    """What may call for a warning.

    `freedom` is the units less the strata, `lopsided` says that some combination of the parameters rests on
    single clusters, and `needed` counts units that the jackknife cannot leave out. For `shift`, see
    `gmm.shift_by_units`.
    """

    freedom: Any
    lopsided: Any
    needed: Any
    shift: Any


class Numbers(NamedTuple):
    params: Params
    se: Params
    cov: Array
    status: Array
    smoothed: Array
    j_test: tuple[Any, Any]
    findings: Findings


def fit_arrays(plan: Plan, constants: Any, columns: list[Array], sampling: Sampling) -> Numbers:
    units = Units(sampling, len(columns[0]))
    sample = units.sample(columns)
    stack, solved, restrictions = _solve(plan, constants, {ROWS: sample}, units)

    # The covariance follows JAX's order of leaves, in which a dict's keys are sorted.
    params = {name: solved.params[name] for name in sorted(solved.blocks)}
    x, place = varying(params, *params)
    picks = jax.vmap(lambda unit: {name: flatten(part) for name, part in place(unit).items()})(
        jnp.eye(len(x))
    )
    loading = in_memory(influence.loadings(stack, solved, picks))
    moves = over_rows(lambda row: influence.sandwich(stack, solved, loading, ROWS, row))(sample.rows)
    cov, needed = units.covariance(units.centred(units.totals(moves))), jnp.zeros(())
    if plan.variance == "jackknife":
        cov, needed = units.jackknife(stack, solved, picks, sample.rows)
    cancelled, lopsided = units.cancelled(jax.lax.stop_gradient(moves))
    status = first_failure(
        require(_precise_enough(plan, sample), Status.LOW_PRECISION),
        *(block.status for block in solved.blocks.values()),
        require(all_finite(x, cov), Status.NOT_FINITE),
        units.status(),
        require(~cancelled, Status.TOO_FEW_CLUSTERS),
    )
    j_test = gmm.j_test(restrictions, units) if restrictions else (None, None)
    x, cov, j_test = jax.tree.map(lambda array: jnp.where(status == 0, array, jnp.nan), (x, cov, j_test))
    shifts = [gmm.shift_by_units(one, units) for one in restrictions if plan.weight_matrix == "identity"]
    findings = Findings(units.freedom, lopsided, needed, jnp.array([0.0, *shifts]).max())
    smoothed = jnp.array([block.smoothed for block in solved.blocks.values()]).any()
    return Numbers(place(x), place(jnp.sqrt(jnp.diag(cov))), cov, status, smoothed, j_test, findings)


def _solve(
    plan: Plan, constants: Any, samples: Samples, units: Units
) -> tuple[ArrayStack, Solved, list[gmm.Moments]]:
    stages, stack, solved, restrictions = {}, ArrayStack({}), Solved({}, {}), []
    for traced, arrays in zip(plan.stages, constants, strict=True):
        name, stage = traced.name, traced.on_arrays(arrays, plan.care)
        surplus = traced.equations > flatten(stage.init(solved.params, samples)).size
        if surplus and plan.weight_matrix == "two_step":
            found = gmm.two_step(name, stage, stack, solved, samples, units, plan.differentiable)
            stages[name], params, solution, moments = found
            restrictions.append(moments)
        else:
            stages[name] = stage
            params, solution = solve_stage(name, stage, solved.params, samples, plan.differentiable)
        stack = ArrayStack(stages)
        solved = stack.with_block(name, Solved(dict(params), solved.blocks), samples, solution)
        if surplus and plan.weight_matrix == "identity":
            restrictions.append(gmm.moments(name, stage, stack, solved, samples, units))
    return stack, solved, restrictions


def _precise_enough(plan: Plan, sample: Sample) -> Array:
    """Whether, in float32, every column that is read varies by much more than it was rounded."""
    enough = jnp.array(True)
    used = zip(*(stage.uses(len(sample.rows)) for stage in plan.stages), strict=True)
    for column, uses in zip(sample.rows, used, strict=True):
        if any(uses) and jnp.result_type(float) == jnp.float32 and column.dtype != bool:
            column = jax.lax.stop_gradient(column).astype(jnp.float32)
            high, low = jnp.nanmax(column, -1), jnp.nanmin(column, -1)
            # A constant is believed unless it is so large that whole numbers would have merged.
            coarse = (high - low < 64 * jnp.finfo(jnp.float32).eps * abs(high)) & (abs(high) > 2**16)
            enough &= ~(coarse & ((high > low) | (abs(high) > 2**24))).any()
    return enough
