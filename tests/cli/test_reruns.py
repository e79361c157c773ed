"""Commands that write where a result or a user's file already is."""

import hashlib
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.report import saving
from tests.report.samples import quietly

CASES, RELEASED = Path(__file__).with_name("cases"), Path(__file__).parents[1] / "released"
HARM = (
    "analyze --aggregate harm.csv --outcome y --covariates age --network --control C --measure log_or "
    "--method reml"
)
STOPPED = """
import os, resource, signal, sys
from jaxmeta.cli import analysis_steps, main
from jaxmeta.report import page

page._plots = lambda result: []
stop, say = sys.argv.pop(1), analysis_steps.say
kill = lambda: os.kill(os.getpid(), signal.SIGKILL)

def progress(message):
    say(message)
    if message.startswith(stop):
        kill()
    if stop == "full" and message.startswith("Writing"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

def hook(event, arguments):
    if stop == "swap" and event == "os.symlink" and arguments[0] == "new":
        kill()

analysis_steps.say = progress
sys.addaudithook(hook)
main()
"""


@pytest.fixture(autouse=True)
def harm(run, no_plots):
    shutil.copy(CASES / "harm_network.csv", "harm.csv")


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir() if file.is_file()}


def first_rank(folder):
    ranks = pd.read_csv(Path(folder, "ranks.csv")).query("population.isna() and rank == 1")
    return ranks.loc[ranks.probability.idxmax()]


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL and a limit on the size of files")
@pytest.mark.parametrize("stop", ["Standardizing", "Pooling", "Writing", "swap", "full"])
def test_a_kill_or_a_full_disk_leaves_the_earlier_result(stop, run):
    assert run(f"{HARM} --out out").code == 0
    earlier, again = contents("out"), f"{HARM} --level 0.8 --out out"
    done = subprocess.run([sys.executable, "-c", STOPPED, stop, *shlex.split(again)], capture_output=True)
    assert done.returncode == (2 if stop == "full" else -9) and b"Traceback" not in done.stderr
    assert contents("out") == earlier
    assert stop == "Standardizing" or jm.load("out.unpooled.json").level == 0.8
    assert stop != "full" or (b"Cannot write to out" in done.stderr and b"Across" in done.stdout)

    assert run(again).code == 0 and jm.load("out").level == 0.8
    assert sorted(os.listdir()) == ["harm.csv", "out"] and sorted(os.listdir("out")) == sorted(earlier)


def test_an_interrupted_pooling_keeps_the_earlier_result_and_the_new_effects(run, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    assert run(f"{HARM} --out out").code == 0
    earlier = contents("out")
    with monkeypatch.context() as patch:
        patch.setattr("jaxmeta.pool", interrupt)
        done = run(f"{HARM} --level 0.8 --out out")
    assert done.code != 0 and "out.unpooled.json" in done.err and contents("out") == earlier
    assert run("pool out.unpooled.json --method reml --out out").code == 0 and jm.load("out").level == 0.8


def test_each_table_is_made_and_written_once(run, monkeypatch):
    made, written = [], []
    make, opened = saving.covariance_text, Path.open

    def noted(path, mode="r", *arguments, **options):
        written.extend([path.name] * ("x" in mode))
        return opened(path, mode, *arguments, **options)

    monkeypatch.setattr(saving, "covariance_text", lambda effects: made.append(effects) or make(effects))
    monkeypatch.setattr(Path, "open", noted)
    assert run(f"{HARM} --out out").code == 0 and len(made) == 1
    assert sorted(name for name in written if name.endswith(".csv")) == sorted(
        path.name for path in Path("out").glob("*.csv")
    )


def test_pooling_again_in_vain_replaces_nothing(run, monkeypatch):
    def refuse(*arguments, **options):
        raise jm.InputError("No.")

    assert run(f"{HARM} --out out").code == 0
    earlier = contents("out")
    monkeypatch.setattr("jaxmeta.pool", refuse)
    done = run(f"pool {RELEASED / 'plain.json'} --out out")
    assert done.code == 2 and "left as it was" in done.err and contents("out") == earlier


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (f"{HARM} --no-pool", "effects.csv"),
        (HARM, "ranks.csv"),
        (f"{HARM} --leave-one-trial-out", "leave_one_trial_out.csv"),
        (f"pool {RELEASED / 'plain.json'}", "pooled.csv"),
        ("demo", "report.html"),
        ("demo", "demo_aggregate.csv"),
        ("simulate pooling", "summary.csv"),
        ("simulate standardization", "plot.png"),
    ],
)
def test_a_users_file_stops_the_command_before_any_work(command, name, run):
    Path("out").mkdir()
    Path("out", name).write_text("parameter,mine")
    done = run(f"{command} --out out")
    assert (done.code, done.out) == (2, "") and done.err.startswith(f"Error: out holds {name},")
    assert contents("out") == {name: b"parameter,mine"}


