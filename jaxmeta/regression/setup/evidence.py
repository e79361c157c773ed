"""What `Trials` give the model: the arms to fit, and the populations to report in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmeta.data.text import listed
from jaxmeta.data.trials import Covariate, PatientStudy, Study, SummaryStudy, Trials
from jaxmeta.errors import InputError
from jaxmeta.regression.kernel.families import Family, Observed
from jaxmeta.regression.kernel.model import Arms, Contrasts, Data, Rows
from jaxmeta.regression.kernel.points import columns_of
from jaxmeta.regression.options import Options
from jaxmeta.regression.setup.integration import Integration
from jaxmeta.regression.setup.priors import Summaries, checked_priors, priors_and_start
from jaxmeta.regression.setup.scale import Scale
from jaxmeta.regression.setup.structure import Arm, Kind, Structure, columns_for

_WIDEST_BLOCK = 1024


class Population(NamedTuple):
    """A study's columns: their means and SDs, with NaN and a `problems` entry where one is not known.

    A study `by_rows` has them as `rows`, on the axes (column, patient), unless it was loaded from a file.
    """

    means: np.ndarray
    sds: np.ndarray
    problems: tuple[str, ...]
    external: bool
    by_rows: bool
    rows: np.ndarray | None = None


def _values(covariates: Sequence[Covariate], study: PatientStudy) -> np.ndarray:
    """On the axes (covariate, patient), with a category's codes, and NaN for what was not recorded."""
    frame = study.covariates.reindex(columns=[one.name for one in covariates])
    parts = [one.cat.codes if isinstance(one.dtype, pd.CategoricalDtype) else one for _, one in frame.items()]
    return np.array(parts, float).reshape(len(covariates), len(frame))


def _population(covariates: Sequence[Covariate], study: Study) -> Population:
    columns = columns_for(covariates)
    numeric = np.array(
        [any(c.name == one.covariate and c.kind == "numeric" for c in covariates) for one in columns], bool
    )
    if isinstance(study, PatientStudy):
        values = dict(zip([one.name for one in covariates], _values(covariates, study), strict=True))
        rows = np.array(columns_of(covariates, values)).reshape(len(columns), len(study.arm))
        absent = [column.covariate not in study.covariates for column in columns]
        rows[np.flatnonzero(absent)] = np.nan
        problems = [
            f"Its rows have no values of {one.covariate!r}." * lacks
            for one, lacks in zip(columns, absent, strict=True)
        ]
        return Population(rows.mean(1), rows.std(1) * numeric, tuple(problems), study.external, True, rows)
    means = [study.means[column] for column in columns]
    variances = [
        study.variances[one.covariate] if has else None for one, has in zip(columns, numeric, strict=True)
    ]
    problems = [
        mean.problem or (other.problem if other else "") for mean, other in zip(means, variances, strict=True)
    ]
    sds = np.sqrt([one.value if one else 0.0 for one in variances])
    return Population(np.array([one.value for one in means]), sds, tuple(problems), study.external, False)


def _kind(study: Study) -> Kind:
    return "rows" if isinstance(study, PatientStudy) else "arm" if study.by_arm else "contrast"


def _arm_columns(study: SummaryStudy, whole: Population, covariates: Sequence[Covariate]) -> np.ndarray:
    """Each arm's means and SDs, on (arm, 2, column). If one lacks a covariate, all take the trial's."""
    found = np.tile([whole.means, whole.sds], (len(study.treatments), 1, 1))
    columns = columns_for(covariates)
    for one in covariates:
        levels = one.levels if one.kind == "category" else (None,)
        given = [study.arm_moments.get(code, {}) for code in study.treatments]
        own = np.array([[arm.get((one.name, level), (np.nan, np.nan)) for level in levels] for arm in given])
        means, sds = own[..., 0], own[..., 1]
        if one.kind == "category":
            means[:, [study.means[one.name, level].value == 0 for level in levels]] = 0
            rest = np.maximum(1 - np.nansum(means, 1, keepdims=True), 0)
            means = np.where(np.isnan(means) & (np.isnan(means).sum(1, keepdims=True) == 1), rest, means)
            means = (means / np.maximum(means.sum(1, keepdims=True), 1e-12))[:, 1:]
        places = [i for i, column in enumerate(columns) if column.covariate == one.name]
        if not np.isnan(means).any():
            found[:, 0, places] = means
            if one.kind == "numeric" and not np.isnan(sds).any():
                found[:, 1, places] = sds
    return found


