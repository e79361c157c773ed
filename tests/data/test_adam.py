"""Long tables of visits, tables of subjects, censored times and flags. The CDISC pilot is in tests/cli."""

import hashlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxmeta as jm
from tests.data.samples import IPD, content, frame, read

CASES = Path(__file__).parent / "formats" / "cases"
NAMES = {"covariates": ["AGE"], "study": "STUDYID", "treatment": "TRT01P"}
PAIN = {"PARAMCD": "PAIN", "AVISIT": "Week 12"}
LONG, ADEFF, ADSL = (pd.read_csv(CASES / f"{name}.csv") for name in ("adam_long", "adeff", "adsl"))


def arms(ipd, outcome="AVAL", **options):
    """Velorin's row of the aggregate table, then Placebo's."""
    return jm.summarize(ipd, outcome=outcome, **NAMES | options).sort_values("TRT01P", ascending=False)


def test_repeated_subjects_are_refused_with_the_columns_that_tell_them_apart():
    with pytest.raises(
        jm.InputError, match=r"row 3, column 'USUBJID'.*row 2.*PARAMCD \(.*\) and AVISIT \([^)]*\)\."
    ):
        arms(CASES / "adam_long.csv")
    with pytest.raises(jm.InputError, match=r"differ in AVISIT \('Week 12', 'Week 4'\)\."):
        arms(LONG, where={"PARAMCD": "PAIN"})
    own_names = LONG.rename(columns={"USUBJID": "id", "PARAMCD": "test", "AVISIT": "when"})
    with pytest.raises(jm.InputError, match=r"differ in test \(.*\) and when"):
        arms(own_names, subject_id="id")
    with pytest.raises(jm.InputError, match="Those rows are the same"):
        arms(pd.concat([LONG, LONG[1:2]]), where=PAIN)


def test_ids_may_repeat_between_studies_be_missing_or_be_set_aside():
    table = frame(IPD)
    for ids, options in (([1, 2, 3, 4] * 2, {}), ([None] * 8, {}), (["a"] * 8, {"subject_id": None})):
        assert content(read(table.assign(USUBJID=ids), **options)) == content(read())


def test_visits_without_ids_are_warned_of():
    with pytest.warns(jm.JaxmetaWarning, match="several values of (PARAMCD|AVISIT)") as caught:
        arms(LONG.drop(columns="USUBJID"))
    assert len(caught) == 2


def test_where_keeps_one_parameter_at_one_visit():
    for where in (PAIN, {"paramcd": ["pain"], "AVISIT": " week 12"}):
        assert arms(CASES / "adam_long.csv", where=where)[["n", "AVAL_mean"]].values.tolist() == [
            [4, 4],
            [4, 6.5],
        ]


@pytest.mark.parametrize(
    ("cells", "value"),
    [
        ([12.0, 1.2], 12),
        (["12.50", "12"], 12.5),
        (["12,5", "125"], "12.5"),
        (["01", "1"], "01"),
        ([None, "LOCF"], ""),
        (["", "LOCF"], None),
        ([True, False], True),
    ],
)
def test_where_compares_values_however_they_are_stored(cells, value):
    table = frame(IPD)
    both = pd.concat([table.assign(kind=cells[1], age=1.5), table.assign(kind=cells[0])])
    assert content(read(both, where={"kind": value})) == content(read())


def test_where_takes_a_label_or_its_code_and_the_codes_follow_their_rows(tmp_path):
    table = frame(IPD)
    both = pd.concat([table.assign(visit=1, male=1), table.assign(visit=2)])
    labels = {"visit": {1: "Baseline", 2: "End"}, "male": {0: "woman", 1: "man"}}
    pyreadstat.write_sav(both, tmp_path / "long.sav", variable_value_labels=labels)
    for value in ("End", 2):
        assert content(read(tmp_path / "long.sav", where={"visit": value})) == content(read())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"PARAMCD": "PAINN"}}, "no row has. Did you mean 'PAIN'"),
        ({"where": {"PARAMCDD": "PAIN"}}, "no column 'PARAMCDD'. Did you mean 'PARAMCD'"),
        ({"where": PAIN | {"ITTFL": "Y"}}, "no column 'ITTFL'.*subjects="),
        ({"where": "PARAMCD == 'PAIN'"}, "where must give each column a value"),
        ({"where": {"PARAMCD": []}}, "where must give each column a value"),
        ({"where": PAIN, "subject_id": "SUBJID"}, "no column 'SUBJID'"),
        ({"where": PAIN, "subjects": LONG}, "subjects= must have one row for each patient"),
        ({"where": PAIN, "subjects": ADSL[1:]}, "row 1, column 'USUBJID': 'VEL01-01' is not a subject"),
        ({"where": PAIN, "subjects": ADSL.assign(AGE=ADSL["AGE"] + 1)}, "'52' is not this subject's value"),
        ({"where": PAIN, "subjects": ADSL.drop(columns="USUBJID")}, "subjects has no column 'USUBJID'"),
        ({"where": PAIN, "subjects": [ADSL, ADSL]}, "one for each table"),
    ],
)
def test_bad_choices_are_named(options, message):
    with pytest.raises(jm.InputError, match=message):
        arms(LONG, **options)


