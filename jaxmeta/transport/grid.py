"""Every cell of an analysis, and the covariance that patient rows give them.

Arrays over cells have the axes (target, source), with the targets that have rows first.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.sample import cross_product, masked, over_rows
from jaxmeta.transport.cell import Fitted, Summary, fit_cell, source_influence, target_influence
from jaxmeta.transport.frame import terms_of
from jaxmeta.transport.plan import Plan, Rows, Studies
from jaxmeta.transport.weighting import Weighting, weighting_for


class Grid(NamedTuple):
    """`fitted` has an entry for each of the `groups`."""

    summary: Summary
    fitted: tuple[Fitted, ...]


def groups(plan: Plan, studies: Studies) -> list[tuple[type[Weighting], slice]]:
    """The runs of targets that share a way to fit weights."""
    with_rows, count = len(studies.row_targets), len(studies.row_targets) + len(studies.summary_targets)
    first, second = weighting_for(plan, True), weighting_for(plan, False)
    if first is second:
        return [(first, slice(0, count))]
    runs = [(first, slice(0, with_rows)), (second, slice(with_rows, count))]
    return [(method, run) for method, run in runs if run.stop > run.start]


def observed_means(plan: Plan, studies: Studies) -> Array:
    """Each study's means of the columns: from its rows if it is a target with rows, else as reported."""
    if not len(studies.row_targets):
        return studies.mean

    def mean(j: Array) -> Array:
        sample = studies.sample(plan, j).map(partial(terms_of, plan.design, studies.threshold[j]))
        rough = sample.mean(lambda terms: terms)
        # The second pass makes the mean of a constant exact.
        return rough + sample.mean(lambda terms: terms - rough)

    return studies.mean.at[studies.row_targets].set(plan.across(mean, studies.row_targets, outer=True))


def fit_grid(plan: Plan, studies: Studies, observed: Array, aims: Array) -> Grid:
    """Fit every cell to its target's row of `aims`. A trial's own cell keeps its `observed` means."""

    def fit_group(method: type[Weighting], targets: Array) -> tuple[Summary, Fitted]:
        def cell(k: Array, j: Array) -> tuple[Summary, Fitted]:
            return fit_cell(plan, method, studies, jnp.where(j == k, observed[j], aims[j]), j, k)

        by_source = plan.across(lambda k: plan.across(partial(cell, k), targets), studies.sources, outer=True)
        return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), by_source)

    parts = [fit_group(method, studies.targets[run]) for method, run in groups(plan, studies)]
    summary = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *(part[0] for part in parts))
    return Grid(summary, tuple(part[1] for part in parts))


def _place(studies: Array, study: Array) -> tuple[Array, Array]:
    return jnp.argmax(studies == study), (studies == study).any()


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def row_covariance(plan: Plan, studies: Studies, observed: Array, grid: Grid) -> Array:
    """The sum over patients of the outer product of their influence on the flattened cells.

    A trial's rows move the cells that it is the source of, and those that it is the target of.
    """
    count, runs = grid.summary.estimate.size, groups(plan, studies)
    places = jnp.arange(count).reshape(grid.summary.estimate.shape)

    def gram(study: Array) -> tuple[Array, Array]:
        sample, (k, is_source) = studies.sample(plan, study), _place(studies.sources, study)
        sides = [
            (
                partial(source_influence, plan, method),
                _pick(fitted, (slice(None), k)),
                sample.size,
                sample.size,
            )
            for (method, _), fitted in zip(runs, grid.fitted, strict=True)
        ]
        touched = [jnp.where(is_source, places[:, k], count).ravel()]
        if len(studies.row_targets):
            j, is_target = _place(studies.row_targets, study)
            influence = partial(target_influence, plan, runs[0][0])
            sides.append((influence, _pick(grid.fitted[0], j), observed[study], studies.n[study]))
            touched.append(jnp.where(is_target, places[j], count).ravel())

        def block_gram(block: Rows, present: Array) -> Array:
            def side(function: Any, cells: Fitted, about: Array, n: Array) -> Array:
                values = plan.across(lambda cell: over_rows(partial(function, cell, about))(block), cells)
                return values.reshape(-1, len(present)) / n

            table = masked(present, jnp.concatenate([side(*parts) for parts in sides]))
            return cross_product(table, table)

        return jnp.concatenate(touched), sample.total(block_gram)

    def add(cov: Array, touched: Array, part: Array) -> Array:
        return cov.at[touched[..., :, None], touched[..., None, :]].add(part, mode="drop")

    zero = jnp.zeros((count, count))
    if plan.blocked or plan.sequential:
        return lax.scan(lambda cov, study: (add(cov, *gram(study)), None), zero, studies.with_rows)[0]
    return add(zero, *jax.vmap(gram)(studies.with_rows))
