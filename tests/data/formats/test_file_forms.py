"""Every ordinary form of a file gives what the clean DataFrame gives, or a message with the cause."""

import gzip
import hashlib
import re
import subprocess
import sys
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest

import jaxmeta as jm
from jaxmeta.data import limits
from tests.data.samples import AGGREGATE, IPD, content, frame, quietly, read, save, study


def each_cell(change, separator=","):
    return lambda text: "".join(
        separator.join(map(change, row.split(","))) + "\n" for row in text.splitlines()
    )


TEXT_FORMS = {
    "clean": lambda text: text,
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "doubled returns": lambda text: text.replace("\n", "\r\r\n"),
    "no last newline": str.rstrip,
    "tabs": each_cell(str, "\t"),
    "pipes": each_cell(str, "|"),
    "decimal comma": each_cell(lambda cell: cell.replace(".", ","), ";"),
    "quoted decimal comma": each_cell(lambda cell: '"' + cell.replace(".", ",") + '"'),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "spaces": each_cell(lambda cell: f" {cell}\xa0 "),
    "space before quotes": each_cell(lambda cell: f'"{cell}"', ", "),
    "upper case": str.upper,
    "spaces in headers": lambda text: text.replace("_", " "),
    "titles": lambda text: 'Table 1. Age, by study\n"Cut-off: May,\n2020",,\n\n' + text,
    "footnotes": lambda text: text + "\nSource: Smith, 2020\n* SD, standard deviation\nConfidential,,,\n",
    "empty rows": lambda text: text.replace("\n", "\n\n,,,,,\n  \n"),
    "comments": lambda text: text.replace("\n", "\n# checked\n", 2),
    "header again": lambda text: text + text.splitlines()[0],
    "trailing separators": lambda text: text.replace("\n", ",,\n"),
    "empty first column": lambda text: "," + text.replace("\n", "\n,"),
    "thousands": lambda text: text.replace("1200", '"1,200"').replace("55.5", "55.5 %"),
    "unknown column": lambda text: text.replace("\n", ',"two\nlines"\n'),
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_forms(form, tmp_path):
    files = [save(tmp_path, TEXT_FORMS[form](text), f"{n}.csv") for n, text in enumerate((IPD, AGGREGATE))]
    assert content(read(*files), str.lower) == content(read(), str.lower)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(encoding, tmp_path):
    assert content(read(save(tmp_path, IPD, encoding=encoding))) == content(read())


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "Zürich"), ("cp1251", "Московская больница")])
def test_a_code_page_is_guessed_aloud_or_given(encoding, name, tmp_path):
    text = IPD.replace("Zürich", name)
    path = save(tmp_path, text, encoding=encoding)
    with pytest.warns(jm.JaxmetaWarning, match=f"read as {encoding}.*encoding="):
        assert content(read(path)) == content(read(text))
    assert content(read(path, encoding=encoding)) == content(read(text))


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda table, path: table.to_parquet(path),
    "csv.gz": lambda table, path: table.to_csv(path),
    "dta": lambda table, path: table.to_stata(path, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_binary_forms(suffix, tmp_path):
    paths = [tmp_path / f"{name}.{suffix}" for name in ("ipd", "aggregate")]
    for text, path in zip((IPD, AGGREGATE), paths, strict=True):
        WRITERS[suffix](frame(text), path)
    trials = read(*paths)
    assert content(trials) == content(read())
    assert trials.inputs == {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}
    assert list(study(trials, "Beta").covariates.index) == [4, 5, 6, 7]


@pytest.mark.parametrize(("suffix", "write"), [("sav", pyreadstat.write_sav), ("dta", pyreadstat.write_dta)])
def test_value_labels(suffix, write, tmp_path):
    labels = {
        "arm": {1: "drug", 2: "placebo"},
        "region": {3: "North", 1: "South", 2: "West"},
        "y": {1: "Yes", 2: "No"},
        "male": {0: "Woman", 1: "Man"},
    }
    table = frame(IPD).assign(y=lambda table: 2 - table.y)
    for column in ("arm", "region"):
        table[column] = table[column].map({label: code for code, label in labels[column].items()})
    write(table, tmp_path / f"ipd.{suffix}", variable_value_labels=labels)
    assert content(read(tmp_path / f"ipd.{suffix}")) == content(read())


def test_a_code_labelled_unknown_is_missing(tmp_path):
    table = frame(IPD.replace("55.0", "999"))
    pyreadstat.write_sav(table, tmp_path / "ipd.sav", variable_value_labels={"age": {999: "Unknown"}})
    with pytest.raises(jm.InputError, match=r"row 2, column 'age'.*missing"):
        read(tmp_path / "ipd.sav")


def test_files_with_opposite_codes_are_read_by_their_labels(tmp_path):
    for name, labels in {"a": {0: "Man", 1: "Woman"}, "b": {0: "Woman", 1: "Man"}}.items():
        table = pd.DataFrame({"arm": [0, 1], "y": [0, 1], "sex": [0, 1]})
        pyreadstat.write_sav(table, tmp_path / f"{name}.sav", variable_value_labels={"sex": labels})
    trials = read([tmp_path / "a.sav", tmp_path / "b.sav"], None, covariates=["sex"], treated=None)
    assert [list(one.covariates.sex) for one in trials.studies] == [["Man", "Woman"], ["Woman", "Man"]]


def test_stats_files_name_their_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(jm.InputError, match=r"jaxmeta\[stats-files\]"):
        read(save(tmp_path, "", "ipd.sav"))


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as writer:
        for title, text in sheets.items():
            frame(text).to_excel(writer, sheet_name=title, index=False)
    return path


def test_sheets_are_found_by_their_columns_or_named(tmp_path):
    path = workbook(tmp_path / "both.xlsx", Notes="about\nstudy\n", Published=AGGREGATE, Patients=IPD)
    assert content(read(path, path)) == content(read())
    path = workbook(tmp_path / "two.xlsx", Old=IPD.replace("61.5", "16.5"), New=IPD)
    with pytest.raises(jm.InputError, match=r"'Old', 'New'.*sheet="):
        read(path)
    with pytest.raises(jm.InputError, match="Did you mean 'New'"):
        read(path, sheet="Neww")
    assert content(read(path, sheet="new")) == content(read())


def test_excel_percent_cells_merged_labels_and_numbers_as_text(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "a.xlsx", Data=AGGREGATE))
    for (cell,) in book["Data"]["G2:G5"]:
        cell.value, cell.number_format = cell.value / 100, "0.0%"
    book["Data"].merge_cells("A2:A3")
    book["Data"]["E2"] = "60,5"
    book.save(tmp_path / "a.xlsx")
    assert content(read(IPD, tmp_path / "a.xlsx")) == content(read())