def test_whatever_where_drops_unasked_is_named():
    other = LONG.assign(STUDYID="VEL02")
    missed = (LONG["USUBJID"] == "VEL01-02") & (LONG["AVISIT"] == "Week 12")
    for ipd, options, message in (
        (LONG[~missed], {}, r"1 patient\(s\) of ipd have no chosen row.*'VEL01-02'"),
        (ADEFF.query("USUBJID != 'VEL01-02'"), {"subjects": ADSL}, "1 patient.*of subjects.*'VEL01-02'"),
        (pd.concat([LONG, other.query("AVISIT == 'Week 4'")]), {}, "keeps no row of 'VEL02'"),
        ([LONG, other.query("AVISIT == 'Week 4'").drop(columns="AVISIT")], {}, "has no column 'AVISIT'"),
        (LONG, {"where": PAIN | {"PARAMCD": ["PAIN", "PIAN"]}}, "'PIAN' in 'PARAMCD', which no row has"),
    ):
        with pytest.warns(jm.JaxmetaWarning, match=message):
            arms(ipd, **{"where": PAIN} | options)


def test_subjects_are_joined_and_both_files_are_recorded():
    files = {"subjects": CASES / "adsl.csv", "where": PAIN | {"ITTFL": "Y"}}
    table = arms(CASES / "adeff.csv", **files)
    np.testing.assert_allclose(
        table[["n", "AVAL_mean", "AVAL_sd"]], [[4, 4, 1.414], [3, 6.667, 1.528]], atol=5e-4
    )
    trials = jm.read_trials(CASES / "adeff.csv", outcome="AVAL", treated="Velorin", **NAMES, **files)
    paths = (CASES / "adeff.csv", CASES / "adsl.csv")
    assert trials.inputs == {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


@pytest.mark.parametrize("seed", range(4))
def test_a_table_taken_apart_and_shuffled_is_put_together_again(seed, tmp_path):
    table = frame(IPD).assign(id=[1, 2, 3, 4] * 2)
    visits = table[["study", "id", "y"]].assign(week=12)
    visits = pd.concat([visits, visits.assign(week=4, y=0).sample(5, random_state=seed)]).sort_index()
    subjects = table.drop(columns="y").sample(frac=1, random_state=seed)
    subjects.to_csv(tmp_path / "subjects.csv", sep=";", decimal=",", index=False)
    each = [
        {name: rows.drop(columns="study") for name, rows in one.groupby("study")}
        for one in (visits, subjects)
    ]
    for ipd, given in ((visits, subjects), (visits, tmp_path / "subjects.csv"), each):
        assert content(read(ipd, subjects=given, subject_id="id", where={"week": 12})) == content(read())


def test_ids_that_studies_share_are_not_joined_across_them():
    table = frame(IPD).assign(id=[1, 2, 3, 4] * 2)
    visits, subjects = table[["study", "id", "y"]], table.drop(columns="y")
    with pytest.raises(jm.InputError, match="is in several studies"):
        read(visits, subjects=subjects[:4].drop(columns="study"), subject_id="id")
    with pytest.raises(jm.InputError, match="its studies share ids"):
        read({"Beta": visits[4:].drop(columns="study")}, subjects=subjects, subject_id="id")


def test_a_bad_cell_of_a_subject_is_named_in_its_own_file(tmp_path):
    (tmp_path / "adsl.csv").write_text((CASES / "adsl.csv").read_text().replace(",47,", ",4x7,"))
    with pytest.raises(jm.InputError, match=r"adsl.csv, row 4, column 'AGE': '4x7' is not a number"):
        arms(ADEFF, subjects=tmp_path / "adsl.csv", where=PAIN)


def test_a_censored_time_is_no_continuous_outcome():
    times = pd.read_csv(CASES / "adtte.csv")
    for ipd, outcome in (
        (CASES / "adtte.csv", "AVAL"),
        (times.rename(columns={"AVAL": "os_days"}), "os_days"),
    ):
        with pytest.raises(jm.InputError, match=f"CNSR marks '{outcome}' as a time to an event"):
            arms(ipd, outcome, outcome_type="continuous")
    assert arms(times.assign(CNSR=0))["n"].sum() == len(times)
    with pytest.warns(jm.JaxmetaWarning, match="CNSR is 0 for an event"):
        arms(times, "CNSR")


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_a_blank_in_a_flag_of_y_is_no(missing):
    before = ADSL.copy()
    for ipd, options in ((CASES / "adsl.csv", {}), (ADSL, {}), (ADEFF, {"subjects": ADSL, "where": PAIN})):
        with pytest.warns(jm.JaxmetaWarning, match="a blank was read as no"):
            table = arms(ipd, "RESPFL", missing=missing, **options)
        assert table[["RESPFL_events", "n"]].values.tolist() == [[3, 4], [1, 4]]
    pd.testing.assert_frame_equal(ADSL, before)


def test_a_blank_beside_n_or_under_another_name_stays_missing():
    with_no = ADSL.assign(STUDYID="VEL02", RESPFL=["Y", "N", None, "N"] * 2)
    with warnings.catch_warnings(action="ignore"):
        table = arms(pd.concat([ADSL, with_no]), "RESPFL", missing="drop")
    assert table.groupby("STUDYID")["n"].sum().tolist() == [8, 6]
    renamed = ADSL.rename(columns={"RESPFL": "responder"})
    with pytest.raises(jm.InputError, match="If it means no"):
        arms(renamed, "responder")
    with pytest.warns(jm.JaxmetaWarning) as caught:
        arms(renamed, "responder", missing="drop")
    assert any("If it means no" in str(warning.message) for warning in caught)
