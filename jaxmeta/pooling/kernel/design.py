"""The design matrices of the contrasts, and `Cells`, which joins them to the numbers.

Arms are placed at the corners of a regular simplex with edges of length one, and a contrast is the edge
between two corners. Independent effects on the simplex's axes then give every contrast the same variance,
whichever arm is the baseline. With two treatments the edge is the number 1.

A design may be padded with rows and columns of zeros, which change no result, so that many share a kernel.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Label = tuple[str, str, str, str]


class Sizes(NamedTuple):
    """The shapes of a design, which are all that a compilation sees of it.

    `inside` counts the rows of the fit and `targets` its targets, and `columns` are those of `by_source`.
    `outside` is the most rows of one of the `external` targets. A row has at most `in_cell` rows in its own
    cell, and `related` in other cells of its source or its target.
    """

    rows: int
    inside: int
    own: int
    targets: int
    sources: int
    columns: int
    outside: int
    related: int
    external: int
    in_cell: int
    axes: int

    def rounded(self) -> "Sizes":
        """The time of a fit follows the cube of the trials, so their steps are short."""
        trials = 8 if self.columns <= 32 else 4
        steps = (128, 128, 128, trials, trials, trials, 16, 32, 1, 1, 1)
        return Sizes._make(-(-size // step) * step for size, step in zip(self, steps, strict=True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """One row per contrast. `target`, `source` and `cell` number its groups, of which there are `counts`.

    `mates` lists the rows whose covariance with it is kept, padded with -1. The first `in_cell` places
    are for those of its own cell, itself included, and hold the same list for each of them.
    """

    contrast: Any
    by_target: Any
    by_source: Any
    target: Any
    source: Any
    cell: Any
    mates: Any
    counts: tuple[int, int, int] = field(metadata={"static": True})
    in_cell: int = field(metadata={"static": True})


class Real(NamedTuple):
    """Which columns of the design matrices are not padding."""

    contrast: Any
    by_target: Any
    by_source: Any


class Design(NamedTuple):
    """All the rows, and which of them go where.

    `inside` lists the rows of the fit, and `own` the places among those of the trials' own cells. `outside`
    has a line of rows for each external target. All three are padded with -1.
    """

    rows: Rows
    real: Real
    inside: Any
    own: Any
    outside: Any


class Cells(NamedTuple):
    """Contrasts, their covariance and their design. Those that are not `ok` hold zeros.

    `cov` is each row's covariance with its mates. Only a model that uses the covariance as it is has the
    `whole` matrix. The numbers are in multiples of `unit`, a typical standard error.
    """

    estimate: Array
    cov: Array
    whole: Array | None
    ok: Array
    rows: Rows
    real: Real
    unit: Array

    @property
    def itself(self) -> Array:
        """Marks each row among its mates."""
        return self.rows.mates == jnp.arange(len(self.ok))[:, None]

    @property
    def variance(self) -> Array:
        return jnp.where(self.itself, self.cov, 0).sum(1)

    def take(self, index: Any) -> "Cells":
        """The rows at `index`, where -1 gives one that is not `ok`."""
        count, rows = len(self.ok), jax.tree.map(lambda column: column[index], self.rows)
        moved = jnp.full(count + 1, -1, jnp.int32).at[index].set(jnp.arange(len(index), dtype=jnp.int32))
        rows = replace(rows, mates=moved.at[-1].set(-1)[rows.mates])
        whole = None if self.whole is None else self.whole[index][:, index]
        taken = self._replace(
            estimate=self.estimate[index], cov=self.cov[index], whole=whole, ok=self.ok[index], rows=rows
        )
        return taken.keep(index >= 0)

    def keep(self, wanted: Array) -> "Cells":
        ok, mates = self.ok & wanted, self.rows.mates
        cov = jnp.where(ok[:, None] & ok[mates] & (mates >= 0), self.cov, 0)
        whole = None if self.whole is None else jnp.where(ok[:, None] & ok[None], self.whole, 0)
        return self._replace(estimate=jnp.where(ok, self.estimate, 0), cov=cov, whole=whole, ok=ok)

    def masked(self, columns: Array) -> Array:
        return jnp.where(self.ok[:, None], columns, 0)

    def shares(self, labels: Array) -> Array:
        """Marks the mates that have each row's label."""
        return labels[self.rows.mates] == labels[:, None]

    def times(self, columns: Array, among: Any = True) -> Array:
        """The covariance times `columns`, with only the mates that `among` marks."""
        return (jnp.where(among, self.cov, 0)[:, :, None] * columns[self.rows.mates]).sum(1)

    def within_sources(self) -> "Cells":
        source = self.rows.source
        whole = None if self.whole is None else jnp.where(same(source), self.whole, 0)
        return self._replace(cov=jnp.where(self.shares(source), self.cov, 0), whole=whole)

    def within_cells(self) -> "Cells":
        size = self.rows.in_cell
        rows = replace(self.rows, mates=self.rows.mates[:, :size])
        return self._replace(cov=self.cov[:, :size], whole=None, rows=rows)

    def per_cell(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.rows.cell, self.rows.counts[2])

    def cell_labels(self, labels: Array) -> Array:
        """Each cell's target or source, from its rows'."""
        return jnp.zeros(self.rows.counts[2], labels.dtype).at[self.rows.cell].max(labels)

    def cells_per_source(self) -> Array:
        present = self.per_cell(self.ok.astype(self.cov.dtype)) > 0
        source = self.cell_labels(self.rows.source)
        return jax.ops.segment_sum(present.astype(self.cov.dtype), source, self.rows.counts[1])


def same(labels: Array) -> Array:
    return labels[:, None] == labels[None]


