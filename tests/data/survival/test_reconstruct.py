"""Patient times from digitised curves. statsmodels gives the Cox fits and the Kaplan-Meier curves."""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import jaxmeta as jm
from benchmarks.reconstruction import CLICKS, digitise, trial

ROWS = trial(np.random.default_rng(0))
POINTS, AT_RISK = digitise(ROWS, CLICKS[0], np.random.default_rng(0), noise=0)
POINTS, AT_RISK = POINTS.reset_index(drop=True), AT_RISK.reset_index(drop=True)
EVENTS = dict(ROWS.groupby("arm")["event"].sum())


def rebuilt(points=POINTS, at_risk=AT_RISK, events=None):
    """The times, and the warnings as one text."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", jm.JaxmetaWarning)
        times = jm.reconstruct(points, at_risk, events)
    return times, "\n".join(str(one.message) for one in said)


def log_hr(rows, treated="1"):
    arm = (rows[["arm"]].astype(str) == treated).to_numpy(float)
    return PHReg(rows["time"].to_numpy(), arm, rows["event"].to_numpy(), ties="efron").fit().params[0]


def survival_at(rows, times):
    fit = SurvfuncRight(rows["time"], rows["event"])
    return np.r_[1, fit.surv_prob][np.searchsorted(fit.surv_times, times, "right")]


def assert_at_risk(times, table):
    found = [(times["time"][times["arm"] == str(row.arm)] >= row.time).sum() for row in table.itertuples()]
    assert found == table["at_risk"].tolist()


def one_curve(points, at_risk):
    return (
        pd.DataFrame(rows, columns=["time", name]).assign(study="S", arm="a")
        for rows, name in ((points, "survival"), (at_risk, "at_risk"))
    )


def test_a_small_curve_by_hand():
    # 9/10, then 7/9 of that. Two of the 7 leave by time 10, so 1 of 5 and 1 of 4 give the last two steps.
    points = [(0, 1), (1, 0.9), (2, 0.7), (12, 0.56), (13, 0.42), (15, 0.42)]
    times = jm.reconstruct(*one_curve(points, [(0, 10), (3, 7), (10, 5), (14, 3)]))
    assert times.query("event == 1")["time"].tolist() == [1, 2, 2, 12, 13]
    assert times.query("event == 0")["time"].tolist() == pytest.approx([16 / 3, 23 / 3, 15, 15, 15])
    assert times.attrs["curves"][0]["largest_gap"] == pytest.approx(0)


def test_a_curve_that_reaches_zero_and_one_with_no_events():
    times = jm.reconstruct(*one_curve([(0, 0.75), (2, 0.5), (5, 0)], [(0, 4), (3, 2), (6, 0)]))
    assert times[["time", "event"]].to_numpy().tolist() == [[0, 1], [2, 1], [5, 1], [5, 1]]
    times = jm.reconstruct(*one_curve([(0, 100), (9, 100)], [(0, 30), (4, 20), (8, 5)]))
    assert (len(times), times["event"].sum(), times["time"].max()) == (30, 0, 9)


def test_a_step_that_is_clicked_just_before_a_number_at_risk_is_put_at_it():
    times = jm.reconstruct(*one_curve([(0, 1), (5.95, 0.6), (12, 0.6)], [(0, 20), (6, 20), (12, 12)]))
    assert times.query("event == 1")["time"].tolist() == [6] * 8


def test_exact_points_give_back_the_trial_and_a_true_account():
    times, said = rebuilt()
    assert (list(times), said) == (["study", "arm", "time", "event"], "")
    assert_at_risk(times, AT_RISK)
    assert log_hr(times) == pytest.approx(log_hr(ROWS), abs=0.02)
    for (arm, points), account in zip(POINTS.groupby("arm"), times.attrs["curves"], strict=True):
        own = times[times["arm"] == str(arm)]
        assert set(own.query("event == 1")["time"]) <= set(points["time"])
        ends = survival_at(own, points["time"]), survival_at(own, points["time"] - 1e-9)
        gap = abs(points["survival"] - points["survival"].clip(*ends))
        assert [account["largest_gap"], account["mean_gap"]] == pytest.approx([gap.max(), gap.mean()])


def test_units_order_and_stray_clicks_do_not_matter():
    expected = rebuilt()[0]
    strays = pd.DataFrame({"study": "A", "arm": [0, 1], "time": [0, 20], "survival": [0, 0.99]})
    points = pd.concat([POINTS, strays]).sample(frac=1, random_state=0).sort_values("arm", kind="stable")
    points = points.assign(survival=100 * points["survival"], time=points["time"] / 12)
    times, said = rebuilt(points, AT_RISK.assign(time=AT_RISK["time"] / 12)[::-1])
    pd.testing.assert_frame_equal(times.assign(time=12 * times["time"]), expected)
    assert said.count("in percent; the points were put in order; 1 stray point(s) dropped") == 2


@pytest.mark.parametrize("clicks", CLICKS)
def test_noisy_points_keep_the_numbers_at_risk(clicks):
    points, at_risk = digitise(ROWS, clicks, np.random.default_rng(1))
    times, said = rebuilt(points, at_risk)
    assert_at_risk(times, at_risk)
    assert "rise(s) levelled" in said
    for arm, own in ROWS.groupby("arm"):
        months = np.arange(25)
        found = survival_at(times[times["arm"] == str(arm)], months)
        np.testing.assert_allclose(found, survival_at(own, months), atol=0.03)


def test_published_events_are_met():
    table = pd.DataFrame({"study": ["A", "A", "B"], "arm": [0, 1, 0], "events": [*EVENTS.values(), 5]})
    for events in (EVENTS, {("a", arm): count for arm, count in EVENTS.items()}, table):
        times, _ = rebuilt(events=events)
        assert times.groupby("arm")["event"].sum().tolist() == list(EVENTS.values())
        assert_at_risk(times, AT_RISK)
    assert rebuilt(events=ROWS["event"].sum() - 3)[0]["event"].sum() == ROWS["event"].sum() - 3
    times, said = rebuilt(at_risk=AT_RISK.query("time == 0"), events=EVENTS)
    assert (times["event"].sum(), said) == (ROWS["event"].sum(), "")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"at_risk": AT_RISK.query("time == 0")}, "no numbers at risk after time 0"),
        ({"at_risk": AT_RISK.assign(arm=1 - AT_RISK["arm"])}, "does not fit its numbers at risk"),
        ({"points": POINTS.assign(time=POINTS["time"] * 30.4)}, "different units"),
        ({"points": POINTS.assign(time=POINTS["time"] / 12)}, "different units"),
        ({"points": POINTS.query("time < 20")}, "carried on flat"),
        ({"points": POINTS.query("time < 3 or time > 12")}, "give more points"),
        ({"events": {0: 20}}, "and not the 20 that were given"),
    ],
)
def test_warnings(change, message):
    assert message in rebuilt(**change)[1]


def first(table, column, value):
    return table.assign(**{column: [value, *table[column][1:]]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": POINTS.assign(survival=1 - POINTS["survival"])}, "cumulative incidence"),
        ({"points": first(POINTS, "survival", 100)}, "a survival of 10000%"),
        ({"points": first(POINTS, "survival", "high")}, "row 0, column 'survival': 'high' is not a number"),
        ({"points": first(POINTS, "time", np.nan)}, "an empty cell is not a number"),
        ({"points": first(POINTS, "time", -9)}, "the negative time -9"),
        ({"points": first(POINTS, "arm", None)}, "names no arm"),
        ({"points": POINTS.assign(time=0)}, "no point after time 0"),
        ({"points": POINTS.assign(survival=POINTS["survival"] ** (1 + POINTS.index % 2))}, "Two curves"),
        ({"points": POINTS.drop(columns="survival")}, "points has no column 'survival'"),
        ({"points": POINTS.query("arm == 0")}, "arm '1' in study 'A' has no points"),
        ({"at_risk": AT_RISK.assign(study="B")}, "has no numbers at risk"),
        ({"at_risk": AT_RISK.query("time > 0")}, "at time 0"),
        ({"at_risk": first(AT_RISK, "at_risk", 5)}, "they cannot rise"),
        ({"at_risk": first(AT_RISK, "at_risk", 500.5)}, "not a number of patients"),
        ({"at_risk": first(AT_RISK, "at_risk", 1e30)}, "the limit is"),
        ({"events": {0: 5000}}, "cannot have 5000 events"),
        ({"events": {"drug": 50}}, "a number of events, but no points"),
        ({"events": [50, 60]}, "events must be a path"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(jm.InputError, match=message):
        rebuilt(**change)


@pytest.mark.parametrize(
    ("name", "treated", "hazard_ratio", "events", "cleaned"),
    [
        ("bonner", "cetuximab", 0.7169, 244, "in percent; 1 negative time(s) set to 0; 7 rise(s) levelled"),
        ("keynote189", "pembrolizumab", 0.4917, 231, "but 8 are at risk at 18"),
    ],
)
def test_real_curves_agree_with_ipdfromkm(shared, name, treated, hazard_ratio, events, cleaned):
    folder = shared / "survival" / "curves" / name
    times, said = rebuilt(folder / "points.csv", folder / "at_risk.csv")
    assert log_hr(times, treated) == pytest.approx(np.log(hazard_ratio), abs=0.02)
    assert times["event"].sum() == pytest.approx(events, rel=0.01)
    assert_at_risk(times, pd.read_csv(folder / "at_risk.csv"))
    assert cleaned in said and said.count("was cleaned") == len(said.splitlines()) == 2
    assert jm.read_trials(None, times=times, outcome="time", event="event", treated=treated).notes == ()
