"""`Simulation`, the result of `simulate`, and its tables: by replication, by parameter and by failure."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.data.display import Printable
from jaxmeta.engine.status import Status
from jaxmeta.simulation.estimates import (
    ESTIMATE,
    LOWER,
    STATUS,
    UPPER,
    VARIANCE,
    ScenarioResults,
    element_names,
)
from jaxmeta.simulation.performance import MEASURES, performance

_PRINTED = [
    "truth",
    "median_estimate",
    "bias",
    "variance",
    "median_variance",
    "coverage",
    "coverage_mcse",
    "failed",
]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Printable):
    """A finished study. `resumed` counts replications read from a checkpoint; `notes` are its warnings."""

    _results: tuple[ScenarioResults, ...]
    _summary: pd.DataFrame
    _average: tuple[str, ...]
    seed: int
    precision: str
    level: float
    resumed: int = 0
    notes: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """One row for each scenario, analysis and parameter, over the replications that did not fail."""
        return self._summary.copy()

    def to_frame(self) -> pd.DataFrame:
        """The same as `summary`."""
        return self.summary()

    def replications(self) -> pd.DataFrame:
        """One row for each replication of each estimate. A failed one has a status and no numbers."""
        return replication_table(self._results, [np.arange(len(part.values)) for part in self._results])

    def failures(self) -> pd.DataFrame:
        """The `count` of failed replications by scenario, analysis, parameter and `status`."""
        return failure_table(self._results, self._average)

    def _sections(self) -> list[str | pd.DataFrame]:
        labels = self._summary.columns[: list(self._summary).index("truth")]
        count = len(self._results[0].values)
        sections = [
            f"Simulation with {count:,} replications of each scenario (seed {self.seed}, {self.precision})",
            self._summary[[*labels, *_PRINTED]],
        ]
        if self._summary["failed"].any():
            sections += ["Failed replications", self.failures()]
        return [*sections, *(f"Warning: {note}" for note in self.notes)]


_NUMBERS = {"estimate": ESTIMATE, "variance": VARIANCE, "lower": LOWER, "upper": UPPER}
_SUMMARY = [
    *("truth", "bias", "variance", "median_variance", "mse", "coverage", "failed"),
    *("replications", "se_ratio", "median_estimate"),
    *(f"{name}_mcse" for name in MEASURES),
    "failures",
]
_RESERVED = {*_NUMBERS, *_SUMMARY, "analysis", "parameter", "replication", "status", "count"}


def column_name(name: str) -> str:
    """A scenario value's column, which gives way to the tables' own."""
    return f"scenario_{name}" if name in _RESERVED else name


def _status_name(code: int) -> str:
    return Status(code).name.lower() if code in set(Status) else f"code_{code}"


def _groups(part: ScenarioResults, average: Collection[str]) -> Iterator[tuple[dict[str, Any], slice]]:
    """The labels of each row of the summary, and the elements that it covers."""
    scenario = {column_name(name): value for name, value in part.scenario.items()}
    for (analysis, name, shape), span in part.spans():
        labels = scenario | ({"analysis": analysis} if analysis else {})
        if name in average and span:
            yield labels | {"parameter": name}, slice(span.start, span.stop)
        else:
            for element, i in zip(element_names(name, shape), span, strict=True):
                yield labels | {"parameter": element}, slice(i, i + 1)


def _failures(status: np.ndarray) -> dict[str, int]:
    """Replications by status, where each counts under its first failure."""
    first = status[np.arange(len(status)), (status != 0).argmax(1)]
    codes, counts = np.unique(first[first != 0], return_counts=True)
    return {_status_name(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}


def summary_table(results: Sequence[ScenarioResults], average: Collection[str]) -> pd.DataFrame:
    rows = []
    for part in results:
        for labels, elements in _groups(part, average):
            values = part.values[:, elements]
            failures = _failures(values[..., STATUS])
            numbers = performance(values, part.truth[:, elements]) | {
                "failed": sum(failures.values()),
                "replications": len(values),
                "failures": "; ".join(f"{name}: {count}" for name, count in failures.items()),
            }
            rows.append(labels | {name: numbers[name] for name in _SUMMARY})
    return pd.DataFrame(rows)


def failure_table(results: Sequence[ScenarioResults], average: Collection[str]) -> pd.DataFrame:
    rows = [
        labels | {"status": status, "count": count}
        for part in results
        for labels, elements in _groups(part, average)
        for status, count in _failures(part.values[:, elements, STATUS]).items()
    ]
    labels, _ = next(_groups(results[0], average))
    return pd.DataFrame(rows, columns=[*labels, "status", "count"])


def replication_table(results: Sequence[ScenarioResults], indices: Sequence[np.ndarray]) -> pd.DataFrame:
    """Text is categorical, in the order of appearance, which keeps a million replications small."""
    labels = pd.DataFrame([label for part in results for label, _ in _groups(part, ())])
    for name in labels.columns:
        if pd.api.types.is_string_dtype(labels[name]):
            labels[name] = pd.Categorical(labels[name], labels[name].dropna().unique())
    widths = [part.values.shape[1] for part in results]
    firsts = np.cumsum([0, *widths[:-1]])
    rows = [
        np.tile(first + np.arange(width), len(index))
        for first, width, index in zip(firsts, widths, indices, strict=True)
    ]
    table = labels.take(np.concatenate(rows)).reset_index(drop=True)
    index = np.concatenate(list(map(np.repeat, indices, widths)))
    table.insert(len(results[0].scenario), "replication", index)

    def field(position: int) -> np.ndarray:
        return np.concatenate([part.values[..., position].ravel() for part in results])

    table["truth"] = np.concatenate([part.truth.ravel() for part in results])
    for name, position in _NUMBERS.items():
        table[name] = field(position)
    positions, codes = pd.factorize(field(STATUS), sort=True)
    table["status"] = pd.Categorical.from_codes(positions, pd.Index([_status_name(int(c)) for c in codes]))
    return table
