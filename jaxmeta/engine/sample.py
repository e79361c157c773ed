"""Means of per-row functions over one sample, in fixed shapes whatever its size."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.numerics.dtypes import as_float
from jaxmeta.engine.numerics.products import SHORT, cross_product, dot, gram
from jaxmeta.engine.tracing.fusion import in_memory


class Outer(NamedTuple):
    """The equations `residual ⊗ instrument` of one row, whose instrument reads no parameter.

    Kept apart, their mean and its Jacobian are matrix products, many times faster than row by row.
    """

    residual: Array
    instrument: Array


def is_outer(leaf: Any) -> bool:
    return isinstance(leaf, Outer)


def flatten(equations: Any) -> Array:
    """One row's equations as a vector."""
    leaves = jax.tree.leaves(equations, is_leaf=is_outer)
    return jnp.concatenate([jnp.ravel(jnp.outer(*leaf) if is_outer(leaf) else leaf) for leaf in leaves])


def project(matrix: Array, equations: Any) -> Array:
    """`matrix @ flatten(equations)`, without forming an outer product."""
    total, start = jnp.zeros(len(matrix)), 0
    for leaf in jax.tree.leaves(equations, is_leaf=is_outer):
        vectors = [jnp.ravel(part) for part in (leaf if is_outer(leaf) else [leaf])]
        shape = [len(vector) for vector in vectors]
        block = matrix[:, start : start + prod(shape)].reshape(len(matrix), *shape)
        total, start = (
            total + reduce(partial(dot, short=2 * SHORT), vectors[::-1], block),
            start + prod(shape),
        )
    return total


