"""Running jobs in this process, on every core and device."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from jaxmeta.simulation.jobs import Job
from jaxmeta.simulation.kernel import Kernel, compile_kernel, cores
from jaxmeta.simulation.program import Program

# Long enough to hide the cost of a call, and short enough that Ctrl-C answers at once.
_CHUNK_SECONDS = 0.2


def single_threaded_blas() -> threadpool_limits:
    """Replications fill the cores, so BLAS's own threads would only spin and wait for each other."""
    import_module("scipy.linalg")  # JAX's LAPACK, which must be loaded to be limited
    return threadpool_limits(1, user_api="blas")


def run_local(
    jobs: Iterable[Job], finished: Callable[[Job, range], None], devices: Sequence[Any], threads: int | None
) -> None:
    """Trace in this thread, compile in others and run in yet others, all at the same time.

    A compiled function releases the interpreter's lock, so threads fill the cores of one CPU device.
    """
    if threads is None:
        threads = -(-cores() // len(devices)) if devices[0].platform == "cpu" else 1
    stop = threading.Event()

    def work(job: Job, compiling: "Future[Kernel]") -> None:
        try:
            kernel = compiling.result()
            while not stop.is_set() and (span := job.take(kernel.step, _CHUNK_SECONDS)):
                start = time.perf_counter()
                values = kernel(job.words, job.arguments, span)
                job.record(span, values, time.perf_counter() - start)
                finished(job, span)
        except BaseException:
            stop.set()
            raise

    compilers, runners = ThreadPoolExecutor(min(cores(), 4)), ThreadPoolExecutor(threads)
    kernels: dict[Program, Future[Kernel]] = {}
    running = []
    try:
        for job in jobs:
            if stop.is_set():
                break
            if not job.waiting:
                continue
            if job.program not in kernels:
                plan = job.plan
                kernels[job.program] = compilers.submit(
                    compile_kernel, job.program, devices, plan.most, plan.batch_size
                )
            running += [runners.submit(work, job, kernels[job.program]) for _ in range(threads)]
        for future in running:
            future.result()
    finally:
        stop.set()
        compilers.shutdown(wait=False, cancel_futures=True)
        runners.shutdown(cancel_futures=True)
        compilers.shutdown()
