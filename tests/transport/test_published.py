"""The known answers of ../shared/data."""

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from tests.transport.samples import cells, noted, quietly


def read(folder, **names):
    return jm.read_trials(folder / "ipd.csv", folder / "aggregate.csv", **names)


def test_every_stroke_cell(shared):
    covariates = ["age", "male", "sbp", "delay", "alert"]
    trials = read(shared / "stroke", outcome="dependent", covariates=covariates, treated="aspirin")
    ours = cells(jm.standardize(trials, measure="log_rr", variance="sandwich"))
    expected = pd.read_csv(shared / "stroke" / "expected_log_rr.csv").set_index(["target", "source"])
    assert len(ours) == len(expected) == 85
    for column in ("estimate", "se"):
        np.testing.assert_allclose(ours.loc[expected.index, column], expected[column], atol=1e-7, rtol=0)
    np.testing.assert_allclose(ours.loc[expected.index, "ess"], expected["ess"], rtol=1e-6)


def test_nice_technical_support_document_18(shared):
    names = {"outcome": "y", "covariates": ["age"], "control": "A", "ddof": 0}
    options = {"weight_model": "age + I(age**2)", "measure": "log_or"}
    pairwise = jm.standardize(quietly(read, shared / "tsd18", treated="B", **names), **options)
    assert cells(pairwise).loc[("AC", "AB"), "estimate"] == pytest.approx(-3.385924, abs=1e-6)
    assert cells(pairwise).loc[("AC", "AB"), "ess"] == pytest.approx(178.5609, abs=1e-4)
    network = jm.standardize(read(shared / "tsd18", network=True, **names), **options)
    assert network.indirect("C", "B", population="AC")["estimate"].item() == pytest.approx(
        -0.0388035, abs=1e-6
    )


def test_the_example_of_maicplus(shared):
    covariates = ["age", "male", "ecog0", "smoke", "therapies"]
    trials = read(
        shared / "lung", outcome="response", covariates=covariates, control="C", ddof=0, network=True
    )
    terms = "age + I(age**2) + male + ecog0 + smoke + median(therapies)"
    effects = quietly(jm.standardize, trials, weight_model=terms, measure="log_or")
    assert np.exp(cells(effects).loc[("BC", "AC"), "estimate"]) == pytest.approx(1.2332036, abs=1e-6)
    assert np.exp(effects.indirect("A", "B", "BC")["estimate"].item()) == pytest.approx(0.5285158, abs=1e-6)


@pytest.mark.long
def test_the_psoriasis_network_runs_and_names_its_gaps(shared):
    covariates = ["age", "bmi", "male", "bsa", "weight", "durnpso", "prevsys", "psa"]
    names = {"outcome": "pasi75", "covariates": covariates, "control": "PBO", "network": True}
    with pytest.warns(jm.JaxmetaWarning):
        trials = read(shared / "psoriasis_network", missing="drop", **names)
        effects = jm.standardize(trials, measure="log_or", unreported="omit")
    assert noted(effects, "UNCOVER", "missing") or noted(effects, "UNCOVER", "incomplete")
    assert noted(effects, "FEATURE", "bmi", "assumes")
    assert noted(effects, "FEATURE", "PBO", "no events", "0.5")
    assert (effects.to_frame()["status"] == "ok").all()
    assert set(effects.omitted()["target"]) == {"FEATURE"}
    contrasts = quietly(jm.pool, effects, method="reml").contrasts("FIXTURE")
    assert len(contrasts) == 21
    assert np.isfinite(contrasts[["estimate", "lower", "upper"]]).all(axis=None)
