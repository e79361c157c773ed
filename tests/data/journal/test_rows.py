"""What each printed row is read as, and when it is doubted, left out or refused."""

import pytest

import jaxmeta as jm
from tests.data.journal.printing import figures, read

HEADING = "Characteristic|Drug (N=52)|Placebo (N = 20)\n"
AGE = {"age_mean": [46.3, 49.1], "age_sd": [12.0, 12.8]}
MEANS = {"age_mean": [46.3, 49.1]}
QUARTILES = {"age_median": [45, 47], "age_q1": [38, 40], "age_q3": [52, 55]}
ENDS = {"age_min": [20, 22], "age_max": [70, 75]}
MEN = {"men_count": [41, 17]}
SEXES = {"sex_male_count": [41, 17], "sex_female_count": [11, 3]}
RACES = {"race_white_count": [39, 15], "race_asian_count": [13, 5]}


def convert(rows, **options):
    table, warnings = read((HEADING + rows).replace("|", "\t"), **options)
    assert table.iloc[:, :3].to_numpy().tolist() == [["S", "Drug", 52], ["S", "Placebo", 20]]
    return figures(table), warnings


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("Age (years), mean (SD)|46.3 (12.0)|49.1 (12.8)", AGE),
        ("Mean age ± SD, y†|46.3±12.0|49.1 +/- 12.8*", AGE),
        ("Age, mean (SD)|46,3 (12,0)|49,1 (12,8)", AGE),
        ("age (mean (SD))|46.3 (12.0)a|49.1 (12.8)b", AGE),
        ("Age|46.3 (SD 12.0)|M = 49.1, SD = 12.8", AGE),
        ("Age — yr|46·3 ± 12·0|49·1 ± 12·8\nPlus–minus values are means ±SD.", AGE),
        ("Age*|46.3 (12.0)|49.1 (12.8)\nData are median (IQR). *Mean (SD).", AGE),
        ("Age, years\nn|52|20\nMean (SD)|46.3 (12.0)|49.1 (12.8)\nRange|20–70|22–75", AGE | ENDS),
        ("Age, mean (SD)|46.3 (12.0)|49.1 (12.8)\nMin, max|20, 70|22, 75", AGE | ENDS),
        ("Age, mean (range) (SD)|46.3 (20-70) (12.0)|49.1 (22-75) (12.8)", AGE | ENDS),
        ("Age\nMean|46.3|49.1\nSD|12.0|12.8", AGE),
        ("Age, mean (SD)|46.3 (12.0), n=50|49.1 (12.8) [n=20]", AGE | {"age_n": [50, 20]}),
        ("Age, mean (SD)|46.3 (12.0)|49.1 (12.8)\n  Missing|2|0", AGE | {"age_n": [50, 20]}),
        ("Age|46.3 ± 1.7|49.1 ± 2.9\nValues are mean ± SE", MEANS | {"age_se": [1.7, 2.9]}),
        ("Age, mean (95% CI)|46.3 (43.0 to 49.6)|49.1 (43.1 to 55.1)", MEANS),
        ("Age, median (IQR)|45 (38–52)|47 [40, 55]", QUARTILES),
        ("Age, median (IQR)|45 (14)|47 (15)", {"age_median": [45, 47]}),
        ("Age|45 (38–52 [20–70])|47 (40–55 [22–75])\nValues are median (IQR [range]).", QUARTILES | ENDS),
        (
            "Change, median (range)|−1.5 (−4 to 2)|-2 (-3--1)",
            {"change_median": [-1.5, -2], "change_min": [-4, -3], "change_max": [2, -1]},
        ),
        (
            "Platelet count, median (IQR)|250.5 (200,300)|240 (190-310)",
            {
                "platelet_count_median": [250.5, 240],
                "platelet_count_q1": [200, 190],
                "platelet_count_q3": [300, 310],
            },
        ),
        ("BSA (%), mean (SD)|26 (15)|21 (12)", {"bsa_mean": [26, 21], "bsa_sd": [15, 12]}),
        ("Men|41 (78.9%)|0", {"men_count": [41, 0]}),
        ("Men|n=41 (79%)|n=17 (85%)", MEN),
        ("Men, % (n)|78.8 (41)|85.0 (17)", {"men_pct": [78.8, 85]}),
        ("Men, %|78.8|85", {"men_pct": [78.8, 85]}),
        ("Gender (female), n (%)|11 (21)|3 (15)", {"gender_female_count": [11, 3], "gender_count": [11, 3]}),
        ("Sex (male), n|41|17\nSex (female), n|11|3", SEXES),
        ("Age, n|50|20\nMean (SD)|46.3 (12.0)|49.1 (12.8)", AGE | {"age_n": [50, 20]}),
        ("Sex (F:M)|11:41|3:17", SEXES),
        ("Sex|41 male, 11 female|F: 3, M: 17", SEXES),
        ("Sex, male/female, n (%)|41 (79)/11 (21)|17 (85)/3 (15)", SEXES),
        ("Sex\nMale|41|17\nFemale|11|3\nP value|0.7", SEXES),
        ("Age, mean|46.3|49.1\n  Men, n (%)|41 (79)|17 (85)", MEANS | MEN),
        ("Waist, mean\n  Male|99.5|98.5", {"waist_male_mean": [99.5, 98.5]}),
        ("Smoker, n/N (%)|10/50 (20.0)|4/16 (25.0)", {"smoker_prop": [0.2, 0.25], "smoker_n": [50, 16]}),
        ("Race, n (%)\nWhite|39 (75)|15 (75)\nAsian|13 (25)|5 (25)\nMen|41 (78.8%)|17 (85%)", RACES | MEN),
        ("Race, n (%)\nWhite|39 (75)|15 (75)\nAsian|13 (25)|5 (25)\nTotal|52 (100)|20 (100)", RACES),
        (
            "Race, n (%)\n  White|30 (75)|15 (75)\n  Asian|10 (25)|5 (25)\n  Unknown|12|0",
            {"race_white_count": [30, 15], "race_asian_count": [10, 5], "race_n": [40, 20]},
        ),
        (
            "Age group, n (%)\n<65|39 (75)|15 (75)\n≥65|13 (25)|5 (25)",
            {"age_group_<65_count": [39, 15], "age_group_≥65_count": [13, 5]},
        ),
        (
            "Smoker\nYes (%)|39 (75)|15 (75)\nNo (%)|13 (25)|5 (25)",
            {"smoker_yes_count": [39, 15], "smoker_no_count": [13, 5]},
        ),
        (
            "Nodes, n (%)\nn0|39 (75)|15 (75)\nn+|13 (25)|5 (25)",
            {"nodes_n0_count": [39, 15], "nodes_n+_count": [13, 5]},
        ),
        (
            "Mother\n  Mean age|30.1|31.0\nChild\n  Mean age|2.1|2.2",
            {"mother_age_mean": [30.1, 31], "child_age_mean": [2.1, 2.2]},
        ),
    ],
)
def test_rows_that_are_certain(rows, expected):
    assert convert(rows) == (expected, "")


