"""The design matrices of the contrasts, and `Cells`, which joins them to the numbers.

Arms are placed at the corners of a regular simplex with edges of length one, and a contrast is the edge
between two corners. Independent effects on the simplex's axes then give every contrast the same variance,
whichever arm is the baseline. With two treatments the edge is the number 1.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Label = tuple[str, str, str, str]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """One row per contrast. `target`, `source` and `cell` number its groups, of which there are `counts`."""

    contrast: Any
    by_target: Any
    by_source: Any
    target: Any
    source: Any
    cell: Any
    counts: tuple[int, int, int] = field(metadata={"static": True})


class Design(NamedTuple):
    """All the rows, and which of them go where.

    `inside` lists the rows of the fit, and `own` the places among those of the trials' own cells. `outside`
    has a line of rows for each external target, padded with -1.
    """

    rows: Rows
    inside: Any
    own: Any
    outside: Any


class Cells(NamedTuple):
    """Contrasts, their covariance and their design. Those that are not `ok` hold zeros.

    The numbers are in multiples of `unit`, a typical standard error.
    """

    estimate: Array
    cov: Array
    ok: Array
    rows: Rows
    unit: Array

    def take(self, index: Any) -> "Cells":
        rows = jax.tree.map(lambda column: column[index], self.rows)
        return Cells(self.estimate[index], self.cov[index][:, index], self.ok[index], rows, self.unit)

    def keep(self, wanted: Array) -> "Cells":
        ok = self.ok & wanted
        cov = jnp.where(ok[:, None] & ok[None], self.cov, 0)
        return self._replace(estimate=jnp.where(ok, self.estimate, 0), cov=cov, ok=ok)

    def masked(self, columns: Array) -> Array:
        return jnp.where(self.ok[:, None], columns, 0)

    def within_sources(self) -> "Cells":
        return self._replace(cov=jnp.where(same(self.rows.source), self.cov, 0))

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


def build_design(labels: Sequence[Label], treatments: Sequence[str], external: Sequence[str]) -> Design:
    """The design for contrasts labelled (target, source, treatment, baseline)."""
    inside = [i for i, label in enumerate(labels) if label[0] not in external]
    targets = unique(population_names(labels, external))
    sources = unique([labels[i][1] for i in inside] + [label[1] for label in labels])
    cells = unique(label[:2] for label in labels)
    target = np.array([targets[label[0]] for label in labels], np.int32)
    source = np.array([sources[label[1]] for label in labels], np.int32)
    cell = np.array([cells[label[:2]] for label in labels], np.int32)
    number = unique(treatments)
    arms = np.array([[number[label[2]], number[label[3]]] for label in labels])
    contrast = _edges(len(number), arms)
    fitted = len(targets.keys() - set(external))
    by_target = (target[:, None] == np.arange(fitted))[:, :, None] * contrast[:, None]
    by_source = np.hstack([_within_source(arms, source == k) for k in range(len(sources))])
    counts = (len(targets), len(sources), len(cells))
    rows = Rows(contrast, by_target.reshape(len(labels), -1), by_source, target, source, cell, counts)
    own = [place for place, i in enumerate(inside) if labels[i][0] == labels[i][1]]
    lines = [np.flatnonzero(target == j) for j in range(fitted, len(targets))]
    outside = np.full((len(lines), max(map(len, lines), default=0)), -1, np.int32)
    for padded, line in zip(outside, lines, strict=True):
        padded[: len(line)] = line
    return Design(rows, np.array(inside, np.int32), np.array(own, np.int32), outside)


def _edges(count: int, arms: np.ndarray) -> np.ndarray:
    places = corners(count)
    return places[arms[:, 0]] - places[arms[:, 1]]


def _within_source(arms: np.ndarray, member: np.ndarray) -> np.ndarray:
    """A source's columns: its contrasts as edges of the simplex of its own arms."""
    held, local = np.unique(arms[member], return_inverse=True)
    columns = np.zeros((len(arms), len(held) - 1))
    columns[member] = _edges(len(held), local.reshape(-1, 2))
    return columns
