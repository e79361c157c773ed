"""The tables of a simulation: by replication, by parameter and by failure."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.engine.status import Status
from jaxmeta.simulation.layout import ESTIMATE, LOWER, STATUS, UPPER, VARIANCE, Outcome, element_names
from jaxmeta.simulation.performance import MEASURES, performance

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


def _groups(outcome: Outcome, average: Collection[str]) -> Iterator[tuple[dict[str, Any], slice]]:
    """The labels of each row of the summary, and the elements that it covers."""
    scenario = {column_name(name): value for name, value in outcome.scenario.items()}
    for (analysis, name, shape), span in outcome.spans():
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


def summary_table(outcomes: Sequence[Outcome], average: Collection[str]) -> pd.DataFrame:
    rows = []
    for outcome in outcomes:
        for labels, elements in _groups(outcome, average):
            values = outcome.values[:, elements]
            failures = _failures(values[..., STATUS])
            numbers = performance(values, outcome.truth[:, elements]) | {
                "failed": sum(failures.values()),
                "replications": len(values),
                "failures": "; ".join(f"{name}: {count}" for name, count in failures.items()),
            }
            rows.append(labels | {name: numbers[name] for name in _SUMMARY})
    return pd.DataFrame(rows)


def failure_table(outcomes: Sequence[Outcome], average: Collection[str]) -> pd.DataFrame:
    rows = [
        labels | {"status": status, "count": count}
        for outcome in outcomes
        for labels, elements in _groups(outcome, average)
        for status, count in _failures(outcome.values[:, elements, STATUS]).items()
    ]
    labels, _ = next(_groups(outcomes[0], average))
    return pd.DataFrame(rows, columns=[*labels, "status", "count"])


def replication_table(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """Text is categorical, in the order of appearance, which keeps a million replications small."""
    labels = pd.DataFrame([label for outcome in outcomes for label, _ in _groups(outcome, ())])
    for name in labels.columns:
        if pd.api.types.is_string_dtype(labels[name]):
            labels[name] = pd.Categorical(labels[name], labels[name].dropna().unique())
    count = len(outcomes[0].values)
    widths = [outcome.values.shape[1] for outcome in outcomes]
    firsts = np.cumsum([0, *widths[:-1]])
    rows = [np.tile(first + np.arange(width), count) for first, width in zip(firsts, widths, strict=True)]
    table = labels.take(np.concatenate(rows)).reset_index(drop=True)
    index = np.concatenate([np.repeat(np.arange(count), width) for width in widths])
    table.insert(len(outcomes[0].scenario), "replication", index)

    def field(position: int) -> np.ndarray:
        return np.concatenate([outcome.values[..., position].ravel() for outcome in outcomes])

    table["truth"] = np.concatenate([outcome.truth.ravel() for outcome in outcomes])
    for name, position in _NUMBERS.items():
        table[name] = field(position)
    positions, codes = pd.factorize(field(STATUS), sort=True)
    table["status"] = pd.Categorical.from_codes(positions, pd.Index([_status_name(int(c)) for c in codes]))
    return table