@pytest.mark.parametrize(
    ("rows", "expected", "words"),
    [
        ("Age|46.3 (12.0)|49.1 (12.8)", AGE, "read as a mean and SD"),
        ("Age|46.3 ± 12.0|49.1 ± 12.8", AGE, "read as a mean and SD"),
        ("Age\nMean|46.3 (12.0)|49.1 (12.8)", AGE, "read as a mean and SD"),
        ("Age (years)|46 (12)|49 (13)", {"age_mean": [46, 49], "age_sd": [12, 13]}, "read as a mean and SD"),
        ("Age|45 (38–52)|47 (40–55)", {"age_median": [45, 47]}, "read as a median"),
        ("Age|46.3 (1.7)|49.1 (2.9)\nStandard errors are in parentheses.", MEANS, "may be no SD"),
        ("Age|46.3 ± 3.4|49.1 ± 5.8\nData are means ± 95% confidence intervals", MEANS, "may be no SD"),
        ("Age|46.3 ± 1.7|49.1 ± 2.9\nData are mean ± SD or mean ± SEM", MEANS, "mean (SD) or mean (SE)"),
        ("Age|46.3 (12.0)|49.1 (12.8)\nData are mean (SD) or median (IQR)", AGE, "prints none"),
        ("Among smokers\n  Age, mean (SD)|46.3 (12.0)|49.1 (12.8)", AGE, "some of the patients only"),
        ("Men|41 (78.9)|17 (85.0)", MEN, "read as a count"),
        ("Men, n (%)|41 (82.0)|17 (85.0)", MEN | {"men_n": [50, 20]}, "taken to be of 50"),
        ("Sex, n (%)\nMale|41 (21)|17 (85)\nFemale|11 (79)|3 (15)", SEXES, "those of the levels add up"),
        ("Smoker, %|25.0|35.0", {"smoker_pct": [25, 35]}, "% may be the unit"),
        (
            "History, n (%)\nMI|13 (25)|5 (25)\nStroke|13 (25)|4 (20)",
            {"history_mi_count": [13, 5], "history_stroke_count": [13, 4]},
            "where that heading ends",
        ),
    ],
)
def test_a_reading_that_rests_on_an_assumption_is_said_aloud(rows, expected, words):
    found, warnings = convert(rows)
    assert found == expected and words in warnings


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("Age|46 (12)|49 (13)", "may be a mean, a median or a count"),
        ("Age|46.3|49.1", "may be a mean, a median or a count"),
        ("Age (range)|46 (20–70)|49 (22–75)", "may be a mean, a median or a count"),
        ("Age|46 (20–70)|49 (22–75)\nData are mean (range) or median (IQR)", r"may be mean \(range\) or"),
        ("Age, mean (SD)|46 (20–70)|49 (22–75) (3)", "different kinds of figures"),
        ("Age, mean (SD)|46 (20–70)|49 (22–75)", "not of the form that is named"),
        ("Age, mean (SD)|46.3 (12.0|49.1 (12.8)", "not in a form"),
        ("Age, mean (SD)|46.3 (12.0)|49,1", "not in a form"),
        ("Age, mean ± 2 SD|46.3 ± 24.0|49.1 ± 25.6", "not a plain mean"),
        ("CRP, geometric mean (SD)|4.1 (2.0)|4.3 (2.2)", "not a plain mean"),
        ("Dose, mean (SD)|1,250 (300)|1,300 (310)", "decimal="),
        ("Men, n (%)|41 (52.0)|17 (85.0)", "percentage of 52"),
        ("Men, n|53|17", "not a count"),
        ("Sex|12/40|3/17", "label does not list what they count"),
        ("Sex (M/F)|41/21|17/3", "do not add up"),
        ("Albumin, %|40.1|41.0", "no share of 52 patients"),
        ("Pressure (mmHg)|45/50|18/20", "several figures"),
        ("Men, n|41|17\nMen, n|40|16", "rows 3 and 4 both give"),
    ],
)
def test_an_unclear_row_is_left_out_unless_it_is_needed(row, reason):
    rows, label = f"Smoker, n (%)|13 (25)|5 (25)\n{row}", row.split("|")[0]
    with pytest.warns(jm.JaxmetaWarning, match=rf"(?s)left out.*row 3 .*{reason}"):
        table = jm.read_baseline_table(HEADING + rows, study="S")
    assert figures(table) == {"smoker_count": [13, 5]}
    with pytest.raises(jm.InputError, match=rf"row 3 .*{reason}"):
        convert(rows, names={label: "needed"})
    assert convert(rows, names={label: None}) == ({"smoker_count": [13, 5]}, "")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("Age|46 (12)|49 (13)", {}, r"row 2 \(Age\).*formats="),
        ("Men, n (%)|41 (82.0)|17 (85.0)", {"names": {"Men": "male"}}, "percentage of 52"),
        ("Cured, n (%)|41 (82.0)|17 (85.0)", {"outcome": "cured"}, "percentage of 52"),
        ("Age, median (range)|90 (20–70)|49 (22–75)", {"names": {"Age": "age"}}, "outside the range"),
        ("Race, n (%)\n  White|39 (75)|15 (75)\n  Asian|13 (2|5 (25)", {"names": {"Race": "race"}}, "row 4"),
        ("Pain\n  n|5O|20\n  Mean|3.1|4.4", {"outcome": "pain", "names": {"Pain": "pain"}}, "row 3"),
        ("Sex (female), n (%)|11 (21)|3 (15)", {"names": {"Sex": "male"}}, "not of the sex"),
        ("Men, n|41|17", {"names": {"Man": "male"}}, "Did you mean 'Men'"),
        ("Men, n|41|17", {"outcome": "death"}, "none of the variables"),
    ],
)
def test_what_is_needed_is_never_guessed(rows, options, message):
    with pytest.raises(jm.InputError, match=message):
        convert(rows, **options)