def over_rows(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Map a per-row function over a block, whose last axis is the rows."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def stored(function: Callable[[Any], Any], block: Any) -> Any:
    """`over_rows`, kept in memory. Short vectors are stacked afterwards, or XLA would transpose them."""
    structure: Any = None
    places: list[int] = []

    def entries(row: Any) -> list[Any]:
        nonlocal structure
        leaves, structure = jax.tree.flatten(function(row))
        distinct = {id(leaf): leaf for leaf in leaves}
        places.extend(list(distinct).index(id(leaf)) for leaf in leaves)
        return [list(x) if x.ndim == 1 and 0 < len(x) <= SHORT else x for x in distinct.values()]

    leaves = [jnp.stack(x) if isinstance(x, list) else x for x in in_memory(over_rows(entries)(block))]
    return structure.unflatten(leaves[place] for place in places)


def masked(present: Array, array: Array, fill: float = 0) -> Array:
    """`array` with `fill` in the rows that are padding."""
    return jnp.where(jnp.broadcast_to(present, array.shape), array, jnp.asarray(fill, array.dtype))


@dataclass(frozen=True)
class Sample:
    """`size` rows, read a block at a time, with rows on the last axis of every array.

    With `first=None`, `rows` is the only block. Otherwise `rows` has a leading axis of blocks that many
    samples share, and this one starts at block `first` and fills at most `most_blocks`. Time then
    follows the sample's own size, memory stays at one block, and one compilation serves every sample.
    An accelerator reads `at_once` blocks as one.
    A sample of one block may have `weights`, with a mean of one, and then has an `effective_size`.
    """

    rows: Any
    size: Array
    first: Any = None
    most_blocks: int = 1
    at_once: int = 1
    view: Callable[[Any], Any] = lambda block: block
    weights: Array | None = None
    effective_size: Array | None = None

    @property
    def _width(self) -> int:
        return jax.tree.leaves(self.rows)[0].shape[-1] * self.at_once

    @property
    def worth(self) -> Array:
        """The number of rows of equal weight that would give a mean as precise."""
        return as_float(self.size if self.effective_size is None else self.effective_size)

    def row_shape(self) -> Any:
        """The shapes and types of one row."""
        return jax.eval_shape(lambda: jax.tree.map(lambda array: array[..., 0], self._any_block()))

    def _any_block(self) -> Any:
        if self.first is None:
            return self.rows
        return self._block(0)

    def _block(self, i: Any) -> Any:
        def read(blocks: Array) -> Array:
            if self.at_once == 1:
                return blocks[self.first + i]
            # The last block is repeated, since another sample's rows may hold anything.
            chosen = jnp.minimum(
                i * self.at_once + jnp.arange(self.at_once), (self.size - 1) // blocks.shape[-1]
            )
            return jnp.moveaxis(blocks[self.first + chosen], 0, -2).reshape(*blocks.shape[1:-1], self._width)

        return self.view(jax.tree.map(read, self.rows))

    def map(self, function: Callable[[Any], Any]) -> "Sample":
        """The sample of `function(row)`."""
        if self.first is None:
            return replace(self, rows=stored(function, self.rows))
        return replace(self, view=lambda block: over_rows(function)(self.view(block)))

    def _fold(self, step: Callable[[Any, Any, Array, Array], Any], start: Any) -> Any:
        def visit(i: Array, carried: Any) -> Any:
            return step(carried, self._block(i), i * self._width + jnp.arange(self._width) < self.size, i)

        return lax.fori_loop(0, -(-self.size // self._width), visit, start)

    def total(self, function: Callable[[Any, Array], Any]) -> Any:
        """The sum over blocks of `function(block, present)`, where `present` marks the real rows."""
        present = jnp.arange(self._width) < self.size
        if self.first is None:
            return function(self.rows, present)
        # Traced once here, and reused for the shape and for the loop.
        function = jax.jit(function)
        block = jax.eval_shape(self._any_block)
        zeros = jax.tree.map(jnp.zeros_like, function.eval_shape(block, present))
        return self._fold(lambda total, *at: jax.tree.map(jnp.add, total, function(*at[:2])), zeros)

    def mean(self, function: Callable[[Any], Any]) -> Any:
        """The mean over rows of a pytree of arrays and `Outer`s."""

        def block_sum(block: Any, present: Array) -> Any:
            def add_up(leaf: Any) -> Array:
                left, right = leaf if is_outer(leaf) else (leaf, present.astype(jnp.result_type(float)))
                if self.weights is not None:
                    right = right * jnp.broadcast_to(self.weights, right.shape)
                if self.first is not None:
                    # The Jacobians of a batch of cells that share `right` are then one matrix product.
                    return cross_product(masked(present, left), right, 2 * SHORT)
                return cross_product(masked(present, left), right)

            return jax.tree.map(add_up, over_rows(function)(block), is_leaf=is_outer)

        return jax.tree.map(lambda total: total / self.size, self.total(block_sum))

    def mean_square(self, function: Callable[[Any], Array]) -> Array:
        """The mean over rows of a vector's outer product with itself."""

        def block_sum(block: Any, present: Array) -> Array:
            weights = as_float(present) if self.weights is None else present * self.weights
            return gram(masked(present, over_rows(function)(block)), weights)

        return self.total(block_sum) / self.size

    def tabulate(self, function: Callable[[Any], tuple[Array, Array]], size: int) -> Array:
        """The sums of `function(row) = (entry, vector)` by entry, on the axes (vector, entry)."""

        def add(table: Array, block: Any, present: Array, _: Any = None) -> Array:
            entry, values = over_rows(function)(block)
            return table.at[jnp.where(present, entry, size)].add(values.T, mode="drop")

        vector = jax.eval_shape(function, self.row_shape())[1]
        empty = jnp.zeros((size, *vector.shape), vector.dtype)
        if self.first is None:
            return add(empty, self.rows, jnp.arange(self._width) < self.size).T
        return self._fold(add, empty).T

    def moments(self, function: Callable[[Any], tuple[Array, Array]]) -> tuple[Array, Array, Array]:
        """The mean weight, and the weighted mean and covariance, of `function(row) = (weight, vector)`."""

        def about(center: Any) -> tuple[Array, Array, Array]:
            def terms(row: Any) -> tuple[Array, Outer, Outer]:
                weight, vector = function(row)
                gap = vector - center
                return weight, Outer(weight, gap), Outer(weight * gap, gap)

            mass, first, second = self.mean(terms)
            return mass, first / mass, second / mass

        # The second pass is about the first one's mean, so no digits are lost to a large mean.
        mass, rough, _ = about(0)
        _, gap, second = about(rough)
        return mass, rough + gap, second - jnp.outer(gap, gap)

    def quantile(self, function: Callable[[Any], Array], level: float) -> Array:
        """The linearly interpolated quantile of a number for each row."""
        if self.first is None:
            values = masked(jnp.arange(self._width) < self.size, over_rows(function)(self.rows), jnp.inf)
        else:
            values = self._fold(
                lambda values, block, present, i: values.at[i].set(
                    masked(present, over_rows(function)(block), jnp.inf)
                ),
                jnp.full((-(-self.most_blocks // self.at_once), self._width), jnp.inf),
            ).ravel()
        ordered, place = jnp.sort(values), level * (self.size - 1)
        below = jnp.floor(place).astype(int)
        low, high = ordered[below], ordered[jnp.minimum(below + 1, self.size - 1)]
        return low + (place - below) * (high - low)
