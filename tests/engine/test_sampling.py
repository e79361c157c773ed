"""Strata, counts, clusters and the jackknife, against formulas and against refits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxmeta as jm

N = 60
long = pytest.mark.long


def mean(centre, row):
    return row["y"] - centre


def line(b, row):
    return (row["y"] - b[0] - b[1] * row["x"]) * jnp.array([1, row["x"]])


@pytest.fixture
def data():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": random.normal(size=N), "w": random.gamma(3, size=N), "site": np.arange(N) // 3}
    )
    table["stratum"], table["count"] = table.site % 3, random.integers(0, 4, N)
    return table.assign(y=table.x + 3 * table.stratum + random.normal(size=N))


def refit(data):
    return sm.WLS(data.y, sm.add_constant(data.x), weights=data.w).fit().params.to_numpy()


def test_strata_of_fixed_size_lose_the_variance_between_them(data):
    fit = jm.m_estimate(mean, 0, data, strata="stratum")
    groups = data.groupby("stratum").y
    assert fit.se == pytest.approx(np.sqrt((groups.size() * groups.var(ddof=0)).sum()) / N)
    with pytest.warns(jm.JaxmetaWarning, match="Each stratum needs two"):
        assert not jm.m_estimate(mean, 0, data, strata=np.arange(N) == 0).ok


@long
@pytest.mark.parametrize(
    "options", [{"strata": "stratum", "variance": "jackknife"}, {"clusters": "site", "strata": "stratum"}]
)
def test_counts_are_repeated_rows(data, options):
    counted = jm.m_estimate(line, [0, 0], data, counts="count", weights="w", **options)
    repeated = jm.m_estimate(line, [0, 0], data.loc[data.index.repeat(data["count"])], weights="w", **options)
    assert_allclose(counted.params, repeated.params, rtol=1e-10)
    assert_allclose(counted.cov, repeated.cov, rtol=1e-9)


@long
def test_the_jackknife_of_a_stack_is_hc3(data):
    stack = jm.Stack(
        line=jm.Stage(lambda p, row: line(p["line"], row), [0, 0]),
        at_one=jm.Stage(lambda p, row: p["line"].sum() - p["at_one"], 0),
    )
    cov = sm.OLS(data.y, sm.add_constant(data.x)).fit(cov_type="HC3").cov_params().to_numpy()
    fit = stack.fit(data, variance="jackknife")
    assert_allclose(fit.cov[1:, 1:], cov, rtol=1e-10)
    assert fit.se["at_one"] ** 2 == pytest.approx(cov.sum())


@long
@pytest.mark.parametrize("strata", [None, "stratum"])
def test_the_jackknife_leaves_each_cluster_out(data, strata):
    expected = np.zeros((2, 2))
    for site in data.site.unique():
        peers = data.stratum == site % 3
        size = data.site[peers].nunique()
        factor = size / (size - 1) if strata else 1
        gap = refit(data.assign(w=data.w * np.where(peers, factor, 1))[data.site != site]) - refit(data)
        expected += np.outer(gap, gap) / factor
    fit = jm.m_estimate(line, [0, 0], data, clusters="site", weights="w", strata=strata, variance="jackknife")
    assert_allclose(fit.cov, expected, rtol=1e-9)


@long
def test_clusters_that_cannot_give_a_variance_are_named(data):
    def fit(x, clusters):
        return jm.m_estimate(line, [0, 0], {"x": 1.0 * x, "y": data.y}, clusters=clusters)

    with pytest.warns(jm.JaxmetaWarning, match="few clusters.* 4 degrees"):
        assert fit(data.x, data.site % 5).ok
    with pytest.warns(jm.JaxmetaWarning, match="an arm of one cluster"):
        assert fit(data.site == 0, data.site).ok
    # A share that is one half in every pair has no variance by design.
    paired = jm.m_estimate(mean, 0, {"y": np.arange(N) % 2}, clusters=np.arange(N) // 2)
    assert paired.ok and paired.se < 1e-15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": "w"}, "whole numbers"),
        ({"counts": "x"}, "none negative"),
        ({"clusters": "count", "strata": "stratum"}, "more than one stratum"),
        ({"strata": [None] + ["a"] * (N - 1)}, "missing label in row 0"),
        ({"variance": "jacknife"}, "Did you mean 'jackknife'"),
        ({"weight_matrix": "optimal"}, "one of 'identity', 'two_step'"),
    ],
)
def test_a_bad_design_is_named(data, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.m_estimate(mean, 0, data, **options)


@long
def test_two_step_gmm_counts_the_error_of_an_earlier_stage():
    random, n = np.random.default_rng(1), 400
    common, first, second = random.normal(size=(3, n))
    data = {"base": common, "a": 1 + common + first, "b": 1 + common + 3 * second}
    stack = jm.Stack(
        base=jm.Stage(lambda p, row: row["base"] - p["base"], 0),
        rise=jm.Stage(lambda p, row: jnp.array([row["a"], row["b"]]) - p["base"] - p["rise"], 0),
    )
    fit = stack.fit(data, weight_matrix="two_step")
    # The best combination of two differences, by generalised least squares.
    rises = np.array([data["a"], data["b"]]) - common
    precision = np.linalg.inv(np.cov(rises, ddof=0) / n)
    assert fit.params["rise"] == pytest.approx(precision.sum(0) @ rises.mean(1) / precision.sum(), rel=1e-5)
    assert fit.se["rise"] == pytest.approx(precision.sum() ** -0.5, rel=1e-5)
    gap = rises[0] - rises[1]
    assert fit.j_statistic == pytest.approx(n * gap.mean() ** 2 / np.mean(gap**2), rel=1e-6)
