"""Run the kernel on `Trials`, and put labels and warnings on what it gives."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd

from jaxmeta.design.options import Options
from jaxmeta.design.roles import Roles
from jaxmeta.design.study_columns import Columns
from jaxmeta.engine.numerics.dtypes import as_key
from jaxmeta.engine.status import WORTH_A_SEARCH, status_names
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.equations.measures import LINKS, LOG_HR, SMD, Measure
from jaxmeta.transport import advice, from_trials, own_evidence
from jaxmeta.transport.cell_table import cell_table, with_interval
from jaxmeta.transport.effects import Effects, Tables
from jaxmeta.transport.fitted_cells import FittedCells
from jaxmeta.transport.kernel.contrasts import Components, components, contrasts
from jaxmeta.transport.kernel.coordinates import expansion
from jaxmeta.transport.kernel.covariance import of_contrasts
from jaxmeta.transport.on_every_core import passes_over_rows
from jaxmeta.transport.survival.unanchored import unanchored_hazard_ratios
from jaxmeta.transport.survival.weighted_times import WeightedTimes

_expansion = compiled(expansion, static_argnums=0)


def labelled_effects(columns: Columns, options: Options) -> Effects:
    """The effects, with warnings in their notes that have not yet been raised."""
    trials, roles = columns.trials, columns.roles
    measure = options.measure_for(trials.analysed_as)
    plan = from_trials.make_plan(columns, options)
    summarised = [*roles.sources, *roles.published]
    published = own_evidence.summaries(trials, summarised, roles.arms, measure)
    studies = from_trials.make_studies(columns, options) if roles.sources else None
    plan = plan if studies is None else from_trials.with_batches(columns, plan, studies)
    times = from_trials.make_published_times(columns, options)
    if measure.link in LINKS and measure != SMD:
        plan, link = replace(plan, measure=None), LINKS.index(measure.link)
        published = published._replace(link=np.full(len(summarised), link))
        studies = studies and studies._replace(link=np.array(link))
    with jax.enable_x64(True), jax.core.eval_context():
        margins, light = from_trials.make_margins(columns), from_trials.is_light(plan, studies)
        custom = not (isinstance(options.estimator, str) and isinstance(options.weighting, str))
        # Most users' equations need only Newton's method, so the rest is compiled when it is needed.
        for search in (False, True) if custom else (True,):
            plan = replace(plan, search=search)
            passes = (
                passes_over_rows(plan, studies) if studies and from_trials.is_heavy(plan, studies) else None
            )
            light |= passes is not None  # little is left to do
            result = components(
                plan, studies, margins, published, times, as_key(options.seed), passes, light=light
            )
            if not np.isin(result[0].status, WORTH_A_SEARCH).any():
                break
        parts, joint, corrected = jax.device_get(result)
        table = roles.contrasts(_baselines(roles, parts.status) if roles.network else {})
        sides, parts = (
            (table[:, 4], table[:, 5] if roles.network else None),
            parts._replace(cov=parts.cov.sparse()),
        )
        cov = of_contrasts(parts.cov, *sides)
        final = jax.device_get(contrasts(parts._replace(cov=None), *sides, cov.diagonal(), light=light))
        run = None
        if studies is not None:
            to_raw = _expansion(plan.design, studies.origin, light=True)
            joint = joint._replace(variances=joint.variances._replace(cov=None))
            run = FittedCells(columns, plan, studies, joint, np.asarray(to_raw))

    names, treatments = np.array(roles.names, object), np.array(trials.treatments, object)
    labels = pd.DataFrame({"target": names[table[:, 0]], "source": names[table[:, 1]]})
    if roles.network:
        labels = labels.assign(treatment=treatments[table[:, 2]], baseline=treatments[table[:, 3]])
    variance, status, ok = cov.diagonal(), status_names(final.status), final.status == 0
    cells = cell_table(labels, final.estimate, variance, final.ess, status, options.level, final.df)

    arms = _arm_labels(columns, measure)
    means = _arm_means(arms, parts, plan.outcome.limits(options), options.level)
    kept = Tables(studies=trials.to_frame(), arm_means=means)
    if roles.network:
        kept["arms"] = _arms_on_link_scale(arms, parts, columns)
    if trials._readings:
        kept["readings"] = trials.readings()
    corrected = list(names[summarised][corrected])
    if (common := own_evidence.mantel_haenszel(trials, measure, corrected, options.level)) is not None:
        kept["mantel_haenszel"] = common
    timed = WeightedTimes(trials, options, run) if trials.analysed_as == "survival" else None
    notes = [
        *advice.failures(cells, run, bool(timed)),
        *own_evidence.notes(trials, measure, corrected, common),
    ]
    if run is not None:
        kept |= {"balance": run.balance(), "omitted": run.omitted()}
        if run.joint.pseudo_patients is not None:
            kept["pseudo_patients"] = run.pseudo_patients()
        notes += [
            *advice.cautions(run),
            *advice.assumptions(run, kept["omitted"], options.allocation is not None),
        ]
    if timed:
        kept |= {"medians": timed.medians, "proportional_hazards": timed.proportional_hazards}
        if run is not None and roles.network and measure == LOG_HR:
            kept["unanchored"] = partial(unanchored_hazard_ratios, run, options, labelled_effects)
        notes += timed.notes(kept["arms"] if roles.network else cells)
    return Effects(
        cells,
        cov[ok][:, ok],
        measure,
        level=options.level,
        treatments=trials.treatments,
        network=trials.network,
        external=tuple(
            study.name for study in trials.studies if study.external and study.name in names[table[:, 0]]
        ),
        outcome=trials.outcome + (" per unit of time" if trials.analysed_as == "rate" else ""),
        outcome_sd=own_evidence.outcome_sd(trials, plan.outcome, options.horizon),
        options=options.plain() | {"measure": measure.name},
        notes=(*trials.notes, *notes),
        inputs=trials.inputs,
        _tables=kept,
        _weights=None if run is None else run.weights,
        _curves=timed.curves if timed else None,
    )


def _baselines(roles: Roles, status: np.ndarray) -> dict[int, int]:
    """For each trial, the first of the arms that can be compared with another in the most targets."""
    successes = np.zeros((len(roles.names), roles.arms), int)
    for (_, k), start in roles.places().items():
        found = status[start : start + roles.arms] == 0
        successes[k] += found & (found.sum() > 1)
    return dict(enumerate(successes.argmax(1)))


def _arm_labels(columns: Columns, measure: Measure) -> pd.DataFrame:
    """A row for each arm of each cell, with its place in the kernel's arrays and whether it has a mean."""
    roles, rows = columns.roles, []
    for (j, k), start in roles.places().items():
        study, cell = columns.trials.studies[k], start // (roles.arms if roles.network else 1)
        # A Cox model gives hazards only against another arm's.
        given = measure != LOG_HR and not own_evidence.reported_in_use(study, measure)
        rows += [
            (roles.names[j], roles.names[k], columns.trials.treatments[code], cell, place, given)
            for place, code in enumerate(roles.treatments[k])
        ]
    return pd.DataFrame(rows, columns=["target", "source", "arm", "cell", "place", "given"])


