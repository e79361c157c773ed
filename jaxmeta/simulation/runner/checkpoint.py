"""Checkpoints: one SQLite file of finished chunks, which a kill at any moment leaves whole.

The table `settings` holds JSON by name, and `chunks` each span's results as deflated little-endian floats.
Files of jaxmeta 0.1.0 lack the settings `versions`, `truth` and `notes`.
"""

import ast
import json
import os
import sqlite3
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from importlib import metadata
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta import __version__
from jaxmeta.errors import InputError
from jaxmeta.simulation.estimates import TRUTH, Parameter, ScenarioResults
from jaxmeta.simulation.result import replication_table
from jaxmeta.simulation.runner.chunks import Job
from jaxmeta.simulation.runner.replay import Verdict, replay
from jaxmeta.simulation.scenarios import Scenario, describe, label_scenarios, spell

FORMAT_VERSION = 1
_APPLICATION = int.from_bytes(b"jxmt")
_OLD_DEFAULT = (
    " There standardize's default was the sandwich, so a run that named no variance resumes with "
    "variance='sandwich'."
)
_DIFFERENCES = {
    "seed": "another seed",
    "replications": "another number of replications",
    "precision": "another precision",
    "scenarios": "other scenarios",
    "parameters": "other analyses or parameters",
}


