"""The design's columns for the studies of `Trials`, with the checks that need no JAX."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxmeta.data.trials import PatientStudy, Statistic, SummaryStudy, Trials
from jaxmeta.design.formula import read_design
from jaxmeta.design.known_terms import beyond_summaries, known_columns
from jaxmeta.design.options import Options
from jaxmeta.design.roles import Roles
from jaxmeta.design.terms import Design, Term, covariates_of, is_linear, label
from jaxmeta.errors import InputError

_CHUNK = 2**16


@dataclass
class Columns:
    """`values` holds each patient study's covariates, with a category as codes, and its computed columns."""

    trials: Trials
    roles: Roles
    design: Design = field(default_factory=lambda: Design.of((), (), ()))
    known: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))
    values: dict[int, dict[str, np.ndarray]] = field(default_factory=dict)
    origin: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, trials: Trials, options: Options, left_out: Collection[str]) -> "Columns":
        studies = trials.studies
        summaries = {i for i, study in enumerate(studies) if isinstance(study, SummaryStudy)}
        names, treatments = [study.name for study in studies], [study.treatments for study in studies]
        self = cls(trials, Roles.of(names, treatments, summaries, trials.network, options))
        if not self.roles.sources:
            return self
        for i, frame in self._frames().items():
            self.values[i] = {name: _numbers(column) for name, column in frame.items()}
        self.design = read_design(trials.covariates, options, self._compute)
        self.known = known_columns(self.design, self.roles, options, self._lacks, left_out)
        for name in self.design.centred:
            # A value that occurs, so that a constant becomes exactly zero.
            seen = [values[name] for values in self.values.values() if name in values] or [np.zeros(1)]
            self.origin[name] = float(np.quantile(seen[0], 0.5, method="lower"))
        for places in dict.fromkeys([tuple(range(self.design.moments)), self.design.model]):
            self._refuse_collinear([i for i in places if is_linear(self.design.terms[i])])
        return self

    def _frames(self) -> dict[int, pd.DataFrame]:
        studies = enumerate(self.trials.studies)
        return {i: study.covariates for i, study in studies if isinstance(study, PatientStudy)}

    def _compute(self, expression: str, reads: tuple[str, ...]) -> list[str]:
        """Evaluate a factor on all the rows at once, so that a spline or a centring means one thing."""
        from formulaic import model_matrix

        frames = {i: frame[list(reads)] for i, frame in self._frames().items() if set(reads) <= set(frame)}
        try:
            with np.errstate(all="ignore"):
                rows = pd.concat(frames.values(), ignore_index=True)
                matrix = model_matrix(f"1 + {{{expression}}}", rows, na_action="ignore", context={}).iloc[
                    :, 1:
                ]
                numbers = matrix.to_numpy(float)
        except Exception as error:
            raise InputError(f"The term {expression} cannot be computed: {error}") from error
        ends = np.cumsum([len(frame) for frame in frames.values()])
        for i, part in zip(frames, np.split(numbers, ends[:-1]), strict=True):
            if not np.isfinite(part).all():
                raise InputError(
                    f"The term {expression} is not finite for some patients of {self.roles.names[i]!r}."
                )
            self.values[i] |= dict(zip(matrix.columns, part.T, strict=True))
        return list(matrix.columns)

    def statistics(self, j: int, term: Term) -> list[Statistic]:
        """The published figures that a term rests on."""
        study, needed = self.trials.studies[j], []
        assert isinstance(study, SummaryStudy)
        for factor in term:
            numeric, imputed = factor.kind in ("numeric", "median"), j in self.roles.imputed
            if factor.kind == "median":
                needed.append(study.medians[factor.name])
            if factor.kind != "median" or imputed:
                needed.append(study.means[factor.name, factor.level if factor.kind == "level" else None])
            if numeric and (factor.power > 1 or imputed):
                needed.append(study.variances[factor.name])
        return needed

    def matched_statistics(self, j: int) -> list[Statistic]:
        """The published figures that a target is matched on, and any other medians that it is cut at."""
        design = self.design
        if j not in (*self.roles.summary_targets, *self.roles.imputed):
            return []
        places = [i for i in np.flatnonzero(self.known[j]) if i < design.moments or design.median[i]]
        return [figure for i in places for figure in self.statistics(j, design.terms[i])]

    def population(self, j: int) -> float:
        """How many patients a study's moments are of: the fewest behind any. Infinite if unknown."""
        sizes = [self.trials.studies[j].size, *(figure.known for figure in self.matched_statistics(j))]
        return float(np.nanmin([np.inf, *sizes]))

    def _lacks(self, i: int, term: Term) -> str:
        if i in self.values:
            absent = sorted(covariates_of(term) - set(self.values[i]))
            return f"its rows have no values of {', '.join(map(repr, absent))}." if absent else ""
        if problem := beyond_summaries(term, i in self.roles.imputed):
            return problem
        absent_figures = [figure for figure in self.statistics(i, term) if np.isnan(figure.value)]
        for figure in absent_figures:
            if figure.partial:
                raise InputError(f"{figure.problem} The term {label(term)} needs it.")
        return " ".join(dict.fromkeys(figure.problem for figure in absent_figures))

    def matrix(self, i: int, places: Sequence[int], rows: slice = slice(None)) -> np.ndarray:
        """Some columns of a patient study, with rows on the last axis. Those that it lacks are zero."""
        values = {name: column[rows] for name, column in self.values[i].items()}
        matrix = np.zeros((len(places), len(range(int(self.trials.studies[i].size))[rows])))
        for row, place in zip(matrix, places, strict=True):
            if self.known[i, place] and covariates_of(self.design.terms[place]) <= set(values):
                row[:] = self.design.column(self.design.terms[place], values, self.origin)
        return matrix

    def _refuse_collinear(self, places: Sequence[int]) -> None:
        """Refuse a relation between covariates that holds in every source that records them all."""
        places = [i for i in places if not self.design.median[i] and self.known[self.roles.sources, i].any()]
        scatter, freedom = np.zeros((len(places),) * 2), 0
        for k in (k for k in self.roles.sources if self.known[k, places].all()):
            size, first = int(self.trials.studies[k].size), self.matrix(k, places, slice(1))
            total, freedom = np.zeros(len(places)), freedom + size - 1
            for start in range(0, size, _CHUNK):
                part = self.matrix(k, places, slice(start, start + _CHUNK)) - first
                scatter, total = scatter + part @ part.T, total + part.sum(1)
            scatter -= np.outer(total, total) / size
        sd, kept = np.sqrt(np.diag(scatter)), []  # type: ignore[var-annotated]
        for i in np.flatnonzero(sd > 0) if freedom > len(places) else ():
            cross = scatter[np.ix_(kept, [*kept, i])] / np.outer(sd[kept], sd[[*kept, i]])
            slopes = np.linalg.solve(cross[:, :-1], cross[:, -1])
            if 1 - slopes @ cross[:, -1] > 1e-10:
                kept.append(i)
                continue
            involved = [self.design.terms[places[at]] for at in [*np.array(kept)[abs(slopes) > 1e-6], i]]
            if len({term[0].name for term in involved}) > 1:
                raise InputError(
                    f"The covariates {', '.join(repr(label(term)) for term in involved)} are collinear in "
                    "the trials with rows: one follows from the others. Leave one out."
                )


def _numbers(column: pd.Series) -> np.ndarray:
    return (column.cat.codes if isinstance(column.dtype, pd.CategoricalDtype) else column).to_numpy(float)
