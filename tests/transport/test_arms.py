"""Each arm's own mean and effective size, and arms or patients that a cell rests on."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from tests.transport.samples import analyse, by_sandwich, cells, noted, patients, quietly, read, split


def size(weights):
    return weights.sum() ** 2 / (weights**2).sum()


def test_arms_are_weighted_means_with_their_own_effective_sizes():
    rows = patients()
    effects = analyse(*split(rows))
    assert list(effects.arms()) == ["target", "source", "arm", "estimate", "se", "lower", "upper", "ess"]
    arms = effects.arms().set_index(["target", "source", "arm"])
    for arm, own in rows[:400].groupby("arm"):
        weights, moved, home = (
            effects.weights("C", "A")[own.index],
            *(arms.loc[(j, "A", str(arm))] for j in "CA"),
        )
        assert moved["estimate"] == pytest.approx(np.average(own["y"], weights=weights))
        assert moved["ess"] == pytest.approx(size(weights))
        assert home["se"] == pytest.approx(own["y"].std() / np.sqrt(len(own) - 1))
    published = rows[1000:].groupby("arm")["y"]
    np.testing.assert_allclose(arms.loc[("C", "C")]["estimate"], published.mean())
    np.testing.assert_allclose(arms.loc[("C", "C")]["se"], published.std(ddof=0) / np.sqrt(published.size()))


@pytest.mark.parametrize("published", ["", "C"])
def test_an_arms_error_includes_that_of_the_weights_and_the_target(published):
    """With the control's outcome held at zero, the difference is the treated arm's mean."""
    rows = patients()
    rows["y"] *= rows["arm"]
    effects = quietly(by_sandwich, *(split(rows) if published else [rows]))
    treated = effects.arms().query("arm == '1' and source != 'C'").set_index(["target", "source"])
    np.testing.assert_allclose(
        treated[["estimate", "se"]], cells(effects).loc[treated.index, ["estimate", "se"]]
    )


def test_a_failed_cell_has_no_arm_means():
    ipd, aggregate = split(patients())
    arms = quietly(analyse, ipd, aggregate.assign(age_mean=120.0)).arms().set_index(["target", "source"])
    assert arms.sort_index().loc[("C", "A")].drop(columns="arm").isna().all(axis=None)


def test_the_effective_size_counts_only_the_compared_arms():
    rows = patients(arms={"A": ["a", "b", "c"], "B": ["a", "b"], "C": ["a", "b"]})
    effects = jm.standardize(read(rows, treated="b", control="a"))
    compared = rows["arm"][:400] != "c"
    assert cells(effects).loc[("A", "A"), "ess"] == pytest.approx(compared.sum())
    assert cells(effects).loc[("C", "A"), "ess"] == pytest.approx(size(effects.weights("C", "A")[compared]))


@pytest.mark.parametrize("small", [0, 1])
def test_a_small_arm_is_named_though_the_cell_is_large(small):
    rows = patients()
    rows.loc[:399, "arm"] = np.where(np.arange(400) < 9, small, 1 - small)
    effects = quietly(analyse, *split(rows))
    few = size(effects.weights("C", "A")[:9])
    assert noted(effects, f"{few:.1f} for arm '{small}' of source 'A' in target 'C'")


def test_a_patient_who_cannot_be_left_out_costs_no_cell_its_numbers():
    rows = patients()
    rows.loc[:399, "male"] = 1 * (np.arange(400) == 0)
    rows.loc[400:, "male"] = 1 * (np.arange(900) % 100 == 0)
    ours, plain = (quietly(function, *split(rows)) for function in (analyse, by_sandwich))
    pd.testing.assert_series_equal(cells(ours)["estimate"], cells(plain)["estimate"])
    assert (cells(ours)["se"] / cells(plain)["se"]).between(1 - 1e-12, 1.1).all()
    assert noted(ours, "no solution without one of its patients", "source 'A' in target 'C'")
    assert not noted(ours, "no solution without", "source 'B'")


@pytest.mark.long
def test_the_figures_of_two_small_cases():
    def standardized(case):
        files = (Path(__file__).parent / "cases" / case / name for name in ("ipd.csv", "aggregate.csv"))
        trials = quietly(jm.read_trials, *files, outcome="y", covariates=["age"], treated="A", control="C")
        return quietly(jm.standardize, trials)

    assert noted(standardized("small-arm"), "6.6 for arm 'C' of source 'Alder' in target 'Birch'")
    sizes = cells(standardized("unused-arm"))["ess"]
    assert [sizes["Alder", "Alder"], sizes["Birch", "Alder"]] == pytest.approx([80, 59.90], abs=0.005)