@dataclass(frozen=True, eq=False)
class Evidence:
    """`patients` has, for each arm with rows, its distinct rows of columns, outcome, exposure and count."""

    structure: Structure
    scale: Scale
    summaries: Summaries
    patients: list[np.ndarray]
    integration: Integration
    populations: dict[str, Population]
    options: Options
    notes: tuple[str, ...] = ()

    @property
    def integrates(self) -> bool:
        """Whether some published arm's mean outcome needs more than its covariates' means."""
        return bool(len(self.structure.where("arm")) and self.structure.columns and not self.scale.linear)

    @property
    def family(self) -> Family:
        return self.scale.family(self.options.likelihood == "two_parameter" and self.integrates)

    @property
    def published(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The study, means and SDs of each published arm."""
        places = self.structure.where("arm")
        return (
            [self.structure.arms[i].study for i in places],
            self.summaries.means[places],
            self.summaries.sds[places],
        )

    @property
    def spreads(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The arguments of `Structure.undetermined`."""
        roots: list[Any] = [
            np.linalg.qr((rows[:, :-3] - means) * np.sqrt(rows[:, -1:] / rows[:, -1].sum()), mode="r")
            for rows, means in zip(self.patients, self.summaries.means, strict=False)
        ]
        # Rounding in a mean must not pass for a difference.
        floor = 1e-10 * np.abs(self.summaries.centre)
        means, *roots = (
            np.where(np.abs(x) > floor, x, 0) for x in (self.summaries.means - self.summaries.centre, *roots)
        )
        return means, roots

    def arguments(self, points: int) -> tuple[Data, dict[str, Any]]:
        """The model's data, with so many points for each published arm, and its priors."""
        given = checked_priors(self.options.priors)
        priors, start = priors_and_start(self.structure, self.scale, self.summaries, given, np)
        return Data(self.structure.design, start, self._rows(), self._arms(points), self._contrasts()), priors

    def _rows(self) -> Rows | None:
        if not self.patients:
            return None
        sizes = np.array(list(map(len, self.patients)))
        width = int(np.clip(2 ** np.floor(np.log2(sizes.mean() / 4)), 8, _WIDEST_BLOCK))
        blocks, centre = -(-sizes // width), self.summaries.centre
        padded = [np.pad(rows, ((0, -len(rows) % width), (0, 0)), mode="edge") for rows in self.patients]
        table = np.concatenate(padded).reshape(blocks.sum(), width, -1).swapaxes(1, 2)
        real = np.concatenate([np.arange(len(rows)) < size for rows, size in zip(padded, sizes, strict=True)])
        count = table[:, -1] * real.reshape(-1, width)
        x, observed = table[:, :-3] - centre[None, :, None], Observed(table[:, -3], table[:, -2])
        return Rows(np.repeat(np.arange(len(sizes)), blocks), x, observed, count)

    def _arms(self, points: int) -> Arms | None:
        if not len(places := self.structure.where("arm")):
            return None
        x = (
            self.integration.points(*self.published, points)
            if self.integrates
            else self.published[1][..., None]
        )
        return Arms(
            places, x - self.summaries.centre[None, :, None], self.summaries.observed(self.scale, places)
        )

    def _contrasts(self) -> Contrasts | None:
        if not len(places := self.structure.where("contrast")):
            return None
        arms, trial = self.summaries, np.array([self.structure.arms[i].study for i in places])
        rows = []
        for name in dict.fromkeys(trial):
            levels = np.eye(len(places))[trial == name]
            pairs = levels[1:] - levels[:1]
            rows.append(np.linalg.solve(np.linalg.cholesky(pairs * arms.sd[places] ** 2 @ pairs.T), pairs))
        weights = np.vstack(rows)
        return Contrasts(
            places, (arms.means[places] - arms.centre)[..., None], weights, weights @ arms.mean[places]
        )


def read_evidence(trials: Trials, options: Options) -> Evidence:
    """Choose what to fit, and refuse what cannot be fitted."""
    covariates = tuple(one for one in trials.covariates if one.kind != "category" or len(one.levels) > 1)
    compared = [study for study in trials.studies if len(study.treatments) > 1]
    reported = {
        s.name: s.reported.measure
        for s in compared
        if isinstance(s, SummaryStudy) and s.reported and not s.by_arm
    }
    scale = Scale.of(trials.analysed_as, options, reported, len(reported) < len(compared) or not compared)
    empty = [] if "baseline" in (options.priors or ()) else [s.name for s in compared if _is_empty(s, scale)]
    fitted = [study for study in compared if study.name not in empty]
    fitted.sort(key=lambda study: ("rows", "arm", "contrast").index(_kind(study)))
    arms = [Arm(study.name, code, _kind(study)) for study in fitted for code in study.treatments]
    structure = Structure.of(arms, trials.treatments, covariates, options)
    silent = (
        f"Study {listed(empty)} has no events, or only events, in every arm, so it says nothing of the "
        "effects. "
    )
    structure.require_connected(silent if empty else "")

    populations = {study.name: _population(covariates, study) for study in trials.studies}
    figures, patients = [], []
    for study in fitted:
        whole = populations[study.name]
        if isinstance(study, PatientStudy):
            _require_known(study, whole, whole.means)
            for code in study.treatments:
                patients.append(rows := _distinct_rows(study, whole, code))
                means = np.average(rows[:, :-3], 0, rows[:, -1]) if covariates else np.zeros(0)
                sds = np.sqrt(rows[:, -1] @ (rows[:, :-3] - means) ** 2 / rows[:, -1].sum()) * (whole.sds > 0)
                figures.append((*_outcome(study, code, trials, scale), means, sds))
        else:
            columns = _arm_columns(study, whole, covariates)
            _require_known(
                study, whole, columns[:, : 1 if scale.linear or not study.by_arm else 2].sum((0, 1))
            )
            for code, (means, sds) in zip(study.treatments, np.nan_to_num(columns), strict=True):
                figures.append((*_outcome(study, code, trials, scale), means, sds))
    summaries = Summaries(*map(np.array, zip(*figures, strict=True)))

    with_rows = [s for s in fitted if isinstance(s, PatientStudy)] or [
        s for s in trials.studies if isinstance(s, PatientStudy) and not any(populations[s.name].problems)
    ]
    values, places = [_values(covariates, study) for study in with_rows], structure.where("arm")
    integration = Integration.of(covariates, values, summaries.means[places], summaries.sds[places], options)
    evidence = Evidence(structure, scale, summaries, patients, integration, populations, options)
    if evidence.integrates:
        integration.points(*evidence.published, 2)
    _require_two_parameters(evidence)
    evidence = _without_absorbed(evidence)
    evidence.structure.require_determined(*evidence.spreads)
    notes = [f"{silent}It was left out of the fit."] if empty else []
    return replace(evidence, notes=(*notes, *evidence.notes, *_notes(evidence, trials, fitted)))


def _is_empty(study: Study, scale: Scale) -> bool:
    """Whether only the prior would keep the trial's baseline finite."""
    means = {arm.mean for arm in study.arms.values()} if _kind(study) != "contrast" else None
    return (scale.kind != "continuous" and means == {0}) or (scale.kind == "binary" and means == {1})


def _require_known(study: Study, whole: Population, figures: np.ndarray) -> None:
    if problems := [
        problem for problem, lacks in zip(whole.problems, np.isnan(figures), strict=True) if lacks
    ]:
        raise InputError(
            f"Study {study.name!r} lacks a covariate's figures, and the model needs them in every trial. "
            f"{' '.join(dict.fromkeys(problems))} Add them, or leave out the covariate or the trial."
        )


def _distinct_rows(study: PatientStudy, whole: Population, code: int) -> np.ndarray:
    assert whole.rows is not None
    exposure = np.ones(len(study.arm)) if study.exposure is None else study.exposure
    table = np.vstack([whole.rows, study.outcome, exposure]).T[study.arm == code]
    return np.column_stack(np.unique(table, axis=0, return_counts=True))


def _outcome(study: Study, code: int, trials: Trials, scale: Scale) -> tuple[float, float, float, float]:
    """An arm's size, exposure, mean and SD, as `Summaries` holds them."""
    if isinstance(study, SummaryStudy) and study.reported and not study.by_arm:
        level, variance = study.reported.levels[code]
        size = study.size / len(study.treatments) if np.isfinite(study.size) else 1.0
        return size, size, level, np.sqrt(variance)
    arm, where = study.arms[code], f"Arm {trials.treatments[code]!r} of study {study.name!r}"
    if scale.kind == "continuous" and (not arm.sd > 0 or (isinstance(study, PatientStudy) and arm.size < 3)):
        raise InputError(
            f"{where} has too few patients, or an outcome that does not vary, so it gives no variance. Check "
            "the outcome, or leave the arm out."
        )
    if scale.kind == "continuous" and scale.link == "log" and arm.mean <= 0:
        raise InputError(f"{where} has the mean {arm.mean:.4g}, but link='log' needs a positive one.")
    if arm.exposure == 0:
        raise InputError(
            f"{where} has no follow-up, so it gives no rate. Check its exposure, or leave it out."
        )
    exposure = arm.exposure if arm.exposure > 0 else arm.size
    return arm.size, exposure, arm.mean * (arm.size / exposure), float(np.nan_to_num(arm.sd))


def _require_two_parameters(evidence: Evidence) -> None:
    for i in evidence.structure.where("arm") if evidence.family.two_parameter else ():
        if evidence.summaries.mean[i] == 1:
            study, code, _ = evidence.structure.arms[i]
            raise InputError(
                f"Every patient in arm {evidence.structure.treatments[code]!r} of study {study!r} has the "
                "event, and the two-parameter likelihood is zero for such an arm. Use "
                "likelihood='one_parameter'."
            )


def _without_absorbed(evidence: Evidence) -> Evidence:
    """Drop the prognostic terms that the trials' baselines take up, where that changes no fitted value."""
    structure, (means, roots) = evidence.structure, evidence.spreads
    trial = np.array([arm.study for arm in structure.arms])
    varies = np.any(
        [np.ptp(means[trial == name], axis=0) > 1e-10 * np.abs(means).max(0) for name in structure.trials], 0
    )
    for root in roots:
        varies |= root.any(0)
    if evidence.integrates:
        varies |= np.ptp(evidence.integration.points(*evidence.published, 1024), axis=2).any(0)
    if varies.all():
        return evidence
    names = listed(column.name for column, has in zip(structure.columns, varies, strict=True) if not has)
    note = (
        f"No trial's outcomes show how {names} predicts the outcome, as it does not vary within any. The "
        "trials' baselines take that up, so a baseline does not carry over to a population that differs in "
        "it."
    )
    kept = replace(structure, prognostic=tuple(map(int, np.flatnonzero(varies))))
    return replace(evidence, structure=kept, notes=(note,))


def _notes(evidence: Evidence, trials: Trials, fitted: Sequence[Study]) -> Iterator[str]:
    structure, options = evidence.structure, evidence.options
    if structure.modifiers and options.classes is None and len(structure.treatments) > 2:
        yield (
            "All treatments but the control were taken as one class, which shares its effect modifiers. So "
            "their conditional effects against one another are the same in every population. Use classes= to "
            "say otherwise."
        )
    arms = [arm for arm in structure.arms if arm.kind == "rows"]
    seen = {None, *(structure.classes[arm.treatment] for arm in arms)}
    if structure.modifiers and (
        unseen := [
            n for n, one in zip(structure.treatments, structure.classes, strict=True) if one not in seen
        ]
    ):
        yield (
            f"No patient rows bear on the modifiers of {listed(unseen)}. They rest on differences between "
            "trials, which anything else that differs between the trials can bias."
        )
    if not arms and evidence.integrates and evidence.scale.link != "log" and structure.prognostic:
        yield (
            "Without patient rows, only chance differences between a trial's arms show how the covariates "
            "predict the outcome. On this link the conditional effects grow with those coefficients, and "
            "may be far too large. Report marginal effects, or give the coefficients a prior from other data."
        )
    published = [study for study in fitted if isinstance(study, SummaryStudy)]
    if (
        structure.columns
        and evidence.scale.link in ("logit", "probit", "cloglog")
        and (names := [s.name for s in published if not s.by_arm])
    ):
        yield (
            f"The reported effects of {listed(names)} are taken as conditional on the covariates. One that "
            "is not adjusted for them lies nearer to no effect, so give the arms' outcomes where you have "
            "them."
        )
    if names := [study.name for study in published if study.by_arm and study.reported]:
        yield (
            f"Study {listed(names)} gives both its arms' outcomes and a reported effect. The arms were used."
        )
    for study in (study for study in trials.studies if isinstance(study, SummaryStudy)):
        spreads = () if evidence.scale.linear else study.variances.values()
        yield from dict.fromkeys(one.caveat for one in (*study.means.values(), *spreads) if one.caveat)
