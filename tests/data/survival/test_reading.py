"""Times to an event as `read_trials` and `summarize` take them, and the pitfalls that the data can reveal."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm

COVARIATES = {
    "lung": ["age", "male", "ecog0", "smoke", "therapies"],
    "myeloma": ["age", "iss3", "response", "male"],
    "stroke": ["age", "male", "sbp", "delay", "alert"],
}
ARMS = {
    "lung": {"control": "C", "network": True},
    "myeloma": {"control": "Pbo", "network": True},
    "stroke": {"treated": "aspirin"},
}


def trial(name, seed, size=120):
    """Synthetic patients, who are followed for 18 to 30 months."""
    rng = np.random.default_rng(seed)
    treated = np.arange(size) % 2
    time, end = rng.exponential(18 + 8 * treated), rng.uniform(18, 30, size)
    arm, age = np.where(treated, "drug", "placebo"), rng.normal(60, 8, size)
    return pd.DataFrame(
        {"study": name, "arm": arm, "time": np.fmin(time, end), "event": 1 * (time < end), "age": age}
    )


ROWS, PUBLISHED = trial("Own", 1), trial("Paper", 2)
TIMES = PUBLISHED.drop(columns="age")
AGGREGATE = (
    PUBLISHED.groupby(["study", "arm"])
    .agg(n=("age", "size"), events=("event", "sum"), age_mean=("age", "mean"))
    .reset_index()
)


def read(ipd=ROWS, aggregate=AGGREGATE, **options):
    usual = {"outcome": "time", "event": "event", "times": TIMES, "covariates": ["age"], "treated": "drug"}
    return jm.read_trials(ipd, aggregate, **(usual | options))


def notes(*tables, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        return "\n".join(read(*tables, **options).notes)


def assert_holds(study, rows):
    expected = [rows["arm"] == "drug", rows["time"], rows["event"]]
    np.testing.assert_array_equal(np.array(study.follow_up), np.array(expected, float))


def test_rows_and_times_are_read_alike():
    trials = read(ROWS.assign(time=[0, *ROWS["time"][1:]]))
    own, paper = trials.studies
    assert (trials.analysed_as, own.outcome[0]) == ("survival", 0)
    assert_holds(paper, TIMES)
    assert trials.to_frame()["role"].tolist() == ["source", "own effect"]
    assert [own.arms[code].mean for code in (1, 0)] == ROWS.groupby("arm")["event"].mean().tolist()
    assert [paper.arms[code].mean * 60 for code in (1, 0)] == pytest.approx(AGGREGATE["events"].tolist())
    assert set(trials.inputs) == {"ipd", "aggregate", "times"}
    assert f"{AGGREGATE['events'][0]} events among 60 patients" in repr(trials)


def test_other_arms_are_left_out_and_merged_arms_are_kept():
    doses = np.where(TIMES["arm"] == "drug", np.tile(["low", "low", "high", "high"], 30), "placebo")
    options = {"times": TIMES.assign(arm=doses), "covariates": [], "control": "placebo"}
    assert_holds(read(None, None, treated=["low", "high"], **options).studies[0], TIMES)
    assert_holds(read(None, None, treated="low", **options).studies[0], TIMES[doses != "high"])
    rows = pd.concat([ROWS, ROWS[:5].assign(arm="other", time=np.nan, event=np.nan)])
    own = read(rows, control="placebo").studies[0]
    assert_holds(own, ROWS)
    assert own.event[-5:].tolist() == [0] * 5


def test_adam_rows_go_with_rebuilt_times():
    ids = [f"P{number}" for number in range(len(ROWS))]
    reason = 1 + np.arange(len(ROWS)) % 3
    adtte = pd.DataFrame(
        {
            "USUBJID": ids,
            "PARAMCD": "OS",
            "AVAL": ROWS["time"],
            "AVALU": "MONTHS",
            "CNSR": (1 - ROWS["event"]) * reason,
        }
    )
    adtte = pd.concat([adtte, adtte.assign(PARAMCD="PFS", AVAL=1, AVALU="DAYS")])
    adsl = ROWS[["study", "arm", "age"]].assign(USUBJID=ids)[::-1]
    options = {"outcome": "AVAL", "event": None, "subjects": adsl, "where": {"PARAMCD": "OS"}}
    endpoints = pd.concat([TIMES.assign(PARAMCD="OS"), TIMES.assign(PARAMCD="PFS", time=1)])
    own, paper = read(adtte, censored="CNSR", **options | {"times": endpoints}).studies
    assert_holds(own, ROWS)
    assert_holds(paper, TIMES)
    with pytest.raises(jm.InputError, match="Give censored='CNSR'"):
        read(adtte, None, times=None, **options)
    with pytest.raises(jm.InputError, match="would swap events and censored times"):
        read(adtte, **options | {"event": "CNSR"})


def test_a_hazard_ratio_may_stand_in_for_times_or_beside_them():
    total = pd.DataFrame([{"study": "Paper", "estimate": 0.7, "lower": 0.49, "upper": 1.0, "measure": "hr"}])
    for times in (None, TIMES):
        paper = read(aggregate=pd.concat([AGGREGATE, total]), times=times).studies[1]
        assert (paper.reported.measure, paper.treatments) == ("log_hr", (0, 1))
        assert (paper.follow_up is None) == (times is None)


def test_single_arms():
    with pytest.warns(jm.JaxmetaWarning, match="has one arm"):
        trials = read(
            ROWS[ROWS["arm"] == "drug"],
            AGGREGATE[1:],
            times={"paper": TIMES[TIMES["arm"] == "placebo"].drop(columns="study")},
            network=True,
        )
    assert [study.treatments for study in trials.studies] == [(1,), (0,)]


def test_a_trial_in_one_table_only():
    assert "Give its rebuilt times with times=" in notes(times=None)
    with pytest.raises(jm.InputError, match=r"'Papr' of times has no row in aggregate.*Did you mean 'Paper'"):
        read(times=TIMES.assign(study="Papr"))
    assert "read as a study of its own" in notes(times=TIMES.assign(study="Papr"), covariates=[])
    assert_holds(read(aggregate=None, covariates=[]).studies[1], TIMES)


def test_summarize_gives_both_tables_of_a_published_trial():
    rows = PUBLISHED.assign(gone=1 - PUBLISHED["event"]).drop(columns="event")
    options = {"outcome": "time", "censored": "gone", "covariates": ["age"]}
    table, times = jm.summarize(rows, **options), jm.summarize(rows, as_times=True, **options)
    pd.testing.assert_frame_equal(table[list(AGGREGATE)], AGGREGATE)
    assert_holds(read(aggregate=table, times=times).studies[1], TIMES.sort_values(["arm", "time"]))


def first(table, column, value):
    return table.assign(**{column: [value, *table[column][1:]]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ipd": first(ROWS, "time", -1)}, "ipd, row 0, column 'time': '-1' is a negative time"),
        ({"times": first(TIMES, "time", -1)}, "times, row 0, column 'time': '-1' is a negative time"),
        ({"times": first(TIMES, "time", np.inf)}, "is not finite"),
        ({"times": first(TIMES, "event", np.nan)}, "is a missing value"),
        ({"ipd": ROWS.assign(event=np.nan)}, "is a missing value"),
        ({"ipd": first(ROWS, "event", 2)}, "Competing events"),
        ({"ipd": first(ROWS, "event", "dead")}, "'dead' is not a number"),
        ({"ipd": ROWS.assign(event=ROWS["event"] + 1)}, "only 1 or 2"),
        ({"ipd": ROWS.assign(s=ROWS["event"] + 1), "event": None, "censored": "s"}, "only 1 or 2"),
        ({"ipd": ROWS.assign(s=0.5), "event": None, "censored": "s"}, "positive whole number"),
        ({"times": TIMES.assign(event=1 - TIMES["event"])}, "Its flag is reversed"),
        ({"ipd": ROWS.assign(time_unit="Days"), "times": TIMES.assign(unit="mo")}, "in days .* in months"),
        ({"ipd": ROWS.drop(columns="event")}, "ipd has no column 'event'"),
        ({"ipd": ROWS.drop(columns="time")}, "ipd has no column 'time'"),
        ({"times": TIMES.drop(columns="time")}, "times has no column 'time'"),
        ({"times": TIMES.drop(columns="event")}, "times has no column 'event'"),
        ({"times": TIMES.drop(columns="arm")}, "times has no column 'arm'"),
        ({"times": TIMES.assign(time=np.nan)}, "has no times"),
        ({"times": [TIMES, TIMES]}, "is also in times"),
        ({"times": pd.concat([TIMES, ROWS])}, "'Own' is also in ipd"),
        ({"censored": "CNSR"}, "Give one of them"),
        ({"event": None}, "times= holds times to an event"),
        ({"event": None, "times": None, "outcome_type": "survival"}, "Name the column that is 1"),
        ({"outcome_type": "count"}, "Leave out one of them"),
        ({"event": "time"}, "one role"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(jm.InputError, match=message):
        read(**change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ipd": ROWS.assign(event=1 - ROWS["event"])}, "the flag may be reversed"),
        ({"ipd": ROWS.rename(columns={"event": "os_censor"}), "event": "os_censor"}, "suggests the reverse"),
        ({"event": None, "censored": "event", "times": None}, "give event='event'"),
        ({"ipd": ROWS.assign(CNSR=ROWS["event"])}, "120 of 120 rows. One is reversed"),
        ({"ipd": ROWS.assign(time=ROWS["time"] * 30.4)}, "different units"),
        (
            {"ipd": ROWS.assign(time=ROWS["time"] * np.where(ROWS["arm"] == "drug", 7, 1))},
            "arm 'drug' of study 'Own' run to",
        ),
        ({"ipd": ROWS.assign(event=ROWS["event"] * (ROWS["arm"] != "drug"))}, "no events in arm 'drug'"),
        ({"aggregate": AGGREGATE.assign(events=[10, 11])}, "10 events are published"),
        ({"times": pd.concat([TIMES, TIMES])}, "60 patients here and 120 times"),
        ({"aggregate": AGGREGATE.replace({"drug": "active"}), "control": "placebo"}, "the same names"),
        ({"where": {"event": 1}}, "biases every curve"),
        ({"event": None, "times": None, "aggregate": None}, "is compared by its mean"),
        ({"times": first(TIMES, "event", np.nan), "missing": "drop"}, "1 of 120 in Paper"),
    ],
)
def test_warnings(change, message):
    assert message in notes(**change)


@pytest.mark.parametrize("name", list(COVARIATES))
def test_the_known_data_raise_no_alarm_until_a_flag_is_reversed(shared, name):
    ipd, aggregate, times = (
        shared / "survival" / name / f"{part}.csv" for part in ("ipd", "aggregate", "times")
    )
    options = {"covariates": COVARIATES[name], "treated": None} | ARMS[name]
    trials = read(ipd, aggregate, times=times, **options)
    rows = pd.concat([pd.read_csv(ipd), pd.read_csv(times)])
    assert {one.name: one.follow_up.event.sum() for one in trials.studies} == dict(
        rows.groupby("study")["event"].sum()
    )
    said = notes(rows.assign(event=1 - rows["event"]), None, times=None, **options | {"covariates": []})
    # No time of lung's arm C is censored, so it is left with no events.
    alarm = "Study {!r} has no events" if name == "lung" else "In study {!r}, events pile up"
    assert [one.name for one in trials.studies if alarm.format(one.name) not in said] == []


def test_the_stale_flag_of_the_lung_files(shared):
    folder = shared / "survival" / "lung"
    options = {"covariates": ["AGE"], "subjects": folder / "adsl.csv", "treated": "A"}
    with pytest.warns(jm.JaxmetaWarning, match="310 of 1,000 rows"):
        own = jm.read_trials({"AC": folder / "adtte.csv"}, outcome="TIME", event="EVENT", **options).studies[
            0
        ]
    tidy = pd.read_csv(folder / "ipd.csv")
    found = np.c_[own.outcome, own.event, own.covariates]
    expected = tidy[["time", "event", "age"]].to_numpy()
    np.testing.assert_allclose(sorted(found.tolist()), sorted(expected.tolist()))


def test_the_cdisc_pilot(shared):
    names = {"study": "STUDYID", "treatment": "TRTP", "outcome": "AVAL", "censored": "CNSR"}
    table = jm.summarize(shared / "adam" / "adtte.xpt", subjects=shared / "adam" / "adsl.xpt", **names)
    assert table[["n", "events"]].to_numpy().tolist() == [[86, 29], [84, 61], [84, 62]]