def test_ranks_keep_their_direction_when_pooled_again(run):
    assert run(f"{HARM} --best lowest --out first").code == 0
    assert run("pool first --method reml --out second").code == 0
    jm.save(quietly(jm.pool, jm.load("second"), method="reml"), "third")
    record = json.loads(Path("first/run.json").read_text())
    del record["options"]["report"]  # as version 0.1.0 wrote it
    Path("old.json").write_text(json.dumps(record))
    assert run("pool old.json --method reml --out fourth").code == 0
    for folder in ("first", "second", "third", "fourth"):
        top = first_rank(folder)
        assert (top.treatment, top.best) == ("B", "lowest") and top.probability > 0.9
    assert run("pool second --method reml --best highest --out fifth").code == 0
    assert first_rank("fifth").treatment == "C"


@pytest.mark.parametrize("none", ["", "--covariates ''"])
def test_covariates_may_be_left_out(none, run):
    assert run(f"{HARM} --no-pool --out out").code == 0
    expected = jm.load("out").to_frame()
    assert run(f"{HARM.replace('--covariates age', none)} --out out").code == 0
    pd.testing.assert_frame_equal(jm.load("out").to_frame(), expected)


def damaged(change):
    record = json.loads((RELEASED / "plain.json").read_text())
    change(record)
    body = json.dumps(record["effects"], separators=(",", ":"))
    return json.dumps(record | {"effects_sha256": hashlib.sha256(body.encode()).hexdigest()})


@pytest.mark.parametrize(
    ("change", "part"),
    [
        (lambda record: record.update(effects={}), "effects"),
        (lambda record: record.update(effects=None), "effects"),
        (lambda record: record["effects"]["cells"].pop(2), "effects"),
        (lambda record: record["effects"]["covariance"].update(row=[999]), "effects"),
        (lambda record: record["effects"]["covariance"].update(row=[], column=[], value=[]), "effects"),
        (lambda record: record["effects"].update(treatments="PA"), "effects"),
        (lambda record: record["effects"].update(level="high"), "effects"),
        (lambda record: record["effects"].update(options=None), "effects"),
        (lambda record: record["effects"].update(measure={}), "effects"),
        (lambda record: record.update(options=[1]), "options"),
        (lambda record: record.update(options={"report": {"best": "middle"}}), "options"),
        (lambda record: record.update(options={"report": {"indirect": [["A"]]}}), "options"),
        (lambda record: record.update(commands=5), "commands"),
    ],
)
def test_a_damaged_record_gets_a_plain_message(change, part, run):
    Path("run.json").write_text(damaged(change))
    done = run("pool run.json --method reml")
    assert done.code == 2 and f"run.json is not a whole saved result: its {part} are" in done.err


def test_a_record_without_its_options_is_still_pooled(run):
    assert run(f"{HARM} --no-pool --out out").code == 0
    record = json.loads(Path("out/run.json").read_text())
    Path("run.json").write_text(json.dumps(record | {"options": None, "commands": None}))
    assert run("pool run.json --method reml").out.startswith("Across 4 trials")


@pytest.mark.long
def test_a_study_replaces_an_earlier_one_whole_and_leaves_an_analysis_alone(run, monkeypatch):
    study = "simulate standardization --n 200 --replications 4 --out out --seed"
    assert run(f"{HARM} --no-pool --out out").code == 0
    analysis = contents("out")
    assert run(f"{study} 1").code == 0
    earlier = contents("out")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("jaxmeta.report.plots.simulation.plot_performance", lambda *_, **__: 1 / 0)
        run(f"{study} 2")
    assert contents("out") == earlier and run(f"{study} 2").code == 0
    changed = {name for name, content in contents("out").items() if content != earlier[name]}
    assert changed == {"summary.csv", "replications.csv", "plot.png"} == earlier.keys() - analysis.keys()
