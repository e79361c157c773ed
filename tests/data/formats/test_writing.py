"""Writing files safely."""

import csv
import io
import os

import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.data.formats.writing import csv_text, refuse_overwriting, write_atomic
from tests.data.samples import IPD, OPTIONS, content, frame, read, save


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    path = tmp_path / "new" / "out.csv"
    write_atomic(path, "größe\n")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jm.InputError, match="No space left"):
        write_atomic(path, b"other")
    assert path.read_bytes() == "größe\n".encode()
    assert list(path.parent.iterdir()) == [path]


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(jm.InputError, match="not an ordinary file"):
        write_atomic(tmp_path, "text")


@pytest.mark.parametrize("route", ["table.csv", "absent/../table.csv", "soft", "hard", "folder/table.csv"])
def test_an_input_is_not_overwritten_by_any_route(route, tmp_path):
    source = save(tmp_path, IPD)
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    (tmp_path / "folder").symlink_to(tmp_path)
    refuse_overwriting([tmp_path / "new.csv", save(tmp_path, IPD, "copy.csv")], [source])
    with pytest.raises(jm.InputError, match="would overwrite the input"):
        refuse_overwriting([tmp_path / route], [source])


def test_text_stays_text_and_numbers_stay_exact():
    labels = pd.MultiIndex.from_tuples([("=1+1", "@a"), ("b", "+c")], names=["-x", "y"])
    table = pd.DataFrame([[-0.1 - 0.2, "=2"], [1e-300, "x\r=3"]], index=labels, columns=labels)
    cells = {cell for row in csv.reader(io.StringIO(csv_text(table, index=True))) for cell in row}
    assert cells >= {"'=1+1", "'@a", "'+c", "'-x", "'=2", "x\n=3", "-0.30000000000000004", "1e-300"}
    assert [cell for cell in cells if cell.startswith(("=", "@", "+"))] == []
    assert table.iloc[0, 1] == "=2"


@pytest.mark.parametrize("label", ["=1+1", "-5", "@x", "<script>", "$x^$", 'a "b", c', "001", "NA", "'t Hof"])
def test_a_written_summary_reads_back_with_its_labels(label, tmp_path):
    rows = frame(IPD).replace({"Beta": label, "placebo": label})
    summary = jm.summarize(rows, outcome="y", covariates=OPTIONS["covariates"])
    write_atomic(tmp_path / "summary.csv", csv_text(summary))
    trials = read(None, tmp_path / "summary.csv")
    assert ({one.name for one in trials.studies}, trials.treatments[0]) == ({label, "Zürich"}, label)
    assert content(trials) == content(read(None, summary))
