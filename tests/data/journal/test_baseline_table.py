"""Headings, arms and their sizes in tables as journals print them."""

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from tests.data.journal.printing import figures, read
from tests.data.samples import save

NAMES = {"Men": "male", "Baseline PASI": "pasi", "PASI week 12": "pasi12", "PASI 75": "pasi75"}
AGE = {"age_mean": [46.3, 49.1], "age_sd": [12.0, 12.8]}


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


def arms(table):
    return list(zip(table.arm, table.n, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "Drug (N=52)|Placebo (N=20)\nAge, mean (SD)|46.3 (12.0)|49.1 (12.8)",
        "|Drug, 52 patients|Placebo, 20 patients\nAge, mean (SD)|46.3 (12.0)|49.1 (12.8)",
        "|Drug (n=52) Mean (SD)|Placebo (n=20) Mean (SD)|U / X2|p\nAge|46.3 (12.0)|49.1 (12.8)|98.0|.5",
        "|Treatment group|\n|Drug|Placebo\nNumber in group|52|20\nAge, mean (SD)|46.3 (12.0)|49.1 (12.8)",
        "|Drug (N=52)||Placebo (N=20)|\nAge, mean [SD]|46.3|[12.0]|49.1|[12.8]",
        "|Drug (N=52)|||Placebo (N=20)||\nAge, mean ± SD|46.3|±|12.0|49.1|±|12.8",
        "|Drug (N=52)||Placebo (N=20)|\n|Mean or n|SD or %|Mean or n|SD or %\nAge|46.3|12.0|49.1|12.8",
        "|Drug (N=52)|||Placebo (N=20)||\n|n|Mean|SD|n|Mean|SD\nAge|52|46.3|12.0|20|49.1|12.8",
        "||Drug (N=52)|Placebo (N=20)|Difference (95% CI)\nAge|Mean|46.3|49.1|-2.8 (-9, 4)\n|SD|12.0|12.8|",
        "|Drug (N=52)|Placebo (N=20)|\nAge, mean (SD)|46.3 (12.0)|49.1 (12.8)|0.39",
    ],
)
def test_headings(text):
    table, warnings = read(text.replace("|", "\t"))
    assert (arms(table), figures(table), warnings) == ([("Drug", 52), ("Placebo", 20)], AGE, "")


def test_columns_that_are_no_arms_are_named():
    table, warnings = read(
        "|Low (N=10)|High (N=20)|All active (N=30)|Placebo (N=15)|Norm|Whole cohort\n"
        "Men, n (%)|5 (50)|5 (25)|10 (33)|3 (20)|50|13 (29)"
    )
    assert arms(table) == [("Low", 10), ("High", 20), ("Placebo", 15), ("total", 45)]
    assert figures(table) == {"men_count": [5, 5, 3, 13]}
    assert "'All active' was left out" in warnings and "'Norm' was left out" in warnings


def test_of_several_visits_the_baseline_is_read():
    table, warnings = read(
        "|A (n=9)||B (n=8)|\n|Baseline|Week 12|Baseline|Week 12\nMean pain|5.1|3.1|5.2|4.4"
    )
    assert (arms(table), figures(table)) == ([("A", 9), ("B", 8)], {"pain_mean": [5.1, 5.2]})
    assert "only the columns headed 'Baseline'" in warnings


def test_sizes_that_only_the_percentages_show():
    table, warnings = read("|A|B\nSex, n (%)||\nMale|30 (60)|22 (55)\nFemale|20 (40)|18 (45)")
    assert list(table.n) == [50, 40] and "the sum of rows 3 to 4" in warnings
    unchecked = "|A|B\nNumber of eyes|100|80\nMean age|46.3|49.1"
    with pytest.raises(jm.InputError, match="no number of patients for 'A', 'B'"):
        read(unchecked)
    assert list(read(unchecked, sizes={"a": 50, "B": 40})[0].n) == [50, 40]
    assert list(read(unchecked, names={"Number of eyes": "n"})[0].n) == [100, 80]


