import csv
import hashlib
import json
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.report import covariance
from jaxmeta.report.folder import Folder
from jaxmeta.report.results import Run
from jaxmeta.report.saving import result_files
from tests.report.samples import AWKWARD, invented, network, pairwise, quietly

VERSION_1 = Path(__file__).with_name("version_1.json")


def save_tables(result, folder):
    """`jm.save` without the page, which is slow and has its own tests."""
    Folder(folder).replace(result_files(result, Run(), page=False))
    return folder


@pytest.mark.parametrize("result", [pairwise, network])
def test_loading_loses_nothing(result, tmp_path):
    effects, loaded = result().effects, jm.load(save_tables(result(), tmp_path))
    for field in fields(jm.Effects):
        if field.name not in ("_cells", "_cov", "_tables", "_weights"):
            assert getattr(loaded, field.name) == getattr(effects, field.name), field.name
    pairs = [(loaded._tables[name], table) for name, table in effects._tables.items()]
    pairs += [(loaded.to_frame(), effects.to_frame()), (loaded.cov, effects.cov)]
    again = quietly(jm.pool, loaded, **result().options)
    pairs += [(again.to_frame(), result().to_frame()), (again.populations(), result().populations())]
    for found, expected in pairs:
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert jm.plot_weights(loaded).axes
    with pytest.raises(jm.InputError, match="no weights"):
        loaded.weights("T1", "T2")


def test_a_result_of_version_1_still_loads():
    effects = jm.load(VERSION_1)
    assert (effects.measure.name, effects.treatments) == ("log_rr", ("placebo", "drug"))
    assert (effects.external, effects.level, effects.outcome) == (("Census",), 0.9, "y")
    cells = effects.to_frame().set_index(["target", "source"])
    # Gamma's own cell, by hand from its counts: 410 of 1200 against 300 of 800.
    variance = 1 / 410 - 1 / 1200 + 1 / 300 - 1 / 800
    assert cells.estimate["Gamma", "Gamma"] == pytest.approx(np.log(410 / 1200 / (300 / 800)), rel=1e-12)
    assert effects.cov.loc[("Gamma", "Gamma"), ("Gamma", "Gamma")] == pytest.approx(variance, rel=1e-12)
    np.testing.assert_allclose(np.diag(effects.cov), cells.se.dropna() ** 2)
    assert set(cells.status) == {"ok", "no_overlap"} and np.isinf(effects.studies().n).sum() == 1
    assert len(effects.balance()) and jm.plot_weights(effects).axes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda text: text.replace('"format_version": 1', '"format_version": 3'),
            "version 3.*reads versions up to 2",
        ),
        (lambda text: text.replace('"level":0.9', '"level":0.8'), "changed after they were saved"),
        (lambda text: text[:2000], "not a saved jaxmeta result"),
        (lambda text: "[1]", "not a saved jaxmeta result"),
    ],
)
def test_other_records_are_refused(change, message, tmp_path):
    (tmp_path / "run.json").write_text(change(VERSION_1.read_text()))
    with pytest.raises(jm.InputError, match=message):
        jm.load(tmp_path)


def test_a_users_measure_keeps_its_description_and_is_not_taken_for_a_built_in_one(tmp_path):
    mine = jm.Measure("rd", np.sqrt, ratio=True, label="my ratio")
    measure = jm.load(save_tables(invented("ab", "ab", mine), tmp_path)).measure
    assert (measure.name, measure.ratio, measure.label) == ("rd", True, "my ratio")
    with pytest.raises(jm.InputError, match="is code"):
        measure.link(0.5)


def test_the_record_is_strict_json_that_says_how_the_result_was_made(tmp_path):
    text = (save_tables(pairwise(), tmp_path) / "run.json").read_text()
    record = json.loads(text, parse_constant=pytest.fail)
    assert (record["format_version"], record["seed"], record["status"]) == (2, 0, "ok")
    assert record["options"]["standardize"]["unreported"] == "omit"
    assert record["options"]["pool"]["method"] == "reml"
    assert record["versions"]["jaxmeta"] == jm.__version__ and set(record["inputs"]) == {"ipd", "aggregate"}
    assert sorted(record["files"]) == sorted(path.name for path in tmp_path.iterdir())


def test_the_tables_are_exact_and_their_text_stays_text(tmp_path):
    save_tables(pairwise(), tmp_path)
    for path in tmp_path.glob("*.csv"):
        for row in csv.reader(path.read_text().splitlines()):
            assert not any(cell.startswith(("=", "@")) for cell in row)
    exactly = {"dtype": object, "keep_default_na": False}
    cells, cov = (pd.read_csv(tmp_path / f"{name}.csv", **exactly) for name in ("effects", "covariance"))
    assert set(cells.source) == {*AWKWARD, "'=1+1"} - {"=1+1"}
    np.testing.assert_array_equal(
        cells.estimate.replace("", "nan").map(float), pairwise().effects.to_frame().estimate
    )
    np.testing.assert_array_equal(cov.iloc[:, 2:].map(float), pairwise().effects.cov)


def test_a_large_covariance_is_listed_by_its_entries(tmp_path, monkeypatch):
    monkeypatch.setattr(covariance, "MOST_CELLS_IN_A_MATRIX", 10)
    monkeypatch.setattr(covariance, "_LINES_AT_ONCE", 7)
    effects = pairwise().effects
    entries = pd.read_csv(save_tables(effects, tmp_path) / "covariance.csv", converters={"covariance": float})
    ok = (pd.read_csv(tmp_path / "effects.csv").status == "ok").to_numpy()
    matrix = np.zeros((len(ok), len(ok)))
    matrix[entries.row - 1, entries.column - 1] = entries.covariance
    assert not ok.all() and entries.covariance.all()
    np.testing.assert_array_equal(matrix[np.ix_(ok, ok)], np.triu(effects.cov))


@pytest.mark.parametrize(
    "change", [{"steps": "AAAA"}, {"values": "AAAAAAAAAAA="}, {"values": "?"}, {"steps": 1}]
)
def test_a_damaged_covariance_is_refused(change, tmp_path):
    record = json.loads((save_tables(invented("ab", "ab"), tmp_path) / "run.json").read_text())
    record["effects"]["covariance"] |= change
    body = json.dumps(record["effects"], separators=(",", ":")).encode()
    (tmp_path / "run.json").write_text(
        json.dumps(record | {"effects_sha256": hashlib.sha256(body).hexdigest()})
    )
    with pytest.raises(jm.InputError, match="its effects are missing or damaged"):
        jm.load(tmp_path)


def test_an_earlier_results_files_go_and_the_users_stay(tmp_path):
    (save_tables(network(), tmp_path) / "indirect.csv").write_text("mine")
    save_tables(invented("ab", "ab"), tmp_path)
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {"indirect.csv", "effects.csv", "covariance.csv", "balance.csv", "run.json"}


def test_an_input_is_not_saved_over(tmp_path):
    (tmp_path / "balance.csv").write_text("patients")
    with pytest.raises(jm.InputError, match="would overwrite the input"):
        jm.save(replace(invented("ab", "ab"), inputs={str(tmp_path / "balance.csv"): ""}), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["patients"]
