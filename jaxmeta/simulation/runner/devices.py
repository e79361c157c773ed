"""Running replications in this process: a compiled `Kernel`, on every core and device."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmeta.engine.hardware import cores
from jaxmeta.engine.keeping.executables import kept_executable
from jaxmeta.engine.keeping.naming import name_of
from jaxmeta.engine.numerics.lapack import can_deadlock, in_small_batches
from jaxmeta.engine.tracing.compiling import COMPILER_OPTIONS, xla_options
from jaxmeta.simulation.replication import Program, settings
from jaxmeta.simulation.runner.chunks import Job
from jaxmeta.simulation.runner.random_bits import with_fast_bits

_CPU_BATCH = 8
_CPU_BATCH_ELEMENTS = 2**16  # of a batch's largest array, which should stay in a core's cache
_MOST_REPLICATIONS = 4096
_MOST_RESULTS = 2**20  # numbers that one device returns at a time
_KEPT = 32


class Sizes(NamedTuple):
    """Replications on one device: at once under `vmap`, and at most in one call."""

    batch: int
    capacity: int


def choose_sizes(program: Program, most: int, batch: int | None = None) -> Sizes:
    """`most` is the most replications that a device will be given at a time."""
    if batch is None:
        arrays, itemsize = program.fingerprint, np.dtype(program.precision).itemsize
        on_cpu = min(_CPU_BATCH, _CPU_BATCH_ELEMENTS // arrays.largest)
        lanes = program.hardware.lanes(min(most, _MOST_REPLICATIONS), arrays.total, on_cpu, itemsize)
        batch = 1 << (lanes.bit_length() - 1)
    room = min(_MOST_REPLICATIONS, _MOST_RESULTS // prod(program.shape))
    return Sizes(batch, batch * max(1, room // batch))


def _chunk_function(program: Program, sizes: Sizes, devices: Sequence[Any], platform: str) -> Any:
    """A jitted function of (spans, key words, *traced values), with a (start, count) for each device.

    The count is a run-time value, so chunks of any length share one compilation.
    """
    replicate = jaxpr_as_fun(program.jaxpr)
    batch = sizes.batch

    def simulate_batch(words: jax.Array, first: jax.Array, *values: jax.Array) -> jax.Array:
        if batch == 1:
            return replicate(words, first, *values)[0][None]
        indices = first + jnp.arange(batch, dtype=jnp.int32)
        return jax.vmap(lambda index: replicate(words, index, *values)[0])(indices)

    def simulate_chunk(spans: jax.Array, words: jax.Array, *values: jax.Array) -> jax.Array:
        batched = jax.make_jaxpr(simulate_batch)(words, spans[0, 0], *values)
        if platform == "cpu":
            batched = with_fast_bits(batched)
        if can_deadlock(platform):
            batched = in_small_batches(batched)

        def step(i: jax.Array, results: jax.Array) -> jax.Array:
            (rows,) = jaxpr_as_fun(batched)(words, spans[0, 0] + i * batch, *values)
            return jax.lax.dynamic_update_slice_in_dim(results, rows, i * batch, 0)

        empty = jnp.zeros((sizes.capacity, *program.shape), program.precision)
        return jax.lax.fori_loop(jnp.int32(0), (spans[0, 1] + batch - 1) // batch, step, empty)[None]

    mesh, split, whole = Mesh(np.array(devices), ("devices",)), PartitionSpec("devices"), PartitionSpec()
    if len(devices) == 1:
        return jax.jit(simulate_chunk, out_shardings=NamedSharding(mesh, whole))
    specs = (split, *[whole] * (len(program.jaxpr.in_avals) - 1))
    return jax.jit(jax.shard_map(simulate_chunk, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False))


def trace_chunk(program: Program, sizes: Sizes, devices: Sequence[Any], platform: str = "cpu") -> Any:
    """The chunk function traced, ready to be lowered for the platform. Call it under `settings`."""
    words, _, *values = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.jaxpr.in_avals)
    spans = jax.ShapeDtypeStruct((len(devices), 2), np.int32)
    return _chunk_function(program, sizes, devices, platform).trace(spans, words, *values)


@dataclass(frozen=True, eq=False)
class Kernel:
    compiled: Any
    sizes: Sizes
    devices: int
    precision: str

    @property
    def step(self) -> int:
        """The fewest replications that keep every device busy."""
        return self.sizes.batch * self.devices

    def __call__(self, words: np.ndarray, values: Sequence[np.ndarray], span: range) -> np.ndarray:
        """The results of the replications in `span`. Several threads may call at once."""
        parts = []
        for start in span[:: self.sizes.capacity * self.devices]:
            share = min(self.sizes.capacity, -((start - span.stop) // self.step) * self.sizes.batch)
            starts = start + share * np.arange(self.devices)
            counts = np.clip(span.stop - starts, 0, share)
            with settings(self.precision):
                spans = np.stack([starts, counts], 1).astype(np.int32)
                results = np.asarray(self.compiled(spans, words, *values))
            parts += [rows[:count] for rows, count in zip(results, counts, strict=True)]
        return np.concatenate(parts)


def _executable(program: Program, sizes: Sizes, devices: Sequence[Any]) -> Any:
    platform = devices[0].platform

    def make() -> Any:
        return trace_chunk(program, sizes, devices, platform).lower().compile(xla_options(platform=platform))

    with settings(program.precision, program.hardware):
        name = program.name and name_of(program.name, sizes, list(devices), COMPILER_OPTIONS)
        return kept_executable(name, make, range(program.arguments), devices) if name else make()


_kernels: OrderedDict[Any, Kernel] = OrderedDict()
_lock = threading.Lock()


def compile_kernel(program: Program, devices: Sequence[Any], most: int, batch: int | None) -> Kernel:
    """Compile, or reuse the kernel of an equal program. `most` is the longest span that it will run."""
    sizes = choose_sizes(program, -(-most // len(devices)), batch)
    identity = (program.fingerprint.exact, program.hardware, sizes, tuple(devices))
    with _lock:
        kernel = _kernels.pop(identity, None)
    if kernel is None:
        kernel = Kernel(_executable(program, sizes, devices), sizes, len(devices), program.precision)
    with _lock:
        _kernels[identity] = kernel
        while len(_kernels) > _KEPT:
            _kernels.popitem(last=False)
    return kernel


# Long enough to hide the cost of a call, and short enough that Ctrl-C answers at once.
_CHUNK_SECONDS = 0.2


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