def test_sizes_that_differ():
    text = "|A (N=60)|B (N=50)\nAnalysed, n|50|40\nMean age|46.3|49.1\n"
    with pytest.raises(jm.InputError, match="differ between the heading and row 2"):
        read(text)
    assert list(read(text, names={"Analysed": None})[0].n) == [60, 50]
    table, warnings = read(text + "Men, n (%)|30 (60)|22 (55)")
    assert list(table.n) == [50, 40] and "taken from row 2" in warnings


@pytest.mark.parametrize("second", ["Per-protocol, n|45|38", "Per-protocol population|A (n=45)|B (n=38)"])
def test_a_second_population_is_not_mixed_with_the_first(second):
    text = f"|A|B\nRandomised, n|50|40\nMean age|46.3|49.1\n{second}\nMean age|47.0|48.0\nMean BMI|27.0|28.0"
    table, warnings = read(text, names={"age": "age"})
    assert (list(table.n), figures(table)) == ([50, 40], {"age_mean": [46.3, 49.1]})
    assert "row 6 (Mean BMI): it describes other patients" in warnings
    with pytest.raises(jm.InputError, match="other patients"):
        read(text, names={"BMI": "bmi"})
    table, _ = read(text, names={second.split("|")[0]: "n"})
    assert (list(table.n), figures(table)) == ([45, 38], {"age_mean": [47, 48], "bmi_mean": [27, 28]})


def test_a_total_that_does_not_follow_from_the_arms_is_named():
    _, warnings = read("|A (N=50)|B (N=40)|Total (N=90)\nMean age|46.3|49.1|57.5\nMen, n|30|22|53")
    assert "its total, 57.5, does not" in warnings and "its total, 53, does not" in warnings


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Group|N|Age\nDrug|50|54.2 (9.1)\nPlacebo|40|55.0 (8.2)", {}, "no number of patients"),
        ("|A (N=5)|A (N=6)\nMean age|46.3|49.1", {}, "missing or repeated"),
        ("|A (N=50)|B (N=40)\nMen, n|30|22|18", {}, "column 4 has figures and no name"),
        ("|A|B\nMen, n|30|22", {"sizes": {"C": 50}}, "not one of 'A', 'B'"),
        ("|A|B\nMen, n|30|22", {"sizes": {"A": 0}}, "whole number of at least 1"),
        ("|A|B\nMen, n|30|22", {"names": ["Men"]}, "names must map"),
    ],
)
def test_tables_that_are_refused(text, options, message):
    with pytest.raises(jm.InputError, match=message):
        read(text, **options)


def test_the_result_is_an_aggregate_table_with_an_account_of_each_row():
    text = """|Drug (N=36)|Placebo (N=25)
Age, mean ± SEM|52.4 ± 1.5|52.4 ± 1.8
Sex (M/F)|18/18|10/15
Smoker, n/N (%)|6/30 (20)|5/25 (20)
Site|many|few
Pain score||
  n|32|20
  Mean (SD)|3.1 (1.9)|4.4 (2.2)"""
    table, _ = read(text, names={"Sex": "male", "Pain score": "pain"}, outcome="pain")
    account = pd.DataFrame(table.attrs["rows"]).set_index("row")
    assert list(account.status) == ["read", "read", "read", "left out", "read", "read"]
    assert list(account.loc[2, ["printed", "columns"]]) == ["52.4 ± 1.5 | 52.4 ± 1.8", "age_mean, age_se"]
    assert len(pd.concat([table, table.assign(study="T")])) == 4

    trials = jm.read_trials(None, table, outcome="pain", covariates=["age", "male", "smoker"], treated="Drug")
    (study,) = trials.studies
    means = [study.means[name, None].value for name in ("age", "male", "smoker")]
    np.testing.assert_allclose(means, [52.4, 28 / 61, 0.2])
    assert study.variances["age"].value == pytest.approx(9**2 * 59 / 61)
    assert [arm.size for arm in study.arms.values()] == [20, 32]