class _File:
    """A checkpoint's settings and chunks. With `settings`, a new file is made if there is none."""

    def __init__(self, path: str | os.PathLike[str], settings: dict[str, Any] | None = None) -> None:
        self.path = Path(path).expanduser()
        with self.explained():
            # SQLite would take a file of one byte for an empty database, and write over it.
            if self.path.exists() and (not self.path.is_file() or self.path.stat().st_size == 1):
                raise self._foreign()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = sqlite3.connect(self.path, timeout=60, isolation_level=None, check_same_thread=False)
        self.run = self._file.execute
        try:
            with self.explained():
                if settings is not None:
                    self._create(settings)
                self._check_format()
                self.settings = {name: json.loads(text) for name, text in self.run("SELECT * FROM settings")}
        except BaseException:
            self.close()
            raise

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (sqlite3.Error, OSError) as error:
            cause = getattr(error, "sqlite_errorname", "")
            if cause.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                raise InputError(
                    f"Cannot write to the checkpoint {self.path}: {error}. It keeps the replications that "
                    "were saved. Free some space or move the file, and run again."
                ) from error
            raise InputError(
                f"Cannot use {self.path} as a checkpoint: {error}. Name another file."
            ) from error
        except (zlib.error, ValueError, TypeError, KeyError) as error:
            raise InputError(
                f"The checkpoint {self.path} is damaged ({error}). Use a copy of it, or name another file."
            ) from error

    def _foreign(self) -> InputError:
        return InputError(f"{self.path} is not a jaxmeta checkpoint. Name another file.")

    def _create(self, settings: dict[str, Any]) -> None:
        self.run("BEGIN IMMEDIATE")
        if not self.run("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            self.run(f"PRAGMA application_id = {_APPLICATION}")
            self.run(f"PRAGMA user_version = {FORMAT_VERSION}")
            self.run("CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT)")
            self.run("CREATE TABLE chunks (scenario TEXT, start INTEGER, stop INTEGER, results BLOB)")
            self.write(settings)
        self.run("COMMIT")

    def _check_format(self) -> None:
        if self.run("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise self._foreign()
        if (version := self.run("PRAGMA user_version").fetchone()[0]) != FORMAT_VERSION:
            raise InputError(
                f"The checkpoint {self.path} has format version {version}, and this jaxmeta reads version "
                f"{FORMAT_VERSION}. Open it with the jaxmeta that wrote it, or name another file."
            )

    def write(self, settings: dict[str, Any]) -> None:
        """In one statement, so that all are written or none."""
        texts = [text for name, value in settings.items() for text in (name, json.dumps(value))]
        self.run("REPLACE INTO settings VALUES " + ", ".join(["(?, ?)"] * len(settings)), texts)

    def finished(self, scenario: str, elements: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices of a scenario's finished replications, in order, and their results."""
        dtype = np.dtype(self.settings["precision"]).newbyteorder("<")
        indices, parts = [], []
        query = "SELECT start, stop, results FROM chunks WHERE scenario = ?"
        for start, stop, packed in self.run(query, (scenario,)):
            part = np.frombuffer(zlib.decompress(packed), dtype).reshape(stop - start, elements, -1)
            if not 0 <= start < stop <= self.settings["replications"] or part.shape[2] - TRUTH not in (0, 1):
                raise ValueError("a chunk does not fit its place")
            indices.append(np.arange(start, stop))
            parts.append(part)
        if not parts:
            return np.arange(0), np.empty((0, elements, TRUTH), dtype)
        # Two runs at once on one file save the same replications twice.
        index, first = np.unique(np.concatenate(indices), return_index=True)
        return index, np.concatenate(parts)[first]

    def close(self) -> None:
        self._file.close()


class Checkpoint:
    """The file of a run. `notes` are the warnings that belong to the results in it."""

    def __init__(self, path: str | os.PathLike[str], jobs: Sequence[Job], seed: int) -> None:
        labels = label_scenarios([job.scenario for job in jobs])
        self._names = dict(sorted(zip(jobs, map(spell, labels), strict=True), key=lambda item: item[1]))
        self._lock = threading.Lock()
        named = self._names.items()
        self._settings = {
            "seed": seed,
            "replications": jobs[0].plan.replications,
            "precision": jobs[0].program.precision,
            "scenarios": [[name, spell(job.scenario), job.words[:2].tolist()] for job, name in named],
            "parameters": [job.program.parameters for job, _ in named],
            "programs": [job.program.fingerprint.exact for job, _ in named],
            "truth": [None if job.program.shape[1] > TRUTH else job.truth[0].tolist() for job, _ in named],
            "versions": {"jaxmeta": __version__} | {n: metadata.version(n) for n in ("jaxlib", "numpyro")},
        }
        self._file = _File(path, self._settings)
        self.notes: list[str] = list(self._file.settings.get("notes", ()))

    def restore(self, run: Callable[[Sequence[Job]], None]) -> None:
        """Give the jobs the stored results, or refuse to. `run` runs the jobs of a replay."""
        stored = self._file.settings
        for name, difference in _DIFFERENCES.items():
            if json.dumps(stored.get(name)) != json.dumps(self._settings[name]):
                raise self._refusal(f"is from a run with {difference}.")
        with self._file.explained():
            programs = dict(zip(self._names, stored["programs"], strict=True))
        for job, name in self._names.items():
            with self._file.explained():
                index, values = self._file.finished(name, job.program.shape[0])
            if len(index):
                if programs[job] != job.program.fingerprint.exact:
                    self._replay(job, index, values, run)
                job.values[index] = values
                job.only(np.delete(np.arange(len(job.values)), index))
        current = self._settings | ({"notes": self.notes} if self.notes else {})
        if json.dumps(current, sort_keys=True) != json.dumps(stored, sort_keys=True):
            with self._file.explained():
                self._file.write(current)

    def _replay(
        self, job: Job, index: np.ndarray, values: np.ndarray, run: Callable[[Sequence[Job]], None]
    ) -> None:
        versions = self._file.settings.get("versions")
        verdict, evidence = replay(job, index, values, run, upgraded=versions != self._settings["versions"])
        if verdict is Verdict.DIFFERENT:
            where = f" in the scenario {describe(job.scenario)}" if job.scenario else ""
            writer = ", ".join(map(" ".join, (versions or {"jaxmeta": "0.1.0"}).items()))
            raise self._refusal(
                f"is from a run with other code, options or closed-over values{where}: {evidence}. "
                f"It was written with {writer}.{'' if versions else _OLD_DEFAULT}"
            )
        note = (
            "The checkpoint's replications are from another version of jaxmeta, JAX or NumPyro. Replayed, "
            "most agree but for rounding. The others agree only within the noise of the analysis's own "
            "random numbers, as when rounding tips a step of NUTS."
        )
        if verdict is Verdict.WITHIN_NOISE and note not in self.notes:
            self.notes.append(note)

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint {self._file.path} {reason} Repeat that run to resume it, or name another file "
            "for this one. jm.load gives the replications that it holds."
        )

    def save(self, job: Job, span: range) -> None:
        values = job.values[span.start : span.stop]
        packed = zlib.compress(values.astype(values.dtype.newbyteorder("<")).tobytes(), 1)
        with self._lock, self._file.explained():
            row = (self._names[job], span.start, span.stop, packed)
            self._file.run("INSERT INTO chunks VALUES (?, ?, ?, ?)", row)

    def close(self) -> None:
        self._file.close()


def read_checkpoint(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The finished replications, as `Simulation.replications` gives them."""
    results, indices = [], []
    with closing(_File(path)) as file, file.explained():
        scenarios, named = file.settings["scenarios"], file.settings["parameters"]
        truths = file.settings.get("truth", [None] * len(scenarios))
        for (name, *_), listed, fixed in zip(scenarios, named, truths, strict=True):
            parameters = tuple(Parameter(analysis, label, tuple(shape)) for analysis, label, shape in listed)
            index, values = file.finished(name, sum(prod(parameter.shape) for parameter in parameters))
            truth = values[..., TRUTH] if values.shape[2] > TRUTH else np.array(fixed, float)
            truth = np.broadcast_to(truth, values.shape[:2])
            results.append(ScenarioResults(_labels(name), parameters, values, truth))
            indices.append(index)
        return replication_table(results, indices)


def _labels(spelled: str) -> Scenario:
    """The reverse of `spell`, for a scenario's labels. With an enum among them, they stay text."""

    def value(node: Any) -> Any:
        return (
            float(text) if (text := ast.unparse(node)) in ("inf", "-inf", "nan") else ast.literal_eval(node)
        )

    try:
        tree: Any = ast.parse(spelled, mode="eval").body
        return dict(zip(map(value, tree.keys), map(value, tree.values), strict=True))
    except (SyntaxError, ValueError, AttributeError):
        return {"scenario": spelled}
