"""Checkpoints: one SQLite file of finished chunks, which a kill at any moment leaves whole."""

import json
import os
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxmeta.errors import InputError
from jaxmeta.simulation.runner.chunks import Job
from jaxmeta.simulation.scenarios import label_scenarios, spell

FORMAT_VERSION = 1
_APPLICATION = int.from_bytes(b"jxmt")
_REMEDY = "Name another file, or delete this one to start again."
_DIFFERENCES = {
    "seed": "another seed",
    "replications": "another number of replications",
    "precision": "another precision",
    "scenarios": "other scenarios",
    "parameters": "other analyses or parameters",
    "programs": "other code, options or closed-over values, or another version of JAX or jaxmeta",
}


class Checkpoint:
    """Opening a file checks its settings, and gives the jobs the results that it holds."""

    def __init__(self, path: str | os.PathLike[str], jobs: Sequence[Job], seed: int) -> None:
        self._path = Path(path).expanduser()
        labels = label_scenarios([job.scenario for job in jobs])
        self._names = {job: spell(label) for job, label in zip(jobs, labels, strict=True)}
        self._lock = threading.Lock()
        with self._explained():
            # SQLite would take a file of one byte for an empty database, and write over it.
            if self._path.exists() and (not self._path.is_file() or self._path.stat().st_size == 1):
                raise InputError(f"{self._path} is not a jaxmeta checkpoint. Name another file.")
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = sqlite3.connect(
                self._path, timeout=60, isolation_level=None, check_same_thread=False
            )
        try:
            with self._explained():
                self._open(self._settings(seed))
                for job in jobs:
                    self._restore(job)
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, zlib.error, json.JSONDecodeError) as error:
            raise InputError(f"Cannot use {self._path} as a checkpoint: {error}. {_REMEDY}") from error

    def _settings(self, seed: int) -> dict[str, Any]:
        first = next(iter(self._names))
        named = sorted(self._names.items(), key=lambda item: item[1])
        return {
            "seed": seed,
            "replications": first.plan.replications,
            "precision": first.program.precision,
            "scenarios": [[name, spell(job.scenario), job.words.tolist()] for job, name in named],
            "parameters": [job.program.parameters for job, _ in named],
            "programs": [job.program.fingerprint.exact for job, _ in named],
        }

    def _open(self, settings: dict[str, Any]) -> None:
        run = self._file.execute
        run("BEGIN IMMEDIATE")
        if not run("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            run(f"PRAGMA application_id = {_APPLICATION}")
            run(f"PRAGMA user_version = {FORMAT_VERSION}")
            run("CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT)")
            run("CREATE TABLE chunks (scenario TEXT, start INTEGER, stop INTEGER, results BLOB)")
            for name, value in settings.items():
                run("INSERT INTO settings VALUES (?, ?)", (name, json.dumps(value)))
        run("COMMIT")
        if run("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise InputError(f"{self._path} is not a jaxmeta checkpoint. Name another file.")
        if (version := run("PRAGMA user_version").fetchone()[0]) != FORMAT_VERSION:
            raise InputError(
                f"The checkpoint {self._path} has format version {version}, and this jaxmeta reads version "
                f"{FORMAT_VERSION}. Resume it with the jaxmeta that wrote it, or name another file."
            )
        stored = dict(run("SELECT name, value FROM settings"))
        for name, difference in _DIFFERENCES.items():
            if stored.get(name) != json.dumps(settings[name]):
                raise InputError(f"The checkpoint {self._path} is from a run with {difference}. {_REMEDY}")

    def _restore(self, job: Job) -> None:
        done = np.zeros(len(job.values), bool)
        query = "SELECT start, stop, results FROM chunks WHERE scenario = ?"
        for start, stop, packed in self._file.execute(query, (self._names[job],)):
            place, content = job.values[start:stop], zlib.decompress(packed)
            if place.nbytes != len(content):
                raise InputError(f"The checkpoint {self._path} is damaged. {_REMEDY}")
            place[:] = np.frombuffer(content, place.dtype.newbyteorder("<")).reshape(place.shape)
            done[start:stop] = True
        job.skip(done)

    def save(self, job: Job, span: range) -> None:
        values = job.values[span.start : span.stop]
        packed = zlib.compress(values.astype(values.dtype.newbyteorder("<")).tobytes(), 1)
        with self._lock, self._explained():
            row = (self._names[job], span.start, span.stop, packed)
            self._file.execute("INSERT INTO chunks VALUES (?, ?, ?, ?)", row)

    def close(self) -> None:
        self._file.close()
