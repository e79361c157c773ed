"""Run the kernel on `Trials`, and put labels and warnings on what it gives."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmeta.engine.compiling import compiled
from jaxmeta.engine.keys import as_key
from jaxmeta.engine.status import status_names
from jaxmeta.errors import warn
from jaxmeta.transport import advice, from_trials, tables
from jaxmeta.transport.cell_table import cell_table
from jaxmeta.transport.cell_weights import CellWeights
from jaxmeta.transport.columns import Columns
from jaxmeta.transport.contrasts import components, contrasts
from jaxmeta.transport.effects import Effects
from jaxmeta.transport.frame import expansion
from jaxmeta.transport.options import Options
from jaxmeta.transport.roles import Roles
from jaxmeta.transport.run import Run

_expansion = compiled(expansion, static_argnums=0)


def assemble(columns: Columns, options: Options) -> Effects:
    trials, roles = columns.trials, columns.roles
    plan = from_trials.make_plan(columns, options)
    published = from_trials.make_published(columns, plan.measure.name)
    studies = from_trials.make_studies(columns, options) if roles.sources else None
    with jax.enable_x64(True), jax.core.eval_context():
        margins, light = from_trials.make_margins(columns), from_trials.is_light(plan, studies)
        result = components(plan, studies, margins, published, as_key(options.seed), light=light)
        parts, joint, corrected = jax.device_get(result)
        table = roles.contrasts(_baselines(roles, parts.status) if roles.network else {})
        final = jax.device_get(
            contrasts(result[0], table[:, 4], table[:, 5] if roles.network else None, light=light)
        )
        run = None
        if studies is not None:
            to_raw = _expansion(plan.design, studies.origin, light=True)
            run = Run(columns, plan, studies, joint._replace(cov=None), np.asarray(to_raw))

    names, treatments = np.array(roles.names, object), np.array(trials.treatments, object)
    labels = pd.DataFrame({"target": names[table[:, 0]], "source": names[table[:, 1]]})
    if roles.network:
        labels = labels.assign(treatment=treatments[table[:, 2]], baseline=treatments[table[:, 3]])
    df = np.where(
        np.isin(table[:, 1], roles.sources) & (options.variance == "jackknife"), final.ess - 2, np.inf
    )
    ess, ok = np.where(final.ess > 0, final.ess, np.nan), final.status == 0
    cells = cell_table(
        labels, final.estimate, np.diag(final.cov), ess, status_names(final.status), options.level, df
    )

    kept: dict[str, Any] = {"studies": trials.to_frame()}
    if roles.network:
        kept["arms"] = tables.arm_table(columns, parts)
    notes = [
        *advice.failures(cells, run),
        *(_correction(columns, j) for j in np.array(roles.published, int)[corrected]),
    ]
    if run is not None:
        kept |= {"balance": tables.balance_table(run), "omitted": tables.omitted_table(run)}
        if run.joint.pseudo_patients is not None:
            kept["pseudo_patients"] = tables.pseudo_patient_table(run)
        notes += [
            *advice.cautions(run),
            *advice.assumptions(run, kept["omitted"], options.allocation is not None),
        ]
    return Effects(
        cells,
        final.cov[np.ix_(ok, ok)],
        plan.measure,
        level=options.level,
        treatments=trials.treatments,
        network=trials.network,
        external=tuple(
            study.name for study in trials.studies if study.external and study.name in names[table[:, 0]]
        ),
        outcome=trials.outcome,
        outcome_sd=tables.outcome_sd(columns),
        options=options.plain() | {"measure": plan.measure.name},
        notes=(*trials.notes, *map(warn, notes)),
        inputs=trials.inputs,
        _tables=kept,
        _weights=None if run is None else CellWeights(run),
    )


def _baselines(roles: Roles, status: np.ndarray) -> dict[int, int]:
    """For each trial, the first of the arms that have an estimate in the most targets."""
    successes = np.zeros((len(roles.names), roles.arms), int)
    for (_, k), start in roles.places().items():
        successes[k] += status[start : start + roles.arms] == 0
    return dict(enumerate(successes.argmax(1)))


def _correction(columns: Columns, j: int) -> str:
    study = columns.trials.studies[j]
    arms = [repr(columns.trials.treatments[code]) for code, arm in study.arms.items() if arm.mean in (0, 1)]  # type: ignore[union-attr]
    return (
        f"Study {study.name!r} has no events, or only events, in arm {', '.join(arms)}, so 0.5 was added to "
        "each of its counts as a continuity correction."
    )
