"""Files of R, SAS, Stata, SPSS and CDISC: whole, cut short, or with odd labels and dates."""

import datetime
import gzip
import json
import sys
import warnings
import zlib
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import jaxmeta as jm
from tests.data.samples import IPD, content, frame, read

CASES = Path(__file__).with_name("cases")
WRITERS = {".dta": pyreadstat.write_dta, ".sav": pyreadstat.write_sav, ".xpt": pyreadstat.write_xport}


@pytest.mark.parametrize("name", ["patients.rds", "patients.rda", "dataset.json"])
def test_the_samples(name):
    table = jm.summarize(CASES / name, outcome="RESP", covariates="AGE", study="STUDYID", treatment="TRT01P")
    assert table[["TRT01P", "RESP_events", "n"]].values.tolist() == [["Placebo", 1, 4], ["Velorin", 3, 4]]


@pytest.mark.parametrize("name", ["classes.rds", "classes.rda"])
def test_factors_labels_and_missing_values_of_r(name):
    path = CASES / name
    assert content(read(path)) == content(read())
    for column in ("no_text", "no_level", "no_whole", "no_truth", "no_code"):
        with pytest.raises(
            jm.InputError, match=f"row 1, column '{column}': an empty cell is a missing value"
        ):
            read(path, None, covariates=column)
    numbers = jm.summarize(path, outcome="y", covariates=["big", "number"])
    assert numbers["big_mean"].tolist() == numbers["number_mean"].tolist() == [5.5, 7.5, 1.5, 3.5]
    for column in ("visits", "wild"):
        with pytest.raises(jm.InputError, match=f"column '{column}' cannot be read"):
            read(path, None, covariates=column)
    with pytest.warns(jm.JaxmetaWarning, match="'day' holds dates"):
        read(path, None, covariates="day")


def test_an_r_file_names_its_frames_and_its_extra(monkeypatch):
    with pytest.raises(jm.InputError, match=r"data frames 'notes', 'x'. Name one with sheet="):
        read(CASES / "classes.rda", sheet="adsl")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(jm.InputError, match=r"is an R file.*stats-files.*write.csv"):
        read(CASES / "classes.rds")


def dataset_json(form):
    table = frame(IPD)
    columns, rows = [{"name": name} for name in table], table.values.tolist()
    head = {"datasetJSONVersion": "1.1.0", "records": len(rows), "columns": columns}
    lines = "".join(json.dumps(part) + "\n" for part in (head, *rows)).encode()
    old = {"clinicalData": {"itemGroupData": {"IG": {"records": 8, "items": columns, "itemData": rows}}}}
    return {
        "new.json": json.dumps(head | {"rows": rows}, indent=2, ensure_ascii=False).encode("utf-8-sig"),
        "old.json": json.dumps(old).encode(),
        "lines.ndjson": lines,
        "zlib.dsjc": zlib.compress(lines),
        "gzip.dsjc": gzip.compress(lines),
    }[form]


@pytest.mark.parametrize("form", ["new.json", "old.json", "lines.ndjson", "zlib.dsjc", "gzip.dsjc"])
def test_dataset_json_is_read_whole_or_not_at_all(form, tmp_path):
    path, whole = tmp_path / form, dataset_json(form)
    path.write_bytes(whole)
    assert content(read(path)) == content(read())
    for end in range(1, len(whole) - 1, 5):
        path.write_bytes(whole[:end])
        with pytest.raises(jm.InputError):
            read(path)


def test_other_json_and_a_lost_line_are_named(tmp_path):
    path = tmp_path / "file.json"
    frame(IPD).to_json(path, orient="records")
    with pytest.raises(jm.InputError, match="JSON, but not CDISC's Dataset-JSON"):
        read(path)
    path.write_bytes(dataset_json("lines.ndjson").rsplit(b"[", 1)[0])
    with pytest.raises(jm.InputError, match="has 7 rows, and says that it has 8"):
        read(path)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_cut_short_is_refused(version, tmp_path):
    path, table = (
        tmp_path / "rows.xpt",
        frame(IPD.replace("ü", "u")).sample(200, replace=True, random_state=0),
    )
    pyreadstat.write_xport(table, path, file_format_version=version)
    whole = path.read_bytes()
    assert content(read(path)) == content(read(table))
    for end in (len(whole) // 2, len(whole) - 101, len(whole) - 1, len(whole) - 80, len(whole) - 800, 900):
        path.write_bytes(whole[:end])
        with pytest.raises(jm.InputError, match=r"cut short|cannot be read"):
            read(path)
    path.write_bytes(whole + whole[240:])
    with pytest.raises(jm.InputError, match="holds 2 data sets"):
        read(path)


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_codes_with_one_label_stay_apart(suffix, tmp_path):
    path, table = tmp_path / f"rows{suffix}", frame(IPD).assign(study=[1] * 4 + [2] * 4)
    WRITERS[suffix](table, path, variable_value_labels={"study": {1: "Trial", 2: "trial", 3: "Trial"}})
    with pytest.warns(jm.JaxmetaWarning, match="several codes have one label"):
        trials = read(path, None)
    assert [(one.name, len(one.arm)) for one in trials.studies] == [("Trial (1)", 4), ("trial (2)", 4)]


def with_dates(path, days, style=None):
    """The sample with a column `day`, in the file's own kind of date."""
    table = frame(IPD).assign(day=days)
    if path.suffix in WRITERS:
        WRITERS[path.suffix](table, path, variable_format={"day": style})
    elif path.suffix == ".parquet":
        dates = pa.array(days, pa.int32()).cast(pa.date32())
        parquet.write_table(pa.table(frame(IPD)).append_column("day", dates), path)
    else:
        book = openpyxl.Workbook()
        for row in (list(table), *table.values.tolist()):
            book.active.append(row)
        for cell in book.active["G"]:
            cell.number_format = style
        book.save(path)
    return path


DATES = [
    (".dta", "%td", 9999999),
    (".xpt", "DATE9.", 9999999),
    (".sav", "DATE11", 1e14),
    (".xlsx", "[h]:mm", 1e15),
    (".xlsx", "yyyy-mm-dd", -1e300),
    (".parquet", None, 9999999),
]


@pytest.mark.parametrize(("suffix", "style", "wild"), DATES)
def test_a_wild_date_matters_only_where_it_is_used(suffix, style, wild, tmp_path):
    path = with_dates(tmp_path / f"rows{suffix}", [wild] + [20_000] * 7, style)
    assert content(read(path)) == content(read())
    with pytest.raises(jm.InputError, match="column 'day'"):
        read(path, None, covariates="day")


@pytest.mark.parametrize(("suffix", "style", "_"), DATES)
def test_a_date_as_a_covariate_is_warned_of(suffix, style, _, tmp_path):
    unit = 86_400 if suffix == ".sav" else 1
    path = with_dates(
        tmp_path / f"rows{suffix}", [unit * (20_000 + day) for day in (0, 1, 2, 3, 4, 0, 1, 2)], style
    )
    with pytest.warns(jm.JaxmetaWarning, match="'day' holds dates or times.*give a number"):
        read(path, None, covariates="day")


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%d.%m.%y", "%Y-%m-%dT%H:%M"])
def test_so_is_a_date_as_text_but_not_a_band(form):
    table = frame(IPD).assign(day=[f"{datetime.date(2020, 3, 1 + i % 5):{form}}" for i in range(8)])
    with pytest.warns(jm.JaxmetaWarning, match="'day' holds dates"):
        read(table, None, covariates="day")
    with warnings.catch_warnings(action="error"):
        read(table.assign(day=["18-40", "41 to 65"] * 4), None, covariates="day")
