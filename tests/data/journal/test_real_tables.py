"""Baseline tables of published trials, against model-labelled figures."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm

AGE = r"(mean_|maternal_|patient_)?age(_in_years|-yr|_years|_at_\w+)?"
SEXES = {"male": "males?|men|boys|m", "female": "females?|women|girls|f"}


def column(table, pattern):
    found = [name for name in table if re.fullmatch(pattern, name)]
    return table[found[0]].to_numpy(float) if found else np.full(len(table), np.nan)


def compare(table, expected):
    """The figures that differ from the labels, and those that the labels have and the table lacks."""
    if len(table) != len(expected):
        return ["arms"], []
    names = zip(table.arm, expected.arm, strict=True)
    wrong = ["arm" for ours, theirs in names if ours not in ("total", " ".join(theirs.split()))]
    ours = {
        "n": table.n.to_numpy(),
        **{f"age_{each}": column(table, f"{AGE}_{each}") for each in ("mean", "sd")},
    }
    for sex, words in SEXES.items():
        stem = rf"(sex_|gender_|of_)?({words})(_sex|_gender)?"
        shares = column(table, f"{stem}_prop") * column(table, rf"({stem}|sex|gender)_n")
        count = np.fmax(column(table, f"{stem}_count"), shares.round())
        # The reader gives a count or a percentage where the table prints both.
        if np.isnan(count).all() and expected[f"{sex}_pct"].notna().any():
            ours[f"{sex}_pct"] = column(table, f"{stem}_pct")
        else:
            ours[f"{sex}_count"] = count
    absent = []
    for name, values in ours.items():
        given = ~np.isnan(values)
        wrong += [name] if (values[given] != expected[name].to_numpy()[given]).any() else []
        absent += [name] if expected[name][~given].notna().any() else []
    return wrong, absent


def verdict(path, expected):
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        try:
            table = jm.read_baseline_table(path, study="S")
        except jm.InputError as error:
            return f"refused: {error}"
    wrong, absent = compare(table, expected)
    return f"wrong: {wrong}" if wrong else f"lacks: {absent}" if absent else "right"


@pytest.mark.long
def test_real_tables_are_read_as_labelled(shared):
    labels = pd.read_csv(shared / "tables" / "expected.csv")
    verdicts = {file: verdict(shared / "tables" / file, arms) for file, arms in labels.groupby("file")}
    assert len(verdicts) == 41
    assert {file: said for file, said in verdicts.items() if said != "right"} == {}