def test_one_file_per_trial(tmp_path):
    parts = dict(iter(frame(IPD).groupby("study")))
    parts["Beta"].drop(columns="study").to_csv(tmp_path / "Beta.csv")
    parts["Zürich"].to_parquet(tmp_path / "other.parquet")
    assert content(read([tmp_path / "Beta.csv", tmp_path / "other.parquet"])) == content(read())
    assert content(read(parts)) == content(read())
    with pytest.raises(jm.InputError, match="given as the study 'one'"):
        read({"one": frame(IPD)})


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.25), (",", 1250)])
def test_an_ambiguous_decimal_mark_needs_the_option(decimal, value, tmp_path):
    path = save(tmp_path, "study;arm;y;dose\nA;drug;1;1.250\nA;placebo;0;900\n")
    with pytest.raises(jm.InputError, match=r"row 2, column 'dose': '1.250'.*decimal="):
        read(path, None, covariates="dose")
    assert list(read(path, None, covariates="dose", decimal=decimal).studies[0].covariates.dose) == [
        value,
        900,
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (IPD.replace("55.0", "55,0"), "row 3: 7 cells under a header of 6"),
        (IPD.replace("\n", ",\n").replace("0,South,", "0,0,1"), "row 3: 7 cells under a header of 6"),
        (IPD.replace("55.0", '"55,5"'), "row 3, column 'age': '55,5' has a decimal comma"),
        (IPD.replace("0,South", '0,"South'), "row 3: a quote is not closed"),
        (IPD.replace("male", "age"), "columns 4 and 5 are each named 'age'"),
        ("Title\n\n" + IPD.replace("47.25", "4y"), "row 6, column 'age': '4y' is not a number"),
        ("", "is empty"),
        (IPD.splitlines()[0], "has no rows"),
        ("\x00\x01\x02 binary content", "not a text table"),
        ("PK\x03\x04 cut short", "cannot be read as a workbook"),
        ("PAR1 cut short", "cannot be read as Parquet"),
    ],
)
def test_broken_files(text, message, tmp_path):
    with pytest.raises(jm.InputError, match=f"table.csv.*{re.escape(message)}"):
        read(save(tmp_path, text))


