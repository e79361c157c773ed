import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.simulation import replication as program
from tests.simulation.toys import assert_agree, normal_sample, run, sample_mean

STUDY = {"scenarios": {"mean": [0.0, 1.5]}, "traced": ["mean"], "replications": 20_000, "seed": 3}


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as file:
        return file.execute(statement).fetchall()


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
        ({"analysis": shifted(shift=0.25 + 1e-15)}, "other code"),
        ({"analysis": shifted(last=1.5)}, "other code"),
        ({"analysis": shifted(rounds=3)}, "other code"),
        ({"generate": lambda key: -normal_sample(key)}, "other code"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_kept(saved, change, message):
    before = saved.read_bytes()
    with pytest.raises(jm.InputError, match=message):
        run(**{"analysis": shifted(), "checkpoint": saved} | change)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 2", "format version 2"),
        ("PRAGMA application_id = 0", "not a jaxmeta checkpoint"),
        ("UPDATE chunks SET results = substr(results, 1, 40)", "Cannot use"),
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


def test_a_stored_file_of_version_1_resumes(tmp_path, monkeypatch):
    """This pins the format and the random numbers. The code's digest changes with JAX, so it is set aside."""
    original = program.fingerprint
    monkeypatch.setattr(program, "fingerprint", lambda jaxpr: replace(original(jaxpr), exact="version 1"))
    path = tmp_path / "study.checkpoint"
    with closing(sqlite3.connect(path)) as file:
        file.executescript(Path(__file__).with_name("checkpoint_version_1.sql").read_text())
    study = STUDY | {"replications": 8}
    resumed = run(checkpoint=path, **study)
    assert resumed.resumed == 8
    assert_agree(resumed, run(**study))


def test_the_order_of_a_pytrees_leaves_does_not_count(tmp_path):
    """NumPyro flattens a distribution in an order that changes with Python's hash seed."""

    def analysis(order, low=1.0, high=3.0):
        def scaled(y, leaves):
            named = dict(zip(order, leaves, strict=True))
            return (y - named["low"]) / named["high"]

        return lambda y: sample_mean(jax.jit(scaled)(y, [{"low": low, "high": high}[name] for name in order]))

    path = tmp_path / "study.checkpoint"
    run(analysis=analysis(["low", "high"]), checkpoint=path)
    assert run(analysis=analysis(["high", "low"]), checkpoint=path).resumed == 50
    with pytest.raises(jm.InputError, match="other code"):
        run(analysis=analysis(["high", "low"], low=3.0, high=1.0), checkpoint=path)
