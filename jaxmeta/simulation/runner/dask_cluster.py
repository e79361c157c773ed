"""Running jobs on a Dask cluster. Each worker traces and compiles for a device of its own."""

import queue
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import lru_cache
from itertools import count
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxmeta.engine.hardware import current_hardware
from jaxmeta.errors import InputError
from jaxmeta.simulation.replication import Program, trace
from jaxmeta.simulation.runner.chunks import Job
from jaxmeta.simulation.runner.devices import Kernel, compile_kernel
from jaxmeta.simulation.user_functions import Design

_CHUNK_SECONDS, _CENSUS_SECONDS = 1.0, 2.0
_compiling = threading.Lock()


class _NoAnswer(Exception):
    """The scheduler cannot be reached."""


class _Workers:
    """A cluster's threads, and each worker's rank among those of its machine, which it keeps for life."""

    def __init__(self, client: Any) -> None:
        self._client, self._counted = client, -np.inf
        self.threads: int | None = None
        self.ranks: dict[str, int] = {}

    def count(self, at_once: bool = False) -> None:
        from distributed.comm import get_address_host as host

        if not at_once and time.monotonic() < self._counted + _CENSUS_SECONDS:
            return
        try:
            threads, self._counted = self._client.nthreads(), time.monotonic()
        except (OSError, RuntimeError) as error:
            raise _NoAnswer from error
        ranks = {address: rank for address, rank in self.ranks.items() if address in threads}
        for address in sorted(threads.keys() - ranks.keys()):
            taken = {rank for other, rank in ranks.items() if host(other) == host(address)}
            ranks[address] = next(rank for rank in count() if rank not in taken)
        if not threads and self.threads != 0:
            print("The cluster has no workers. Waiting for one to join...", file=sys.stderr, flush=True)
        self.threads, self.ranks = sum(threads.values()), ranks


def run_cluster(
    jobs: Iterable[Job], finished: Callable[[Job, range], None], design: Design, client: Any, checkpoint: Any
) -> None:
    """Run the jobs, and say how to go on if the cluster fails. `checkpoint` is only named in that message."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        _run(jobs, finished, design, client)
    except Exception as error:
        if isinstance(error, KilledWorker):
            cause = "its workers kept dying, perhaps for want of memory, which a lower batch_size saves"
        elif isinstance(error, CancelledError | CommClosedError | _NoAnswer) or client.status != "running":
            cause = "its scheduler was lost, or it cancelled the work"
        else:
            raise
        remedy = (
            "Nothing was kept. Run again with a checkpoint, from which a failed run can resume."
            if checkpoint is None
            else f"The finished replications are in {checkpoint}. Run again with that checkpoint to resume."
        )
        raise InputError(f"The cluster failed: {cause}. {remedy}") from error


def _run(jobs: Iterable[Job], finished: Callable[[Job, range], None], design: Design, client: Any) -> None:
    """Keep two chunks in flight for each worker thread. Dask runs a lost worker's chunks again."""
    recipes: dict[Program, Any] = {}
    steps: dict[Program, int] = {}
    flying: dict[Any, tuple[Job, range]] = {}
    arrivals: queue.SimpleQueue[Any] = queue.SimpleQueue()
    workers = _Workers(client)

    def submit(job: Job, span: range) -> None:
        chunk = recipes[job.program], job.words, job.arguments, span, workers.ranks
        future = client.submit(run_chunk, *chunk, pure=False)
        flying[future] = job, span
        future.add_done_callback(arrivals.put)

    def collect() -> None:
        try:
            future = arrivals.get(timeout=_CENSUS_SECONDS)
        except queue.Empty:
            workers.count()
            return
        result, (job, span) = future.result(), flying.pop(future)
        if result is None:
            workers.count(at_once=True)
            submit(job, span)
            return
        values, seconds, steps[job.program] = result
        # A short chunk costs as much as a whole step.
        job.record(span, values, seconds * min(1, len(span) / steps[job.program]))
        finished(job, span)

    try:
        for job in jobs:
            while job.waiting:
                if job.program not in recipes:
                    # A task's result can be made again if its worker dies; scattered data cannot.
                    recipes[job.program] = client.submit(bytes, _recipe(design, job), pure=False)
                workers.count()
                while len(flying) >= 2 * (workers.threads or 1):
                    collect()
                submit(job, job.take(steps.get(job.program, 1), _CHUNK_SECONDS))
        while flying:
            collect()
    finally:
        if client.status == "running":
            client.cancel([*flying, *recipes.values()])


def _recipe(design: Design, job: Job) -> bytes:
    try:
        return cloudpickle.dumps((design, job.scenario, job.traced, job.program.fingerprint, job.plan))
    except Exception as error:
        raise InputError(
            f"The simulation cannot be sent to the workers: {error}. "
            "Its functions must not refer to open files, locks or the client."
        ) from error


@lru_cache(maxsize=8)
def _kernel(recipe: bytes, device: Any) -> Kernel:
    design, scenario, traced, expected, plan = cloudpickle.loads(recipe)
    program = trace(design, scenario, traced)
    if not program.fingerprint.resembles(expected):
        raise InputError(
            "A worker's code computes something other than this process's. Install the same jaxmeta, JAX "
            "and modules of your own on every machine, restart the workers, and draw random numbers "
            "only from the key."
        )
    # The check needs the client's way of batching, and the work needs this device's.
    if (hardware := current_hardware(device)) != design.hardware:
        program = trace(replace(design, hardware=hardware), scenario, traced)
    return compile_kernel(program, [device], plan.most, plan.batch_size)


def run_chunk(
    recipe: bytes, words: np.ndarray, arguments: list[np.ndarray], span: range, ranks: Mapping[str, int]
) -> tuple[np.ndarray, float, int] | None:
    """On a worker: a chunk's results, the seconds that they took, and the kernel's step.

    A worker that has several devices to choose from, and is too new to have a rank, gives None.
    """
    from distributed import get_worker

    devices, rank = jax.local_devices(), ranks.get(get_worker().address)
    if rank is None and len(devices) > 1:
        return None
    with jax.default_device(device := devices[(rank or 0) % len(devices)]):
        with _compiling:
            kernel = _kernel(recipe, device)
        start = time.perf_counter()
        return kernel(words, arguments, span), time.perf_counter() - start, kernel.step
