"""Awkward trials give an estimate, a named status or a plain error, and never a quiet wrong number."""

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from tests.transport.samples import (
    analyse,
    assert_same,
    by_sandwich,
    cells,
    noted,
    patients,
    quietly,
    read,
    split,
)

NUMBERS = ["estimate", "se", "lower", "upper", "ess"]


def warned(*tables, **options):
    with pytest.warns(jm.JaxmetaWarning):
        return analyse(*tables, **options)


def failed(effects):
    table = cells(effects)
    bad = table["status"] != "ok"
    assert table.loc[bad, NUMBERS].isna().all(axis=None)
    assert np.isfinite(table.loc[~bad, NUMBERS]).all(axis=None)
    assert list(effects.cov.index) == list(table.index[~bad])
    assert np.isfinite(effects.cov).all(axis=None)
    return table.loc[bad, "status"].to_dict()


def test_a_target_outside_one_source_fails_that_cell_alone():
    rows = patients()
    rows.loc[rows["study"] == "A", "age"] = rows["age"].clip(upper=54.5)
    ipd, aggregate = split(rows)
    effects = warned(ipd, aggregate.assign(age_mean=56.0))
    assert failed(effects) == {("C", "A"): "no_overlap"}
    assert noted(effects, "'C'", "'A'", "no_overlap", "'age'")
    others = [cell for cell in effects.cov.index if cell[0] != "C"]
    pd.testing.assert_frame_equal(
        cells(effects).loc[others], cells(quietly(analyse, *split(rows.assign()))).loc[others]
    )
    with pytest.raises(jm.InputError, match="no_overlap"):
        effects.weights("C", "A")
    assert np.isfinite(quietly(jm.pool, effects, method="reml").populations()["estimate"]).all()


@pytest.mark.parametrize("options", [{}, {"moments": "age + male + I(age**2)"}])
def test_a_target_inside_every_range_but_outside_the_hull(options):
    rows = patients()
    rows = rows[(rows["study"] != "A") | (rows["male"] == 0) | (rows["age"] < 45)]
    ipd, aggregate = split(rows)
    effects = warned(
        ipd, aggregate.assign(age_mean=55.0, male_count=(0.9 * aggregate["n"]).round()), **options
    )
    assert failed(effects)[("C", "A")] == "no_overlap"
    assert ("C", "B") not in failed(effects)


def test_age_in_months_suggests_a_unit_mismatch():
    ipd, aggregate = split(patients())
    effects = warned(ipd, aggregate.assign(age_mean=12 * aggregate["age_mean"]))
    assert set(failed(effects)) == {("C", "A"), ("C", "B")}
    assert noted(effects, "'age'", "unit mismatch")


@pytest.mark.parametrize("share", [0, 1])
def test_a_target_proportion_of_zero_or_one_gives_the_others_no_weight(share):
    rows = patients()
    rows.loc[rows["study"] == "C", "male"] = share
    effects, subgroup = by_sandwich(*split(rows)), by_sandwich(*split(rows[rows["male"] == share]))
    weights = effects.weights("C", "A")
    assert ((weights == 0) == (rows.loc[weights.index, "male"] != share)).all()
    assert weights.mean() == pytest.approx(1)
    pd.testing.assert_series_equal(cells(effects).loc[("C", "A")], cells(subgroup).loc[("C", "A")])
    # The jackknife is one Newton step, and that step sees the rows of no weight.
    default, alone = (
        cells(analyse(*split(part))).loc[("C", "A")] for part in (rows, rows[rows["male"] == share])
    )
    assert default["se"] == pytest.approx(alone["se"], rel=0.01)


def test_a_covariate_constant_in_a_source_is_dropped_only_if_the_target_agrees():
    rows = patients()
    rows.loc[rows["study"] != "B", "age"] = 50.3
    effects = warned(*split(rows))
    assert failed(effects) == {("B", "A"): "no_overlap"}
    assert noted(effects, "'age'", "constant at 50.3")
    men = rows.groupby("study")["male"].mean()
    assert effects.weights("C", "A").max() == pytest.approx(men["C"] / men["A"])


def test_collinear_covariates_are_named():
    rows = patients().assign(
        months=lambda rows: 12 * rows["age"] + 3 * rows["male"], noise=np.arange(1300) % 7
    )
    with pytest.raises(jm.InputError, match="'age', 'male', 'months' are collinear"):
        jm.standardize(read(rows, covariates=["age", "noise", "male", "months"]))


def test_yes_no_covariates_with_squares():
    rows = patients().assign(age=lambda rows: rows["age"] > 52)
    assert_same(analyse(*split(rows), moments="age + male + I(age**2) + I(male**2)"), analyse(*split(rows)))


