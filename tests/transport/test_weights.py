"""A user's own `Weights`, and those of largest effective size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxmeta as jm
from tests.transport.samples import analyse, assert_same, by_sandwich, cells, noted, patients, quietly, split
from tests.transport.stack import delicatessen_cells

# Weights between 0 and 4, as in the logit calibration of survey sampling.
BOUNDED = jm.Weights(lambda beta, row: 4 * jax.nn.sigmoid(beta @ row.basis), init=jnp.zeros)


def test_a_users_weights_agree_with_delicatessen_on_one_flat_stack():
    rows = patients()
    effects = by_sandwich(rows, weighting=BOUNDED)
    estimate, cov = delicatessen_cells(rows, "rd", family=lambda index: 4 / (1 + np.exp(-index)))
    np.testing.assert_allclose(effects.to_frame()["estimate"], estimate, atol=1e-7, rtol=0)
    np.testing.assert_allclose(effects.cov, cov, atol=1e-6 * np.abs(cov).max(), rtol=0)
    assert effects.balance()["smd_after"].abs().max() < 1e-9
    assert (effects.weights("A", "A") == 1).all() and effects.weights("C", "A").between(0, 4).all()


@pytest.mark.long
@pytest.mark.parametrize("psi", [None, lambda beta, row: row.weight * row.basis - row.target_basis])
def test_a_copy_of_the_exponential_weights_gives_the_same_numbers_and_failures(psi):
    mine = jm.Weights(lambda beta, row: jnp.exp(beta @ row.basis), lambda terms: jnp.zeros(terms), psi=psi)
    ipd, aggregate = split(patients())
    for tables in ((ipd, aggregate), (ipd.assign(male=0), aggregate.assign(male_count=0))):
        assert_same(analyse(*tables, weighting=mine), analyse(*tables))
    far = cells(quietly(analyse, ipd, aggregate.assign(age_mean=120.0), weighting=mine))
    assert far.loc["C", "status"].tolist() == ["no_overlap", "no_overlap", "ok"]


@pytest.mark.long
def test_a_users_weights_are_plotted_saved_and_simulated(tmp_path):
    effects = analyse(*split(patients()), weighting=BOUNDED)
    assert jm.plot_weights(effects).axes and jm.plot_balance(effects).axes
    jm.save(effects, tmp_path)
    assert_same(jm.load(tmp_path), effects, tolerance=1e-14)

    from benchmarks import calibration

    row = calibration.study({"bounded": {"weighting": BOUNDED}}, {"target": ["summaries"]}, 500).iloc[0]
    assert not row["failed"] and abs(row["coverage"] - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 500)


@pytest.mark.long
def test_weights_with_more_equations_than_parameters_are_least_squares():
    def age_alone(beta, row):
        return jnp.exp(beta @ row.basis[:2])

    tables = split(patients())
    mine = quietly(analyse, *tables, weighting=jm.Weights(age_alone, lambda _: jnp.zeros(2)))
    assert_same(mine, quietly(analyse, *tables, weight_model="age", moments="age + male"), tolerance=1e-7)


@pytest.mark.long
def test_negative_weights_are_warned_of():
    ipd, aggregate = split(patients())
    linear = jm.Weights(lambda beta, row: beta @ row.basis, jnp.zeros)
    effects = quietly(analyse, ipd, aggregate, weighting=linear)
    assert effects.weights("C", "A").min() < 0 and noted(effects, "negative", "source 'A' in target 'C'")


def test_max_ess_solves_its_quadratic_programme():
    rows = patients().drop(range(60, 400))
    ipd, aggregate = split(rows)
    weights = quietly(analyse, ipd, aggregate, weighting="max_ess").weights("C", "A")
    phi = np.column_stack([np.ones(len(rows)), rows["age"] / 50, rows["male"]])
    met = {"type": "eq", "fun": lambda w: w @ phi[:60] / 60 - phi[-300:].mean(0)}
    best = minimize(
        lambda w: w @ w, np.ones(60), jac=lambda w: 2 * w, bounds=[(0, None)] * 60, constraints=met, tol=1e-12
    )
    np.testing.assert_allclose(weights, best.x, atol=1e-5)
    assert (weights == 0).any()
    assert noted(quietly(analyse, ipd, aggregate.assign(age_mean=62.0), weighting="max_ess"), "curved effect")
    far = cells(quietly(analyse, ipd, aggregate.assign(age_mean=120.0), weighting="max_ess"))
    assert far.loc["C", "status"].tolist() == ["no_overlap", "no_overlap", "ok"]


@pytest.mark.long
def test_max_ess_gives_the_known_figures_for_sweden_in_poland(shared):
    files = (shared / "stroke" / name for name in ("ipd.csv", "aggregate.csv"))
    covariates = ["age", "male", "sbp", "delay", "alert"]
    trials = jm.read_trials(*files, outcome="dependent", covariates=covariates, treated="aspirin")
    effects = quietly(jm.standardize, trials, weighting="max_ess", measure="log_rr")
    cell = cells(effects).loc[("Poland", "Sweden")]
    assert cell["ess"] == pytest.approx(351.55148, abs=1e-5)
    assert cell["estimate"] == pytest.approx(-0.18022485, abs=1e-8)
    assert (effects.weights("Poland", "Sweden") == 0).sum() == 113
