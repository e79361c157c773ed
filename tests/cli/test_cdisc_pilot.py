"""CDISC's pilot study CDISCPILOT01 from its unchanged transport files, by one command each."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ARMS = ["Placebo", "Xanomeline Low Dose", "Xanomeline High Dose"]
WEEK_24 = "--outcome AVAL --where 'AVISIT=Week 24' --where ANL01FL=Y --where EFFFL=Y"


@pytest.fixture
def summarize(run, shared):
    def command(file, flags, treatment="TRTP"):
        flags = flags.replace("ADSL", f"'{shared}/adam/adsl.xpt'")
        names = f"--study STUDYID --treatment {treatment} --covariates AGE,SEX"
        done = run(f"summarize --ipd '{shared}/adam/{file}.xpt' {names} {flags}")
        if done.code == 0:
            done.table = pd.read_csv(io.StringIO(done.out)).set_index(treatment).loc[ARMS]
        return done

    return command


def test_the_subjects(summarize):
    table = summarize("adsl", "--outcome DSRAEFL", "TRT01P").table
    counts = table[["n", "SEX_M_count", "DSRAEFL_events"]].T.values.tolist()
    assert counts == [[86, 84, 84], [33, 34, 44], [8, 44, 40]]
    assert table["AGE_mean"].round(1).tolist() == [75.2, 75.7, 74.4]
    assert table["AGE_sd"].round(2).tolist() == [8.59, 8.29, 7.89]


@pytest.mark.parametrize(("more", "treatment"), [("", "TRTP"), ("--subjects ADSL", "TRT01P")])
def test_the_clinicians_impression_at_week_24(summarize, more, treatment):
    done = summarize("adqscibc", f"{WEEK_24} {more}", treatment)
    expected = [[79, 81, 74], [4.2911, 4.1852, 4.3243], [0.7705, 0.7923, 0.8127]]
    np.testing.assert_allclose(done.table[["n", "AVAL_mean", "AVAL_sd"]].T, expected, atol=5e-5, rtol=0)
    assert "no chosen row" not in done.err


def test_visits_are_not_patients(summarize):
    done = summarize("adqscibc", "--outcome AVAL")
    assert done.code == 2
    assert all(part in done.err for part in ("236 subject(s)", "ANL01FL", "--where 'AVISIT=Week 8'"))


def test_the_times_to_a_skin_event(summarize):
    refused = summarize("adtte", "--outcome AVAL")
    assert (refused.code, "102 of 254 times as censored" in refused.err) == (2, True)
    events = summarize("adtte", "--outcome AVAL --where CNSR=0")
    assert events.table["n"].tolist() == [29, 62, 61]
    assert "only the patients with an event" in events.err


def test_a_repeated_column_means_any_of_its_values(summarize):
    table = summarize(
        "adsl", "--outcome BMIBL --missing drop --where 'AGEGR1=<65' --where AGEGR1=65-80", "TRT01P"
    ).table
    assert table["n"].sum() == 33 + 144


def test_the_subjects_file_is_not_written_over(run):
    for name in ("adeff.csv", "adsl.csv"):
        shutil.copy(Path(__file__).parents[1] / "data" / "formats" / "cases" / name, name)
    before = Path("adsl.csv").read_bytes()
    names = "--study STUDYID --treatment TRT01P --outcome AVAL --covariates AGE"
    flags = f"--ipd adeff.csv --subjects adsl.csv --where PARAMCD=PAIN --where 'AVISIT=Week 4' {names}"
    assert [run(f"summarize {flags} --out {out}").code for out in ("new.csv", "adsl.csv")] == [0, 2]
    assert Path("adsl.csv").read_bytes() == before
