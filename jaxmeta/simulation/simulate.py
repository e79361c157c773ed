"""`simulate`: generate and analyse many data sets, and summarise how the analysis did."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from numbers import Integral
from typing import Any

import jax
import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

from jaxmeta.engine.hardware import one_thread
from jaxmeta.errors import InputError, require_choice, require_fraction, suggestion, warn
from jaxmeta.simulation.estimates import ScenarioResults
from jaxmeta.simulation.result import Simulation, summary_table
from jaxmeta.simulation.runner.checkpoint import Checkpoint
from jaxmeta.simulation.runner.chunks import Job, Plan, make_jobs
from jaxmeta.simulation.runner.dask_cluster import run_cluster
from jaxmeta.simulation.runner.devices import run_local
from jaxmeta.simulation.scenarios import label_scenarios, read_scenarios
from jaxmeta.simulation.user_functions import read_design

_MOST_REPLICATIONS = 10**9  # an index is a 32-bit integer


def simulate(
    generate: Callable[..., Any],
    analysis: Callable[..., Any] | Mapping[str, Callable[..., Any]],
    scenarios: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    *,
    replications: int,
    seed: int = 0,
    truth: Mapping[str, Any] | Callable[..., Mapping[str, Any]] | None = None,
    traced: Sequence[str] = (),
    average: Sequence[str] = (),
    level: float = 0.95,
    precision: str = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    devices: Sequence[Any] | None = None,
    threads: int | None = None,
    chunk_size: int | None = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Simulation:
    """Run `replications` of every scenario. The functions must be pure JAX.

    `generate(key, **scenario)` gives one data set, which depends only on the seed, the values that
    `generate` takes and the replication's index. `analysis(data)` or `analysis(data, key)` gives a dict of
    `Estimate`, a `Fit` (with normal intervals at `level`) or the result of `standardize` or `pool`. It
    gets the scenario's values that it names. A dict of analyses runs them all on the same data.

    `scenarios` is a dict of lists, for every combination, or a list of dicts. Each value costs a
    compilation unless its name is in `traced`. `truth` is a dict by parameter, or a function of the
    scenario's values that gives one; if it has an argument named `data`, it varies by replication. An
    array-valued parameter has a row of the summary for each element, or one row if it is in `average`.

    `checkpoint` is a file from which a killed run resumes, and `client` a Dask client to run on. Results
    do not depend on `devices`, `threads`, `chunk_size` (replications handed out at a time) or
    `batch_size` (replications under one `vmap`), which are chosen for the machine unless given.
    """
    seed = _whole("seed", seed, 0)
    chunk_size, batch_size, threads = (
        None if value is None else _whole(name, value, 1)
        for name, value in (("chunk_size", chunk_size), ("batch_size", batch_size), ("threads", threads))
    )
    plan = Plan(_whole("replications", replications, 1, _MOST_REPLICATIONS), chunk_size, batch_size)
    require_fraction("level", level)
    require_choice("precision", precision, ("float64", "float32"))
    _check_places(checkpoint, client, devices, threads)
    traced, average = (tuple([names] if isinstance(names, str) else names) for names in (traced, average))
    rows = read_scenarios(scenarios)
    devices = jax.local_devices() if devices is None else devices
    design = read_design(generate, analysis, truth, rows[0], level, precision, devices[0])
    jobs: list[Job] = []

    def prepared() -> Iterator[Job]:
        for job in make_jobs(design, rows, traced, seed, plan):
            _check_average(average, job)
            jobs.append(job)
            yield job

    def run(queue: Iterable[Job], finished: Callable[[Job, range], None] = lambda job, span: None) -> None:
        if client is None:
            run_local(queue, finished, devices, threads)
        else:
            run_cluster(queue, finished, design, client, checkpoint)

    with one_thread(), ExitStack() as stack:
        queue: Iterable[Job] = prepared()
        store, resumed = None, 0
        if checkpoint is not None:
            queue = list(queue)
            store = stack.enter_context(closing(Checkpoint(checkpoint, jobs, seed)))
            store.restore(run)
            resumed = sum(plan.replications - job.waiting for job in jobs)
        bar = stack.enter_context(_progress_bar(progress))
        task = bar.add_task("", total=plan.replications * len(rows), completed=resumed)

        def finished(job: Job, span: range) -> None:
            if store is not None:
                store.save(job, span)
            bar.advance(task, len(span))

        run(queue, finished)

    results = tuple(
        ScenarioResults(label, job.program.parameters, job.values, job.truth)
        for job, label in zip(jobs, label_scenarios(rows), strict=True)
    )
    summary = summary_table(results, average)
    notes = tuple(warn(note) for note in [*(store.notes if store else ()), *_notes(jobs, summary)])
    return Simulation(results, summary, tuple(average), seed, precision, level, resumed, notes)


def _whole(name: str, value: Any, least: int, most: int | None = None) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} can be {most:,} at most, not {int(value):,}.")
    return int(value)


def _check_places(checkpoint: Any, client: Any, devices: Any, threads: int | None) -> None:
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a file, not {checkpoint!r}.")
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError("client must be a Dask client, such as distributed.Client(address).")
    if client is not None and (devices is not None or threads is not None):
        raise InputError("With a client, each worker uses its own device and threads. Leave those out.")
    if devices is not None:
        listed = isinstance(devices, Sequence) and all(isinstance(d, jax.Device) for d in devices)
        if not listed or not devices or len(set(devices)) < len(devices):
            raise InputError("devices must be a list of different devices, such as jax.devices()[:2].")


def _check_average(average: Sequence[str], job: Job) -> None:
    known = [parameter.name for parameter in job.program.parameters]
    for name in average:
        if name not in known:
            raise InputError(f"average names {name!r}, which no analysis gives.{suggestion(name, known)}")


def _progress_bar(shown: bool) -> Progress:
    return Progress(
        *("Replications", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()),
        console=Console(stderr=True, force_jupyter=False, quiet=not shown),
        refresh_per_second=4,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not shown,
    )


def _notes(jobs: Sequence[Job], summary: pd.DataFrame) -> Iterator[str]:
    if unnamed := list(dict.fromkeys(name for job in jobs for name in job.unnamed)):
        yield (
            f"truth does not name {', '.join(map(repr, unnamed))}, so bias, mse and coverage are missing "
            "there. Give each a true value, or None."
        )
    if summary["failed"].any():
        worst = summary.loc[summary["failed"].idxmax()]
        yield (
            f"Replications failed in {(summary['failed'] > 0).sum()} of the summary's {len(summary)} rows, "
            f"at worst {worst['failed']:,} of {worst['replications']:,} ({worst['failures']}). The summary "
            "describes the others, which may flatter the analysis."
        )
