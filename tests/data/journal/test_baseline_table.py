"""Baseline tables as journals print them."""

import pandas as pd
import pytest

import jaxmeta as jm
from tests.data.samples import save

NAMES = {"Men": "male", "Baseline PASI": "pasi", "PASI week 12": "pasi12", "PASI 75": "pasi75"}
HEADING = "Characteristic\tDrug (N=52)\tPlacebo (N = 20)\n"


def convert(rows, **options):
    table = jm.read_baseline_table(HEADING + rows.replace("|", "\t"), study="A", **options)
    assert table.iloc[:, :3].to_numpy().tolist() == [["A", "Drug", 52], ["A", "Placebo", 20]]
    return table.iloc[:, 3:].to_dict("list")


@pytest.mark.parametrize("form", ["latex", "tabs", "csv", "xlsx", "frame", "markdown"])
def test_the_papers_table(form, shared, tmp_path):
    paper = (shared.parent / "paper.tex").read_text(encoding="utf-8")
    table = paper[paper.rindex(r"\begin{tabular}") :]
    lines = [line for line in table.splitlines() if "&" in line][1:]
    rows = [["Characteristics", *(cell for n in range(1, 6) for cell in (f"Study {n}", ""))]]
    rows += [line.replace(r"\quad", "").replace("\\", "").split("&") for line in lines]
    if form in ("tabs", "markdown"):
        start, separator = ("", "\t") if form == "tabs" else ("|", "|")
        table = "\n".join(start + separator.join(row) + start for row in rows)
    elif form == "xlsx":
        pd.DataFrame(rows).to_excel(table := tmp_path / "table.xlsx", header=False, index=False)
    elif form != "latex":
        table = save(tmp_path, pd.DataFrame(rows).to_csv(header=False, index=False))
        table = pd.read_csv(table) if form == "frame" else table

    converted = jm.read_baseline_table(table, names=NAMES, outcome="pasi75")
    expected = pd.read_csv(shared / "ultimma" / "aggregate.csv")
    expected = expected.assign(study="Study " + expected.study.astype(str), arm=expected.arm.str.title())
    pd.testing.assert_frame_equal(converted, expected, check_like=True, check_exact=True)
    trials = jm.read_trials(None, converted, outcome="pasi75", covariates="age", treated="risankizumab")
    assert [study.size for study in trials.studies] == [72, 116, 161, 112, 175]


AGE = {"age_mean": [46.3, 49.1], "age_sd": [12.0, 12.8]}


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("Age (years), mean (SD)|46.3 (12.0)|49.1 (12.8)", AGE),
        ("Mean age ± SD, y†|46.3±12.0|49.1 +/- 12.8*", AGE),
        ("Age, mean (SD)|46,3 (12,0)|49,1 (12,8)", AGE),
        ("Age — yr|46·3 ± 12·0|49·1 ± 12·8\nPlus–minus values are means ±SD.", AGE),
        ("Age, years\nn|52|20\nMean (SD)|46.3 (12.0)|49.1 (12.8)\nRange|20–70|22–75", AGE),
        ("Age\nMean|46.3|49.1\nSD|12.0|12.8", AGE),
        ("Age, median (IQR)|45 (38–52)|47 [40, 55]", {"age_median": [45, 47]}),
        ("Change, median (range)|−1.5 (−4 to 2)|0 (-3--1)", {"change_median": [-1.5, 0]}),
        ("Men|41 (78.9%)|0", {"men_count": [41, 0]}),
        ("Men, % (n)|78.8 (41)|85.0 (17)", {"men_pct": [78.8, 85]}),
        ("Men, %|78.8|85", {"men_pct": [78.8, 85]}),
        ("Smoker, n/N (%)|10/50 (20.0)|4/16 (25.0)", {"smoker_prop": [0.2, 0.25]}),
        ("BSA (%), mean (SD)|26 (15)|21 (12)", {"bsa_mean": [26, 21], "bsa_sd": [15, 12]}),
        ("Platelet count, median (IQR)|250 (200-300)|240 (190-310)", {"platelet_count_median": [250, 240]}),
        (
            "Race, n (%)\nWhite|39 (75)|15 (75)\nAsian|13 (25)|5 (25)\nMen, n (%)|41 (78.8)|17 (85)",
            {"race_white_count": [39, 15], "race_asian_count": [13, 5], "men_count": [41, 17]},
        ),
        (
            "Age group, n (%)\n<65|39 (75)|15 (75)\n≥65|13 (25)|5 (25)",
            {"age_group_<65_count": [39, 15], "age_group_≥65_count": [13, 5]},
        ),
        (
            "Smoker, n (%)\nYes|39 (75)|15 (75)\nNo|13 (25)|5 (25)",
            {"smoker_yes_count": [39, 15], "smoker_no_count": [13, 5]},
        ),
    ],
)
def test_cells(rows, expected):
    assert convert(rows) == expected


