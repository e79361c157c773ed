"""Patient rows: arms, outcomes, covariates and missing values."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.data.trials import role
from tests.data.samples import AGGREGATE, IPD, content, frame, read, save, study


def test_the_sample_is_read_as_typed():
    trials = read()
    assert [one.name for one in trials.studies] == ["Beta", "Delta", "Gamma", "Zürich"]
    assert trials.treatments == ("placebo", "drug")
    assert [covariate.kind for covariate in trials.covariates] == ["numeric", "binary", "category"]
    beta = study(trials, "Beta")
    assert beta.covariates.to_dict("list") == {
        "age": [66, 58.5, 49, 63],
        "male": [1, 0, 0, 1],
        "region": ["South", "North", "West", "South"],
    }
    assert (list(beta.arm), list(beta.outcome)) == ([1, 1, 0, 0], [1, 1, 0, 0])
    assert "drug against placebo" in repr(trials)
    assert content(pickle.loads(pickle.dumps(trials))) == content(trials)


def test_another_order_gives_the_same_rows_under_their_index():
    table = frame(IPD).set_axis(list("abcdefgh"))
    plain, shuffled = read(table), read(table.iloc[::-1, ::-1], frame(AGGREGATE).iloc[::-1, ::-1])
    assert content(shuffled)["Gamma"] == content(plain)["Gamma"]
    assert content(shuffled)["Beta"] == content(plain)["Beta"][::-1]
    assert list(study(shuffled, "Beta").covariates.index) == list("hgfe")


def test_the_users_frames_are_neither_changed_nor_shared():
    table, published = frame(IPD).iloc[4:].astype({"y": float}), frame(AGGREGATE)
    before = table.copy(), published.copy()
    beta = study(read(table, published), "Beta")
    assert table.equals(before[0])
    assert published.equals(before[1])
    assert not np.shares_memory(beta.covariates.age.to_numpy(), table.age.to_numpy())
    for array in (beta.arm, beta.outcome, beta.covariates.age.to_numpy()):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_swapping_treated_and_control():
    trials = read(treated=None, control="drug")
    assert trials.treatments == ("drug", "placebo")
    assert list(study(trials, "Beta").arm) == [0, 0, 1, 1]
    assert study(trials, "Gamma").arms[0].size == 1200


@pytest.mark.parametrize(
    ("no", "yes"), [(False, True), ("FALSE", "TRUE"), ("No ", "yes"), ("N", "Y"), (0.0, 1.0), ("0", "1.0")]
)
def test_yes_and_no_in_any_spelling(no, yes, tmp_path):
    table = frame(IPD).assign(arm=lambda table: table.arm == "drug")
    table[["arm", "y", "male"]] = table[["arm", "y", "male"]].map(lambda value: yes if value else no)
    published = AGGREGATE.replace("drug", "1").replace("placebo", "0")
    for source in (table, save(tmp_path, table.to_csv())):
        assert content(read(source, published, treated=None)) | {
            "treatments": ["placebo", "drug"]
        } == content(read())


@pytest.mark.parametrize("labels", [("treated", "control"), ("1", "2"), ("T", "F")])
def test_other_labels_are_never_guessed(labels):
    with pytest.raises(jm.InputError, match="treated="):
        read(IPD.replace("drug", labels[0]).replace("placebo", labels[1]), None, treated=None)


def test_names_that_look_missing_or_numeric_are_kept(tmp_path):
    def renamed(text):
        for old, new in {"Beta": "001", "Zürich": "1", "Gamma": "NA", "Delta": "None"}.items():
            text = text.replace(old, new)
        return text.replace("drug", "NA").replace("placebo", "None")

    trials = read(save(tmp_path, renamed(IPD), "a.csv"), save(tmp_path, renamed(AGGREGATE)), treated="NA")
    assert [one.name for one in trials.studies] == ["001", "1", "NA", "None"]
    assert trials.treatments == ("None", "NA")


def test_extra_arms_describe_the_case_mix_and_a_network_keeps_them():
    text = IPD + "Beta,low,1,80,1,West\n"
    with pytest.raises(jm.InputError, match=r"'drug', 'low', 'placebo'.*control="):
        read(text)
    beta = study(read(text + "Beta,low,,70,1,West\n", control="placebo"), "Beta")
    assert (list(beta.arm[4:]), list(beta.outcome[4:]), list(beta.covariates.age[4:])) == (
        [-1, -1],
        [0, 0],
        [80, 70],
    )
    network = read(text, treated=None, control="placebo", network=True)
    assert network.treatments == ("placebo", "drug", "low")
    assert study(network, "Beta").treatments == (0, 1, 2)


def test_external_and_target_only_studies():
    with pytest.warns(jm.JaxmetaWarning, match="'Single' has no outcome for 'placebo'") as caught:
        trials = read(IPD + "Registry,,,70,1,West\nRegistry,usual,,75,0,West\nSingle,drug,1,50,0,North\n")
    assert trials.notes == tuple(str(warning.message) for warning in caught)
    assert [role(study(trials, name)) for name in ("Registry", "Single")] == ["external", "target only"]
    assert list(study(trials, "Registry").arm) == [-1, -1]


@pytest.mark.parametrize("mark", ["", "NA", "n/a", ".", "NaN", "NULL", "-", "#N/A", "Not reported"])
def test_missing_marks(mark, tmp_path):
    path = save(tmp_path, IPD.replace("55.0", mark).replace("49.0,0,West", f"49.0,0,{mark}"))
    with pytest.raises(
        jm.InputError, match=r"(?s)row 3, column 'age'.*row 8, column 'region'.*missing='drop'"
    ):
        read(path)
    with pytest.warns(jm.JaxmetaWarning, match=r"1 of 4 in Beta \('region'\); 1 of 4 in Zürich \('age'\)"):
        trials = read(path, missing="drop")
    assert list(study(trials, "Beta").covariates.index) == [4, 5, 7]


def test_a_covariate_that_a_study_did_not_record_is_left_out():
    table = frame(IPD)
    table.loc[table.study == "Beta", "age"] = np.nan
    beta = study(read(table, missing="drop"), "Beta")
    assert (list(beta.covariates), beta.size) == (["male", "region"], 4)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ([1, 2] * 4, {}, "'2' is not 0 or 1"),
        (["dead", "alive"] * 4, {}, "'dead' is not a number"),
        (["yes", "no"] * 3 + ["yes", "nope"], {}, "row 7, column 'y': 'nope' is not yes or no"),
        ([0, 1] * 3 + [0, 9], {"outcome_type": "binary"}, "'9' is not 0 or 1"),
        ([0, 1, 2, 2.5] * 2, {"outcome_type": "count"}, "'2.5' is not a count"),
        ([0, 1, 2, np.inf] * 2, {}, "'inf' is not finite"),
    ],
)
def test_outcomes_that_would_be_misread(outcome, options, message):
    with pytest.raises(jm.InputError, match=message):
        read(frame(IPD).assign(y=outcome), None, **options)


def test_outcome_types():
    table = frame(IPD).assign(y=range(8))
    assert read(table, None).outcome_type == "continuous"
    assert read(table, None, outcome_type="count").outcome_type == "count"
    with pytest.raises(jm.InputError, match="outcome_type="):
        read(table)
    with pytest.warns(jm.JaxmetaWarning, match="only the values '0', '1', '9'"):
        read(table.assign(y=[0, 1] * 3 + [0, 9]), None)


def test_numbers_are_a_category_only_on_evidence():
    table = frame(IPD).assign(stage=[1, 2, 3, 1] * 2)
    published = frame(AGGREGATE).assign(stage_1_pct=20, stage_2_pct=30)
    assert read(table, None, covariates="stage").covariates[0].kind == "numeric"
    for trials in (
        read(table, published, covariates="stage"),
        read(table, None, covariates="stage", categories="stage"),
        read(table.astype({"stage": "category"}), None, covariates="stage"),
    ):
        assert trials.covariates[0].levels == ("1", "2", "3")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"covariates": ["aeg"]}, "'aeg' is not a column.*Did you mean 'age'"),
        ({}, {"outcome": "yy"}, "'yy' is not a column.*Did you mean 'y'"),
        ({}, {"study": "studdy"}, "no column 'studdy'. Did you mean 'study'"),
        ({}, {"treatment": "arms"}, "no column 'arms'. Did you mean 'arm'"),
        ({}, {"treated": "drugs"}, "Did you mean 'drug'"),
        ({}, {"control": "Drug"}, "both 'drug'"),
        ({}, {"covariates": ["age", "y"]}, "more than once"),
        ({}, {"missing": "skip"}, "missing must be"),
        ({}, {"ddof": 2}, "ddof must be"),
        ({}, {"encoding": "utf-9"}, "encoding must"),
        ({"male": [1, 2] * 4}, {}, "'2' is not 0 or 1"),
        ({"male": ["M", "F"] * 4}, {}, "'male_F_count'"),
        ({"age": [f"{age} years" for age in range(8)]}, {}, "'age' is a category"),
        ({"study": ["A"] * 7 + [None]}, {}, "row 7, column 'study'"),
        ({"arm": ["drug", "placebo"] * 3 + ["drug", None]}, {}, "row 7, column 'arm'"),
    ],
)
def test_bad_requests_and_columns(change, options, message):
    with pytest.raises(jm.InputError, match=message):
        read(frame(IPD).assign(**change), **options)


def test_problems_of_both_tables_come_at_once():
    with pytest.raises(jm.InputError, match="3 problems") as error:
        read(IPD.replace("61.5", ">90"), AGGREGATE.replace("8.25", "-8.25").replace(",21,", ",210,"))
    for part in ("row 0, column 'age'", "row 0, column 'age_sd'", "row 3, column 'y_events'"):
        assert part in str(error.value)


def test_nullable_and_indexed_frames():
    table = frame(IPD).convert_dtypes().astype({"arm": "category", "male": "boolean"}).set_index("study")
    assert content(read(table, frame(AGGREGATE).convert_dtypes())) == content(read())
    assert content(read(frame(IPD).astype(object))) == content(read())
    assert content(read(pd.concat([frame(IPD), pd.DataFrame(index=[99])]))) == content(read())


@pytest.mark.parametrize("code", [-9, -99, 999, 9999])
def test_a_likely_code_for_missing_gives_a_warning(code):
    with pytest.warns(
        jm.JaxmetaWarning, match=f"row 1, column 'age': '{code}' was read as a number in 1 row"
    ):
        read(IPD.replace("55.0", str(code)))


def test_a_plausible_99_is_no_code():
    assert read(IPD.replace("55.0", "99").replace("66.0", "88")).notes == ()


@pytest.mark.parametrize(("name", "typed"), [("age", "agee"), ("y", "yy")])
def test_a_column_that_only_the_aggregate_table_has_is_refused(name, typed):
    with pytest.raises(jm.InputError, match=f"ipd has no column '{name}'. Did you mean '{typed}'"):
        read(frame(IPD).rename(columns={name: typed}))


def test_a_misspelt_column_in_one_of_several_tables_gives_a_warning():
    rows = frame(IPD)
    with pytest.warns(jm.JaxmetaWarning, match="no column 'age'.*Did you mean 'agee'"):
        read([rows[:4], rows[4:].rename(columns={"age": "agee"})])


@pytest.mark.parametrize("typed", ["placbo", "palcebo", "placebo."])
def test_a_misspelt_arm_is_not_left_out_in_silence(typed):
    with pytest.warns(jm.JaxmetaWarning, match=f"'{typed}' was read as an arm of its own.*'placebo'"):
        read(IPD.replace("placebo,0,49", f"{typed},0,49"), control="placebo")


@pytest.mark.parametrize("typed", ["placebo2", "drug B", "sham"])
def test_a_real_third_arm_needs_no_warning(typed):
    assert read(IPD.replace("placebo,0,49", f"{typed},0,49"), control="placebo").notes == ()


def test_cells_that_hold_lists_are_refused():
    with pytest.raises(jm.InputError, match="column 'age' holds lists"):
        read(frame(IPD).assign(age=[[1]] * 8))
