"""The tables that `Effects` keeps beside its cells."""

import numpy as np
import pandas as pd

from jaxmeta.data.trials import SummaryStudy
from jaxmeta.engine.status import status_names
from jaxmeta.transport.columns import Columns
from jaxmeta.transport.contrasts import Components
from jaxmeta.transport.run import Run
from jaxmeta.transport.terms import label

MEAN_WEIGHT = "(mean weight)"


def balance_table(run: Run) -> pd.DataFrame:
    """A row for each cell and moment. Where the weights need not average one, that mean has a row too."""
    plan, roles = run.plan, run.columns.roles
    terms = [label(term) for term in plan.design.terms[: plan.design.moments]]
    numbers, used = run.moments, run.used[..., : len(terms)]
    if plan.estimator.weighted and (plan.truncate or plan.weighting != "moments" or not plan.design.square):
        cells = run.joint.grid.summary
        mean = np.where(cells.reached == 0, cells.mean_weight, np.nan)[..., None]
        constant = dict(zip(numbers, np.broadcast_arrays(1.0, mean, 1.0, 0.0, mean - 1), strict=True))
        numbers = {name: np.concatenate([part, constant[name]], axis=-1) for name, part in numbers.items()}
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


def omitted_table(run: Run) -> pd.DataFrame:
    design, names, known = run.plan.design, run.columns.roles.names, run.columns.known
    terms = [i for i in sorted({*range(design.moments), *design.model}) if known[:, i].any()]
    rows = [
        (names[j], names[k], label(design.terms[i]), ", ".join(names[s] for s in (j, k) if not known[s, i]))
        for j, k, place in run.cells()
        if j != k and not run.used[place].all()
        for i in terms
        if not run.used[place][i]
    ]
    return pd.DataFrame(rows, columns=["target", "source", "term", "unreported_by"])


def pseudo_patient_table(run: Run) -> pd.DataFrame:
    design, roles, tables = run.plan.design, run.columns.roles, []
    terms = [label(term) for term in design.terms[: design.moments]]
    for j, patients in zip(roles.summary_targets, np.asarray(run.joint.pseudo_patients), strict=True):
        count = int(np.clip(np.round(run.studies.n[j]), len(terms) + 1, run.plan.pseudo_rows))
        values = run.raw(patients.T[:count] + run.joint.aims[j, : len(terms)])
        table = pd.DataFrame(np.where(run.columns.known[j, : len(terms)], values, np.nan), columns=terms)
        table.insert(0, "study", roles.names[j], allow_duplicates=True)
        tables.append(table if np.isfinite(run.studies.n[j]) else table[:0])
    return pd.concat(tables, ignore_index=True)


def arm_table(columns: Columns, parts: Components) -> pd.DataFrame:
    """A network's arm means on the link scale, with each one's covariance with the target's own arms."""
    roles, treatments, places = columns.roles, columns.trials.treatments, columns.roles.places()
    status, rows = status_names(parts.status), []
    for (j, k), start in places.items():
        study = columns.trials.studies[k]
        reported = isinstance(study, SummaryStudy) and len(study.arms) < len(study.treatments)
        own = {
            treatments[code]: places[j, j] + i
            for i, code in enumerate(roles.treatments[j])
            if (j, j) in places
        }
        for i, code in enumerate(roles.treatments[k], start):
            row = {"target": roles.names[j], "source": roles.names[k], "treatment": treatments[code]}
            numbers = {"estimate": parts.estimate[i], "variance": parts.cov[i, i], "ess": parts.ess[i]}
            numbers |= {f"covariance:{name}": parts.cov[i, place] for name, place in own.items()}
            state = "no_arm_means" if reported else status[i]
            rows.append(
                row
                | {name: float(x) if state == "ok" else np.nan for name, x in numbers.items()}
                | {"status": state}
            )
    return pd.DataFrame(rows)


def outcome_sd(columns: Columns) -> float | None:
    """The outcome's SD within arms, pooled over every arm that gives it."""
    arms = []
    for study in columns.trials.studies:
        if not isinstance(study, SummaryStudy):
            outcomes = [study.outcome[study.arm == code] for code in study.treatments]
            arms += [(len(y) - 1.0, len(y) * y.var()) for y in outcomes]
            continue
        for arm in study.arms.values():
            binary = columns.trials.outcome_type == "binary"
            arms.append(
                (arm.size - 1, arm.size * arm.mean * (1 - arm.mean) if binary else (arm.size - 1) * arm.sd**2)
            )
    freedom, squares = np.array([(0, 0), *(arm for arm in arms if np.isfinite(arm).all())]).sum(0)
    return float(np.sqrt(squares / freedom)) if squares > 0 else None
