"""Cells of times to an event, against estimators that are written out patient by patient."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import jaxmeta as jm
from jaxmeta.data.trials import Times
from jaxmeta.engine.status import Status
from jaxmeta.transport.survival.hazards import trend_statistics
from tests.transport.samples import assert_same, cells, noted, quietly
from tests.transport.survival.samples import (
    HORIZON,
    NAMES,
    analyse,
    curve,
    difference,
    log_hr,
    matched,
    patients,
    read,
)

ROWS = patients()
RMST = {"measure": "rmst_diff", "horizon": HORIZON}
by_sandwich = partial(analyse, variance="sandwich")


def gradient(function, size):
    """Central differences in each row's case weight."""
    return np.array([function(1 + step) - function(1 - step) for step in 1e-5 * np.eye(size)]) / 2e-5


def weights_of(rows, case, target, source):
    mine, theirs = ((rows["study"] == name).to_numpy() for name in (source, target))
    means = np.average(rows.loc[theirs, NAMES["covariates"]], axis=0, weights=case[theirs])
    return rows[mine], matched(rows[mine], means, case[mine] / case[mine].mean())


@pytest.mark.parametrize(
    ("options", "estimator"),
    [
        ({}, log_hr),
        pytest.param({"ties": "breslow"}, partial(log_hr, efron=False), marks=pytest.mark.long),
        pytest.param(RMST, partial(difference, area=True), marks=pytest.mark.long),
        pytest.param(
            RMST | {"measure": "survival_diff"}, partial(difference, area=False), marks=pytest.mark.long
        ),
    ],
)
def test_the_joint_covariance_is_that_of_a_numerical_derivative(options, estimator):
    rows = ROWS[ROWS["study"] != "C"]
    effects = by_sandwich(read(rows), **options)

    def every_cell(case):
        return np.array([estimator(*weights_of(rows, case, *cell)) for cell in effects.cov.index])

    moves = gradient(every_cell, len(rows))
    np.testing.assert_allclose(effects.to_frame()["estimate"], every_cell(np.ones(len(rows))), atol=1e-9)
    np.testing.assert_allclose(effects.cov, moves.T @ moves, rtol=1e-6, atol=1e-8)


@pytest.mark.long
def test_an_unanchored_hazard_ratio_has_the_variance_of_a_numerical_derivative():
    rows = patients(arms=((1,), (0,), (0,))).query("study != 'C'")
    effects = by_sandwich(read(rows, network=True, control=0))
    found = quietly(effects.indirect, 1, 0, "B", anchored_only=False).iloc[0]
    home = (rows["study"] == "B").to_numpy()

    def estimate(case):
        return log_hr(rows, np.append(weights_of(rows, case, "B", "A")[1], case[home] / case[home].mean()))

    assert found["estimate"] == pytest.approx(estimate(np.ones(len(rows))), abs=1e-9)
    assert found["se"] == pytest.approx(np.linalg.norm(gradient(estimate, len(rows))), rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, RMST])
def test_published_times_give_the_own_cell_of_their_rows(options):
    """B and C are the same four-arm trial, and the covariance of its contrasts has no simple form."""
    rows = patients(sizes=(60, 160, 2), arms=((0, 1), (0, 1, 2, 3), (0,))).query("study != 'C'")
    rows = pd.concat([rows, rows.query("study == 'B'").assign(study="C")], ignore_index=True)
    effects = by_sandwich(read(rows, network=True, control=0), **options)
    table, cov = cells(effects).sort_index(), effects.cov.sort_index().sort_index(axis=1)
    np.testing.assert_allclose(*(table.loc[name, name]["estimate"] for name in "BC"), atol=1e-9)
    np.testing.assert_allclose(*(cov.loc[(name, name), (name, name)] for name in "BC"), atol=1e-9)
    if not options:
        own = rows.query("study == 'B'")
        peer = PHReg(own["time"], np.eye(4)[own["arm"]][:, 1:], own["event"], ties="efron").fit()
        np.testing.assert_allclose(table.loc["B", "B"]["estimate"], peer.params, atol=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows, chosen: rows.assign(event=rows["event"].where(~chosen, 0)),
        lambda rows, chosen: rows.assign(time=rows["time"] + 25 * chosen),
    ],
    ids=["no events", "no events while the other arm is at risk"],
)
def test_an_infinite_hazard_ratio_is_a_status(change):
    rows = ROWS[ROWS["study"] != "C"]
    effects = by_sandwich(read(change(rows, (rows["study"] == "A") & (rows["arm"] == 1))))
    table = effects.to_frame()
    assert table["status"].tolist() == ["no_events", "ok"] * 2
    assert table["estimate"].isna().tolist() == [True, False] * 2
    assert noted(effects, "'A'", "hazard ratio is zero or infinite")