def test_a_few_patients_carry_the_weight():
    ipd, aggregate = split(patients())
    effects = warned(ipd, aggregate.assign(age_mean=68.0))
    size = cells(effects).loc[("C", "A"), "ess"]
    assert noted(effects, f"effective sample size is {size:.1f} of 400", "fewer terms")


def test_a_smaller_aggregate_trial_has_larger_standard_errors():
    ipd, _ = split(patients())
    target = pd.DataFrame({"study": ["C"], "arm": "total", "age_mean": 55.0, "male_prop": 0.5})
    errors = [cells(analyse(ipd, target.assign(n=n))).loc[("C", "A"), "se"] for n in (20, 200, np.inf)]
    assert errors[0] > errors[1] > errors[2]
    fixed = analyse(*split(patients())).to_frame()
    assert errors[2] < 2 * fixed["se"].max()


@pytest.mark.parametrize(("estimator", "measure", "value"), [("hajek", "log_rr", 0), ("ht", "log_or", 1)])
def test_an_arm_with_no_events_on_a_log_scale(estimator, measure, value):
    rows = patients()
    rows.loc[(rows["study"] != "B") & (rows["arm"] == 0), "y"] = value
    effects = warned(*split(rows), estimator=estimator, measure=measure)
    assert failed(effects) == {(target, "A"): "no_events" for target in "BC"}
    assert noted(effects, "'A'", "0.5") and noted(effects, "'C'", "0.5")
    counts = pd.crosstab(rows["arm"][1000:], rows["y"][1000:]).to_numpy() + 0.5
    ratios = counts[:, 1] / (counts[:, 0] if measure == "log_or" else counts.sum(1))
    variance = (1 / counts).sum() if measure == "log_or" else (1 / counts[:, 1] - 1 / counts.sum(1)).sum()
    own = cells(effects).loc[("C", "C")]
    assert (own["estimate"], own["se"] ** 2) == pytest.approx((np.log(ratios[1] / ratios[0]), variance))
    assert not failed(analyse(*split(rows)))


def test_a_trial_of_three_patients():
    rows = patients().drop(range(3, 400))
    rows.loc[:2, ["arm", "male"]] = [[0, 0], [1, 1], [1, 0]]
    statuses = failed(warned(*split(rows)))
    assert statuses[("A", "A")] == "too_few_patients"
    assert set(statuses) == {(target, "A") for target in "ABC"}


def test_an_outcome_that_does_not_vary_is_not_standardized():
    rows = patients()
    rows.loc[rows["study"] != "B", "y"] = rows["arm"]
    statuses = failed(warned(*split(rows)))
    assert statuses == dict.fromkeys([("B", "A"), ("C", "A")], "zero_variance")  # own cells get 0.5


def test_ties_at_a_median_follow_the_rule_and_show_their_balance():
    rows = patients().assign(age=lambda rows: (rows["age"] / 10).round())
    ipd, aggregate = split(rows)
    effects = warned(ipd, aggregate.assign(age_median=[5, 6]), weight_model="median(age) + male")
    assert noted(effects, "different medians")
    age = rows["age"][:400]
    assert np.average(age > 5, weights=effects.weights("C", "A")) == pytest.approx(0.5)
    # B's median is A's own, so the patients at it count as above by what leaves A at one half.
    above = (age > 5) + (age == 5) * (0.5 - (age > 5).mean()) / (age == 5).mean()
    assert np.average(above, weights=effects.weights("B", "A")) == pytest.approx(0.5)
    assert noted(effects, "'age' has ties", "source 'A' in target 'B'")
    balance = effects.balance().set_index(["target", "source", "term"]).loc[("C", "A", "median(age)")]
    assert list(balance[["before", "after", "in_target"]]) == pytest.approx(
        [(rows["age"][:400] > 5).mean(), 0.5, 0.5]
    )
    assert (effects.weights("A", "A") == 1).all()


def test_moments_that_the_weight_model_cannot_meet_are_warned_of():
    ipd, aggregate = split(patients())
    effects = warned(ipd, aggregate.assign(age_sd=13.0), moments="age + male + I(age**2)")
    assert noted(effects, "imbalance above 0.1", "same terms for weight_model and moments")


def test_other_arms_describe_the_case_mix_and_a_trial_without_both_is_a_target():
    rows = patients(arms={"A": ["a", "b", "c"], "B": ["a", "b"], "C": ["a", "c"]})
    with pytest.warns(jm.JaxmetaWarning, match="'C'.*target only"):
        effects = jm.standardize(read(rows, treated="b", control="a"))
    assert set(effects.to_frame()["source"]) == {"A", "B"}
    weights, source = effects.weights("C", "A"), rows[:400]
    assert np.average(source["age"], weights=weights) == pytest.approx(rows["age"][1000:].mean())
    means = [np.average(source["y"], weights=weights * (source["arm"] == arm)) for arm in "ab"]
    assert cells(effects).loc[("C", "A"), "estimate"] == pytest.approx(means[1] - means[0])
