import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, optimize, stats

import jaxmeta as jm
from tests.pooling.cases import ANSWERS, NUMBERS, dense, own_cells, pool, pooled, quietly, stored, table

CASES = range(len(ANSWERS["pairwise"]))
RISE = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("residual", ["full", "exchangeable"])
@pytest.mark.parametrize("model", ["crossed", "submodel"])
def test_agrees_with_metafor(model, residual, case):
    expected = ANSWERS["pairwise"][case]["fits"][residual][model]
    result = pooled(case, method="reml", model=model, residual=residual)
    found, half = table(result), stats.t.ppf(0.975, 7) * expected["se"]
    assert result.status == "ok"
    assert_allclose(found.loc["theta"], expected["theta"] + np.array([0, -half, half]), atol=1e-5)
    assert_allclose(result.theta_se, expected["se"], rtol=1e-5)
    variances = found.loc[["omega2", "xi2" if model == "crossed" else "tau2"]]
    assert_allclose(variances, expected["variances"], rtol=1e-4, atol=1e-7)
    assert_allclose(result.populations()["estimate"], np.add(expected["theta"], expected["beta"]), atol=1e-5)


@pytest.mark.parametrize(("case", "name", "share"), [(3, "omega2", 0), (4, "xi2", 1)])
def test_a_variance_of_zero_is_ordinary(case, name, share):
    found = table(pooled(case, method="reml", model="crossed", residual="full"))
    assert found.loc[name, "estimate"] == found.loc[name, "lower"] == 0 < found.loc[name, "upper"]
    assert found.loc["case_mix_share", "estimate"] == share


def test_population_and_prediction_intervals_include_the_error_in_theta():
    result = pooled(0, method="reml", model="crossed", residual="full")
    omega2, xi2 = table(result).loc[["omega2", "xi2"], "estimate"]
    _, mean, variance = dense(*stored(0), omega2, xi2)
    found, t = result.populations(), stats.t.ppf(0.975, 7)
    assert_allclose(found["lower"], mean[1:] - t * np.sqrt(variance[1:]), atol=1e-10)
    assert_allclose(found["prediction_upper"], mean[1:] + t * np.sqrt(variance[1:] + xi2), atol=1e-10)
    anywhere = result.contrasts(details=True)["prediction_upper"]
    assert_allclose(anywhere, mean[0] + t * np.sqrt(variance[0] + omega2 + xi2), atol=1e-10)


def least(function, high):
    return optimize.minimize_scalar(function, bounds=(0, high), options={"xatol": 1e-10}).fun


@pytest.mark.parametrize("case", [0, 1, 5])
def test_profile_intervals_of_the_total_and_the_share(case):
    found, data = table(pooled(case, method="reml", model="crossed", residual="full")), stored(case)

    def deviance(total, share):
        return dense(*data, total * share, total * (1 - share))[0]

    best = deviance(*found.loc[["tau2", "case_mix_share"], "estimate"])
    for end in ("lower", "upper"):
        total, share = found.loc[["tau2", "case_mix_share"], end]
        assert least(lambda x, total=total: deviance(total, x), 1) - best == pytest.approx(RISE, abs=1e-4)
        assert least(lambda x, share=share: deviance(x, share), 50) - best == pytest.approx(RISE, abs=1e-4)


def test_profile_interval_of_the_submodels_difference():
    found, (cells, cov) = table(pooled(1, method="reml", model="submodel", residual="full")), stored(1)
    source = cells["source"].to_numpy()
    own, moved = (cells["target"] == source).to_numpy(), source <= "3"
    within = np.where(source[:, None] == source, cov, 0)[np.ix_(moved, moved)]
    levels = pd.get_dummies(source[moved]).to_numpy(float)

    def deviance(omega2, xi2):
        total = dense(cells[own], cov[np.ix_(own, own)], 0, omega2 + xi2)[0]
        return total + dense(cells[moved], within, omega2, 0, levels)[0]

    best = deviance(*found.loc[["omega2", "xi2"], "estimate"])
    for xi2 in found.loc["xi2", ["lower", "upper"]]:
        assert least(lambda x, xi2=xi2: deviance(x, xi2), 5) - best == pytest.approx(RISE, abs=1e-4)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_matter(factor):
    cells, cov = stored(0)
    scaled = pool(cells.assign(estimate=cells["estimate"] * factor), cov * factor**2, method="reml")
    units = np.array([[factor], [factor**2], [factor**2], [factor**2], [1]])
    assert_allclose(table(scaled) / units, table(pooled(0, method="reml")), rtol=1e-6)


