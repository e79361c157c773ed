"""Figures from R's `survival` and from maicplus."""

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from tests.transport.samples import cells, noted, quietly
from tests.transport.survival.samples import analyse

pytestmark = pytest.mark.long

DATA = {
    "myeloma": {"covariates": ["age", "iss3", "response", "male"], "treated": "Len", "control": "Pbo"},
    "stroke": {"covariates": ["age", "male", "sbp", "delay", "alert"], "treated": "aspirin"},
}
LUNG = {"covariates": ["age", "male", "ecog0", "smoke", "therapies"], "ddof": 0, "network": True}
SIX = "age + I(age**2) + male + ecog0 + smoke + median(therapies)"


def read(shared, name, keep=lambda table: table, **names):
    tables = (
        keep(pd.read_csv(shared / "survival" / name / f"{x}.csv")) for x in ("ipd", "aggregate", "times")
    )
    ipd, aggregate, times = tables
    return quietly(jm.read_trials, ipd, aggregate, times=times, outcome="time", event="event", **names)


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(("column", "way"), [("se_full", "weighting"), ("se_weights", "fixed")])
def test_every_cell(shared, name, column, way):
    trials = read(shared, name, **DATA[name])
    for measure, expected in pd.read_csv(shared / "survival" / name / "expected.csv").groupby("measure"):
        horizon = None if measure == "log_hr" else expected["time"].iloc[0]
        effects = analyse(
            trials, measure=measure, horizon=horizon, variance="sandwich", target_covariance=way
        )
        expected = expected.set_index(["target", "source"])
        assert sorted(cells(effects).index) == sorted(expected.index)
        found = cells(effects).loc[expected.index, ["estimate", "se", "ess"]]
        np.testing.assert_allclose(found.iloc[:, :2], expected[["estimate", column]], atol=1e-7, rtol=0)
        np.testing.assert_allclose(found["ess"], expected["ess"], rtol=1e-7)


def test_a_horizon_past_follow_up_and_unequal_follow_up_are_named(shared):
    trials = read(shared, "myeloma", **DATA["myeloma"])
    effects = analyse(trials, measure="rmst_diff", horizon=50, variance="sandwich")
    late = effects.to_frame().query("source == 'Attal2012'")
    assert set(late["status"]) == {"beyond_follow_up"} and late["estimate"].isna().all()
    assert noted(effects, "horizon is 50", "'Attal2012' follows arm")
    assert cells(effects).loc[("McCarthy2012", "McCarthy2012"), "status"] == "ok"
    assert noted(analyse(trials, variance="sandwich"), "Follow-up runs to 48.17 in 'Attal2012'", "rmst_diff")


@pytest.mark.parametrize(
    ("terms", "size", "own", "se", "anchored"),
    [
        (SIX, 333.32527, 0.1527378, 0.1595972, 0.2671173),
        (f"{SIX} + median(age)", 243.66085, 0.1367514, 0.1788209, 0.2391592),
    ],
)
def test_lung_anchored(shared, terms, size, own, se, anchored):
    effects = analyse(read(shared, "lung", control="C", **LUNG), weight_model=terms, variance="sandwich")
    moved, home = (cells(effects).loc["BC", source] for source in ("AC", "BC"))
    found = [np.exp(moved["estimate"]), moved["se"], np.exp(home["estimate"]), home["se"]]
    np.testing.assert_allclose(found, [own, se, 0.5718004, 0.0909295], atol=1e-7, rtol=0)
    assert moved["ess"] == pytest.approx(size, abs=1e-5)
    assert np.exp(cells(effects).loc[("AC", "AC"), "estimate"]) == pytest.approx(0.2216588, abs=1e-7)
    assert np.exp(effects.indirect("A", "B", "BC")["estimate"].item()) == pytest.approx(anchored, abs=1e-7)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [("rmst_diff", [82.267897, 6.121081, 25.591572]), ("survival_diff", [0.5809990, 0.0498651, 0.1949574])],
)
def test_lung_at_180_days(shared, measure, expected):
    trials = read(shared, "lung", control="C", **LUNG)
    table = cells(analyse(trials, weight_model=SIX, measure=measure, horizon=180, variance="sandwich")).loc[
        "BC"
    ]
    found = [*table.loc["AC", ["estimate", "se"]], table.loc["BC", "estimate"]]
    np.testing.assert_allclose(found, expected, atol=1e-6 if measure == "rmst_diff" else 1e-7, rtol=0)


def test_lung_unanchored(shared, tmp_path):
    trials = read(shared, "lung", lambda table: table[table["arm"] != "C"], control="B", **LUNG)
    effects = analyse(trials, weight_model=SIX, variance="sandwich")
    with pytest.warns(jm.JaxmetaWarning, match="unanchored"):
        found = effects.indirect("A", "B", "BC", anchored_only=False)
    assert np.exp(found["estimate"].item()) == pytest.approx(0.2834780, abs=1e-7)
    reverse = quietly(effects.indirect, "B", "A", "BC", anchored_only=False)
    assert reverse["estimate"].item() == -found["estimate"].item()
    jm.save(effects, tmp_path)
    pd.testing.assert_frame_equal(
        quietly(jm.load(tmp_path).indirect, "A", "B", "BC", anchored_only=False), found
    )
