"""Impossible figures are refused at their cell, and nothing is passed over in silence."""

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from tests.evidence.samples import CASES, NETWORK, case, patients, plain, read, said, standardize, table

ARMS = "study,arm,n,y_mean,y_sd,{} Birch,A,100,12,2,{} Birch,C,100,10,2,{}"
EFFECT = "study,n,measure,estimate,se,lower,upper,level Birch,200,{}"
CONTRAST = "study,arm,baseline,n,estimate,se,baseline_se,measure Birch,A,C,90,1,0.3,{} Birch,{}"


def arms(columns, cells):
    return ARMS.format(columns, cells, cells)


@pytest.mark.parametrize(
    ("text", "options", "row", "column", "meant"),
    [
        (EFFECT.format("rd,20,6,,,"), {}, 2, "estimate", "percentage points"),
        (EFFECT.format("rd,-0.5,,-4.5,3.5,"), {}, 2, "lower", "percentage points"),
        (EFFECT.format("log_or,0.62,0.162,0.45,0.85,"), {}, 2, "measure", "may be 'or'"),
        (EFFECT.format("log_hr,2.1,,1.3,3.4,"), {}, 2, "measure", "may be 'hr'"),
        (EFFECT.format("rr,-0.4,0.2,,,"), {}, 2, "estimate", "'log_rr'"),
        (EFFECT.format("or,0.4,,-0.1,0.9,"), {}, 2, "lower", "'log_or'"),
        (EFFECT.format("md,1,,2,0,"), {}, 2, "lower", "swapped"),
        (EFFECT.format("md,2.4,,-3.9,-0.9,"), {}, 2, "estimate", "sign"),
        (EFFECT.format("md,2.4,1.5,0.9,3.9,"), {}, 2, "se", "half the interval's width"),
        (EFFECT.format("md,2.4,,0.9,3.9,0.05"), {}, 2, "level", "0.95"),
        (EFFECT.format("md,2.4,,0.9,,"), {}, 2, "upper", "missing"),
        (CONTRAST.format("2.1,md", "B,C,90,2,0.3,,md"), NETWORK, 2, "baseline_se", "baseline's SD"),
        (CONTRAST.format("0.2,md", "B,C,90,2,0.3,0.11,md"), NETWORK, 3, "baseline_se", "same baseline"),
        (CONTRAST.format("0.2,md", "B,C,90,2,0.3,,smd"), NETWORK, 3, "measure", "one measure"),
        (CONTRAST.format("0.2,md", "B,D,90,2,0.3,,md"), NETWORK, 3, "baseline", "one baseline"),
        (CONTRAST.format(",md", "C,,90,2,0.3,,md"), {}, 3, "baseline", "total row"),
        ("study,arm,n,y_events,y_pct Birch,A,80,40,50 Birch,C,80,40,55.0", {}, 3, "y_pct", "'y_n'"),
        ("study,arm,n,y_events Birch,A,40,20 Birch,C,40,55", {}, 3, "y_events", "'y_pct'"),
        ("study,arm,n,y_pct Birch,A,400,20 Birch,C,400,155", {}, 3, "y_pct", "a count"),
        (arms("y_se", "2"), {}, 2, "y_se", "both columns"),
        (
            "study,arm,n,y_events,y_time Birch,A,40,2,0 Birch,C,40,5,9",
            {"outcome_type": "count"},
            2,
            "y_time",
            "follow-up",
        ),
        (
            "study,arm,n,y_events,y_mean,y_time Birch,A,40,20,0.25,80 Birch,C,40,5,,9",
            {"outcome_type": "count"},
            2,
            "y_mean",
            "a rate",
        ),
        (arms("age_median,age_q1,age_q3", "61,55,13"), {"covariates": "age"}, 2, "age_q3", "width"),
        (arms("age_mean,age_min,age_max", "720,18,90"), {"covariates": "age"}, 2, "age_mean", "units"),
        (arms("age_sd,age_min,age_max", "81,35,83"), {"covariates": "age"}, 2, "age_sd", "variance"),
        (arms("age_mean,age_n", "60,200"), {"covariates": "age"}, 2, "age_n", "whole trial's"),
        (arms("male_count,male_n", "60,50"), {"covariates": "male"}, 2, "male_count", "percentage"),
        (
            arms("male_yes_count,male_no_count", "60,50"),
            {"covariates": "male"},
            2,
            "male_no_count",
            "percentage",
        ),
        (arms("male_yes_pct,male_no_pct", "60,50"), {"covariates": "male"}, 2, "male_no_pct", "a count"),
    ],
)
def test_an_impossible_figure_is_refused_with_what_it_may_mean(text, options, row, column, meant, tmp_path):
    table(text).to_csv(tmp_path / "paper.csv", index=False)
    with pytest.raises(jm.InputError, match=f"paper.csv, row {row}, column '{column}'.*{meant}"):
        plain(tmp_path / "paper.csv", **options)


