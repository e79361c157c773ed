"""Quick forms of benchmarks/calibration.py. Each bound is 3.5 Monte Carlo standard errors wide."""

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from benchmarks import calibration, coverage, designs
from tests.transport.samples import quietly


def margin(table):
    return 3.5 * np.sqrt(0.95 * 0.05 / table["replications"])


def assert_covers(table):
    assert len(table) and not table["failed"].any()
    assert ((table["coverage"] - 0.95).abs() < margin(table)).all(), table


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_standard_errors_match_the_spread():
    published = {"truncated": {"truncate": 0.95}, "correlation": {"target_covariance": "correlation"}}
    rows = {"over-identified": {"moments": designs.SQUARES}, "likelihood": {"weighting": "likelihood"}}
    parts = [
        calibration.study(published, {"target": ["summaries"]}, 2000),
        calibration.study(rows, {"target": ["rows"], "spread": [1.0, 0.7]}, 2000),
    ]
    table = pd.concat(parts)
    assert not table["failed"].any()
    assert table["se_ratio"].between(0.93, 1.07).all(), table


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_augmented_is_the_most_precise():
    analyses = {name: {"estimator": name} for name in ("ht", "hajek", "augmented")}
    table = calibration.in_first_study(analyses, {"setting": [1, 2], "n": [1000]}, 2000)
    variance = table.pivot(index=["setting", "parameter"], columns="analysis", values="variance")
    assert (variance["augmented"] < variance["hajek"]).all()
    assert (variance["augmented"] < 0.6 * variance["ht"]).all()
    assert_covers(table.query("setting == 1"))


@pytest.mark.long
def test_augmented_is_unbiased_if_either_model_is_right():
    table = calibration.double_robustness(500)
    both_wrong = (table["spread"] != 1) & (table["curve"] != 0)
    assert ((table["bias"].abs() > 3.5 * table["bias_mcse"]) == both_wrong).all(), table


@pytest.mark.usefixtures("optimised")
def test_the_default_covers_one_sd_away():
    assert_covers(coverage.cells({"hajek": {}}, ["1 SD away"], 2000))


@pytest.mark.long
def test_the_sandwich_covers_too_little_there():
    table = coverage.cells({"sandwich": {"variance": "sandwich"}}, ["1 SD away"], 2000)
    assert (table["coverage"] < 0.95 - margin(table)).all()


@pytest.mark.long
def test_the_default_covers_with_other_estimators_and_in_an_anchored_comparison():
    analyses = {name: coverage.ANALYSES[name] for name in ("augmented", "max_ess")}
    assert_covers(coverage.cells(analyses, ["1 SD away"], 1000))
    assert_covers(coverage.anchored(["1 SD away"], 1000))


@pytest.mark.long
def test_a_fixed_target_covers_too_little_and_the_default_does_not():
    table = calibration.small_target(500).set_index("analysis")
    assert table.loc["fixed", "coverage"] < 0.8
    assert_covers(table.loc[["default"]])


@pytest.mark.long
def test_a_count_is_covered_by_weighting_and_by_a_right_outcome_model():
    analyses = {"hajek": {}, "gcomp": {"estimator": "gcomp"}}
    assert_covers(calibration.study(analyses, {"outcome": ["count"], "target": ["rows"]}, 400))


@pytest.mark.long
def test_weighting_recovers_a_targets_covariance_and_the_sources_correlation_does_not():
    """Two yes/no covariates with one odds ratio, as the weight model implies, but unlike margins."""
    random, kinds = np.random.default_rng(0), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    source = np.array([0.4, 0.1, 0.1, 0.4])
    target = source * np.exp(kinds @ [2.0, -2.0])
    target /= target.sum()
    a, b = kinds[random.choice(4, 20_000, p=source)].T
    ipd = pd.DataFrame(
        {"study": "S", "arm": np.arange(20_000) % 2, "a": a, "b": b, "y": random.normal(size=20_000)}
    )
    published = pd.DataFrame(
        [["T", "total", 500, *target @ kinds]], columns=["study", "arm", "n", "a_prop", "b_prop"]
    )
    trials = jm.read_trials(ipd, published, outcome="y", covariates=["a", "b"])
    found = {}
    for approach in ("weighting", "correlation"):
        effects = quietly(jm.standardize, trials, target_covariance=approach, variance="pseudo_ipd")
        found[approach] = effects.pseudo_patients()[["a", "b"]].corr().iloc[0, 1]
    truth = np.cov(kinds.T, aweights=target)
    truth = truth[0, 1] / np.sqrt(truth[0, 0] * truth[1, 1])
    assert abs(found["weighting"] - truth) < 0.02
    assert abs(found["correlation"] - truth) > 0.15
