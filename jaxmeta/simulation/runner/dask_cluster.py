"""Running jobs on a Dask cluster. Each worker traces and compiles for its own devices."""

import threading
import time
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxmeta.errors import InputError
from jaxmeta.simulation.replication import Program, trace
from jaxmeta.simulation.runner.chunks import Job
from jaxmeta.simulation.runner.devices import Kernel, compile_kernel
from jaxmeta.simulation.user_functions import Design

_CHUNK_SECONDS = 1.0
_compiling = threading.Lock()


def run_cluster(
    jobs: Iterable[Job], finished: Callable[[Job, range], None], design: Design, client: Any
) -> None:
    """Keep two chunks in flight for each worker thread. Dask runs a lost worker's chunks again."""
    from distributed import as_completed

    recipes: dict[Program, Any] = {}
    steps: dict[Program, int] = {}
    flying: dict[Any, tuple[Job, range]] = {}
    arrivals = as_completed(loop=client.loop)

    def collect() -> None:
        future = next(arrivals)
        values, seconds, step = future.result()
        job, span = flying.pop(future)
        steps[job.program] = step
        # A short chunk costs as much as a whole step.
        job.record(span, values, seconds * min(1, len(span) / step))
        finished(job, span)

    window, counted = 0, -np.inf
    try:
        for job in jobs:
            while job.waiting:
                if job.program not in recipes:
                    # A task's result can be made again if its worker dies; scattered data cannot.
                    recipes[job.program] = client.submit(bytes, _recipe(design, job), pure=False)
                if time.monotonic() > counted + 2:
                    window, counted = 2 * max(1, sum(client.nthreads().values())), time.monotonic()
                while len(flying) >= window:
                    collect()
                span = job.take(steps.get(job.program, 1), _CHUNK_SECONDS)
                future = client.submit(
                    run_chunk, recipes[job.program], job.words, job.arguments, span, pure=False
                )
                flying[future] = job, span
                arrivals.add(future)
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
def _kernel(recipe: bytes) -> Kernel:
    design, scenario, traced, expected, plan = cloudpickle.loads(recipe)
    program = trace(design, scenario, traced)
    if not program.fingerprint.resembles(expected):
        raise InputError(
            "A worker's code computes something other than this process's. Install the same jaxmeta, JAX "
            "and modules of your own on every machine, restart the workers, and draw random numbers "
            "only from the key."
        )
    return compile_kernel(program, jax.local_devices(), plan.most, plan.batch_size)


def run_chunk(
    recipe: bytes, words: np.ndarray, arguments: list[np.ndarray], span: range
) -> tuple[np.ndarray, float, int]:
    """On a worker: a chunk's results, the seconds that they took, and the kernel's step."""
    with _compiling:
        kernel = _kernel(recipe)
    start = time.perf_counter()
    return kernel(words, arguments, span), time.perf_counter() - start, kernel.step
