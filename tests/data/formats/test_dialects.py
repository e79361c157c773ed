"""Write synthetic tables in a random dialect, and read them back."""

import csv
import io

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmeta as jm
from tests.data.samples import content, read, save

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)

names = st.sampled_from(["NA", "001", "None", "Zürich", "a,b", "x;y", 'say "so"', "Smith et al. 2020", "#4"])
dialects = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t|"),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "case": st.sampled_from([str, str.upper, str.title]),
        "pad": st.sampled_from(["", " ", "\xa0"]),
        "grouped": st.booleans(),
        "above": st.sampled_from([[], [["Table 2: age; by study, arm"]], [["Export"], []]]),
        "below": st.sampled_from([[], [[], ["Note: synthetic data"]]]),
        "gap": st.integers(0, 4),
        "missing": st.sampled_from(["", "NA", "nr", "."]),
    }
)


@st.composite
def patients(draw):
    studies = draw(st.lists(names, min_size=1, max_size=3, unique=True))
    size = 4 * len(studies)
    numbers = st.lists(st.floats(-1e7, 1e7), min_size=size, max_size=size)
    return pd.DataFrame(
        {
            "study": np.repeat(studies, 4),
            "arm": ["drug", "placebo"] * (size // 2),
            "y": draw(st.lists(st.integers(0, 1), min_size=size, max_size=size)),
            "age": [2.5, *draw(numbers)[1:]],
            "region": ["North", "South", "South", "West"] * len(studies),
        }
    )


def write(table, dialect, folder):
    def typed(cell):
        if isinstance(cell, str):
            return cell
        if np.isnan(cell):
            return dialect["missing"]
        text = f"{cell:,}" if dialect["grouped"] else repr(cell)
        return text if dialect["decimal"] == "." else text.translate(str.maketrans(".,", ",."))

    rows = [list(map(dialect["case"], table.columns))]
    rows += [
        [dialect["pad"] + typed(cell) + dialect["pad"] for cell in row] for row in table.to_numpy(object)
    ]
    rows.insert(dialect["gap"], [])
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=dialect["separator"], lineterminator=dialect["newline"], quoting=dialect["quoting"]
    )
    writer.writerows(dialect["above"] + rows + dialect["below"])
    return save(folder, text.getvalue(), encoding=dialect["encoding"])


@seeded
@given(rows=patients(), dialect=dialects, order=st.permutations(range(5)))
def test_patient_rows_come_back_exactly(rows, dialect, order, tmp_path_factory):
    path = write(rows.iloc[:, order], dialect, tmp_path_factory.mktemp("ipd"))
    trials = read(path, None, covariates=["age", "region"], encoding="cp1252")
    assert {one.name for one in trials.studies} == set(rows.study)
    for one in trials.studies:
        expected = rows[rows.study == one.name]
        assert one.covariates.to_dict() == expected[["age", "region"]].to_dict()
        assert list(one.outcome) == list(expected.y)
        assert [trials.treatments[code] for code in one.arm] == list(expected.arm)


@seeded
@given(rows=patients(), dialect=dialects, totals=st.booleans())
def test_summaries_come_back(rows, dialect, totals, tmp_path_factory):
    summary = jm.summarize(rows, outcome="y", covariates=["age", "region"], totals=totals)
    path = write(summary, dialect, tmp_path_factory.mktemp("aggregate"))
    options = {"covariates": ["age", "region"], "encoding": "cp1252", "decimal": dialect["decimal"]}
    assert content(read(None, path, **options), str.lower) == content(
        read(None, summary, **options), str.lower
    )