def _arm_means(
    arms: pd.DataFrame, parts: Components, limits: tuple[float, float], level: float
) -> pd.DataFrame:
    lowest, highest = limits
    arms = arms[arms["given"]].reset_index(drop=True)
    at = arms["cell"].to_numpy(), arms["place"].to_numpy()
    mean, status, _, mass, square, _ = (np.asarray(part)[at] for part in parts.arms)
    mean, variance = np.where(status == 0, mean, np.nan), np.asarray(parts.arm_variance)[at]
    # An arm whose outcome does not vary has a mean, and nothing to say how sure that is.
    variance = np.where(variance > (1e-12 * np.fmax(abs(mean), highest < np.inf)) ** 2, variance, np.nan)
    numbers = with_interval(mean, variance + 0 * mean, level, np.asarray(parts.df)[*at, at[1]])
    numbers["lower"] = np.maximum(numbers["lower"], np.minimum(mean, lowest))
    numbers["upper"] = np.minimum(numbers["upper"], np.maximum(mean, highest))
    ess = mass**2 / np.where((status == 0) & (square > 0), square, np.nan)
    return arms[["target", "source", "arm"]].assign(**numbers, ess=ess)


def _arms_on_link_scale(arms: pd.DataFrame, parts: Components, columns: Columns) -> pd.DataFrame:
    """For a network's indirect comparisons: each arm's covariance with each of the target's own arms, and
    the degrees of freedom of its contrast with each arm of its cell.
    """
    arms = arms.assign(at=arms["cell"] * columns.roles.arms + arms["place"])
    cells = {pair: list(rows.itertuples()) for pair, rows in arms.groupby(["target", "source"])}
    status, rows = status_names(parts.status), []
    for arm in arms.itertuples():
        state = status[arm.at] if arm.given else "no_arm_means"
        numbers = {"estimate": parts.estimate[arm.at], "variance": parts.cov[arm.at, arm.at]}
        for own in cells.get((arm.target, arm.target), ()):
            numbers[f"covariance:{own.arm}"] = parts.cov[arm.at, own.at]
        row = {name: float(x) if state == "ok" else np.nan for name, x in numbers.items()}
        for other in cells[arm.target, arm.source]:
            row[f"df:{other.arm}"] = float(parts.df[arm.cell, arm.place, other.place])
        rows.append({"target": arm.target, "source": arm.source, "treatment": arm.arm, "status": state} | row)
    return pd.DataFrame(rows)
