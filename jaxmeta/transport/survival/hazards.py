"""Cox models of two arms, apart from a cell: a trend in their hazard ratio, and arms of different trials."""

from collections.abc import Iterable
from functools import partial
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmeta.data.trials import Times
from jaxmeta.engine.numerics.checks import first_failure, require
from jaxmeta.engine.numerics.dtypes import precise
from jaxmeta.engine.numerics.linalg import nonzero
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.engine.whole_sample import moves, solve_whole
from jaxmeta.equations.survival import Cox
from jaxmeta.transport.survival.timeline import entries, most_events, tabulated, timelines

_PAIRS_AT_ONCE = 16


class HazardRatio(NamedTuple):
    """The log hazard ratio of arm 1 against arm 0, and its derivative in each patient's weight."""

    estimate: float
    gradient: np.ndarray
    status: int


@partial(compiled, static_argnums=0)
def _hazard_ratio(cox: Cox, totals: Array, counts: Array) -> tuple[Array, Array, Array]:
    solution, by_entry = moves(cox.equations(2), totals, counts)
    status = first_failure(solution.status, require(~jnp.any(jnp.asarray(solution.idle)), cox.lacking))
    return solution.x[1], by_entry[1], status


@precise
def hazard_ratio(patients: Times, weight: np.ndarray, efron: bool) -> HazardRatio:
    times, cox = timelines([patients], None)[0], Cox(efron, efron * most_events([patients]))
    places = entries(patients, (0, 1), times, 2)
    tables = (tabulated(places, times, 2, part) for part in (weight, weight > 0))
    estimate, by_entry, status = _hazard_ratio(cox, *tables, light=True)
    return HazardRatio(float(estimate), np.asarray(by_entry)[places], int(status))


def _trend(totals: Array, counts: Array, squares: Array) -> Array:
    cox = Cox(efron=False)
    solution, _ = solve_whole(cox.equations(2), totals, counts)
    table, counts = (part.reshape(2, 2, -1) for part in (totals, counts))
    hazard = table[1].sum(0) / nonzero(jax.lax.cumsum(table.sum((0, 1)), reverse=True))
    clock = -jnp.expm1(jnp.pad(jnp.cumsum(jnp.log1p(-hazard[:-1].clip(max=1 - 1e-12))), (1, 0)))

    def scores(table: Array, log_hazards: Array) -> Array:
        terms = cox.scores(table, counts)(log_hazards)[1]
        return jnp.stack([terms.sum(), terms @ clock])

    by_weight, by_effect = jax.jacrev(scores, (0, 1))(table, solution.x)
    # The trend's score, less the part that fitting the constant hazard ratio takes up.
    efficient = by_weight[1] - by_effect[1, 1] / by_effect[0, 1] * by_weight[0]
    variance, scale = (squares @ part.ravel() ** 2 for part in (efficient, by_weight[0]))
    known = (solution.status == 0) & ~jnp.any(jnp.asarray(solution.idle)) & (variance > 1e-12 * scale)
    return jnp.where(known, scores(table, solution.x)[1] ** 2 / variance, jnp.nan)


@compiled
def _trends(tables: Array) -> Array:
    return jax.lax.map(lambda three: _trend(*three), tables)


@precise
def trend_statistics(pairs: Iterable[tuple[Times, np.ndarray, np.ndarray]]) -> np.ndarray:
    """For each pair of arms, as its patients, their weights and its `times`, a χ² on one degree of freedom.

    It is the score test of Grambsch and Therneau (1994) for a log hazard ratio that is linear in the pooled
    curve, with a robust variance, as weights need.
    """
    statistics, pairs = [], iter(pairs)
    while batch := list(islice(pairs, _PAIRS_AT_ONCE)):
        tables = np.zeros((_PAIRS_AT_ONCE, 3, 4 * len(batch[0][2])))
        for three, (patients, weight, times) in zip(tables, batch, strict=False):
            places = entries(patients, (0, 1), times, 2)
            three[:] = [tabulated(places, times, 2, part) for part in (weight, weight > 0, weight**2)]
        statistics += list(np.asarray(_trends(tables, light=True))[: len(batch)])
    return np.array(statistics, float)