@pytest.mark.parametrize(
    ("row", "form", "expected"),
    [
        ("X|46 (12)|49 (13)", "median (IQR)", {"x_median": [46, 49]}),
        ("X, n (%)|41 (82.0)|17 (85.0)", "n", {"x_count": [41, 17]}),
        ("X, n (%)|41 (82.0)|17 (85.0)", "%", {"x_pct": [82, 85]}),
        ("X (%)|8.1|8.3", "mean", {"x_mean": [8.1, 8.3]}),
        ("X|12/40|3/17", "I/II", {"x_i_count": [12, 3], "x_ii_count": [40, 17]}),
        ("X|10/40|4/16", "n/N", {"x_prop": [0.25, 0.25], "x_n": [40, 16]}),
    ],
)
def test_formats_settle_a_row(row, form, expected):
    assert convert(row, formats={"X": form}) == (expected, "")


def test_names_formats_and_the_outcome():
    rows = "Age|46 (12)|49 (13)\nSite|many|few\nResponse|30/50 (60%)|5/20 (25%)"
    options = {"names": {"Site": None, "Response": "y"}, "formats": {"Age": "mean (SD)"}, "outcome": "y"}
    expected = {"age_mean": [46, 49], "age_sd": [12, 13], "y_events": [30, 5], "y_n": [50, 20]}
    assert convert(rows, **options) == (expected, "")
    answers = "Cured, n (%)\nYes|39 (75)|15 (75)\nNo|13 (25)|5 (25)"
    assert convert(answers, outcome="cured")[0]["cured_events"] == [39, 15]


def test_an_outcome_takes_the_number_assessed_from_its_heading_or_warns_of_a_footnote():
    pain = "Pain, mean (SD)*|3.1 (1.9)|4.4 (2.2)"
    for heading in ("Week 12|n=45|n=18\n  ", "Week 12\n  n|45|18\n  "):
        assert convert(f"Men, n|41|17\n{heading}{pain}", outcome="pain")[0]["pain_n"] == [45, 18]
    assert "'pain_n'" in convert(f"{pain}\n*Missing for nine patients.", outcome="pain")[1]


def test_whole_numbers_that_agree_by_chance_are_not_quietly_a_count():
    text = "|A (N=500)|B (N=510)\nAge|50 (10)|51 (10)\nPain|5 (1)|5 (1)\nData are mean (SD) or n (%)"
    table, _ = read(text)
    assert [row["status"] for row in table.attrs["rows"]] == ["left out", "assumed"]
