"""A result is replaced whole or not at all, and no file of the user's is lost."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jaxmeta as jm
from jaxmeta.report.folder import Folder
from tests.report.interruptions import RESULTS, result
from tests.report.samples import invented

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, links and locks")
TIDY = ["result", "result/effects.csv", "result/mine", "result/mine/notes.txt", "result/run.json"]


def contents(path):
    return {file.name: file.read_text() for file in path.iterdir()}


def stops(root, how, links):
    command = [sys.executable, Path(__file__).with_name("interruptions.py"), root, how, links]
    return [json.loads(line) for line in subprocess.check_output(command, text=True).splitlines()]


@posix
@pytest.mark.long
@pytest.mark.parametrize(("how", "code"), [("kill", -9), ("full", 2), ("interrupt", 3)])
def test_a_stop_at_any_call_leaves_one_whole_result(how, code, tmp_path):
    found = stops(tmp_path, how, "links")
    assert {stop["left"] for stop in found} == {"old", "new"} and len(found) > 30
    assert {stop["code"] for stop in found} - {1} == {0, code}
    for stop in found:
        assert (stop["settled"], stop["next"], stop["tidy"]) == (stop["left"], "next", TIDY)
        assert stop["code"] != 2 or stop["left"] == "old"


@posix
@pytest.mark.long
def test_without_links_results_never_mix_and_the_next_run_finishes_the_swap(tmp_path):
    found = stops(tmp_path, "kill", "none")
    assert {stop["left"] for stop in found} == {"old", "part", "new"}
    for stop in found:
        assert stop["settled"] in ("old", "new") and (stop["next"], stop["tidy"]) == ("next", TIDY)


@posix
def test_runs_that_write_at_once_take_turns(tmp_path):
    results = [result(str(number), "effects.csv", f"{number}.csv") for number in range(8)]
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(Folder(tmp_path).replace, results))
    assert contents(tmp_path) in results


@posix
def test_the_folder_stays_itself_and_private_files_stay_private(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Folder(".").replace(RESULTS["old"])
    os.chmod("effects.csv", 0o600)
    Folder(".").replace(RESULTS["new"])
    assert contents(Path()) == RESULTS["new"] and os.stat("effects.csv").st_mode & 0o777 == 0o600
    assert not any(file.is_symlink() for file in Path().iterdir())


@pytest.mark.parametrize(
    "files",
    [
        {"effects.csv": "mine"},
        {"report.html": "mine"},
        {"run.json": '{"files": ["run.json"], "of": "another program"}'},
        RESULTS["old"] | {"run.json": RESULTS["old"]["run.json"][:30]},
        RESULTS["old"] | {"balance.csv": "mine"},
    ],
)
def test_save_never_writes_over_a_file_that_is_not_ours(files, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxmeta.report.page._plots", lambda result: [])
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(jm.InputError, match=f"holds .*{list(files)[-1]}.*did not write"):
        jm.save(invented("ab", "ab"), tmp_path)
    assert contents(tmp_path) == files


@posix
def test_a_record_cannot_claim_other_files_or_a_link(tmp_path):
    (tmp_path / "outside.csv").write_text("mine")
    (out := tmp_path / "out").mkdir()
    (out / "notes.txt").write_text("mine")
    (out / "ranks.csv").symlink_to("../outside.csv")
    (out / "run.json").write_text(result("", "../outside.csv", "notes.txt", "ranks.csv")["run.json"])
    Folder(out).replace(RESULTS["new"])
    assert contents(out) == RESULTS["new"] | {"notes.txt": "mine", "ranks.csv": "mine"}
    with pytest.raises(jm.InputError, match=r"holds ranks\.csv"):
        Folder(out).replace(RESULTS["old"])


def test_a_page_that_cannot_be_drawn_loses_nothing(tmp_path, monkeypatch):
    Folder(tmp_path).replace(RESULTS["old"])
    monkeypatch.setattr("jaxmeta.report.page._plots", lambda result: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jm.save(invented("ab", "ab"), tmp_path)
    assert contents(tmp_path) == RESULTS["old"]
