"""Hazard ratios between arms of trials that share none.

A hazard ratio is no difference of two arms' means, so it is fitted to the two arms together. Its variance is
that of its linear part. That is a difference of means of the patients' influence, and so takes the errors of
the weights and of the target from the same kernel as any other.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from jaxmeta.data.trials import ArmOutcome, PatientStudy, Study, SummaryStudy, Times
from jaxmeta.design.options import Options
from jaxmeta.design.roles import Roles
from jaxmeta.design.study_columns import Columns
from jaxmeta.engine.status import status_names
from jaxmeta.transport.anchored import UNANCHORED, difference_of_arms
from jaxmeta.transport.effects import Effects
from jaxmeta.transport.fitted_cells import FittedCells
from jaxmeta.transport.survival.hazards import hazard_ratio

Analyse = Callable[[Columns, Options], Effects]


def unanchored_hazard_ratios(run: FittedCells, options: Options, analyse: Analyse) -> pd.DataFrame:
    """Each arm of each source against each arm of each target that has times and none of its arms."""
    trials, rows = run.columns.trials, []
    for j, k, place in run.cells():
        target, source = trials.studies[j], trials.studies[k]
        if target.follow_up is None or set(target.treatments) & set(source.treatments):
            continue
        reached = int(run.joint.grid.summary.reached[place])
        for moved, local in product(source.treatments, target.treatments):
            labels = target.name, source.name, trials.treatments[moved], trials.treatments[local]
            found = _failed(reached) if reached else _compare(run, options, analyse, j, k, moved, local)
            rows.append((*labels, *found))
    return pd.DataFrame(rows, columns=UNANCHORED)


def _failed(status: int) -> tuple[float, float, float, str]:
    return np.nan, np.nan, np.nan, str(status_names(status))


def _centred_logs(weight: np.ndarray) -> tuple[np.ndarray, float]:
    """The logs of the weights about their weighted mean, and that mean."""
    logs = np.log(np.where(weight > 0, weight, 1))
    mean = float(weight @ logs / weight.sum())
    return logs - mean, mean


def _compare(
    run: FittedCells, options: Options, analyse: Analyse, j: int, k: int, moved: int, local: int
) -> tuple[float, float, float, str]:
    columns, names = run.columns, run.columns.roles.names
    source, home = columns.trials.studies[k], columns.trials.studies[j].follow_up
    assert isinstance(source, PatientStudy) and source.event is not None and home is not None
    weight, there, here = run.weights(names[j], names[k]).to_numpy(), source.arm == moved, home.arm == local
    # For exponential weights this is exp(βᵀ(φ − m)), the scale of maicplus.
    weight = weight[there] / np.exp(_centred_logs(weight)[1])
    both = Times(
        np.repeat([1, 0], [there.sum(), here.sum()]),
        np.concatenate([source.outcome[there], home.time[here]]),
        np.concatenate([source.event[there], home.event[here]]),
    )
    fit = hazard_ratio(both, np.concatenate([weight, np.ones(here.sum())]), options.ties == "efron")
    if fit.status:
        return _failed(fit.status)
    theirs, ours = np.split(fit.gradient, [len(weight)])
    # The second part is the weights' effect on their own scale.
    influence = {k: (moved, weight.sum() * theirs - (weight @ theirs) * (1 + _centred_logs(weight)[0]))}
    influence[j] = local, -len(ours) * (ours - ours.mean())
    studies = [_linear(study, *influence.get(i, (-2, []))) for i, study in enumerate(columns.trials.studies)]
    trials = replace(columns.trials, studies=tuple(studies), outcome_type="continuous")
    options = replace(options, measure="md", ties="efron", targets=[names[j]])
    published = {i for i, study in enumerate(studies) if isinstance(study, SummaryStudy)}
    roles = Roles.of(names, columns.roles.treatments, published, True, options)
    arms = analyse(replace(columns, trials=trials, roles=roles), options)._tables["arms"]
    labels = trials.treatments[moved], trials.treatments[local]
    value, *rest = difference_of_arms(arms, names[j], names[k], *labels)
    return (fit.estimate + value, *rest)  # type: ignore[return-value]


def _linear(study: Study, arm: int, values: np.ndarray) -> Study:
    """The study with `values` as a continuous outcome of one arm, and zero in the others."""
    if isinstance(study, PatientStudy):
        outcome = np.zeros(len(study.arm))
        outcome[study.arm == arm] = values
        return replace(study, outcome=outcome, event=None)
    sizes = {code: study.arms[code].size if code in study.arms else 2 for code in study.treatments}
    arms = {code: ArmOutcome(n, 0, float(np.std(values)) if code == arm else 0) for code, n in sizes.items()}
    return replace(study, arms=arms, times=None, reported=None)
