"""Small made-up tables, each of a kind that is easy to misread."""

import pytest

import jaxmeta as jm
from tests.data.journal.printing import SAMPLES, figures, read

AGE = {"age_mean": [54.2, 55.0], "age_sd": [9.1, 8.7]}
OLDER = {"age_mean": [66.1, 65.4], "age_sd": [7.3, 8.0], "male_count": [30, 24]}
ENTRY = {"age_mean": [58.3, 57.6], "age_sd": [10.2, 9.8], "male_count": [45, 35]}
PAIN = {"names": {"Pain score at week 12": "pain"}, "outcome": "pain"}
CASES = [
    ("sex_ratio.txt", {}, [100, 98], AGE | {"sex_male_count": [40, 45], "sex_female_count": [60, 53]}),
    (
        "sex_ratio.txt",
        {"names": {"Sex": "male"}},
        [100, 98],
        AGE | {"male_count": [40, 45], "sex_female_count": [60, 53]},
    ),
    (
        "sex_ratio_more_men.txt",
        {},
        [100, 98],
        AGE | {"sex_male_count": [60, 53], "sex_female_count": [40, 45]},
    ),
    (
        "sex_ratio_more_men.txt",
        {"names": {"Sex": "male"}},
        [100, 98],
        AGE | {"male_count": [60, 53], "sex_female_count": [40, 45]},
    ),
    (
        "outcome_n_row.txt",
        PAIN,
        [120, 118],
        {
            "age_mean": [61.3, 60.7],
            "age_sd": [8.4, 9.0],
            "pain_n": [97, 88],
            "pain_mean": [3.1, 4.4],
            "pain_sd": [1.9, 2.2],
        },
    ),
    (
        "heading_leak.txt",
        {},
        [80, 80],
        {
            "region_coast_count": [48, 44],
            "region_inland_count": [32, 36],
            "male_count": [52, 46],
            "diabetes_count": [20, 16],
        },
    ),
    ("percent_unit.txt", {}, [100, 100], {"male_pct": [58, 61]}),
    (
        "latex_comment.tex",
        {},
        [64, 62],
        {"age_mean": [47.5, 48.9], "age_sd": [11.2, 10.6], "male_count": [40, 31]},
    ),
    (
        "sem_footnote.txt",
        {},
        [36, 25],
        {"age_mean": [52.4, 53.1], "age_se": [1.5, 2], "weight_mean": [81, 79.6], "weight_se": [2.5, 3]},
    ),
    ("unneeded_row.txt", {}, [50, 48], OLDER),
    ("p_value_column.txt", {}, [50, 48], OLDER),
    (
        "mean_sd_columns.csv",
        {},
        [44, 46],
        {
            "age_mean": [39.8, 41.2],
            "age_sd": [12.1, 11.4],
            "weight_mean": [74.5, 76.1],
            "weight_sd": [13, 14.2],
        },
    ),
    *(
        (file, {}, [75, 70], ENTRY)
        for file in ("web_page.html", "article.xml", "study_report.rtf", "manuscript.docx")
    ),
    ("pasted_from_pdf.txt", {}, [75, 70], ENTRY | {"type_2_diabetes_count": [15, 7]}),
]
WARNINGS = {
    "heading_leak.txt": ["row 5 (Male), row 6 (Diabetes): read as a count"],
    "percent_unit.txt": ["row 2 (HbA1c (%)), row 3 (BSA affected, %): % may be the unit"],
    "unneeded_row.txt": ["left out", "row 4 (Blood pressure, mmHg)", "row 5 (Grade I/II/III)"],
}


@pytest.mark.parametrize(("file", "options", "sizes", "expected"), CASES)
def test_samples(file, options, sizes, expected):
    table, warnings = read(SAMPLES / file, **options)
    assert (list(table.arm), list(table.n), figures(table)) == (["Velorin", "Placebo"], sizes, expected)
    assert all(words in warnings for words in WARNINGS[file]) if file in WARNINGS else not warnings


@pytest.mark.parametrize("label", ["Blood pressure", "Grade I/II/III"])
def test_a_row_that_was_left_out_is_an_error_once_it_is_asked_for(label):
    with pytest.raises(jm.InputError, match=label):
        read(SAMPLES / "unneeded_row.txt", names={label: "needed"})
