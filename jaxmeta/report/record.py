"""`run.json`: how a result was made, and its effects in full. `load` reads them back."""

import hashlib
import json
import os
import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmeta import __version__
from jaxmeta.data.formats.loading import read_bytes
from jaxmeta.data.formats.writing import StrPath
from jaxmeta.equations.measures import MEASURES, Measure
from jaxmeta.errors import InputError, require_choice
from jaxmeta.report.covariance import packed_covariance, unpacked_covariance
from jaxmeta.report.folder import RECORD
from jaxmeta.report.results import Run
from jaxmeta.report.survival_curves import loaded_curves
from jaxmeta.transport.effects import Effects

if TYPE_CHECKING:
    from jaxmeta.regression.results.regression import Regression

FORMAT_VERSION = 2
REGRESSION = "ml_nmr"  # the `kind` of a record in the format of `report/regression/record.py`
_PACKAGES = ("jax", "jaxlib", "jaxopt", "numpyro", "numpy", "scipy", "pandas", "formulaic")
_AS_THEY_ARE = ("level", "network", "outcome", "outcome_sd", "options", "inputs")
# Loaded effects carry the direction of their ranks among their tables, so that saving them again keeps it.
_BEST = "best"
_CELLS = ("target", "source", "estimate", "se", "lower", "upper", "ess", "status")
_TUPLES = ("treatments", "external", "notes")


def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _PACKAGES}
    return {"jaxmeta": __version__, "python": platform.python_version(), **found}


def record_text(about: Mapping[str, Any], effects: Effects) -> str:
    """Strict JSON: `about` laid out for people, then the effects on one line."""
    saved = {
        **{name: plain(getattr(effects, name)) for name in (*_AS_THEY_ARE, *_TUPLES)},
        "measure": {
            **{name: getattr(effects.measure, name) for name in ("name", "ratio", "label")},
            "built_in": MEASURES.get(effects.measure.name) == effects.measure,
        },
        "cells": _packed(effects.to_frame()),
        "covariance": packed_covariance(effects._cov),
        "tables": {name: _packed(table) for name, table in effects._tables.items() if name != _BEST},
    }
    body = _compact(saved)
    head = {"format_version": FORMAT_VERSION, **plain(about), "effects_sha256": _digest(body)}
    return json.dumps(head, indent=2, allow_nan=False).removesuffix("\n}") + f',\n  "effects": {body}\n}}\n'


def load(path: StrPath) -> "Effects | Regression | pd.DataFrame":
    """The effects saved in a folder, or in its `run.json`, exactly as they were.

    They can be pooled, plotted and saved again. The patients' weights are never saved, and Kaplan-Meier
    curves only as coarsely as a figure prints them.
    A saved `Regression` comes back as one. A simulation's checkpoint gives its finished replications.
    """
    if _is_database(path):
        from jaxmeta.simulation.runner.checkpoint import read_checkpoint

        return read_checkpoint(path)
    name, record = _parsed(path)
    if record.get("kind") == REGRESSION:
        from jaxmeta.report.regression.record import regression_in

        return regression_in(name, record)
    return effects_in(*_checked(name, record))


def _is_database(path: StrPath) -> bool:
    try:
        if not (given := Path(path).expanduser()).is_file():
            return False
        with given.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except (OSError, TypeError, ValueError, RuntimeError):
        return False  # `read_record` says what is wrong


def effects_in(name: str, record: Mapping[str, Any]) -> Effects:
    best = pd.DataFrame({_BEST: [run_in(name, record).best]})
    with _reading(name, "effects"):
        saved = record["effects"]
        cells = _unpacked(saved["cells"])
        size = int((cells["status"] == "ok").sum())
        cov = unpacked_covariance(saved["covariance"], size, record["format_version"])
        fields: dict[str, Any] = {field: saved[field] for field in _AS_THEY_ARE}
        fields |= {field: _texts(saved[field]) for field in _TUPLES}
        needed = {*_CELLS, *(("treatment", "baseline") if fields["network"] else ())}
        mappings = isinstance(fields["options"], dict) and isinstance(fields["inputs"], dict)
        if not (
            mappings and needed <= set(cells) and len(fields["treatments"]) > 1 and 0 < fields["level"] < 1
        ):
            raise ValueError
        if np.count_nonzero(cov.diagonal()) < (cells["se"] > 0).sum():
            raise ValueError
        tables = {title: _unpacked(table) for title, table in saved["tables"].items()}
        measure = _measure(name, **saved["measure"])
        fields["_curves"] = partial(loaded_curves, tables["curves"]) if "curves" in tables else None
    return Effects(_cells=cells, _cov=cov, measure=measure, _tables=tables | {_BEST: best}, **fields)