@pytest.mark.parametrize(
    ("rows", "expected", "words"),
    [
        ("Age|46.3 (12.0)|49.1 (12.8)", AGE, "read as a mean and SD"),
        ("Age|46.3 ± 12.0|49.1 ± 12.8", AGE, "read as a mean and SD"),
        ("Age|45 (38–52)|47 (40–55)", {"age_median": [45, 47]}, "read as a median"),
        ("Men|41 (78.9)|17 (85.0)", {"men_count": [41, 17]}, "read as a count"),
        ("Age, mean ± SEM|46.3 ± 1.7|49.1 ± 2.9", {"age_mean": [46.3, 49.1]}, "left out"),
        ("Age|46.3 ± 1.7|49.1 ± 2.9\nValues are mean ± SE", {"age_mean": [46.3, 49.1]}, "left out"),
    ],
)
def test_a_reading_that_rests_on_convention_is_said_aloud(rows, expected, words):
    with pytest.warns(jm.JaxmetaWarning, match=words):
        assert convert(rows) == expected


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("Age|46 (12)|49 (13)", {}, r"row 2 \(Age\), column 'Drug'.*formats="),
        ("Age|46.3|49.1", {}, "may be a mean, a median or a count"),
        ("Men, n (%)|41 (82.0)|17 (85.0)", {}, "percentage of 52"),
        ("Men, n|53|17", {}, "not a count"),
        ("CRP, geometric mean (SD)|4.1 (2.0)|4.3 (2.2)", {}, "not a plain mean"),
        ("Dose, mean (SD)|1,250 (300)|1,300 (310)", {}, "decimal="),
        ("Age, mean (SD)|46.3 (12.0|49.1 (12.8)", {}, "not in a form"),
        ("Men, n|41|17\nMen, n|40|16", {}, "rows 2 and 3 both give 'men_count'"),
        ("Men, n|41|17", {"names": {"Man": "male"}}, "Did you mean 'Men'"),
        ("Men, n|41|17", {"outcome": "death"}, "none of the variables"),
    ],
)
def test_unclear_rows_are_refused(rows, options, message):
    with pytest.raises(jm.InputError, match=message):
        convert(rows, **options)


def test_names_formats_and_the_outcome():
    rows = "Age|46 (12)|49 (13)\nSite|many|few\nResponse|30/50 (60%)|5/20 (25%)"
    options = {"names": {"Site": None, "Response": "y"}, "formats": {"Age": "mean (SD)"}, "outcome": "y"}
    expected = {"age_mean": [46, 49], "age_sd": [12, 13], "y_events": [30, 5], "y_n": [50, 20]}
    assert convert(rows, **options) == expected


def test_titles_totals_p_values_and_gaps():
    text = """Table 1. Baseline characteristics
    ;Drug;Placebo;All patients;P value
    ;(n = 1,052);(n = 20);(n = 1,072);
    Age, mean (SD);46.3 (12.0);NR;46.4 (12.1);0.39
    """
    table = jm.read_baseline_table(text, study="A")
    assert (list(table.arm), list(table.n)) == (["Drug", "Placebo", "total"], [1052, 20, 1072])
    assert list(table.age_mean.isna()) == [False, True, False]
    with pytest.raises(jm.InputError, match="study="):
        jm.read_baseline_table(text)


def test_remarks_full_width_brackets_and_a_missing_column_of_labels():
    plain = "Row\tDrug (N=52)\tPlacebo (N=20)\nAge, mean (SD)\t46.3 (12.0)\t49.1 (12.8)\n"
    remarks = plain.replace("20)\n", "20)\tRemarks\n").replace("8)\n", "8)\tat entry\n")
    expected = jm.read_baseline_table(plain, study="S")
    for text in (remarks, plain.replace("(", "（").replace(")", "）")):
        assert jm.read_baseline_table(text, study="S").equals(expected)
    with pytest.raises(jm.InputError, match="no labels in its first column"):
        jm.read_baseline_table(plain.replace("Row\t", "").replace("Age, mean (SD)\t", ""), study="S")
