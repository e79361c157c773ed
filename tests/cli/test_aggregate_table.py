import io
from pathlib import Path

import pandas as pd

import jaxmeta as jm
from tests.data.samples import IPD, frame

SUMMARIZE = "summarize --outcome y --covariates age,male --covariates region"


def test_summarize_writes_or_prints_the_table(run):
    Path("ipd.csv").write_text(IPD, encoding="utf-8")
    assert run(f"{SUMMARIZE} --ipd ipd.csv --out new/aggregate.csv").code == 0
    expected = jm.summarize(frame(IPD), outcome="y", covariates=["age", "male", "region"])
    pd.testing.assert_frame_equal(pd.read_csv("new/aggregate.csv"), expected)
    assert run(f"{SUMMARIZE} --ipd ipd.csv").out == Path("new/aggregate.csv").read_text(encoding="utf-8")


def test_summarize_spares_its_input(run):
    Path("ipd.csv").write_text(IPD, encoding="utf-8")
    done = run(f"{SUMMARIZE} --ipd ipd.csv --out new/../ipd.csv")
    assert done.code == 2 and Path("ipd.csv").read_text(encoding="utf-8") == IPD


def test_files_are_given_their_studies_names(run):
    for name in ("a.csv", "dose=5.csv"):
        frame(IPD).drop(columns="study").to_csv(name, index=False)
    named = run(f"{SUMMARIZE} --ipd First=a.csv --ipd Second=dose=5.csv").out
    assert list(frame(named).study.unique()) == ["First", "Second"]
    assert list(frame(run(f"{SUMMARIZE} --ipd a.csv --ipd dose=5.csv").out).study.unique()) == ["a", "dose=5"]


def test_convert(run):
    rows = [
        "|Drug (N=52)|Placebo (N=20)",
        "Age|46 (12)|49 (13)",
        "Race|a|b",
        "Cured, n (%)|26 (50.0)|8 (40.0)",
    ]
    Path("table.tsv").write_text("\n".join(rows).replace("|", "\t"))
    partly = run("convert table.tsv --study S --names Race=")
    assert partly.code == 0 and "Row 2, Age [46 (12) | 49 (13)]: left out" in partly.err
    assert "Row 4, Cured, n (%) [26 (50.0) | 8 (40.0)]: read as cured_count" in partly.err
    unclear = run("convert table.tsv --study S --names Age=age")
    assert unclear.code == 2 and "--formats 'Age=mean (SD)'" in unclear.err
    Path("unsized.csv").write_text(",Drug,Placebo\nMean age,46.3,49.1\n")
    assert "--sizes Drug=52" in run("convert unsized.csv --study S").err
    assert "S,Placebo,20,49.1" in run("convert unsized.csv --study S --sizes Drug=52 --sizes Placebo=20").out
    done = run(
        "convert table.tsv --study S --names Race= --names Cured=y --outcome y --formats 'Age=mean (SD)'"
    )
    assert pd.read_csv(io.StringIO(done.out)).to_dict("list") == {
        "study": ["S", "S"],
        "arm": ["Drug", "Placebo"],
        "n": [52, 20],
        "age_mean": [46, 49],
        "age_sd": [12, 13],
        "y_events": [26, 8],
    }
