import os
import signal
import sys
import threading

import cloudpickle
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxmeta as jm
from jaxmeta.cli import main
from jaxmeta.simulation.runner.checkpoint import Checkpoint
from jaxmeta.simulation.studies import standardization
from tests.simulation import toys
from tests.simulation.toys import assert_agree, run


@pytest.fixture(scope="module")
def client():
    cloudpickle.register_pickle_by_value(toys)
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
    cloudpickle.unregister_pickle_by_value(toys)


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