def test_a_row_of_another_length_is_read_with_a_warning(tmp_path):
    trials = quietly(IPD, save(tmp_path, AGGREGATE.replace(",28,31", ",28,31,")))
    assert content(trials) == content(read())
    assert "row 5 with 10 cells" in trials.notes[0]


def test_a_missing_file_names_the_nearest(tmp_path):
    save(tmp_path, IPD, "patients.csv")
    with pytest.raises(jm.InputError, match=r"does not exist. Did you mean 'patients.csv'"):
        read(tmp_path / "patient.csv")
    with pytest.raises(jm.InputError, match="is a folder"):
        read(tmp_path)


@pytest.mark.parametrize("suffix", ["csv.gz", "parquet", "sav", "xlsx"])
def test_the_row_limit(suffix, tmp_path, monkeypatch):
    WRITERS[suffix](frame(IPD), tmp_path / f"ipd.{suffix}")
    monkeypatch.setattr(limits, "MAX_ROWS", 7)
    with pytest.raises(jm.InputError, match="has 8 rows, and the limit is 7"):
        read(tmp_path / f"ipd.{suffix}")


def test_ten_million_and_one_rows_are_refused():
    with pytest.raises(jm.InputError, match="limit is 10,000,000"):
        read(pd.DataFrame(index=range(10_000_001)))


def test_the_limits_on_packed_files(tmp_path, monkeypatch):
    book = openpyxl.load_workbook(workbook(tmp_path / "stray.xlsx", Data=IPD))
    book["Data"]["XFD1000000"] = "x"
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(jm.InputError, match="stray cells"):
        read(tmp_path / "stray.xlsx")

    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1_000_000)
    with zipfile.ZipFile(workbook(tmp_path / "large.xlsx", Data=IPD), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2_000_000))
    (tmp_path / "large.csv.gz").write_bytes(gzip.compress(bytes(2_000_000)))
    for name in ("large.xlsx", "large.csv.gz"):
        with pytest.raises(jm.InputError, match="unpacks to"):
            read(tmp_path / name)


def test_reading_does_not_import_jax():
    code = (
        "import sys, jaxmeta as jm; jm.read_trials, jm.summarize, jm.read_baseline_table; print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "jaxmeta.data.reading" in modules.split()
    assert "jax" not in modules.split()


def test_a_stray_byte_in_utf8_is_refused_at_its_row(tmp_path):
    (tmp_path / "ipd.csv").write_bytes(IPD.encode().replace(b"Beta,drug,1,58.5", b"B\xe9ta,drug,1,58.5"))
    with pytest.raises(jm.InputError, match="row 7: the text is not valid utf-8"):
        read(tmp_path / "ipd.csv")


@pytest.mark.parametrize(("old", "new"), [("61.5", "６１．５"), ("West", "\x1b[32mWest\x1b[0m")])
def test_full_width_digits_and_terminal_codes(old, new, tmp_path):
    assert content(read(save(tmp_path, IPD.replace(old, new)))) == content(read())
