"""Each cell's patients with their times and weights, and the tables and warnings that they give."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxmeta.data.text import listed
from jaxmeta.data.trials import PatientStudy, Times, Trials
from jaxmeta.design.options import Options
from jaxmeta.errors import InputError, require_choice
from jaxmeta.transport.cell_table import LABELS
from jaxmeta.transport.fitted_cells import FittedCells
from jaxmeta.transport.survival.curves import Curve, kaplan_meier, median_of
from jaxmeta.transport.survival.hazards import trend_statistics
from jaxmeta.transport.survival.timeline import timelines

_UNEQUAL_FOLLOW_UP = 1.5  # the longest over the shortest
_FALSE_ALARMS = 0.05  # the chance of any, over all the trials


@dataclass(frozen=True)
class WeightedTimes:
    trials: Trials
    options: Options
    run: FittedCells | None

    @cached_property
    def _times(self) -> dict[str, Times]:
        studies = self.trials.studies
        return {study.name: times for study in studies if (times := study.follow_up) and len(times.arm)}

    @cached_property
    def _timelines(self) -> dict[str, np.ndarray]:
        return dict(zip(self._times, timelines(list(self._times.values()), None), strict=True))

    def _cells(self) -> list[tuple[str, str]]:
        """Each trial in its own population, and each cell that has weights."""
        cells = {(name, name) for name in self._times}
        if run := self.run:
            names, summary = run.columns.roles.names, run.joint.grid.summary
            usable = (summary.reached == 0) & (summary.negative == 0)
            cells |= {(names[j], names[k]) for j, k, place in run.cells() if usable[place]}
        return sorted(cells)

    def _weights(self, target: str, source: str) -> np.ndarray:
        require_choice("source, a trial with times,", source, self._times)
        if target == source:
            return np.ones(len(self._times[source].arm))
        study = next(study for study in self.trials.studies if study.name == source)
        if self.run is None or not isinstance(study, PatientStudy):
            raise InputError(
                f"Study {source!r} has no patients' covariates, so it has curves in its own population only."
            )
        weights = self.run.weights(target, source).to_numpy()[study.arm >= 0]
        if (weights < 0).any():
            raise InputError(f"Source {source!r} has negative weights for {target!r}, so it has no curves.")
        return weights

    def _arms(self, target: str, source: str) -> Iterator[tuple[str, Curve, int]]:
        """Each arm's name, curve and number of events, among the patients who have weight."""
        weight, (arm, time, event) = self._weights(target, source), self._times[source]
        level, few = self.options.level, self.options.variance == "jackknife"
        for code in np.unique(arm[weight > 0]):
            rows = (arm == code) & (weight > 0)
            curve = kaplan_meier(time[rows], event[rows], weight[rows], level, few)
            yield self.trials.treatments[code], curve, int(event[rows].sum())

    def curves(self, target: str, source: str) -> pd.DataFrame:
        tables = [pd.DataFrame({"arm": arm} | curve) for arm, curve, _ in self._arms(target, source)]
        if not tables:
            raise InputError(f"No patient of a compared arm of {source!r} has weight in {target!r}.")
        return pd.concat(tables, ignore_index=True)

    def medians(self) -> pd.DataFrame:
        rows = []
        for cell in self._cells():
            for arm, curve, events in self._arms(*cell):
                times = [median_of(curve["time"], curve[name]) for name in ("survival", "lower", "upper")]
                rows.append((*cell, arm, *times, events, curve["time"][-1]))
        columns = ["target", "source", "arm", "median", "lower", "upper", "events", "follow_up"]
        return pd.DataFrame(rows, columns=columns)

    def _trends(self, cells: Iterable[tuple[str, str]]) -> tuple[list[tuple[str, str, str, str]], np.ndarray]:
        """The target, source, treatment and baseline of each pair of arms, and its statistic."""
        labels, names = [], self.trials.treatments

        def pairs() -> Iterator[tuple[Times, np.ndarray, np.ndarray]]:
            for target, source in cells:
                weight, (arm, time, event) = self._weights(target, source), self._times[source]
                for baseline, treatment in combinations(np.unique(arm), 2):
                    labels.append((target, source, names[treatment], names[baseline]))
                    pair = (arm == baseline) | (arm == treatment)
                    patients = Times(1 * (arm == treatment)[pair], time[pair], event[pair])
                    yield patients, weight[pair], self._timelines[source]

        statistics = trend_statistics(pairs())
        return labels, statistics

    def proportional_hazards(self) -> pd.DataFrame:
        labels, statistics = self._trends(self._cells())
        table = pd.DataFrame(labels, columns=list(LABELS)).assign(
            statistic=statistics, p=chdtrc(1, statistics)
        )
        return table if self.trials.network else table.drop(columns=["treatment", "baseline"])

    def follow_up_of(self, source: str) -> str:
        """How far a trial's arms were followed, for a message."""
        arm, time, _ = self._times[source]
        ends = {self.trials.treatments[code]: time[arm == code].max() for code in np.unique(arm)}
        return f"{source!r} follows arm {min(ends, key=ends.__getitem__)!r} to {min(ends.values()):g}"

    def notes(self, cells: pd.DataFrame) -> Iterator[str]:
        """Warnings on the trials behind these cells."""
        used = sorted(self._times.keys() & set(cells["source"].unique()))
        if short := list(cells["source"][cells["status"] == "beyond_follow_up"].unique()):
            yield (
                f"The horizon is {self.options.horizon:g}, but {'; '.join(map(self.follow_up_of, short))}. "
                "A curve is not carried on flat: choose an earlier horizon, and check the unit of time."
            )
        if self.options.horizon is None:
            yield from self._on_hazard_ratios(used)
            return
        idle = [
            f"{self.trials.treatments[code]} of {name}"
            for name, (arm, time, event) in self._times.items()
            for code in np.unique(arm)
            if name in used and not event[(arm == code) & (time <= self.options.horizon)].any()
        ]
        if idle:
            yield (
                f"There is no event by the horizon in arm {listed(idle)}. Such an arm adds nothing to the "
                "standard error, which is then too small. Choose a later horizon."
            )

    def _on_hazard_ratios(self, used: list[str]) -> Iterator[str]:
        remedy = "measure='rmst_diff' with a common horizon does not depend on that."
        ends = sorted((self._times[name].time.max(), name) for name in used)
        if ends and ends[-1][0] > _UNEQUAL_FOLLOW_UP * ends[0][0]:
            yield (
                f"Follow-up runs to {ends[0][0]:.4g} in {ends[0][1]!r} and to {ends[-1][0]:.4g} in "
                f"{ends[-1][1]!r}. A hazard ratio depends on how long a trial ran, so trials can differ by "
                f"that alone. {remedy}"
            )
        labels, statistics = self._trends((name, name) for name in used)
        chances, least = chdtrc(1, statistics), _FALSE_ALARMS / max(1, np.isfinite(statistics).sum())
        if found := {labels[i][1]: chances[i] for i in np.argsort(-chances) if chances[i] < least}:
            yield (
                "The hazards are not proportional in "
                f"{', '.join(f'{name!r} (p = {p:.2g})' for name, p in found.items())}. The hazard ratio is "
                f"then an average that depends on follow-up and censoring. {remedy}"
            )
