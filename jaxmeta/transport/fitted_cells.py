"""The cells as the kernel fitted them to `Trials`, and what they show: weights, balance and omissions."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmeta.data.trials import PatientStudy
from jaxmeta.design.study_columns import Columns
from jaxmeta.design.terms import label
from jaxmeta.engine.sample import over_rows
from jaxmeta.engine.status import MESSAGES, Status
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.equations.weights import Weights
from jaxmeta.errors import InputError, require_choice
from jaxmeta.transport.kernel.all_cells import groups
from jaxmeta.transport.kernel.cell import Cell, Fitted
from jaxmeta.transport.kernel.inputs import Plan, Rows, Studies
from jaxmeta.transport.kernel.joint import Joint

MEAN_WEIGHT = "(mean weight)"
_TARGETS_AT_ONCE, _MOST_WEIGHTS_KEPT = 16, 2**22


@partial(compiled, static_argnums=(0, 1))
def _block_weights(plan: Plan, weights: Weights, fitted: Fitted, block: Rows) -> Array:
    """The weights of a block of rows in each of some cells."""

    def of_cell(one: Fitted) -> Array:
        cell = Cell(plan, weights, one.frame)
        return over_rows(lambda row: cell.weight(one.solved.params, cell.patient(row)))(block)

    return jax.vmap(of_cell)(fitted)


@dataclass(frozen=True)
class FittedCells:
    """`to_raw` takes the kernel's [1, φ] to φ in original units."""

    columns: Columns
    plan: Plan
    studies: Studies
    joint: Joint
    to_raw: np.ndarray
    _recent: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def cells(self) -> Iterator[tuple[int, int, tuple[int, int]]]:
        """Each cell's target and source, sorted, and its place on the grid."""
        roles = self.columns.roles
        for row, j in sorted(enumerate(roles.targets), key=lambda pair: pair[1]):
            for column, k in enumerate(roles.sources):
                yield j, k, (row, column)

    def raw(self, terms: np.ndarray) -> np.ndarray:
        """Means of the kernel's φ, on the last axis, in original units."""
        return self.to_raw[:, 0] + terms[..., : len(self.to_raw)] @ self.to_raw[:, 1:].T

    @cached_property
    def moments(self) -> dict[str, np.ndarray]:
        """The columns of the balance table, on the axes (target, source, moment)."""
        cells, slopes = self.joint.grid.summary, self.to_raw[:, 1:]
        aim = np.concatenate([fitted.frame.aim for fitted in self.joint.grid.fitted])
        reached = np.asarray(cells.reached == 0)[..., None] & self.plan.estimator.weighted
        with np.errstate(all="ignore"):
            after = np.where(reached, cells.after + aim[..., : len(slopes)], np.nan)
            sd = np.sqrt(((slopes @ cells.before_cov) * slopes).sum(-1))
            gaps = [(part - aim[..., : len(slopes)]) @ slopes.T for part in (cells.before, after)]
            smd = [np.where(abs(gap) <= 1e-12 * abs(self.raw(aim)), 0, gap / sd) for gap in gaps]
        return {
            "before": self.raw(np.asarray(cells.before)),
            "after": self.raw(after),
            "in_target": self.raw(aim),
            "smd_before": np.where(np.isinf(smd[0]), np.nan, smd[0]),
            "smd_after": np.where(np.isinf(smd[1]), np.nan, smd[1]),
        }

    @cached_property
    def used(self) -> np.ndarray:
        """Which columns each cell uses, on the axes (target, source, column)."""
        roles, known = self.columns.roles, self.columns.known
        return known[roles.targets][:, None] & known[list(roles.sources)][None]

    def weights(self, target: str, source: str) -> pd.Series:
        """One cell's weights, computed when they are asked for."""
        roles = self.columns.roles
        targets, sources = ([roles.names[i] for i in part] for part in (roles.targets, roles.sources))
        require_choice("target", target, targets)
        require_choice("source, a trial with rows,", source, sources)
        if not self.plan.estimator.weighted:
            raise InputError("This estimator uses no weights.")
        row, column = targets.index(target), sources.index(source)
        if status := Status(int(self.joint.grid.summary.reached[row, column])):
            raise InputError(
                f"Source {source!r} has no weights for target {target!r} ({status.name.lower()}): "
                f"{MESSAGES[status]}."
            )
        study = self.columns.trials.studies[roles.sources[column]]
        assert isinstance(study, PatientStudy)
        found = self._recent.get((row, column))
        if found is None:
            batch = self._weights_from(row, column, len(study.arm))
            self._recent.clear()
            self._recent.update(batch)
            found = batch[row, column]
        return pd.Series(found, study.covariates.index, name="weight", copy=True)

    def _weights_from(self, row: int, column: int, size: int) -> dict[tuple[int, int], np.ndarray]:
        """A source's weights in this target and the next few, since a call costs more than its sums."""
        runs = zip(groups(self.plan, self.studies), self.joint.grid.fitted, strict=True)
        (weights, run), fitted = next(pair for pair in runs if row < pair[0][1].stop)
        lanes = _TARGETS_AT_ONCE if _TARGETS_AT_ONCE * size <= _MOST_WEIGHTS_KEPT else 1
        rows = np.minimum(row + np.arange(lanes), run.stop - 1)
        cells = jax.tree.map(lambda leaf: leaf[rows - run.start, column], fitted)
        first = self.studies.first[self.columns.roles.sources[column]]
        with jax.enable_x64(True):
            parts = [
                _block_weights(self.plan, weights, cells, Rows(*(p[i] for p in self.studies.rows)))
                for i in range(first, first - (-size // self.studies.rows.arm.shape[1]))
            ]
        return {(int(i), column): part[:size] for i, part in zip(rows, np.hstack(parts), strict=True)}

    def balance(self) -> pd.DataFrame:
        """A row for each cell and moment. Where the weights need not average one, that mean has a row too."""
        plan, roles = self.plan, self.columns.roles
        terms = [label(term) for term in plan.design.terms[: plan.design.moments]]
        numbers, used = self.moments, self.used[..., : len(terms)]
        if plan.estimator.weighted and (
            plan.truncate or plan.weighting != "moments" or not plan.design.square
        ):
            cells = self.joint.grid.summary
            mean = np.where(cells.reached == 0, cells.mean_weight, np.nan)[..., None]
            constant = dict(zip(numbers, np.broadcast_arrays(1.0, mean, 1.0, 0.0, mean - 1), strict=True))
            numbers = {
                name: np.concatenate([part, constant[name]], axis=-1) for name, part in numbers.items()
            }
            terms, used = [*terms, MEAN_WEIGHT], np.concatenate([used, np.ones(mean.shape, bool)], axis=-1)
        row, column, term = np.nonzero(used)
        names, targets = np.array(roles.names, object), np.array(roles.targets)[row]
        labels = {
            "target": names[targets],
            "source": names[list(roles.sources)][column],
            "term": np.array(terms, object)[term],
        }
        table = pd.DataFrame(labels | {name: part[used] for name, part in numbers.items()})
        return table.iloc[np.argsort(targets, kind="stable")].reset_index(drop=True)

    def omitted(self) -> pd.DataFrame:
        design, names, known = self.plan.design, self.columns.roles.names, self.columns.known
        terms = [i for i in sorted({*range(design.moments), *design.model}) if known[:, i].any()]
        rows = [
            (
                names[j],
                names[k],
                label(design.terms[i]),
                ", ".join(names[s] for s in (j, k) if not known[s, i]),
            )
            for j, k, place in self.cells()
            if j != k and not self.used[place].all()
            for i in terms
            if not self.used[place][i]
        ]
        return pd.DataFrame(rows, columns=["target", "source", "term", "unreported_by"])

    def pseudo_patients(self) -> pd.DataFrame:
        design, roles, tables = self.plan.design, self.columns.roles, []
        terms = [label(term) for term in design.terms[: design.moments]]
        for j, patients in zip(roles.summary_targets, np.asarray(self.joint.pseudo_patients), strict=True):
            count = int(np.clip(np.round(self.studies.n[j]), len(terms) + 1, self.plan.pseudo_rows))
            values = self.raw(patients.T[:count] + self.joint.aims[j, : len(terms)])
            table = pd.DataFrame(np.where(self.columns.known[j, : len(terms)], values, np.nan), columns=terms)
            table.insert(0, "study", roles.names[j], allow_duplicates=True)
            tables.append(table if np.isfinite(self.studies.n[j]) else table[:0])
        return pd.concat(tables, ignore_index=True)
