"""What a user must be told about their cells, with the cause and a remedy."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxmeta.data.trials import PatientStudy, SummaryStudy
from jaxmeta.design.terms import covariates_of, is_linear, label
from jaxmeta.engine.status import MESSAGES, SMOOTHED, Status
from jaxmeta.transport.fitted_cells import FittedCells

IMBALANCE = 0.1
_SMALL_ARM = 10  # effective patients
_MANY_TIES = 0.1
_FAR = 3  # SDs
_MOST_LISTED = 8
_REMEDIES = {
    Status.NOT_CONVERGED: "Try fewer terms, or the same terms for weight_model and moments.",
    Status.SINGULAR: "A term may be constant within an arm, or have no moment. Try fewer terms.",
    Status.TOO_FEW_PATIENTS: "Each arm needs two patients.",
    Status.NO_EVENTS: "A difference (measure='rd' or 'md') can be estimated.",
    Status.UNDEFINED_MEASURE: "Use a difference, or estimator='hajek', whose means stay in range.",
    Status.UNSTABLE_BOOTSTRAP: "The overlap is thin. Match fewer terms, or use the default variance.",
}


def listed(items: Sequence[str]) -> str:
    more = f", and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + more


def _cell(run: FittedCells, j: int, k: int) -> str:
    return f"source {run.columns.roles.names[k]!r} in target {run.columns.roles.names[j]!r}"


def failures(cells: pd.DataFrame, run: FittedCells | None, timed: bool) -> Iterator[str]:
    """One warning for each target and cause. `timed` says that the outcome is a time to an event."""
    outside = _outside(run) if run is not None and (cells["status"] == "no_overlap").any() else {}
    causes: dict[tuple[str, str, str], dict[str, None]] = defaultdict(dict)
    for cell in cells[cells["status"] != "ok"].to_dict("records"):
        status = Status[cell["status"].upper()]
        cause = f"{MESSAGES[status]}. {_REMEDIES.get(status, '')}"
        if status == Status.NO_EVENTS and timed:
            cause = (
                "an arm has no events while the other has patients at risk, so the hazard ratio is zero or "
                "infinite. measure='rmst_diff' can be estimated."
            )
        if status == Status.NO_OVERLAP:
            jointly = (
                "the target's moments lie outside what any weighting of the source's patients can reach."
            )
            cause = outside.get((cell["target"], cell["source"]), jointly)
            cause += " Match fewer terms, or leave this population out."
        arm = f" ({cell['treatment']} against {cell['baseline']})" if "treatment" in cell else ""
        causes[cell["target"], cell["status"], cause.strip()][f"{cell['source']!r}{arm}"] = None
    for (target, name, cause), sources in causes.items():
        yield f"Target {target!r} has no estimate from source {listed(list(sources))} ({name}): {cause}"


def _outside(run: FittedCells) -> dict[tuple[str, str], str]:
    """For each cell whose target's mean is beyond the source's range, a sentence that names the terms."""
    design, roles, found = run.plan.design, run.columns.roles, {}
    places = [i for i in range(design.moments) if is_linear(design.terms[i])]
    places += [i for i in range(design.moments, len(design.terms)) if i not in design.model]
    ranges = {k: np.quantile(run.columns.matrix(k, places), [0, 1], axis=1) for k in roles.sources if places}
    for j, k, place in run.cells():
        reasons = []
        for i, low, high in zip(places, *ranges.get(k, [(), ()]), strict=True):
            name, origin = label(design.terms[i]), run.columns.origin.get(label(design.terms[i]), 0.0)
            aim = (run.studies.threshold if design.median[i] else run.joint.aims)[j, i]
            on_edge = aim in (low, high) and low < high and not design.indicator[i]
            if run.used[place][i] and (on_edge or not low - 1e-9 <= aim <= high + 1e-9):
                where = f"is constant at {low + origin:.4g}" if low == high else "does not range beyond that"
                reasons.append(f"{name!r} is {aim + origin:.4g} in the target, and in the source it {where}.")
        if reasons and j != k:
            found[roles.names[j], roles.names[k]] = " ".join([*reasons, *_unit_mismatch(run, place[0])])
    return found


def _unit_mismatch(run: FittedCells, row: int) -> Iterator[str]:
    design, roles = run.plan.design, run.columns.roles
    others = np.array(roles.sources) != roles.targets[row]
    for i, term in enumerate(design.terms[: design.moments]):
        sources = others & run.used[row, :, i]
        far = sources.any() and (abs(run.moments["smd_before"][row, sources, i]) > _FAR).all()
        if far and is_linear(term) and term[0].kind == "numeric":
            means = run.moments["before"][row, sources, i]
            yield (
                f"The mean of {term[0].name!r} is far from that of every source ({means.min():.4g} to "
                f"{means.max():.4g}): check for a unit mismatch, such as months for years."
            )


def cautions(run: FittedCells) -> Iterator[str]:
    """Warnings on cells that have an estimate."""
    summary, roles = run.joint.grid.summary, run.columns.roles
    fitted = [cell for cell in run.cells() if cell[0] != cell[1] and (summary.status[cell[2]] == 0).any()]
    for row in dict.fromkeys(place[0] for _, _, place in fitted):
        yield from (
            f"Target {roles.names[roles.targets[row]]!r}: {hint}" for hint in _unit_mismatch(run, row)
        )
    if not run.plan.estimator.weighted:
        outside = _outside(run)
        if beyond := [_cell(run, j, k) for j, k, _ in fitted if (roles.names[j], roles.names[k]) in outside]:
            yield f"A target's mean is outside the source's range, so this extrapolates: {listed(beyond)}."
    yield from _few_patients(run, fitted)
    if negative := [_cell(run, j, k) for j, k, place in fitted if summary.negative[place] > 0]:
        yield f"Some weights are negative, so this extrapolates: {listed(negative)}."
    yield from _imbalance(run, fitted)
    if run.plan.variance != "bootstrap" and any(summary.smoothed[place] for *_, place in run.cells()):
        yield SMOOTHED
    failed = run.joint.failed.reshape(summary.status.shape)
    shares = [(j, k, failed[place][summary.status[place] == 0].max(initial=0)) for j, k, place in run.cells()]
    if some := [f"{share:.1%} for {_cell(run, j, k)}" for j, k, share in shares if share > 0]:
        yield f"Some bootstrap resamples failed, so these standard errors may be too small: {listed(some)}."


def _few_patients(run: FittedCells, fitted: Sequence[tuple[int, int, tuple[int, int]]]) -> Iterator[str]:
    summary, roles, treatments = run.joint.grid.summary, run.columns.roles, run.columns.trials.treatments
    cells, arms, far = [], [], []
    for j, k, place in fitted:
        held, compared = roles.treatments[k], np.sum(run.columns.trials.studies[k].arm >= 0)  # type: ignore[union-attr]
        mass, square = summary.arms.mass[place], summary.arms.square[place]
        ess = float(mass.sum() ** 2 / square.sum())
        if ess < min(200, max(30, compared / 10), 0.999 * compared):
            cells.append((ess, f"{ess:.1f} of {compared} for {_cell(run, j, k)}"))
        far += [_cell(run, j, k)] * bool(ess < compared / 2)
        for code, total, squares in zip(held, mass, square, strict=False):
            if 0 < total**2 < _SMALL_ARM * squares:
                size = float(total**2 / squares)
                arms.append((size, f"{size:.1f} for arm {treatments[code]!r} of {_cell(run, j, k)}"))
    remedy = "Try fewer terms."
    if run.plan.variance not in ("jackknife", "bootstrap"):
        remedy = "Intervals may be too narrow: try variance='jackknife', or fewer terms."
    for sizes, what in ((cells, "A few patients carry the weight"), (arms, "An arm rests on few patients")):
        if sizes:
            smallest_first = listed([text for _, text in sorted(sizes)])
            yield f"{what}. The effective sample size is {smallest_first}. {remedy}"
    if far and run.plan.weighting == "max_ess":
        yield (
            f"The max_ess weights are far from even for {listed(far)}. They meet the matched terms, and no "
            "other feature of the target, so a curved effect biases them. Match squares too, or compare "
            "with weighting='moments'."
        )
    needed = run.joint.variances.needed
    if alone := [
        _cell(run, j, k) for j, k, at in run.cells() if needed[at] and (summary.status[at] == 0).any()
    ]:
        yield (
            f"The fit has no solution without one of its patients for {listed(alone)}. The jackknife cannot "
            "leave that patient out, so these standard errors may be too small. Merge rare levels of a "
            "category, or match fewer terms."
        )


def _imbalance(run: FittedCells, fitted: Sequence[tuple[int, int, tuple[int, int]]]) -> Iterator[str]:
    plan, summary, gaps = run.plan, run.joint.grid.summary, []
    if not plan.estimator.weighted or not plan.design.moments:
        return
    whitening = np.concatenate([group.frame.moments.matrix for group in run.joint.grid.fitted])
    for j, k, place in fitted:
        # Raw squares hide a gap in spread behind their large SD, so the orthonormal terms are judged too.
        in_basis = whitening[place] @ summary.after[place]
        sizes = np.where(
            run.used[place][: len(in_basis)], np.fmax(abs(run.moments["smd_after"][place]), abs(in_basis)), 0
        )
        size, what = max(
            (sizes.max(), label(plan.design.terms[sizes.argmax()])),
            (abs(summary.mean_weight[place] - 1), "the mean weight"),
        )
        if size > IMBALANCE:
            gaps.append(f"{size:.2f} in {what} for {_cell(run, j, k)}")
    if gaps:
        remedy = (
            "Use the same terms"
            if plan.weighting == "moments"
            else "Use weighting='moments' with the same terms"
        )
        remedy += " for weight_model and moments" + ", and no truncate" * bool(plan.truncate)
        yield (
            f"A standardized imbalance above {IMBALANCE} remains after weighting, which biases the estimate: "
            f"{listed(gaps)}. {remedy}."
        )


def _median_ties(run: FittedCells) -> Iterator[str]:
    design, roles = run.plan.design, run.columns.roles
    for i in np.flatnonzero(design.median):
        values, tied = {k: run.columns.matrix(k, [int(i)])[0] for k in roles.sources}, []
        for j, k, place in run.cells():
            median = run.studies.threshold[j, i]
            if j != k and run.used[place][i] and (share := np.mean(values[k] == median)) >= _MANY_TIES:
                tied.append(f"{share:.0%} are at {median:g} for {_cell(run, j, k)}")
        if tied:
            yield (
                f"The covariate {design.terms[i][0].name!r} has ties at a matched median: {listed(tied)}. "
                "The median then leaves open how many patients lie above it. A source with the same median "
                "is not moved, and any other is weighted to have half above it. Match a mean or a share if "
                "one is known."
            )


def assumptions(run: FittedCells, omitted: pd.DataFrame, allocation_given: bool) -> Iterator[str]:
    """Warnings on what was left out or stood in."""
    columns, design = run.columns, run.plan.design
    for j in (*columns.roles.summary_targets, *columns.roles.imputed):
        figures = columns.matched_statistics(j)
        if run.plan.target_covariance == "correlation" and isinstance(
            study := columns.trials.studies[j], SummaryStudy
        ):
            figures += [
                sd for name, sd in study.variances.items() if design.linear_term(name) in design.terms
            ]
        yield from dict.fromkeys(figure.caveat for figure in figures if figure.caveat)
    yield from _median_ties(run)
    matched = {name for term in design.terms[: design.moments] for name in covariates_of(term)}
    unmatched = sorted({name for i in design.model for name in covariates_of(design.terms[i])} - matched)
    if unmatched and (run.plan.weighting == "moments" or columns.roles.summary_targets):
        yield (
            f"The weight model holds {listed(unmatched)}, but no moment does, so nothing balances it. "
            "weight_model defaults to every covariate: give it the same terms as moments."
        )
    for term in omitted["term"].unique():
        i = [label(term) for term in design.terms].index(term)
        names = [
            repr(name)
            for name, known in zip(columns.roles.names, columns.known[:, i], strict=True)
            if not known
        ]
        yield (
            f"The term {term} is unreported in study {listed(names)}, and was left out of the cells that "
            "involve it. This assumes that, given the other terms, it does not modify the effect or does "
            "not differ between those trials."
        )
    for k in columns.roles.sources if allocation_given else ():
        study = columns.trials.studies[k]
        assert isinstance(study, PatientStudy)
        for code, share in zip(study.treatments, run.studies.allocation[k], strict=False):
            seen = np.mean(study.arm == code)
            if abs(seen - share) > 4 * np.sqrt(share * (1 - share) / study.size):
                yield (
                    f"allocation gives arm {columns.trials.treatments[code]!r} of study {study.name!r} the "
                    f"share {share:.3g}, but it holds {seen:.3g} of the patients. A wrong share biases the "
                    "estimate: give each study's shares by arm, or leave allocation out."
                )
                break
