"""Equations that statisticians write, from the starts that they give.

The figures come from algebra, NIST's certified values, delicatessen or statsmodels. `nist.csv` holds three
problems of NIST's Statistical Reference Datasets for nonlinear regression.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import digamma, log_ndtr
from numpy.testing import assert_allclose

import jaxmeta as jm

N = 500
NIST = pd.read_csv(Path(__file__).with_name("nist.csv")).groupby("problem")
long = pytest.mark.long


@pytest.fixture
def r():
    return np.random.default_rng(1)


def mean(centre, row):
    return row["y"] - centre


def line(b, row):
    return (row["y"] - b[0] - b[1] * row["x"]) * jnp.array([1, row["x"]])


def curve(f):
    return jax.grad(lambda b, row: -((row["y"] - f(b, row["x"])) ** 2) / 2)


SATURATING = curve(lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)))


def assert_printed(values, printed):
    """Equal to the figures as far as they are printed."""
    for value, figure in zip(np.ravel(values), printed.split(), strict=True):
        assert abs(value - float(figure)) <= 0.51 * 10.0 ** -len(figure.partition(".")[2]), (values, printed)


@long
def test_1_an_estimated_threshold(r):
    def psi(p, row):
        return row["y"] - p[0], (row["y"] <= p[0]) - p[1]

    y = r.normal(size=N)
    with pytest.warns(jm.JaxmetaWarning, match="smoothed bread"):
        fit = jm.m_estimate(psi, [0, 0], {"y": y})
    assert fit.smoothed and fit.params[1] == pytest.approx(0.484)
    # By hand, with a normal law's density at its mean. In the population this is 0.0135.
    influence = (y <= y.mean()) + y / (y.std() * np.sqrt(2 * np.pi))
    assert fit.se[1] == pytest.approx(influence.std() / np.sqrt(N), rel=0.02)


def test_4_a_series_with_another_index_is_refused(r):
    frame = pd.DataFrame({"y": r.normal(size=N)})
    weights, ordered = 1 + 9 * (frame.y > 0), frame.sort_values("y")
    for name in ("weights", "counts", "clusters", "strata"):
        with pytest.raises(jm.InputError, match=f"{name} has another index"):
            jm.m_estimate(mean, 0, ordered, **{name: weights})
    with pytest.raises(jm.InputError, match=r"data\['w'\] has another index"):
        jm.m_estimate(mean, 0, {"y": ordered.y, "w": weights})
    assert_printed(jm.m_estimate(mean, 0, ordered, weights=weights.reindex(ordered.index)).params, "0.551")


@pytest.mark.parametrize(
    "event",
    [
        lambda y: y > 0,
        pytest.param(lambda y: (y > 0) & ~(y > 1), marks=long),
        pytest.param(lambda y: y.astype(int), marks=long),
    ],
)
def test_5_a_missing_value_in_a_comparison_fails(r, event):
    y = np.where(np.arange(N) < 100, np.nan, r.normal(size=N))
    with pytest.warns(jm.JaxmetaWarning, match="missing value reaches a comparison.*in 'y'"):
        assert not jm.m_estimate(lambda p, row: event(row["y"]) - p, 0, {"y": y}).ok


def test_5_a_masked_missing_value_is_no_fault(r):
    def psi(p, row):
        gap = (row["y"] > 0) - p
        return jnp.where(jnp.isnan(row["y"]), 0, gap[0]), jnp.isfinite(row["y"]) * gap[1]

    y = np.where(np.arange(N) < 100, np.nan, r.normal(size=N))
    assert_allclose(jm.m_estimate(psi, [0, 0], {"y": y}).params, 0.49)


@long
@pytest.mark.parametrize(
    ("problem", "psi", "start", "certified"),
    [
        ("BoxBOD", SATURATING, [1, 1], [213.80941, 0.54723749]),
        ("BoxBOD", SATURATING, [100, 0.75], [213.80941, 0.54723749]),
        ("DanWood", curve(lambda b, x: b[0] * x ** b[1]), [1, 5], [0.76886226, 3.8604056]),
        ("Misra1a", SATURATING, [250, 5e-4], [238.94213, 5.5015643e-4]),
        ("Misra1a", SATURATING, [500, 1e-4], [238.94213, 5.5015643e-4]),
    ],
)
def test_6_16_17_curves_of_nist(problem, psi, start, certified):
    assert_allclose(jm.m_estimate(psi, start, NIST.get_group(problem)).params, certified, rtol=1e-7)


@long
@pytest.mark.parametrize("by_hand", [False, True])
def test_7_weibull_keeps_to_the_model(r, by_hand):
    def likelihood(p, row):
        return row["seen"] * (jnp.log(p[0] * p[1]) + (p[1] - 1) * jnp.log(row["t"])) - p[0] * row["t"] ** p[1]

    def score(p, row):
        seen, log, power = row["seen"], jnp.log(row["t"]), row["t"] ** p[1]
        return seen / p[0] - power, seen * (1 / p[1] + log) - p[0] * power * log

    times = 400 * r.weibull(1.5, N)
    data = {"t": np.minimum(times, 500), "seen": times < 500}
    fit = jm.m_estimate(score if by_hand else jax.grad(likelihood), [1, 1], data)
    assert_printed([*fit.params, fit.se[1]], "0.0001489 1.475 0.061")


def test_8_one_cluster_for_each_arm_fails(r):
    with pytest.warns(jm.JaxmetaWarning, match="rests on one cluster"):
        assert not jm.m_estimate(
            line, [0, 0], {"y": r.normal(size=N), "x": np.arange(N) % 2}, clusters="x"
        ).ok


@long
def test_9_more_instruments_than_parameters(r):
    def psi(b, row):
        return (row["y"] - b[0] - b[1] * row["a"]) * jnp.array([1, row["s"], row["age"]])

    s, age, (u, e, f) = r.binomial(1, 0.5, N), r.normal(50, 10, N), r.normal(size=(3, N))
    a = 1.5 * s + 0.01 * age + u + e
    data = {"s": s, "age": age, "a": a, "y": 1 + 2 * a + 2 * u + f}
    with pytest.warns(jm.JaxmetaWarning, match="depend on the equations' units"):
        assert_printed(jm.m_estimate(psi, [0, 0], data).params[1], "1.705")
    fit = jm.m_estimate(psi, [0, 0], data, weight_matrix="two_step")
    assert_printed([fit.params[1], fit.se[1], fit.j_statistic, fit.j_pvalue], "1.855 0.150 3.52 0.06")
    in_centuries = jm.m_estimate(psi, [0, 0], data | {"age": age / 100}, weight_matrix="two_step")
    assert_allclose(in_centuries.params, fit.params, rtol=1e-9)


@long
def test_10_moments_that_contradict_each_other(r):
    with pytest.warns(jm.JaxmetaWarning, match="reject the over-identifying restrictions"):
        fit = jm.m_estimate(lambda m, row: [row["y"] - m, row["y"] + 100 - m], 0, {"y": r.normal(size=N)})
    assert fit.j_pvalue < 1e-10 and "J = " in repr(fit)


@long
def test_11_float32_that_cannot_hold_the_data_is_refused(r):
    def fit(y):
        return jm.m_estimate(
            lambda p, row: [row["y"] - p[0], (row["y"] - p[0]) ** 2 - p[1]], [0, 1], {"y": y}
        )

    y = 1.7e9 + 30 * r.normal(size=N)
    refused = jax.jit(fit)(y)
    assert not refused.ok and "jax.enable_x64" in refused.message
    assert fit(y).params[1] == pytest.approx(y.var(), rel=1e-7)


def test_12_counts_are_frequencies():
    fit = jm.m_estimate(mean, 0, {"y": [0, 1]}, counts=[700, 300])
    assert_allclose([fit.params, fit.se], [0.3, np.sqrt(0.3 * 0.7 / 1000)])


@long
@pytest.mark.parametrize("start", [1, 0])
def test_13_the_delta_method(r, start):
    def psi(p, row):
        return row["y"] - p[0], (row["y"] - p[0]) ** 2 - p[1], jnp.sqrt(p[1]) - p[2], jnp.log(p[1]) - p[3]

    fit = jm.m_estimate(psi, [start] * 4, {"y": 50 + 10 * r.normal(size=N)})
    assert_printed([fit.params, fit.se], "49.643 83.35 9.130 4.423 0.408 5.74 0.314 0.069")


@long
def test_14_gamma_regression(r):
    def psi(p, row):
        x, shape = jnp.array([1, row["age"]]), jnp.exp(p[2])
        ratio = row["y"] / jnp.exp(x @ p[:2])
        return (ratio - 1) * x, 1 - ratio + jnp.log(shape * ratio) - digamma(shape)

    age = r.normal(50, 10, N)
    fit = jm.m_estimate(psi, [0, 0, 0], {"age": age, "y": r.gamma(2, np.exp(6 + 0.03 * age) / 2)})
    assert_printed([fit.params, fit.se], "5.983 0.02924 0.650 0.180 0.0035 0.062")


@long
def test_15_tobit_regression(r):
    def likelihood(p, row):
        z = (row["y"] - p[0] - p[1] * row["age"]) / jnp.exp(p[2])
        return jnp.where(row["y"] > 0, -(z**2) / 2 - p[2], log_ndtr(z))

    age = r.normal(50, 10, N)
    y = np.maximum(-8 + 0.2 * age + r.normal(0, 3, N), 0)
    fit = jm.m_estimate(jax.grad(likelihood), [0, 0, 0], {"age": age, "y": y})
    assert_printed([fit.params, fit.se], "-8.649 0.2077 1.170 0.937 0.0182 0.041")


def test_18_a_parameter_that_is_zero_with_no_variance(r):
    def psi(p, row):
        gap = row["x"] - row["target"]
        return jnp.exp(p[0] * gap) * jnp.array([gap, gap - p[1]])

    x = r.normal(size=N)
    for target in (0.3, *np.linspace(-1.2, 1.2, 24)):
        fit = jm.m_estimate(psi, [0, 0], {"x": x, "target": np.full(N, target)})
        assert_allclose([fit.params[1], fit.se[1]], 0, atol=1e-14)


def test_19_an_exact_fit(r):
    z = r.normal(size=N)
    for x, y, slope in [(z, 2 * z, 2), (z - z.mean(), 0.1 * (z - z.mean()) + 0.2 * (z - z.mean()), 0.3)]:
        assert_allclose(jm.m_estimate(line, [0, 0], {"x": x, "y": y}).params, [0, slope], atol=1e-14)


@long
@pytest.mark.parametrize(
    "clip",
    [lambda e: jnp.clip(e, -1.345, 1.345), lambda e: -jnp.where(abs(e) < 1.345, e, 1.345 * jnp.sign(e))],
)
def test_20_hubers_location_from_afar(r, clip):
    fit = jm.m_estimate(lambda m, row: clip(row["y"] - m), 0, {"y": 120 + r.normal(size=N)})
    assert_printed([fit.params, fit.se], "119.959 0.040")
    assert not fit.smoothed


@long
def test_21_the_median(r):
    y = r.normal(size=N)
    with pytest.warns(jm.JaxmetaWarning, match="smoothed bread"):
        near, far = (
            jm.m_estimate(lambda m, row: 0.5 - (row["y"] <= m), at, {"y": y}) for at in (np.median(y), 1e4)
        )
    assert near.params == np.median(y) and (y <= far.params).sum() == N / 2
    # The spread of these data is 0.91.
    assert_allclose([near.se, far.se], np.sqrt(np.pi / (2 * N)), rtol=0.2)


@long
def test_22_calendar_years(r):
    def fit(y):
        return jm.m_estimate(line, [0, 0], {"y": y, "x": 2000 + np.arange(N) % 21})

    y = r.normal(size=N)
    single = jax.jit(fit)(y)
    assert not single.ok and "jax.enable_x64" in single.message
    double = fit(y)
    assert_printed([double.params[1], double.se[1]], "-0.00470 0.00694")
