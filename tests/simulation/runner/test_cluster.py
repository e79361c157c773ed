import os
import signal
import sys
import threading
from contextlib import contextmanager

import cloudpickle
import dask
import jax.numpy as jnp
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxmeta as jm
from jaxmeta.cli import main
from jaxmeta.engine.hardware import Hardware, assuming, current_hardware
from jaxmeta.simulation.runner import dask_cluster
from jaxmeta.simulation.runner.checkpoint import Checkpoint
from jaxmeta.simulation.studies import standardization
from tests.simulation import toys
from tests.simulation.toys import assert_agree, run


@contextmanager
def local_cluster(workers, fragile=False, **more):
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    settings["scheduler_kwargs"] |= {"allowed_failures": 0} if fragile else {}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),
        LocalCluster(n_workers=workers, threads_per_worker=1, silence_logs=50, **settings, **more) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    cloudpickle.register_pickle_by_value(toys)
    with local_cluster(2, env={"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}) as client:
        yield client
    cloudpickle.unregister_pickle_by_value(toys)


def test_each_worker_has_a_device_of_its_own(client):
    def used():
        from jaxmeta.simulation.runner import devices

        return sorted({device.id for identity in devices._kernels for device in identity[-1]})

    assert_agree(run(client=client, chunk_size=2), run())
    assert sorted(client.run(used).values()) == [[0], [1]]


def test_workers_may_have_other_hardware_than_the_client(client):
    def analysis(y):
        return {"accelerated": jnp.float32(current_hardware().accelerated)}

    with assuming(Hardware("gpu", 2**30)):
        assert not run(analysis=analysis, client=client).replications()["estimate"].any()


@pytest.mark.long
def test_a_cluster_without_workers_says_so_and_waits(monkeypatch):
    lines = []
    with local_cluster(0, processes=False, protocol="tcp://") as client:

        def hire(line, **_):
            lines.append(line)
            client.cluster.scale(1)

        monkeypatch.setattr(dask_cluster, "print", hire, raising=False)
        assert_agree(run(client=client), run())
    assert lines == ["The cluster has no workers. Waiting for one to join..."]


@pytest.mark.long
@pytest.mark.parametrize(
    ("lost", "cause"), [("worker", "workers kept dying"), ("scheduler", "scheduler was lost")]
)
def test_a_failed_cluster_says_how_to_resume(lost, cause, tmp_path, monkeypatch):
    study = {"chunk_size": 5, "checkpoint": tmp_path / "checkpoint"}

    def failing(recipe, words, arguments, span, ranks):
        if span.start == 20:
            os._exit(1)
        return dask_cluster.run_chunk(recipe, words, arguments, span, ranks)

    def save_and_close(self, job, span, save=Checkpoint.save):
        save(self, job, span)
        client.cluster.sync(client.cluster.scheduler.close)

    settings = {"fragile": True} if lost == "worker" else {"processes": False, "protocol": "tcp://"}
    with local_cluster(1, **settings) as client, monkeypatch.context() as patch:
        if lost == "worker":
            patch.setattr(dask_cluster, "run_chunk", failing)
        else:
            patch.setattr(Checkpoint, "save", save_and_close)
        with pytest.raises(jm.InputError, match=f"{cause}.*checkpoint to resume"):
            run(client=client, **study)
    resumed = run(**study)
    assert 0 < resumed.resumed < 50
    assert_agree(resumed, run())


@pytest.mark.long
def test_chunks_are_sized_without_being_told(client):
    assert_agree(run(client=client, replications=5000), run(replications=5000))


def test_the_command_line_runs_on_a_scheduler(client, monkeypatch, tmp_path):
    def analysis(y, key, **options):
        return {"theta(1,2)": y.mean()}

    monkeypatch.setattr(
        standardization, "generate", lambda key, setting, n: toys.normal_sample(key, n, setting)
    )
    monkeypatch.setattr(standardization, "analysis", analysis)
    tasks = client.cluster.scheduler.n_tasks
    for name, flags in {"here": [], "there": ["--scheduler", client.scheduler.address]}.items():
        with pytest.raises(SystemExit, match="0"):
            main(["simulate", "standardization", "--setting", "1,2", "--out", str(tmp_path / name), *flags])
    assert client.cluster.scheduler.n_tasks > tasks
    here, there = (pd.read_csv(tmp_path / name / "replications.csv") for name in ("here", "there"))
    pd.testing.assert_frame_equal(here, there, rtol=0, atol=1e-10)


def test_a_worker_with_other_code_is_refused(client, monkeypatch):
    monkeypatch.setattr(sys, "shift_on_the_client", 1e-6, raising=False)
    with pytest.raises(jm.InputError, match="worker's code computes something other"):
        run(analysis=lambda y: {"mean": y.mean() + getattr(sys, "shift_on_the_client", 2e-6)}, client=client)


def test_a_function_that_cannot_be_sent_is_named(client):
    lock = threading.Lock()
    with pytest.raises(jm.InputError, match="cannot be sent"):
        run(analysis=lambda y: {"mean": y.mean() + lock.locked()}, client=client)


@pytest.mark.long
def test_a_worker_killed_mid_run_changes_nothing(client, tmp_path, monkeypatch):
    study = {"scenarios": {"n": [5, 6], "mean": [0.0, 1.0]}, "traced": ["mean"], "replications": 200}
    workers = client.run(os.getpid)
    chunks, save = [], Checkpoint.save

    def save_and_kill(self, job, span):
        save(self, job, span)
        chunks.append(span)
        if len(chunks) == 10:
            os.kill(min(workers.values()), signal.SIGKILL)

    monkeypatch.setattr(Checkpoint, "save", save_and_kill)
    result = run(client=client, chunk_size=10, checkpoint=tmp_path / "checkpoint", **study)
    assert len(chunks) == 80
    assert min(workers.values()) not in client.run(os.getpid, on_error="ignore").values()
    assert_agree(result, run(**study))