def test_curves_medians_and_their_bands():
    rows = ROWS[ROWS["study"] != "C"]
    effects = by_sandwich(read(rows))
    source, weight = weights_of(rows, np.ones(len(rows)), "B", "A")
    treated = (source["arm"] == 1).to_numpy()
    source, weight = source[treated], weight[treated] / weight.mean()
    found = effects.curves("B", "A").query("arm == '1' and 0 < time <= 20")
    at = found["time"].astype(int)

    def log_log(case):
        return np.log(-np.log(curve(source, weight * case, 20)[at]))

    half = 1.959963985 * np.linalg.norm(gradient(log_log, len(source)), axis=0)
    for name, shift in (("survival", 0), ("lower", half), ("upper", -half)):
        np.testing.assert_allclose(found[name], np.exp(-np.exp(log_log(1) + shift)), atol=1e-7)
    np.testing.assert_allclose(found["at_risk"], [weight[source["time"] >= time].sum() for time in at])
    medians = effects.medians().set_index(["target", "source", "arm"])
    peer = SurvfuncRight(source["time"], source["event"], freq_weights=weight)
    assert medians.loc[("B", "A", "1"), "median"] == peer.quantile(0.5)
    assert medians.loc[("B", "A", "1"), "events"] == source["event"].sum()


def test_the_check_of_proportional_hazards_keeps_its_level_and_finds_crossing_curves():
    random, arm, grid = np.random.default_rng(0), np.arange(240) % 2, np.append(np.arange(255) / 50, np.inf)

    def trial(shape):
        time = np.floor(50 * random.weibull(np.where(arm, shape, 1)) * np.exp(0.5 * arm)) / 50
        patients = Times(arm, np.minimum(time, 2), 1.0 * (time < 2))
        return patients, np.exp(random.normal(0, 0.6, 240)), grid

    assert 0.03 < np.mean(trend_statistics(map(trial, [1] * 1500)) > chi2.isf(0.05, 1)) < 0.075
    assert np.mean(trend_statistics(map(trial, [2.5] * 50)) > chi2.isf(0.05, 1)) > 0.9


