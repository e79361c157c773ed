import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from tests.simulation.toys import assert_agree, normal_sample, run, sample_mean

STUDY = {"scenarios": {"mean": [0.0, 1.5]}, "traced": ["mean"], "replications": 20_000, "seed": 3}


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as file:
        return file.execute(statement).fetchall()


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "study.checkpoint"
    code = f"from tests.simulation.toys import run; run(checkpoint={str(path)!r}, chunk_size=1, **{STUDY})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[3]) as child:
        saved = 0
        while saved < 30 and child.poll() is None:
            time.sleep(0.05)
            with suppress(sqlite3.OperationalError):
                saved = execute(path, "SELECT count(*) FROM chunks")[0][0]
        child.kill()
    resumed = run(checkpoint=path, **STUDY)
    assert 30 <= resumed.resumed < 40_000
    assert_agree(resumed, run(**STUDY))
    again = run(checkpoint=path, **STUDY)
    assert again.resumed == 40_000
    assert_agree(again, resumed)


def test_gaps_are_filled_whatever_the_order_of_scenarios(tmp_path):
    path = tmp_path / "new" / "study.checkpoint"
    run(scenarios={"mean": [0.0, 1.5]}, checkpoint=path, chunk_size=5)
    execute(path, "DELETE FROM chunks WHERE start IN (0, 20, 25, 45)")
    resumed = run(scenarios={"mean": [1.5, 0.0]}, checkpoint=path, chunk_size=7)
    assert resumed.resumed == 60
    assert_agree(resumed, run(scenarios={"mean": [1.5, 0.0]}))


def shifted(shift=0.25, size=3000, last=1.0, rounds=2):
    """An analysis that closes over a number, a long array inside a `jit`, and a loop's length."""
    table = np.r_[np.ones(size - 1), last]
    inner = jax.jit(lambda y: jax.lax.fori_loop(0, rounds, lambda _, y: y + (y[0] * table).mean(), y))
    return lambda y: sample_mean(inner(y) + shift)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "study.checkpoint"
    run(analysis=shifted(), checkpoint=path)
    return path


def test_equal_code_written_again_is_accepted(saved):
    assert run(analysis=shifted(), checkpoint=saved, truth={"mean": 0.25}).resumed == 50


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "another seed"),
        ({"replications": 51}, "another number"),
        ({"precision": "float32"}, "another precision"),
        ({"scenarios": {"n": 20}}, "other scenarios"),
        ({"analysis": {"named": shifted()}}, "other analyses"),
        ({"analysis": shifted(shift=0.25 + 1e-5)}, "other code.*estimate of mean in replication 0 was"),
        ({"truth": lambda data: {"mean": data[0]}}, "truth that varies"),
        ({"analysis": shifted(last=1.5)}, "other code"),
        ({"analysis": shifted(rounds=3)}, "other code"),
        ({"generate": lambda key: -normal_sample(key)}, "other code"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_kept(saved, change, message):
    before = saved.read_bytes()
    with pytest.raises(jm.InputError, match=message) as refusal:
        run(**{"analysis": shifted(), "checkpoint": saved} | change)
    assert "jm.load" in str(refusal.value)
    assert "delet" not in str(refusal.value)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 2", "format version 2"),
        ("PRAGMA application_id = 0", "not a jaxmeta checkpoint"),
        ("UPDATE chunks SET results = substr(results, 1, 40)", "damaged"),
        ("UPDATE settings SET value = 3 WHERE name = 'programs'", "damaged"),
        ("UPDATE chunks SET start = start + 1", "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(saved, tmp_path, statement, message):
    path = shutil.copy(saved, tmp_path)
    execute(path, statement)
    with pytest.raises(jm.InputError, match=message):
        run(analysis=shifted(), checkpoint=path)


def test_another_file_or_a_folder_is_left_alone(tmp_path):
    path = tmp_path / "notes.txt"
    for text in ("x", "study,arm\n" * 100):
        path.write_text(text)
        for place in (path, tmp_path, path / "inside"):
            with pytest.raises(jm.InputError, match="checkpoint"):
                run(checkpoint=place)
        assert path.read_text() == text


def test_a_stored_file_of_version_1_resumes(tmp_path):
    """This pins the format and the random numbers."""
    path = tmp_path / "study.checkpoint"
    with closing(sqlite3.connect(path)) as file:
        file.executescript(Path(__file__).with_name("checkpoint_version_1.sql").read_text())
    study = STUDY | {"replications": 8}
    resumed = run(checkpoint=path, **study)
    assert resumed.resumed == 8
    assert_agree(resumed, run(**study))


def test_a_full_disk_keeps_the_finished_work(tmp_path, monkeypatch):
    path, connect = tmp_path / "study.checkpoint", sqlite3.connect

    def small(*arguments, **options):
        file = connect(*arguments, **options)
        file.execute("PRAGMA max_page_count = 8")
        return file

    study = {"checkpoint": path, "replications": 2000, "chunk_size": 100}
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", small)
        with pytest.raises(jm.InputError, match=r"disk is full.*Free some space or move the file") as error:
            run(**study)
    assert "delet" not in str(error.value)
    held, resumed = len(jm.load(path)), run(**study)
    assert 0 < held == resumed.resumed < 2000
    assert_agree(resumed, run(replications=2000))


@pytest.mark.parametrize("truth", [lambda mean: {"mean": mean}, lambda data: {"mean": data[0]}])
def test_load_gives_the_finished_replications(tmp_path, truth):
    path = tmp_path / "study.checkpoint"
    grid = {"cap": [np.inf], "mean": [-0.5, 1.5, 2.5], "name": ["it's {a}: b"]}
    rivals = {"plain": lambda y, cap, name: sample_mean(y), "pair": lambda y: {"mean": y[:2]}}
    whole = run(analysis=rivals, scenarios=grid, traced="mean", truth=truth, checkpoint=path, chunk_size=10)
    execute(path, "DELETE FROM chunks WHERE start = 10 OR scenario LIKE '%1.5%'")
    execute(path, "INSERT INTO chunks SELECT * FROM chunks WHERE start = 0")
    expected = whole.replications().query("mean != 1.5 and not 10 <= replication < 20")
    pd.testing.assert_frame_equal(jm.load(path), expected.reset_index(drop=True))
    execute(path, "DELETE FROM chunks")
    assert list(jm.load(path)) == list(expected)
    assert jm.load(path).empty


def test_the_order_of_a_pytrees_leaves_does_not_count(tmp_path):
    """NumPyro flattens a distribution in an order that changes with Python's hash seed."""

    def analysis(order, low=1.0, high=3.0):
        def scaled(y, leaves):
            named = dict(zip(order, leaves, strict=True))
            return (y - named["low"]) / named["high"]

        return lambda y: sample_mean(jax.jit(scaled)(y, [{"low": low, "high": high}[name] for name in order]))

    path = tmp_path / "study.checkpoint"
    run(analysis=analysis(["low", "high"]), checkpoint=path)
    before = path.read_bytes()
    assert run(analysis=analysis(["high", "low"]), checkpoint=path).resumed == 50
    assert path.read_bytes() == before
    with pytest.raises(jm.InputError, match="other code"):
        run(analysis=analysis(["high", "low"], low=3.0, high=1.0), checkpoint=path)
