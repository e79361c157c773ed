"""One cell as a stack: the target's means, the weights, and the arms' means."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine import influence
from jaxmeta.engine.numerics.checks import first_failure, require, select
from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.linalg import value_and_jacobian
from jaxmeta.engine.sample import Outer, Sample, over_rows, stored
from jaxmeta.engine.stack import ArrayStack, Params, Solved, varying
from jaxmeta.engine.status import Status
from jaxmeta.equations.estimators import MEANS
from jaxmeta.equations.measures import LINKS
from jaxmeta.equations.target import SOURCE, TARGET, Patient, Setting, target_stage
from jaxmeta.equations.weights import CAP, WEIGHTS, Weights, cap_stage, final_weight, free_weight
from jaxmeta.errors import InputError
from jaxmeta.transport.kernel.coordinates import Frame, make_frame, patient_of, setting_of, terms_of
from jaxmeta.transport.kernel.inputs import Plan, Rows, Studies


class Arms(NamedTuple):
    """Each arm's mean, its status, and the measure's slope there. The rest are Σw, Σw² and Σw⁴."""

    mean: Array
    status: Array
    slope: Array
    mass: Array
    square: Array
    fourth: Array


class Summary(NamedTuple):
    """A cell's numbers, with an entry of `estimate`, `status` and `noise` for each of the plan's components.

    A standard error below `noise` is rounding error. `reached` is the status of the weights alone, and
    `negative` the share of them below zero. `before` and `before_cov` describe φ in the source, and `after`
    is the weighted mean of φ − m_j. `drift` is the same without any cap, and `spread` is that of its outer
    product. `by_aim` is the derivative of the arms' means in m_j. `smoothed` says that a user's equations
    have steps.
    """

    estimate: Array
    status: Array
    noise: Array
    arms: Arms
    reached: Array
    negative: Array
    before: Array
    before_cov: Array
    mean_weight: Array
    after: Array
    drift: Array
    spread: Array
    by_aim: Array
    smoothed: Array


class Fitted(NamedTuple):
    """What gives a patient's weight and influence. `picks` takes the estimator's parameters to the means."""

    frame: Frame
    solved: Solved
    picks: Array


@dataclass(frozen=True)
class Cell:
    """The equations of one cell. `weights` is None for an estimator that needs none."""

    plan: Plan
    weights: Weights | None
    frame: Frame

    @cached_property
    def setting(self) -> Setting:
        return setting_of(self.plan, self.frame)

    def stack(self) -> ArrayStack:
        stages = {TARGET: target_stage(self.setting)}
        if self.weights:
            stages[WEIGHTS] = self.weights.stage(self.setting)
            if self.plan.truncate:
                stages[CAP] = cap_stage(self.weights, self.setting, self.plan.truncate)
        stages[MEANS] = self.plan.estimator.stage(self.setting, self.weight)
        if not self.plan.search:
            stages |= {
                name: replace(one, care="checked") for name, one in stages.items() if one.care != "trusted"
            }
        return ArrayStack(stages)

    def patient(self, row: Rows) -> Patient:
        return patient_of(self.plan, self.frame, row)

    def weight(self, params: Params, patient: Patient) -> Array:
        return final_weight(self.weights, self.setting, params, patient)


def fit_cell(
    plan: Plan, weights: Weights | None, studies: Studies, aim: Array, observed: Array, j: Array, k: Array
) -> tuple[Summary, Fitted]:
    """Standardize source k to the means `aim` of target j."""
    source, size = studies.sample(plan, k), plan.design.moments
    frame, reached = make_frame(plan, studies, source, aim, observed, j, k)
    cell = Cell(plan, weights, frame)
    stack, patients = cell.stack(), source.map(cell.patient)
    solved = stack.solve({SOURCE: patients, TARGET: studies.sample(plan, j).map(cell.patient)})
    params, blocks = solved
    if weights:
        # In a trial's own cell the weights are known, so their block of the bread is void.
        blocks[WEIGHTS] = select(frame.own, jax.tree.map(jnp.zeros_like, blocks[WEIGHTS]), blocks[WEIGHTS])
        reached = first_failure(reached, blocks[WEIGHTS].status)

    x, place = varying(params, MEANS)
    means, picks = value_and_jacobian(lambda x: plan.estimator.arm_means(place(x)[MEANS], plan.arms), x)
    level, slope, defined = on_link_scale(plan, studies.link, means)
    count, infinite = _support(plan, studies.link, patients)
    enough = first_failure(reached, require(count > 1.5, Status.TOO_FEW_PATIENTS))
    determined = ((picks == 0) | ~jnp.asarray(blocks[MEANS].idle)[None]).all(1) & (picks != 0).any(1)
    found = first_failure(blocks[MEANS].status, require(determined, plan.estimator.lacking))
    by_arm = first_failure(
        enough, require(~infinite, Status.NO_EVENTS), found, require(defined, Status.UNDEFINED_MEASURE)
    )
    level, slope = (jnp.where(by_arm == 0, part, 0) for part in (level, slope))

    def tally(patient: Patient) -> tuple[Any, ...]:
        weight, free = cell.weight(params, patient), free_weight(weights, cell.setting, params, patient)
        gap, powers = (patient.terms - frame.aim)[:size], [Outer(weight**p, patient.arm) for p in (1, 2, 4)]
        return weight, weight < 0, powers, Outer(weight, gap), free, Outer(free, gap), Outer(free * gap, gap)

    mass, negative, powers, after, free_mass, drift, spread = patients.mean(tally)
    _, before, before_cov = source.moments(
        lambda row: (jnp.ones(()), terms_of(plan.design, frame.threshold, row, frame.tie)[:size])
    )
    summary = Summary(
        estimate=plan.components @ level,
        status=by_arm if plan.network else first_failure(*by_arm)[None],
        noise=by_precision(x, 1e-12, 1e-6) * (jnp.abs(plan.components) @ jnp.abs(slope * means)),
        arms=Arms(means, first_failure(enough, found), slope, *(source.size * power for power in powers)),
        reached=reached,
        negative=negative,
        before=before,
        before_cov=before_cov,
        mean_weight=mass,
        after=after / mass,
        drift=drift / free_mass,
        spread=spread / free_mass,
        by_aim=influence.loadings(stack, solved, {MEANS: picks})[TARGET][:, :size],
        smoothed=jnp.array([block.smoothed for block in blocks.values()]).any(),
    )
    return summary, Fitted(frame, solved, picks)


def on_link_scale(plan: Plan, code: Any, means: Array) -> tuple[Array, Array, Array]:
    """Each mean's link and its slope, and whether both are finite."""

    def applied(link: Any) -> tuple[Array, Array]:
        return jax.vmap(lambda mean: jax.jvp(link, (mean,), (jnp.ones_like(mean),)))(means)

    if plan.measure is None:
        level, slope = jnp.array([applied(link) for link in LINKS])[code]
    else:
        level, slope = applied(plan.measure.link)
        if level.shape != means.shape:
            name = plan.measure.name
            raise InputError(f"The link of the measure {name!r} must take one number to one number.")
    return level, slope, jnp.isfinite(level) & jnp.isfinite(slope)


