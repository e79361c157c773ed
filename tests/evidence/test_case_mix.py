"""Covariates as papers print them: denominators, standard errors, quantiles, bands and coded labels."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import norm

import jaxmeta as jm
from tests.evidence.samples import case, cell, matched, patients, read, said, standardize, study


def birch(rows, covariate, **columns):
    """A reading in which Birch has two arms of 100 with these columns."""
    arms = {"study": "Birch", "arm": ["A", "C"], "n": 100, "y_mean": 11.0, "y_sd": 2.0}
    return read(rows, pd.DataFrame(arms | columns), covariates=covariate)


@pytest.mark.parametrize(
    ("name", "file", "covariate", "expected"),
    [
        ("yes-and-no-counts", "aggregate.csv", "smoker", 2.8298),
        ("yes-and-no-counts", "swapped.csv", "smoker", 2.8298),
        ("covariate-denominator", "aggregate.csv", "smoker", 2.8298),
        ("median-and-spread", "aggregate.csv", "age", 3.1740),
        ("median-and-spread", "range.csv", "age", 3.0742),
        ("standard-errors", "aggregate.csv", "age", 2.8147),
        ("age-bands", "aggregate.csv", "age", 3.0058),
        ("coded-labels", "aggregate.csv", "smoker", 0.2196),
    ],
)
def test_what_is_read_gives_the_known_effect_of_alder_in_birch(name, file, covariate, expected):
    alder, target = case(name, file, covariates=covariate).studies
    (_, level), mean = next(iter(target.means.items()))
    values = alder.covariates[covariate]
    columns, aims = [values == level if level else values], [mean.value]
    if name == "standard-errors":
        columns, aims = [values, (values - mean.value) ** 2], [mean.value, target.variances["age"].value]
    rows = pd.DataFrame({"arm": np.where(alder.arm == 1, "A", "C"), "y": alder.outcome})
    assert matched(rows, columns, aims) == approx(expected, abs=5e-5)


@pytest.mark.long
def test_a_warning_says_what_stood_in_for_a_mean_where_it_is_matched():
    effects = standardize(case("median-and-spread"))
    assert cell(effects, "Birch", "Alder")[0] == approx(3.1740, abs=5e-5)
    assert said(effects, "Birch", "stands in for the mean", "61.351")
    effects = standardize(case("median-and-spread"), weight_model="median(age)")
    assert (cell(effects, "Birch", "Alder")[0], effects.notes) == (approx(2.7916, abs=5e-5), ())


@pytest.mark.parametrize(
    ("columns", "share", "known"),
    [
        ({"smoker_yes_count": [45, 20], "smoker_no_count": [30, 5]}, 0.65, 100),
        ({"smoker_N_count": [30, 5], "smoker_Y_count": [45, 20]}, 0.65, 100),
        ({"smoker_count": [45, 20], "smoker_no_count": [30, 5], "smoker_pct": [45, 80]}, 0.65, 100),
        ({"smoker_no_pct": [30, 5], "smoker_yes_pct": [45, 20]}, 0.65, 100),
        ({"smoker_count": [45, 20], "smoker_n": [75, 25]}, 0.65, 100),
        ({"smoker_no_count": [30, 5], "smoker_n": [75, 25]}, 0.65, 100),
        ({"smoker_pct": [60, 80], "smoker_n": [75, 25]}, 0.65, 100),
        ({"smoker_count": [45, 20], "smoker_missing_count": [25, 75]}, 0.65, 100),
        ({"smoker_yes_pct": [45, 20], "smoker_unknown_pct": [25, 75]}, 0.65, 100),
        ({"smoker_count": [45, 20], "smoker_n": [75, None]}, 65 / 175, 175),
        ({"smoker_1_yes_count": [45, 20], "smoker_2_no_count": [55, 80]}, 0.325, np.inf),
    ],
)
def test_a_share_is_of_those_whose_answer_is_known(columns, share, known):
    trials = birch(patients("yes-and-no-counts"), "smoker", **columns)
    mean = study(trials).means["smoker", None]
    assert (mean.value, mean.known, trials.notes) == (approx(share), approx(known), ())


def test_a_denominator_serves_numbers_and_categories_too():
    rows = patients().assign(region=["N", "S", "W"] * 40)
    levels = birch(rows, "region", region_N_count=20, region_S_count=40, region_n=80)
    assert [mean.value for mean in study(levels).means.values()] == approx([0.25, 0.5, 0.25])
    ages = study(birch(rows, "age", age_mean=[50, 60], age_se=[1, 2], age_n=[100, 25]))
    assert ages.means["age", None].value == approx(52)
    assert ages.variances["age"].value == approx((99 * 100 + 24 * 100 + 100 * 4 + 25 * 64) / 125)


@pytest.mark.long
def test_fewer_known_values_give_a_larger_standard_error():
    targets = [{"n": 200}, {"n": 200, "age_n": 40}, {"n": 40}]
    full, known, small = (
        cell(
            standardize(read(patients(), pd.DataFrame([{"study": "Birch", "age_mean": 61} | size]))),
            "Birch",
            "Alder",
        )
        for size in targets
    )
    assert known == approx(small)
    assert (known[0], known[1] > full[1]) == (approx(full[0]), True)


@pytest.mark.parametrize("given", ["q1 q3", "min max", "min q1 q3 max"])
@pytest.mark.parametrize("n", [15, 100])
def test_quantiles_of_normal_samples_give_back_their_mean_and_sd(given, n):
    samples = np.random.default_rng(0).normal(60, 9, (20_000, n))
    quantiles = np.quantile(samples, [0, 0.25, 0.5, 0.75, 1], axis=1).mean(1)
    figures = dict(zip(["min", "q1", "median", "q3", "max"], quantiles, strict=True))
    row = {"study": "Birch", "n": n} | {f"age_{each}": figures[each] for each in ["median", *given.split()]}
    one = study(read(patients(), pd.DataFrame([row]), ddof=0))
    mean, variance = one.means["age", None], one.variances["age"]
    assert (mean.value, np.sqrt(variance.value)) == (approx(60, abs=0.05), approx(9, rel=0.02))
    assert "Luo" in mean.caveat and "Wan" in variance.caveat


def test_skewed_quantiles_follow_the_published_formulas():
    row = {
        "study": "Birch",
        "n": 81,
        "age_min": 30,
        "age_q1": 50,
        "age_median": 55,
        "age_q3": 66,
        "age_max": 95,
    }
    one = study(read(patients(), pd.DataFrame([row]), ddof=0))
    ends, quartiles = 2.2 / 29.2, 0.7 - 0.72 / 81**0.55
    assert one.means["age", None].value == approx(ends * 62.5 + quartiles * 58 + (1 - ends - quartiles) * 55)
    by_range = 65 / (2 + 0.14 * 81**0.6) / norm.ppf(80.625 / 81.25)
    by_quartiles = 16 / (2 + 2 / (0.07 * 81**0.6)) / norm.ppf(60.625 / 81.25)
    assert np.sqrt(one.variances["age"].value) == approx(by_range + by_quartiles)


def test_a_mean_comes_before_quantiles_and_a_lone_median_points_to_its_term():
    mean = study(birch(patients(), "age", age_mean=58, age_median=61, age_q1=55, age_q3=68)).means[
        "age", None
    ]
    assert (mean.value, mean.caveat) == (58, "")
    mixed = birch(patients(), "age", age_mean=[58, None], age_median=[None, 60], age_q1=55, age_q3=65)
    assert study(mixed).means["age", None].value == approx(59)
    with pytest.raises(jm.InputError, match=r"median\(age\)"):
        standardize(birch(patients(), "age", age_median=61))


@pytest.mark.parametrize(
    ("bands", "edges"),
    [
        ("under_65 65_and_over", [65]),
        ("≥65", [65]),
        ("lt_65_years", [65]),
        ("over_65 under_65", [65]),
        (">65 <=65", [65.01]),
        ("65_or_younger", [65.01]),
        ("18-49 50-64 65+", [50, 65]),
        ("under_50 50_to_60 60_to_<70 ge70", [50, 60, 70]),
    ],
)
def test_patients_are_put_in_the_published_bands(bands, edges):
    rows = patients().assign(age=np.arange(120) / 2 + 20)
    trials = birch(rows, "age", **{f"age_{band}_pct": 20 for band in bands.split()})
    groups = study(trials, "Alder").covariates["age"].cat.codes.to_numpy()
    assert list(rows["age"][1:][np.diff(groups) != 0]) == [np.ceil(2 * edge) / 2 for edge in edges]
    assert len(set(groups)) == len(edges) + 1 and said(trials, "only in bands")


def test_bands_that_cannot_be_matched_are_named():
    trials = birch(patients(), "age", age_over_65_pct=40, age_over_75_pct=10)
    with pytest.raises(jm.InputError, match=r"'age_over_65_pct', 'age_over_75_pct'.*yes/no column"):
        standardize(trials)


@pytest.mark.parametrize(
    ("no", "yes"), [("0_no", "1_yes"), ("2 = No", "1 = Yes"), ("No (0)", "Yes (1)"), ("1. no", "2. yes")]
)
def test_coded_labels_are_read_by_their_words(no, yes):
    rows = patients("coded-labels")
    truth = rows[["y", "smoker"]] == "1_yes"
    coded = rows.assign(**{name: np.where(truth[name], yes, no) for name in truth})
    alder = study(read(coded, None, covariates="smoker"), "Alder")
    assert (list(alder.outcome), list(alder.covariates["smoker"])) == (
        list(truth["y"]),
        list(truth["smoker"]),
    )


def test_other_coded_labels_stay_what_they_are():
    rows = patients().assign(y=["0_alive", "1_dead"] * 60, smoker=["1_yes", "2_no", "3_former"] * 40)
    trials = read(rows, None, covariates="smoker")
    assert (trials.covariates[0].kind, list(study(trials, "Alder").outcome[:2])) == ("category", [0, 1])
    with pytest.raises(jm.InputError, match="'1_dead' is not a number"):
        read(rows.assign(y=["1_dead", "2_alive"] * 60), None)


@pytest.mark.long
@pytest.mark.parametrize("median", [1, 2, 3])
def test_ties_at_a_median_are_named_and_move_no_source_that_shares_it(median):
    rows = patients("median-ties").rename(columns={"score": "age"})  # so that the kernel above serves
    effects = standardize(
        read(rows, pd.DataFrame([{"study": "Copy", "n": 120, "age_median": median}])),
        weight_model="median(age)",
    )
    expected = 1.8267 if median == 2 else matched(rows, [rows["age"] > median], [0.5])
    assert cell(effects, "Copy", "Alder")[0] == approx(expected, abs=5e-5)
    assert said(effects, "ties", "'age'", "Alder")
