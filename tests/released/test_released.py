"""What users stored with version 0.1.0, and what its manual told them to write, still work.

`make.py` wrote the files with that version.
"""

import json
import warnings
from pathlib import Path

import pandas as pd
import pytest

import jaxmeta as jm
from tests.report.samples import quietly

HERE = Path(__file__).parent
EXPECTED = json.loads((HERE / "expected.json").read_text())


def view(effects, name):
    if name == "cov":
        return pd.DataFrame(effects.cov.to_numpy()).rename(columns=str)
    if "," in name:
        return quietly(effects.indirect, *name.split(","), anchored_only=False)
    return getattr(effects, name)()


def assert_as_it_was(effects, record):
    for name, columns in EXPECTED[record].items():
        found = view(effects, name)[list(columns)]
        pd.testing.assert_frame_equal(
            found, pd.DataFrame(columns), check_dtype=False, rtol=1e-12, atol=0, obj=name
        )


@pytest.mark.parametrize("record", EXPECTED)
def test_a_record_opens_with_the_intervals_that_it_had(record):
    effects = jm.load(HERE / f"{record}.json")
    assert_as_it_was(effects, record)
    assert effects.options == json.loads((HERE / f"{record}.json").read_text())["options"]["standardize"]


@pytest.mark.long
@pytest.mark.parametrize("record", ["plain", "network_jackknife"])
def test_a_record_is_reported_and_saved_again_unchanged(record, tmp_path):
    jm.save(jm.load(HERE / f"{record}.json"), tmp_path)
    assert_as_it_was(jm.load(tmp_path), record)
    assert "Plot: Weights" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.long
@pytest.mark.parametrize("page", sorted(HERE.glob("manual/*.txt")), ids=lambda page: page.stem)
def test_the_examples_of_the_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        exec(compile(page.read_text(encoding="utf-8"), str(page), "exec"), {"__name__": "__main__"})