def test_crossing_hazards_are_warned_of():
    rows = patients(sizes=(200, 200, 2)).query("study != 'C'")
    crossed = (rows["study"] == "A") & (rows["arm"] == 1)
    assert not noted(by_sandwich(read(rows)), "not proportional")
    effects = by_sandwich(read(rows.assign(time=rows["time"].where(~crossed, 6 + rows["time"] // 3))))
    assert noted(effects, "not proportional in 'A'", "rmst_diff")
    assert effects.proportional_hazards().query("source == 'A'")["p"].max() < 0.01


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimator": "gcomp"}, "estimator='gcomp' does not apply"),
        ({"estimator": "augmented"}, "estimator='augmented' does not apply"),
        ({"allocation": 0.5}, "allocation does not apply"),
        ({"measure": jm.Measure("root", np.sqrt)}, "Measure of your own does not apply"),
        ({"measure": "log_or"}, "needs a binary outcome"),
        ({"horizon": 5}, "horizon does not apply"),
        ({"measure": "rmst_diff"}, "needs a horizon"),
        (RMST | {"ties": "breslow"}, "ties applies only"),
        (RMST | {"horizon": -1}, "horizon must be a time above zero"),
        (RMST | {"horizon": float("nan")}, "horizon must be a time above zero"),
    ],
)
def test_an_option_that_does_not_apply_is_refused_by_name(options, words):
    with pytest.raises(jm.InputError, match=words):
        jm.standardize(read(ROWS), **options)


@pytest.mark.parametrize("options", [{"horizon": 5}, {"ties": "breslow"}, RMST])
def test_another_outcome_refuses_the_options_of_times(options):
    with pytest.raises(jm.InputError, match=r"times to an event|needs a survival outcome"):
        jm.standardize(jm.read_trials(ROWS, outcome="event", covariates=["age"]), **options)


@pytest.mark.long
def test_a_users_weights_and_the_bootstrap():
    trials = read(patients(sizes=(300, 300, 300)))
    mine = jm.Weights(lambda beta, row: jnp.exp(beta @ row.basis), init=jnp.zeros)
    default = analyse(trials)
    assert_same(analyse(trials, weighting=mine), default, 1e-7)
    resampled = cells(analyse(trials, variance="bootstrap", resamples=400))
    # 400 resamples give a standard error to 3.5%.
    np.testing.assert_allclose(resampled["se"], cells(default)["se"], rtol=0.12)


@pytest.mark.long
def test_arrays_equal_tables_and_impossible_times_stay_in_their_lane():
    expected = analyse(read(ROWS))

    def of_times(time):
        columns = {name: ROWS[name].to_numpy() for name in ROWS}
        data = jm.TrialArrays.from_rows(
            ROWS["study"].map({"A": 1, "B": 2, "C": 3}).to_numpy(),
            {name: columns[name] for name in NAMES["covariates"]},
            columns["arm"],
            time,
            event=columns["event"],
            studies=3,
            width=72,
            binary=("male",),
            summaries=(3,),
        )
        return jm.standardize(data)

    times = np.array([ROWS["time"], ROWS["time"].where(ROWS.index != 0, -1)])
    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(jax.vmap(of_times))(times))
    np.testing.assert_allclose(found.cov[0], expected.cov, atol=1e-9)
    np.testing.assert_allclose(found.lower[0], expected.to_frame()["lower"], atol=1e-8)
    failed = np.array(["1" in label[:2] for label in found.labels])
    assert (found.status[1] == np.where(failed, Status.IMPOSSIBLE_TIMES, 0)).all()


@pytest.mark.long
def test_zero_weights_an_external_target_and_a_reported_hazard_ratio():
    rows, older = ROWS[ROWS["study"] != "C"], {"n": 200, "age_mean": 58, "male_prop": 0.5}
    reported = {"estimate": 0.7, "lower": 0.49, "upper": 1.0, "measure": "hr"}
    aggregate = pd.DataFrame(
        [{"study": "D", "arm": "total"} | older | reported, {"study": "E", "arm": "total"} | older]
    )
    trials = jm.read_trials(rows, aggregate, **NAMES)
    effects = analyse(trials, weighting="max_ess")
    table, weight = cells(effects), effects.weights("E", "A")
    kept = weight[weight > 0]
    assert effects.external == ("E",) and len(kept) < len(weight)
    assert table.loc[("E", "A"), "estimate"] == pytest.approx(log_hr(rows.loc[kept.index], kept.to_numpy()))
    own = table.loc["D", "D"]
    assert [own["estimate"], own["se"]] == pytest.approx([np.log(0.7), -np.log(0.7) / 1.959964])
    with pytest.raises(jm.InputError, match=r"'D' reports .* or give its times"):
        jm.standardize(trials, **RMST)