def run_in(name: str, record: Mapping[str, Any]) -> Run:
    """What was asked of the run that wrote a record."""
    with _reading(name, "commands"):
        commands = _texts(record.get("commands") or [])
    with _reading(name, "options"):
        options = record.get("options") or {}
        asked = options.get("report") or {}
        # Version 0.1.0 kept the direction only within its commands.
        typed = re.findall(r" --best[ =](highest|lowest)\b", " ".join(commands))
        best = asked.get("best", typed[-1] if typed else "highest")
        require_choice("best", best, ("highest", "lowest"))
        comparisons = [(one, other, where) for one, other, where in map(_texts, asked.get("indirect", []))]
        reading = dict(options.get("read_trials") or {})
        return Run(commands, reading or None, best, comparisons, asked.get("anchored_only") is not False)


def saved_best(effects: Effects) -> str:
    """Which outcome had rank 1 when these effects were saved."""
    return effects._tables[_BEST][_BEST][0] if _BEST in effects._tables else "highest"


@contextmanager
def _reading(name: str, part: str) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(
            f"{name} is not a whole saved result: its {part} are missing or damaged. Use the original file, "
            "or run the analysis again."
        ) from None


def _texts(values: Any) -> tuple[str, ...]:
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise TypeError
    return tuple(values)


def read_record(path: StrPath) -> tuple[str, dict[str, Any]]:
    """A record's file name and its checked content."""
    return _checked(*_parsed(path))


def _parsed(path: StrPath) -> tuple[str, dict[str, Any]]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the folder of a saved result, not {type(path).__name__}.")
    given = Path(os.path.expanduser(path))
    name = str(given / RECORD if os.path.isdir(given) else given)
    content = read_bytes(name)
    try:
        record = json.loads(content)
        record["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{name} is not a saved jaxmeta result, or it is damaged. Give a folder with a whole {RECORD}."
        ) from None
    return name, record


def _checked(name: str, record: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if record.get("kind") == REGRESSION:
        raise InputError(
            f"{name} holds a network meta-regression, which has no effects to pool. jm.load opens it."
        )
    version = record["format_version"]
    if version not in range(1, FORMAT_VERSION + 1) or version is True:
        raise InputError(
            f"{name} has format version {version!r}, and jaxmeta {__version__} reads versions "
            f"up to {FORMAT_VERSION}. Load it with the jaxmeta that wrote it, or a later one."
        )
    if _digest(_compact(record.get("effects"))) != record.get("effects_sha256"):
        raise InputError(
            f"The effects in {name} were changed after they were saved. Use the original file, or give "
            "numbers of your own to Effects.from_frame."
        )
    return name, record


def plain(value: Any) -> Any:
    """A value as JSON can hold it. An object, such as a user's prior, is given by its name."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if pd.isna(value) is True else str(getattr(value, "name", type(value).__name__))


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _packed(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {"name": name, "dtype": str(column.dtype), "values": plain(column.tolist())}
        for name, column in table.items()
    ]


def _unpacked(columns: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame({c["name"]: pd.Series(c["values"], dtype=object).astype(c["dtype"]) for c in columns})


def _measure(file: str, name: str, ratio: bool, label: str, built_in: bool) -> Measure:
    def link(mean: Any) -> Any:
        raise InputError(f"The link of the measure {name!r} is code, so {file} does not hold it.")

    return MEASURES[name] if built_in and name in MEASURES else Measure(name, link, ratio, label)