def corners(count: int) -> np.ndarray:
    """The corners of a regular simplex with unit edges, one in each row."""
    arm, axis = np.arange(count)[:, None], np.arange(1, count)[None]
    return np.where(arm == axis, axis, -1.0 * (arm < axis)) / np.sqrt(2 * axis * (axis + 1))


def against_control(points: Any) -> Any:
    """Each treatment's effect against the control, on a last axis that two treatments do without."""
    places = corners(points.shape[-1] + 1)
    effects = points @ (places[1:] - places[:1]).T
    return effects[..., 0] if len(places) == 2 else effects


def unique(items: Iterable[Any]) -> dict[Any, int]:
    """Number the distinct items in the order in which they come."""
    return {item: i for i, item in enumerate(dict.fromkeys(items))}


def population_names(labels: Sequence[Label], external: Sequence[str]) -> tuple[str, ...]:
    """The targets in the fit, and then the external ones."""
    return tuple(sorted(unique(label[0] for label in labels), key=lambda name: name in external))


def build_design(
    labels: Sequence[Label],
    treatments: Sequence[str],
    external: Sequence[str],
    related: bool = False,
    room: Callable[[Sizes], Sizes] | None = None,
) -> tuple[Design, Sizes]:
    """The design for contrasts labelled (target, source, treatment, baseline), and its sizes.

    With `related`, a row's mates are all that share its source or its target, and otherwise only its cell.
    `room` gives the sizes to pad to, from those that are needed.
    """
    inside = [i for i, label in enumerate(labels) if label[0] not in external]
    own = [place for place, i in enumerate(inside) if labels[i][0] == labels[i][1]]
    targets = unique(population_names(labels, external))
    sources = unique([labels[i][1] for i in inside] + [label[1] for label in labels])
    cells = unique(label[:2] for label in labels)
    target = np.array([targets[label[0]] for label in labels], np.int32)
    source = np.array([sources[label[1]] for label in labels], np.int32)
    cell = np.array([cells[label[:2]] for label in labels], np.int32)
    number = unique(treatments)
    arms = np.array([[number[label[2]], number[label[3]]] for label in labels])
    fitted = len(targets.keys() - set(external))
    by_source = np.hstack([_within_source(arms, source == k) for k in range(len(sources))])
    outside = _trimmed(_members(target)[fitted:])
    in_cell, others = _members(cell)[cell], np.zeros((len(labels), 0), np.int32)
    if related:
        others = np.hstack([_members(source)[source], _members(target)[target]])
        others = _trimmed(np.where(cell[others] == cell[:, None], -1, others))
    needed = Sizes(
        *(len(labels), len(inside), len(own), fitted, len(sources), by_source.shape[1]),
        *(outside.shape[1], others.shape[1], len(outside), in_cell.shape[1], len(number) - 1),
    )
    sizes = needed if room is None else room(needed)
    count = sizes.rows
    target = np.where(target < fitted, target, target - fitted + sizes.targets)
    target, source, cell = (padded(part, count) for part in (target, source, cell))
    contrast = padded(_edges(len(number), arms), count, sizes.axes)
    by_target = (target[:, None] == np.arange(sizes.targets))[:, :, None] * contrast[:, None]
    mates = [padded(in_cell, count, sizes.in_cell, fill=-1), padded(others, count, sizes.related, fill=-1)]
    rows = Rows(
        *(contrast, by_target.reshape(count, -1), padded(by_source, count, sizes.columns)),
        *(target, source, cell, np.hstack(mates)),
        counts=(sizes.targets + sizes.external, sizes.sources, count),
        in_cell=sizes.in_cell,
    )
    axes, in_fit = np.arange(sizes.axes) < needed.axes, np.arange(sizes.targets) < fitted
    real = Real(axes, np.outer(in_fit, axes).ravel(), np.arange(sizes.columns) < needed.columns)
    lists = (
        padded(np.array(inside, np.int32), sizes.inside, fill=-1),
        padded(np.array(own, np.int32), sizes.own, fill=-1),
        padded(outside, sizes.external, sizes.outside, fill=-1),
    )
    return Design(rows, real, *lists), sizes


def padded(array: Any, *shape: int, fill: int = 0) -> Any:
    """`array` at the start of one of this shape."""
    widths = [(0, size - has) for size, has in zip(shape, np.shape(array), strict=True)]
    return array if np.shape(array) == shape else np.pad(array, widths, constant_values=fill)


def _members(group: np.ndarray) -> np.ndarray:
    """A line of rows for each group, padded with -1."""
    order, counts = np.argsort(group, kind="stable"), np.bincount(group)
    lines = np.full((len(counts), counts.max()), -1, np.int32)
    lines[np.arange(counts.max()) < counts[:, None]] = order
    return lines


def _trimmed(lines: np.ndarray) -> np.ndarray:
    """Lines of rows with their padding moved to the end, and no more of it than they need."""
    packed = np.take_along_axis(lines, np.argsort(lines < 0, axis=1, kind="stable"), axis=1)
    return packed[:, : (lines >= 0).sum(1).max(initial=0)]


def _edges(count: int, arms: np.ndarray) -> np.ndarray:
    places = corners(count)
    return places[arms[:, 0]] - places[arms[:, 1]]


def _within_source(arms: np.ndarray, member: np.ndarray) -> np.ndarray:
    """A source's columns: its contrasts as edges of the simplex of its own arms."""
    held, local = np.unique(arms[member], return_inverse=True)
    columns = np.zeros((len(arms), len(held) - 1))
    columns[member] = _edges(len(held), local.reshape(-1, 2))
    return columns