def test_leaving_a_trial_out_equals_pooling_without_it():
    cells, cov = stored(0)
    result = pooled(0, method="reml", model="crossed", residual="full")
    found = result.leave_one_trial_out().set_index(["left_out", "parameter"])
    there = result.leave_one_trial_out("4").set_index(["left_out", "parameter"])
    assert (found["status"] == "ok").all() and len(found) == 8 * 5 and "4" not in there.index
    for trial in ("2", "7"):
        kept = ((cells["target"] != trial) & (cells["source"] != trial)).to_numpy()
        rest = cells[kept], cov[np.ix_(kept, kept)]
        best = optimize.minimize(
            lambda x, rest=rest: dense(*rest, *x**2)[0], [0.3, 0.3], method="Nelder-Mead", tol=1e-9
        )
        _, mean, variance = dense(*rest, *best.x**2)
        assert_allclose(found.loc[trial].loc[["omega2", "xi2"], "estimate"], best.x**2, rtol=1e-5)
        assert_allclose(
            found.loc[(trial, "theta"), "upper"],
            mean[0] + stats.t.ppf(0.975, 6) * variance[0] ** 0.5,
            rtol=1e-5,
        )
        assert_allclose(there.loc[(trial, "theta"), "estimate"], mean[3 if trial == "2" else 4], rtol=1e-5)


def test_the_stroke_trial(shared):
    covariates = ["age", "male", "sbp", "delay", "alert"]
    files = (shared / "stroke" / name for name in ("ipd.csv", "aggregate.csv"))
    trials = jm.read_trials(*files, outcome="dependent", covariates=covariates, treated="aspirin")
    effects = jm.standardize(trials, measure="log_rr", variance="sandwich")
    result = jm.pool(effects, method="reml")
    found = table(result)["estimate"]
    assert_allclose([found["theta"], result.theta_se], [-0.0256826, 0.0146398], atol=1e-7)
    assert_allclose(found[["omega2", "xi2"]], [1.656e-6, 2.509e-4], rtol=5e-4)


def test_a_singular_covariance_gives_numbers_and_a_warning():
    cells, _ = stored(0)
    source = cells["source"].to_numpy()
    cov = 0.02 * (source[:, None] == source)
    with pytest.warns(jm.JaxmetaWarning, match="ill-conditioned.*exchangeable"):
        full = pool(cells, cov, method="reml", residual="full")
    assert np.isfinite(full.to_frame()[NUMBERS]).all(axis=None)
    assert np.isfinite(quietly(cells, cov, method="reml").populations()[NUMBERS]).all(axis=None)


@pytest.mark.parametrize("seed", range(10))
def test_no_point_of_a_grid_beats_the_fit_or_escapes_its_intervals(seed):
    cells, cov = stored(seed % 6)
    random, place = np.random.default_rng(seed), cells[["target", "source"]].to_numpy(int) - 1
    effects = np.exp(random.uniform(-4, 1, 2)) * random.standard_t(3, (8, 2))
    noise = np.linalg.cholesky(cov) @ random.normal(size=len(cov))
    cells["estimate"] = np.take_along_axis(effects, place, axis=0).sum(1) + noise
    found = table(pool(cells, cov, method="reml", residual="full"))
    omega2, xi2 = np.meshgrid(*[np.exp(np.linspace(-12, 5, 30))] * 2)
    rise = dense(cells, cov, omega2, xi2)[0] - dense(cells, cov, *found["estimate"].iloc[1:3])[0]
    assert rise.min() > -1e-8
    for name, values in {"omega2": omega2, "xi2": xi2, "tau2": omega2 + xi2}.items():
        inside = values[rise < RISE]
        assert found.loc[name, "lower"] <= inside.min() and inside.max() <= found.loc[name, "upper"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("estimate", "variance"),
    [
        ([0.11, -0.16, -11.77, 0], [0.0121, 0.0102, 6.5613, 0.0087]),
        ([-0.8, -0.03, -0.02, 10.87], [0.1529, 0.0012, 0.0047, 6.26]),
    ],
)
def test_an_interval_spans_two_peaks(estimate, variance):
    data, grid = own_cells(estimate, variance), np.append(0, np.exp(np.linspace(-12, 10, 4000)))
    deviance = dense(*data, 0 * grid, grid)[0]
    inside = deviance < deviance.min() + RISE
    assert ndimage.label(inside)[1] == 2
    expected = [grid[deviance.argmin()], grid[inside].min(), grid[inside].max()]
    assert_allclose(table(quietly(*data, method="reml")).loc["tau2"], expected, rtol=0.006)


@pytest.mark.long
def test_the_intervals_of_two_variances_span_two_peaks():
    estimate = [-1.42, -0.05, 0.17, 0.1, -7.36, -0.01, -1.02, -0.37, 0.06, -0.08]
    cov = np.diag([13.161, 0.0063, 0.0084, 0.0951, 3.173, 0.0027, 0.1488, 0.2102, 0.0031, 0.0017])
    cells = pd.DataFrame({"target": list("1234123434"), "source": list("1111222234"), "estimate": estimate})
    omega2, xi2 = np.meshgrid(*[np.append(0, np.exp(np.linspace(-9, 6, 200)))] * 2)
    deviance = dense(cells, cov, omega2, xi2)[0]
    inside, found = (
        deviance < deviance.min() + RISE,
        table(quietly(cells, cov, method="reml", residual="full")),
    )
    assert ndimage.label(inside, np.ones((3, 3)))[1] == 2
    for name, values in {"omega2": omega2, "xi2": xi2, "tau2": omega2 + xi2}.items():
        assert_allclose(found.loc[name][1:], [values[inside].min(), values[inside].max()], rtol=0.08)
