"""A finished run of the kernel on `Trials`, in NumPy arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmeta.transport.columns import Columns
from jaxmeta.transport.kernel import Joint
from jaxmeta.transport.plan import Plan, Studies


@dataclass(frozen=True)
class Run:
    """`to_raw` takes the kernel's [1, φ] to φ in original units."""

    columns: Columns
    plan: Plan
    studies: Studies
    joint: Joint
    to_raw: np.ndarray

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
