"""Every cell of an analysis, and the covariance that patient rows give them.

Arrays over cells have the axes (target, source), with the targets that have rows first.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.numerics.products import cross_product
from jaxmeta.engine.sample import masked
from jaxmeta.equations.target import SOURCE, TARGET
from jaxmeta.equations.weights import Weights
from jaxmeta.transport.kernel.cell import Fitted, Summary, fit_cell, row_influence
from jaxmeta.transport.kernel.coordinates import shared_parts, terms_of
from jaxmeta.transport.kernel.covariance import NOWHERE, Covariance
from jaxmeta.transport.kernel.inputs import Plan, Rows, Studies


class Grid(NamedTuple):
    """`fitted` has an entry for each of the `groups`."""

    summary: Summary
    fitted: tuple[Fitted, ...]


class Variances(NamedTuple):
    """The covariance of the flattened components, and within each cell that of the arms' means.

    `from_source` is the source's part of `arms`. `needed` counts the rows that the jackknife could not
    leave out.
    """

    cov: Covariance
    arms: Array
    from_source: Array
    needed: Array


def groups(plan: Plan, studies: Studies) -> list[tuple[Weights | None, slice]]:
    """The runs of targets that share a way to fit weights."""
    with_rows, count = len(studies.row_targets), len(studies.row_targets) + len(studies.summary_targets)
    first, second = plan.weights(True), plan.weights(False)
    if first is second:
        return [(first, slice(0, count))]
    runs = [(first, slice(0, with_rows)), (second, slice(with_rows, count))]
    return [(weights, run) for weights, run in runs if run.stop > run.start]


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

    def fit_group(weights: Weights | None, targets: Array) -> tuple[Summary, Fitted]:
        def cell(k: Array, j: Array) -> tuple[Summary, Fitted]:
            return fit_cell(
                plan, weights, studies, jnp.where(j == k, observed[j], aims[j]), observed[j], j, k
            )

        by_source = plan.across(lambda k: plan.across(partial(cell, k), targets), studies.sources, outer=True)
        return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), by_source)

    parts = [fit_group(weights, studies.targets[run]) for weights, run in groups(plan, studies)]
    summary = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *(part[0] for part in parts))
    return Grid(summary, tuple(part[1] for part in parts))


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _sampled_targets(plan: Plan, studies: Studies) -> int:
    """The number of targets whose rows' sampling error counts."""
    return 0 if plan.exact_targets else len(studies.row_targets)


def row_products(plan: Plan, studies: Studies, grid: Grid) -> tuple[Callable[[Array], Any], ...]:
    """The sums of the outer products of patients' influence: for a source, and for a target that is none.

    A trial's rows move the cells that it is the source of, and those that it is the target of.
    """
    runs, slope, with_rows = groups(plan, studies), grid.summary.arms.slope, _sampled_targets(plan, studies)
    places = jnp.arange(grid.summary.estimate.size).reshape(grid.summary.estimate.shape)

    def moves(weights: Any, name: str, cells: Fitted, n: Array, block: Rows, present: Array) -> Any:
        shared = shared_parts(cells.frame) if plan.one_frame and name == SOURCE else {}

        def of_cell(cell: Fitted) -> tuple[Array, Array]:
            cell = cell._replace(frame=cell.frame._replace(**shared))
            return row_influence(plan, weights, name, cell, 1 / n, block)

        moved, needed = plan.across(of_cell, cells)
        return masked(present, moved / n), masked(present, needed).sum(-1, moved.dtype)

    def products(*sides: tuple[Array, Array]) -> tuple[Array, list[Array]]:
        """Those of the components, and on each side those of the arms within each cell."""
        table = jnp.concatenate([plan.to_components(*side).reshape(-1, side[1].shape[-1]) for side in sides])
        return cross_product(table, table), [jax.vmap(cross_product)(moved, moved) for _, moved in sides]

    def as_target(j: Array) -> Callable[[Rows, Array], Array]:
        cells, n = _pick(grid.fitted[0], j), studies.n[studies.row_targets[j]]
        return lambda *rows: moves(runs[0][0], TARGET, cells, n, *rows)[0]

    def of_source(k: Array) -> tuple[Array, Any, Any]:
        sample, is_it = studies.sample(plan, studies.sources[k]), studies.row_targets == studies.sources[k]
        cells, touched = [_pick(fitted, (slice(None), k)) for fitted in grid.fitted], [places[:, k].ravel()]
        j, own = jnp.argmax(jnp.append(is_it, True)), is_it.any()
        if with_rows:
            aimed_at = as_target(j)
            touched.append(jnp.where(own, places[j], NOWHERE).ravel())

        def of_block(*rows: Any) -> tuple[Array, list[Array], Array]:
            parts = [
                moves(run[0], SOURCE, some, sample.size, *rows) for run, some in zip(runs, cells, strict=True)
            ]
            moved, needed = (jnp.concatenate(part) for part in zip(*parts, strict=True))
            if not with_rows:
                return *products((slope[:, k], moved)), needed
            # In a trial's own cell a row is in both samples, and its two parts are one.
            aimed = aimed_at(*rows)
            moved, aimed = moved.at[j].add(jnp.where(own, aimed[k], 0)), aimed.at[k].multiply(~own)
            return *products((slope[:, k], moved), (slope[j], aimed)), needed

        return jnp.concatenate(touched), j, sample.total(of_block)

    def of_other_target(j: Array) -> tuple[Array, list[Array]]:
        sample, aimed_at = studies.sample(plan, studies.row_targets[j]), as_target(j)
        return sample.total(lambda *rows: products((slope[j], aimed_at(*rows))))

    return of_source, of_other_target


def row_variances(plan: Plan, studies: Studies, grid: Grid, by_source: Any = None) -> Variances:
    """The `row_products` of every study. Those of the sources may be given."""
    (of_source, of_other_target), with_rows = (
        row_products(plan, studies, grid),
        _sampled_targets(plan, studies),
    )
    places = jnp.arange(grid.summary.estimate.size).reshape(grid.summary.estimate.shape)
    if by_source is None:
        by_source = plan.across(of_source, jnp.arange(len(studies.sources)), outer=True)
    touched, targets, (blocks, sides, needed) = by_source
    cov, from_source = plan.no_covariance(places.size).plus(touched, blocks), jnp.swapaxes(sides[0], 0, 1)
    arms = from_source
    if with_rows:
        arms = arms.at[jnp.where(targets < with_rows, targets, NOWHERE)].add(sides[1], mode="drop")
    if with_rows and (count := len(studies.with_rows) - len(studies.sources)):
        others = jnp.argsort((studies.row_targets[:, None] == studies.sources[None]).any(1))[:count]
        blocks, sides = plan.across(of_other_target, others, outer=True)
        cov, arms = cov.plus(places[others].reshape(count, -1), blocks), arms.at[others].add(sides[0])
    return Variances(cov, arms, from_source, jnp.swapaxes(needed, 0, 1))
