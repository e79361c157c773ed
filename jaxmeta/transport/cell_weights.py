"""The weights of one cell, computed when they are asked for."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmeta.data.trials import PatientStudy
from jaxmeta.engine.compiling import compiled
from jaxmeta.engine.sample import over_rows
from jaxmeta.engine.status import MESSAGES, Status
from jaxmeta.errors import InputError, require_choice
from jaxmeta.transport.cell import Fitted, weight_of
from jaxmeta.transport.grid import groups
from jaxmeta.transport.plan import Plan, Rows
from jaxmeta.transport.run import Run
from jaxmeta.transport.weighting import Weighting


@partial(compiled, static_argnums=(0, 1))
def _block_weights(plan: Plan, method: type[Weighting], fitted: Fitted, block: Rows) -> Array:
    return over_rows(partial(weight_of, plan, method, fitted))(block)


@dataclass(frozen=True)
class CellWeights:
    run: Run

    def __call__(self, target: str, source: str) -> pd.Series:
        run, roles = self.run, self.run.columns.roles
        targets, sources = ([roles.names[i] for i in part] for part in (roles.targets, roles.sources))
        require_choice("target", target, targets)
        require_choice("source, a trial with rows,", source, sources)
        if not run.plan.estimator.weighted:
            raise InputError("This estimator uses no weights.")
        row, column = targets.index(target), sources.index(source)
        if status := Status(int(run.joint.grid.summary.reached[row, column])):
            raise InputError(
                f"Source {source!r} has no weights for target {target!r} ({status.name.lower()}): "
                f"{MESSAGES[status]}."
            )
        runs = zip(groups(run.plan, run.studies), run.joint.grid.fitted, strict=True)
        (method, rows), fitted = next(pair for pair in runs if row < pair[0][1].stop)
        cell = jax.tree.map(lambda leaf: leaf[row - rows.start, column], fitted)
        study, first = (
            run.columns.trials.studies[roles.sources[column]],
            run.studies.first[roles.sources[column]],
        )
        assert isinstance(study, PatientStudy)
        blocks = range(first, first - (-len(study.arm) // run.studies.rows.arm.shape[1]))
        with jax.enable_x64(True):
            parts = [
                _block_weights(run.plan, method, cell, Rows(*(p[i] for p in run.studies.rows)))
                for i in blocks
            ]
        return pd.Series(np.concatenate(parts)[: len(study.arm)], study.covariates.index, name="weight")
