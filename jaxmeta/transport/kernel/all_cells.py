"""Every cell of an analysis, and the covariance that patient rows give them.

Arrays over cells have the axes (target, source), with the targets that have rows first.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.numerics.products import cross_product
from jaxmeta.engine.sample import masked
from jaxmeta.equations.target import SOURCE, TARGET
from jaxmeta.equations.weights import Weights
from jaxmeta.transport.kernel.cell import Fitted, Summary, fit_cell, row_influence
from jaxmeta.transport.kernel.coordinates import terms_of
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

    cov: Array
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


def _place(studies: Array, study: Array) -> tuple[Array, Array]:
    return jnp.argmax(studies == study), (studies == study).any()


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def row_variances(plan: Plan, studies: Studies, grid: Grid) -> Variances:
    """The sums over patients of the outer products of their influence.

    A trial's rows move the cells that it is the source of, and those that it is the target of.
    """
    runs, slope = groups(plan, studies), grid.summary.arms.slope
    with_rows = 0 if plan.exact_targets else len(studies.row_targets)
    count = grid.summary.estimate.size
    places = jnp.arange(count).reshape(grid.summary.estimate.shape)

    def of_study(study: Array) -> tuple[Array, Any]:
        sample, (k, is_source) = studies.sample(plan, study), _place(studies.sources, study)
        j, is_target = _place(studies.row_targets, study) if with_rows else (0, False)
        touched = [jnp.where(is_source, places[:, k], count).ravel()]
        touched += [jnp.where(is_target, places[j], count).ravel()] if with_rows else []
        as_source = [_pick(fitted, (slice(None), k)) for fitted in grid.fitted]
        as_target = _pick(grid.fitted[0], j)

        def of_block(block: Rows, present: Array) -> tuple[Array, list[Array], Array]:
            def side(weights: Weights | None, name: str, cells: Fitted, n: Array) -> tuple[Array, Array]:
                moves, needed = plan.across(
                    lambda cell: row_influence(plan, weights, name, cell, 1 / n, block), cells
                )
                return masked(present, moves / n), masked(present, needed).sum(-1, moves.dtype)

            parts = [
                side(weights, SOURCE, fitted, sample.size)
                for (weights, _), fitted in zip(runs, as_source, strict=True)
            ]
            moves, needed = (jnp.concatenate(part) for part in zip(*parts, strict=True))
            sides = [(slope[:, k], moves)]
            if with_rows:
                aimed = side(runs[0][0], TARGET, as_target, studies.n[study])[0]
                # In a trial's own cell a row is in both samples, and its two parts are one.
                own = is_source & is_target
                moves = moves.at[j].add(jnp.where(own, aimed[k], 0))
                sides = [(slope[:, k], moves), (slope[j], aimed.at[k].multiply(~own))]
            table = jnp.concatenate([plan.to_components(*pair).reshape(-1, len(present)) for pair in sides])
            return cross_product(table, table), [jax.vmap(cross_product)(m, m) for _, m in sides], needed

        return jnp.concatenate(touched), sample.total(of_block)

    def add(cov: Array, touched: Array, totals: Any) -> tuple[Array, Any]:
        return cov.at[touched[..., :, None], touched[..., None, :]].add(totals[0], mode="drop"), totals[1:]

    zero = jnp.zeros((count, count))
    if plan.blocked or plan.sequential:
        cov, (sides, needed) = lax.scan(
            lambda cov, study: add(cov, *of_study(study)), zero, studies.with_rows
        )
    else:
        cov, (sides, needed) = add(zero, *jax.vmap(of_study)(studies.with_rows))

    def of(chosen: Array, by_study: Array) -> Array:
        return by_study[jnp.argmax(chosen[:, None] == studies.with_rows[None], axis=1)]

    from_source, needed = (jnp.swapaxes(of(studies.sources, part), 0, 1) for part in (sides[0], needed))
    arms = from_source.at[:with_rows].add(of(studies.row_targets, sides[1])) if with_rows else from_source
    return Variances(cov, arms, from_source, needed)
