"""`Job`: one scenario's replications, handed out in chunks and collected."""

import threading
from collections import deque
from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from jaxmeta.errors import InputError
from jaxmeta.simulation.estimates import TRUTH, match_truth
from jaxmeta.simulation.replication import Program, checked_program, settings
from jaxmeta.simulation.scenarios import Scenario, key_words, static_identity, traced_values
from jaxmeta.simulation.user_functions import Call, Design


class Plan(NamedTuple):
    """How the work is cut up. Results do not depend on it."""

    replications: int
    chunk_size: int | None
    batch_size: int | None

    @property
    def most(self) -> int:
        return min(self.replications, self.chunk_size or self.replications)


class Job:
    """`take` and `record` may be called from several threads."""

    def __init__(
        self,
        design: Design,
        program: Program,
        scenario: Scenario,
        traced: dict[str, np.ndarray],
        seed: int,
        plan: Plan,
    ) -> None:
        self.program, self.scenario, self.traced, self.plan = program, scenario, traced, plan
        self.words = np.array([*key_words(seed, design.generate.pick(scenario)), 1], np.uint32)
        self.arguments = [traced[name] for name in sorted(traced)]
        try:
            self.values = np.empty((plan.replications, *program.shape), program.precision)
        except MemoryError as error:
            raise InputError(
                f"The results of {plan.replications:,} replications do not fit in memory."
            ) from error
        self.unnamed = list(program.unnamed)
        if design.truth_varies:
            self.truth = self.values[..., TRUTH]
        else:
            self.truth = np.broadcast_to(self._fixed_truth(design), self.values.shape[:2])
        self._waiting = deque([range(plan.replications)])
        self._seconds_each: float | None = None
        self._lock = threading.Lock()

    def _fixed_truth(self, design: Design) -> np.ndarray:
        if design.truth is None:
            return np.array(np.nan)
        with settings("float64"):
            given = design.truth(self.scenario) if isinstance(design.truth, Call) else design.truth
            truth, self.unnamed = match_truth(given, self.program.parameters, np)
        return truth

    @property
    def waiting(self) -> int:
        """The replications not yet handed out."""
        with self._lock:
            return sum(map(len, self._waiting))

    def only(self, index: np.ndarray) -> None:
        """Hand out only these replications, which are in order."""
        runs = np.split(index, np.flatnonzero(np.diff(index) > 1) + 1)
        self._waiting = deque(range(run[0], run[-1] + 1) for run in runs if len(run))

    def again(self, index: np.ndarray, stream: int) -> "Job":
        """A job that runs these replications apart. Only stream 1 gives the analysis its usual keys."""
        job = copy(self)
        job.words, job.values = np.array([*self.words[:2], stream], np.uint32), np.empty_like(self.values)
        job.only(index)
        return job

    def take(self, step: int, seconds: float) -> range:
        """The next chunk, empty at the end: a multiple of `step` that should take about `seconds`."""
        with self._lock:
            if not self._waiting:
                return range(0)
            steps = int(seconds / (self._seconds_each * step)) if self._seconds_each else 1
            size = self.plan.chunk_size or step * max(1, steps)
            span = self._waiting.popleft()
            if len(span) > size:
                self._waiting.appendleft(span[size:])
            return span[:size]

    def record(self, span: range, values: np.ndarray, seconds: float) -> None:
        self.values[span.start : span.stop] = values
        self._seconds_each = seconds / len(span)


def make_jobs(
    design: Design, scenarios: Sequence[Scenario], traced: Sequence[str], seed: int, plan: Plan
) -> Iterator[Job]:
    """A job for each scenario. Each is traced when it is asked for, so that earlier ones can run."""
    programs: dict[tuple, Program] = {}
    for scenario, values in zip(scenarios, traced_values(scenarios, traced), strict=True):
        identity = static_identity(scenario, values)
        if identity not in programs:
            programs[identity] = checked_program(design, scenario, values)
        yield Job(design, programs[identity], scenario, values, seed, plan)
