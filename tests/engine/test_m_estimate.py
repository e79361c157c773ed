import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxmeta as jm


def mean_and_variance(params, row):
    error = row["y"] - params["mean"]
    return {"mean": error, "variance": error**2 - params["variance"]}


def logistic(beta, row):
    return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ beta))


def poisson_moments(params, row):
    return [row["y"] - params["rate"], (row["y"] - params["rate"]) ** 2 - params["rate"]]


START = {"mean": 0.0, "variance": 1.0}


@pytest.fixture
def regression():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.normal(70, 10, 400), 1e6 * rng.normal(size=400)])
    y = rng.random(400) < 1 / (1 + np.exp(-(x @ [-3.5, 0.05, 5e-7])))
    return {"x": x, "y": y.astype(float)}


@pytest.mark.long
def test_a_batch_too_large_for_the_cache_gives_each_lane_its_own_fit():
    rng = np.random.default_rng(2)
    x = np.dstack([np.ones((211, 400)), rng.normal(size=(211, 400, 3))])
    y = 1.0 * (rng.logistic(size=(211, 400)) < x @ [0.3, 1, -0.5, 0])
    y[100] = x[100, :, 1] > 0  # separated, so that one lane of one group needs the search
    with jax.enable_x64(True):
        fit = jax.jit(jax.vmap(lambda x, y: jm.m_estimate(logistic, np.zeros(4), {"x": x, "y": y})))
        fits = jax.device_get(fit(x, y))
    assert np.flatnonzero(~fits.ok).tolist() == [100] and np.isnan(fits.params[100]).all()
    for lane in (0, 99, 101, 210):
        expected = sm.Logit(y[lane], x[lane]).fit(disp=0, cov_type="HC0")
        assert_allclose(fits.params[lane], expected.params, rtol=1e-7)
        assert_allclose(fits.cov[lane], expected.cov_params(), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_mean_and_variance_match_their_formulas_in_any_unit(unit):
    y = unit * np.random.default_rng(1).gamma(2, size=300)
    fit = jm.m_estimate(mean_and_variance, START, pd.DataFrame({"y": y, "label": "text"}))
    error = y - y.mean()
    assert fit.ok
    assert_allclose([fit.params["mean"], fit.params["variance"]], [y.mean(), y.var()], rtol=1e-11)
    assert_allclose(fit.cov, np.cov([error, error**2], ddof=0) / 300, rtol=1e-9)
    assert "variance" in repr(fit)


def test_clusters_match_statsmodels(regression):
    groups = np.arange(400) // 8
    fit = jm.m_estimate(logistic, np.zeros(3), regression, clusters=[f"site {g}" for g in groups])
    peer = sm.Logit(regression["y"], regression["x"]).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    assert_allclose(fit.params, peer.params, rtol=1e-8)
    assert_allclose(fit.cov, peer.cov_params(), rtol=1e-7)


def test_sampling_weights_match_the_survey_formula_and_zero_weights_hide_rows():
    rng = np.random.default_rng(2)
    y, w = rng.normal(size=100), rng.gamma(2, size=100)
    data = {"y": np.append(y, np.nan), "w": np.append(w, 0)}
    fit = jm.m_estimate(lambda mean, row: row["y"] - mean, 0, data, weights="w")
    mean = np.average(y, weights=w)
    assert_allclose([fit.params, fit.se], [mean, np.linalg.norm(w * (y - mean)) / w.sum()], rtol=1e-11)


@pytest.mark.long
def test_over_identified_fit_has_the_variance_of_its_numerical_influence():
    y = np.random.default_rng(3).negative_binomial(5, 0.6, 60).astype(float)

    def solve(w):
        def residual(r):
            return [w @ y - r[0], w @ (y - r[0]) ** 2 - r[0]]

        rate = least_squares(residual, [3.0], xtol=1e-15, ftol=1e-15, gtol=1e-15).x[0]
        # The stationarity equation is a cubic, which gives the root to rounding.
        second = np.poly1d([1, -2 * w @ y - 1, w @ y**2])
        roots = (np.poly1d([-1, w @ y]) ** 2 + second**2).deriv().roots
        return roots[np.argmin(abs(roots - rate))].real

    even = np.full(60, 1 / 60)
    steps = 1e-5 * (np.eye(60) - even)
    influence = np.array([(solve(even + step) - solve(even - step)) / 2e-5 for step in steps])
    with pytest.warns(jm.JaxmetaWarning, match="units|restrictions"):
        fit = jm.m_estimate(poisson_moments, {"rate": 3.0}, {"y": y})
    assert_allclose(fit.params["rate"], solve(even), rtol=1e-10)
    assert_allclose(fit.se["rate"], np.linalg.norm(influence) / 60, rtol=1e-6)


@pytest.mark.long
def test_a_failed_lane_leaves_the_others_intact_in_float32():
    y = np.random.default_rng(4).normal(3, 2, (3, 200)).astype(np.float32)
    y[1, 0] = np.nan
    clusters = np.tile(1000 + np.arange(200), (3, 1))
    fit = jax.jit(jax.vmap(lambda y, c: jm.m_estimate(mean_and_variance, START, {"y": y}, clusters=c)))(
        y, clusters
    )
    assert fit.cov.dtype == jnp.float32
    assert fit.ok.tolist() == [True, False, True]
    assert_allclose(fit.params["mean"], y.mean(1), rtol=1e-5)
    assert_allclose(fit.se["mean"], y.std(1) / 200**0.5, rtol=1e-4)


@pytest.mark.long
def test_derivatives_pass_through_data_and_closures():
    y = jnp.asarray(np.random.default_rng(5).gamma(2, size=50))

    def log_mean(scale):
        return jm.m_estimate(lambda x, row: scale * row["y"] - jnp.exp(x), 0.0, {"y": y}).params

    assert_allclose([jax.grad(log_mean)(2.0), jax.hessian(log_mean)(2.0)], [0.5, -0.25], rtol=1e-4)
    slope = jax.grad(lambda y: jm.m_estimate(mean_and_variance, START, {"y": y}).se["mean"])(y)
    assert_allclose(slope, jax.grad(lambda y: y.std() / 50**0.5)(y), atol=1e-6)


@pytest.mark.long
def test_derivatives_pass_through_least_squares():
    def compromise(y):
        return jm.m_estimate(lambda x, row: [row["y"] - x, 2 * (1 - x)], 0.0, {"y": y}).params

    assert_allclose(jax.grad(compromise)(jnp.arange(4.0)), np.full(4, 1 / 20), rtol=1e-5)


@pytest.mark.long
def test_far_and_singular_starts_converge():
    y = np.random.default_rng(6).poisson(5000, 50)

    def psi(p, row):
        return [row["y"] - jnp.exp(p["log"]), row["y"] - p["mean"], p["inverse"] * p["mean"] - 1]

    fit = jm.m_estimate(psi, {"log": 0, "mean": 0, "inverse": 0}, {"y": y})
    assert_allclose([fit.params["log"], fit.params["inverse"]], [np.log(y.mean()), 1 / y.mean()], rtol=1e-11)


X = np.linspace(-1, 1, 20)


def bowl(x, row):
    return row["a"] * x**2 + row["b"] * jnp.exp(x) + row["y"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("psi", "init", "data"),
    [
        (bowl, 1.0, {"a": X**0, "b": 0 * X, "y": X + 2}),
        (bowl, 0.0, {"a": 0 * X, "b": X + 2, "y": 0 * X}),
        (lambda x, row: jnp.exp(x) * jnp.array([1, row["y"]]), 0.0, {"y": X + 2}),
        (logistic, [0, 0], {"x": np.column_stack([X**0, X]), "y": X > 0}),
        (logistic, [0, 0], {"x": np.column_stack([X**0, X > 0]), "y": (X > 0) & (np.arange(20) % 2 > 0)}),
        (logistic, [0, 0], {"x": np.column_stack([X, 3 * X]), "y": np.arange(20) % 2 > 0}),
        (mean_and_variance, START, {"y": np.array([1.0])}),
    ],
    ids=[
        "no root",
        "root at infinity",
        "no minimum",
        "separation",
        "quasi-separation",
        "collinear",
        "one row",
    ],
)
def test_a_failed_solve_has_no_numbers(psi, init, data):
    with pytest.warns(jm.JaxmetaWarning, match="m_estimate failed"):
        fit = jm.m_estimate(psi, init, data)
    assert not fit.ok
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves([fit.params, fit.se, fit.cov]))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"yy": X}, {}, "no numeric column 'y'. Did you mean 'yy'"),
        ({"y": X, "z": X[:3]}, {}, "one length"),
        ({"y": X}, {"weights": X}, "none negative"),
        ({"y": X}, {"clusters": [1, 2]}, "each of the 20 rows"),
        (X, {}, "dict of arrays"),
    ],
)
def test_bad_arguments_are_named(data, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.m_estimate(mean_and_variance, START, data, **options)


def test_too_few_equations_are_refused():
    with pytest.raises(jm.InputError, match="1 equations for 2 parameters"):
        jm.m_estimate(lambda p, row: row["y"] - p["mean"], START, {"y": X})