@pytest.mark.parametrize(
    ("name", "column"), [("risk-difference-in-points", "estimate"), ("ratio-labelled-as-log", "measure")]
)
def test_figures_on_the_wrong_scale(name, column):
    with pytest.raises(
        jm.InputError, match=rf"aggregate.csv, row \d, column '{column}' \(study '(Cedar|Birch)'"
    ):
        case(name)


@pytest.mark.parametrize(
    "column",
    ["y_responders", "y_time", "Y median", "age_iqr", "age (years)", "age", "agemean", "age_old_pct"],
)
def test_a_column_named_after_a_variable_is_used_or_named(column):
    published = table(arms("age_mean", "60"))
    assert read(patients(), published.assign(year=2001, agent=1, y_notes=np.nan)).notes == ()
    assert said(read(patients(), published.assign(**{column: 3})), repr(column), "not used")
    if column != "age":
        assert said(read(patients().assign(**{column: 3}), published), "ipd", repr(column), "not used")


@pytest.mark.parametrize(("file", "column"), [("aggregate.csv", "y_responders"), ("medians.csv", "y_median")])
def test_a_trial_whose_outcome_was_not_read_is_named(file, column):
    assert said(case("unread-outcome", file), "'Cedar'", "2 arms have no outcome", column)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("Cedar,A,90,,,, Cedar,C,90,,,,", "no outcome"),
        ("Cedar,A,90,,,,", "no outcome"),
        ("Cedar,total,90,,,0.2,md", "figures in 'se', 'measure'"),
        ("Cedar,total,90,30,,,", "target only"),
        ("Cedar,A,90,30,,0.2, Cedar,C,90,20,,,", "'y_se'"),
        ("Cedar,A,90,30,,, Cedar,C,90,20,,, Cedar,total,180,60,,,", "not the sum"),
    ],
)
def test_figures_that_give_no_effect_are_named(rows, words):
    head = "study,arm,n,y_events,estimate,se,measure Birch,A,90,40,,, Birch,C,90,50,,, Census,total,inf,,,, "
    notes = plain(head + rows).notes
    assert all("'Cedar'" in note for note in notes) and words in notes[-1]


def test_arms_and_patient_rows_that_give_no_effect_are_named():
    rows = pd.concat([patients(), patients().assign(study="Elm", y=np.nan)], ignore_index=True)
    assert said(read(rows, None), "'Elm'", "external target")
    assert said(plain(CONTRAST.format(",md", "B,,90,,,,"), **NETWORK), "'Birch'", "without the arm 'B'")
    assert said(plain("study,arm,n,y_n,y_pct Birch,A,120,57,47.5 Birch,C,80,24,30"), "'y_n'", "'y_count'")


def test_standard_errors_among_sds_and_the_reverse():
    published = pd.read_csv(CASES / "se-in-the-sd-column" / "aggregate.csv")
    assert said(read(None, published), "'Birch'", "'y_sd'", "standard errors")
    assert said(read(patients(), published[:2]), "'Birch'", "'y_sd'", "standard errors")
    errors = published.assign(y_se=[0.21, 0.2, 2.2, 2, 0.17, 0.19, 0.27, 0.24]).drop(columns="y_sd")
    assert [("'Cedar'" in note, "may be SDs" in note) for note in read(None, errors).notes] == [(True, True)]
    assert said(read(patients(), published[2:4].assign(age_sd=0.95)), "'Cedar'", "'age_sd'")
    assert read(None, published[2:]).notes == case("standardized-difference").notes == ()


@pytest.mark.long
def test_the_printout_and_the_report_say_what_each_figure_was_read_as(tmp_path):
    published = table("study,arm,n,y_pct,age_mean,age_se <b>Birch,A,120,47.5,60,1 <b>Birch,C,80,30,60,1")
    trials = read(None, published)
    assert list(trials.readings().iloc[0]) == [
        "<b>Birch",
        "A",
        "y_pct 47.5",
        "57 events among 120 patients; events from the share",
    ]
    jm.save(standardize(trials), tmp_path)
    jm.save(jm.load(tmp_path), tmp_path / "again")
    page = (tmp_path / "again" / "report.html").read_text()
    assert "<b>Birch" not in page + trials._repr_html_()
    for words in ("y_pct 47.5", "57 events among 120", "SD = SE × √n"):
        assert words in repr(trials) and words in page