def _support(plan: Plan, link: Any, patients: Sample) -> tuple[Array, Array]:
    """Each arm's eligible patients, and whether all are at a bound where the measure is infinite."""
    bounds = plan.outcome.bounds

    def tally(patient: Patient) -> Outer:
        kinds = jnp.stack(
            [jnp.ones((), bool), *(plan.outcome.value(patient.outcome) != bound for bound in bounds)]
        )
        return Outer(patient.eligible * patient.arm, kinds.astype(patient.arm.dtype))

    counts = patients.mean(tally) * patients.size
    defined = on_link_scale(plan, link, jnp.array(bounds, counts.dtype))[2]
    return counts[:, 0], ((counts[:, 1:] == 0) & ~defined[None]).any(1)


def row_influence(
    plan: Plan, weights: Weights | None, sample: str, fitted: Fitted, share: Array, rows: Rows
) -> tuple[Array, Array]:
    """Each row's influence on the arms' means, and whether there is no solution without it."""
    cell, gradient = Cell(plan, weights, fitted.frame), {MEANS: fitted.picks}
    stack, patients = cell.stack(), stored(cell.patient, rows)
    if plan.variance == "jackknife" and sample == SOURCE:
        return influence.jackknife(stack, fitted.solved, gradient, sample, patients, share)
    loading = influence.loadings(stack, fitted.solved, gradient)
    moves = over_rows(partial(influence.sandwich, stack, fitted.solved, loading, sample))(patients)
    return moves, jnp.zeros(rows.arm.shape, bool)
