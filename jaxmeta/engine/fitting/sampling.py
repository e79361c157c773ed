"""How the rows were sampled, and so how their influences add up to a covariance.

A unit is what was drawn independently: a cluster, or else one of the individuals that a row stands for.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine import influence
from jaxmeta.engine.numerics.checks import first_failure, require
from jaxmeta.engine.numerics.dtypes import as_float, by_precision
from jaxmeta.engine.numerics.linalg import nonzero, value_and_jacobian, whiten
from jaxmeta.engine.numerics.products import gram
from jaxmeta.engine.sample import Sample, flatten, over_rows
from jaxmeta.engine.stack import ArrayStack, ArrayStage, Params, Solved, varying
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.fusion import in_memory

ROWS = "rows"


class Sampling(NamedTuple):
    """A value for each row, or None. Clusters and strata are numbered from zero."""

    weights: Any = None
    counts: Any = None
    clusters: Any = None
    strata: Any = None


class Units:
    """The units of a sample. There is a place for as many as it has rows, so shapes ignore the labels."""

    def __init__(self, sampling: Sampling, size: int) -> None:
        self._given, self._size = sampling, size
        weights, self._counts = (
            jnp.ones(size) if amounts is None else jnp.where(amounts >= 0, amounts, jnp.nan)
            for amounts in (sampling.weights, sampling.counts)
        )
        # One individual's share of the sample.
        self._shares = jnp.where(self._counts == 0, 0, weights / (weights * self._counts).sum())
        # How many units each place holds.
        self._repeats = jnp.where(self._shares == 0, 0, self._counts)
        self._strata = jnp.zeros(size, int) if sampling.strata is None else sampling.strata
        if sampling.clusters is not None:
            self._repeats = as_float(self._by(sampling.clusters, self._shares) > 0)
            self._strata = jnp.zeros_like(self._strata).at[sampling.clusters].max(self._strata)

    def _by(self, codes: Array, values: Array) -> Array:
        return jax.ops.segment_sum(values, codes, self._size)

    def sample(self, columns: list[Array]) -> Sample:
        """The rows, on the last axis, with their weights."""
        shares, weights = self._shares, None
        if self._given.weights is not None or self._given.counts is not None:
            # A row of zero weight may hold anything, so a row that counts stands in for it.
            stand_in = jnp.where(shares == 0, jnp.argmax(shares), jnp.arange(self._size))
            columns, weights = [column[stand_in] for column in columns], self._size * self._counts * shares
        rows = [in_memory(jnp.moveaxis(column, 0, -1)) if column.ndim > 1 else column for column in columns]
        worth = 1 / (self._counts * shares**2).sum()
        return Sample(rows, jnp.asarray(self._size), weights=weights, effective_size=worth)

    def totals(self, values: Array) -> Array:
        """Each unit's part in the mean of a vector for each row. Rows and units are on the last axis."""
        parts = values * self._shares[None]
        if self._given.clusters is None:
            return parts
        return self._by(self._given.clusters, (parts * self._counts[None]).T).T

    def centred(self, totals: Array) -> Array:
        """The totals less their stratum's mean, since a stratum's size is no source of error."""
        if self._given.strata is None:
            return totals
        sums = self._by(self._strata, (totals * self._repeats[None]).T)[self._strata].T
        return totals - sums / nonzero(self._peers)[None]

    @property
    def _peers(self) -> Array:
        """The number of units in each unit's stratum."""
        return self._by(self._strata, self._repeats)[self._strata]

    def covariance(self, totals: Array) -> Array:
        return gram(totals, self._repeats)

    @property
    def freedom(self) -> Array:
        """The number of units less the number of strata."""
        return (self._repeats * (1 - 1 / nonzero(self._peers))).sum()

    def status(self) -> Array:
        """Whether the design allows a variance at all."""
        given, plain = self._given, self._given.clusters is None and self._given.strata is None
        labels = [(codes >= 0).all() for codes in (given.clusters, given.strata) if codes is not None]
        if plain:
            return require(self._repeats.sum() != 1, Status.TOO_FEW_PATIENTS)
        nested = len(labels) < 2 or (self._strata[given.clusters] == given.strata).all()
        return first_failure(
            require(jnp.stack(labels).all(), Status.NOT_FINITE),
            require(nested & ((self._peers > 1) | (self._repeats == 0)).all(), Status.TOO_FEW_CLUSTERS),
        )

    def cancelled(self, moves: Array) -> tuple[Array, Array]:
        """Whether a parameter's errors cancel by force within the few clusters that determine it.

        The second answer is the same for some combination of the parameters.
        """
        if self._given.clusters is None:
            return jnp.array(False), jnp.array(False)

        def lost(moves: Array) -> Array:
            within = self.totals(moves**2 * self._shares[None])
            between = (self.totals(moves) ** 2).sum(1)
            # Errors that cancel in each of many clusters, as in matched pairs, do so by design.
            few = within.sum(1) ** 2 <= (len(moves) + 0.5) * (within**2).sum(1)
            return few & (between < by_precision(moves, 1e-10, 1e-5) * within.sum(1))

        cov = self.covariance(self.totals(moves))
        null = whiten(jnp.zeros(len(cov)), cov, jnp.ones(len(cov), bool)).null
        # A parameter that is a function of the others repeats them in every row, which is no fault.
        real = jnp.abs(null @ moves).sum(1) > by_precision(cov, 1e-6, 1e-2) * (abs(null) @ abs(moves)).sum(1)
        return lost(moves).any(), (lost(null @ moves) & real).any()

    def jackknife(
        self, stack: ArrayStack, solved: Solved, picks: influence.Gradient, rows: Any
    ) -> tuple[Array, Array]:
        """The covariance from leaving out each unit, and how many units the fit cannot do without.

        To `influence.jackknife`, a unit is one row whose term is its total, made linear in the parameters.
        """
        stages = stack.square_stages(solved.params)
        x, place = varying(solved.params, *solved.params)
        # The rest of a stratum makes up for the unit, as in the stratified jackknife of Krewski and Rao.
        scale = None if self._given.strata is None else self._peers / nonzero(self._peers - 1)

        def unit_terms(name: str, x: Array) -> Array:
            terms = over_rows(lambda row: flatten(stages[name].terms[ROWS](place(x), row)))(rows)
            totals = self.totals(terms - solved.blocks[name].centres[ROWS][:, None])
            return totals if scale is None else self.centred(totals) * scale[None]

        linear = {name: value_and_jacobian(partial(unit_terms, name), x) for name in stages}
        linear = jax.tree.map(lambda array: jnp.moveaxis(array, 1, 0), linear)

        def term(name: str, params: Params, unit: Any) -> Array:
            value, slopes = unit[name]
            moved = varying(params, *solved.params)[0] - x
            return solved.blocks[name].centres[ROWS] + value + slopes @ moved

        units = _Square(
            {name: replace(one, terms={ROWS: partial(term, name)}) for name, one in stages.items()}
        )

        def one_unit(unit: Any) -> tuple[Array, Array]:
            block = jax.tree.map(lambda array: array[..., None], unit)
            moved, stuck = influence.jackknife(units, solved, picks, ROWS, block, jnp.ones(()))
            return moved[:, 0], stuck[0]

        moves, stuck = lax.map(one_unit, linear, batch_size=min(self._size, 1024))
        moves = moves.T if scale is None else moves.T / jnp.sqrt(nonzero(scale))[None]
        return self.covariance(moves), (self._repeats * stuck).sum()


class _Square(ArrayStack):
    """Stages that are square already."""

    def square_stages(self, params: Mapping[str, Any]) -> dict[str, ArrayStage]:
        return self._stages
