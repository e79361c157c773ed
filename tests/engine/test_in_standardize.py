"""A user's `Estimator` and `Weights` get the checks, the search and the smoothing of `m_estimate`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxmeta as jm

pytestmark = pytest.mark.long


def zeros(arms, features):
    return jnp.zeros(arms)


@pytest.fixture(scope="module")
def patients():
    random, n = np.random.default_rng(0), 600
    table = pd.DataFrame({"study": np.repeat(["A", "B"], n), "arm": np.arange(2 * n) % 2})
    table["age"] = random.normal(size=2 * n) + 0.3 * (table.study == "B")
    table["y"] = 120 + table.arm + 0.5 * table.age + random.normal(size=2 * n)
    return table


def standardized(patients, **options):
    """The effects, the cell of A in B, and A's outcomes and weights in each arm."""
    effects = jm.standardize(jm.read_trials(patients, outcome="y", covariates=["age"]), **options)
    source = patients[patients.study == "A"].assign(w=np.asarray(effects.weights("B", "A")))
    arms = [(part.y.to_numpy(), part.w.to_numpy()) for _, part in source.groupby("arm")]
    return effects, effects.to_frame().set_index(["target", "source"]).loc["B", "A"], arms


def test_3_a_false_promise_of_linearity():
    def psi(logits, row):
        return row.weight * row.arm * (row.outcome - jax.nn.sigmoid(logits))

    trials = jm.read_trials(jm.demo_tables()[0], outcome="pasi75", covariates=["age"], treated="risankizumab")
    promised = jm.Estimator(psi, zeros, means=jax.nn.sigmoid, linear=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)
        found, hajek = (
            jm.standardize(trials, estimator=one, variance="sandwich").to_frame()
            for one in (promised, "hajek")
        )
    assert (found.status == "ok").all()
    assert_allclose(found[["estimate", "se"]], hajek[["estimate", "se"]], rtol=1e-7)


def test_20_hubers_location_from_afar(patients):
    huber = jm.Estimator(
        lambda m, row: row.weight * row.arm * jnp.clip(row.outcome - m, -1.345, 1.345), zeros
    )
    _, cell, arms = standardized(patients, estimator=huber)
    control, treated = (
        brentq(lambda m, y=y, w=w: w @ np.clip(y - m, -1.345, 1.345), 100, 140, xtol=1e-12) for y, w in arms
    )
    assert cell.estimate == pytest.approx(treated - control, abs=1e-8)


def test_medians(patients):
    medians = jm.Estimator(lambda m, row: row.weight * row.arm * (0.5 - (row.outcome <= m)), zeros)
    with pytest.warns(jm.JaxmetaWarning, match="smoothed bread"):
        effects, cell, arms = standardized(patients, estimator=medians)
    control, treated = (np.quantile(y, 0.5, weights=w, method="inverted_cdf") for y, w in arms)
    assert (effects.to_frame().status == "ok").all()
    assert cell.estimate == pytest.approx(treated - control, abs=1e-3)
    # The variance of a normal sample's median is π/2 times that of its mean.
    assert cell.se == pytest.approx(
        np.sqrt(np.pi / 2 * 1.25 * sum(w @ w / w.sum() ** 2 for _, w in arms)), rel=0.2
    )


def test_weights_whose_start_is_flat(patients):
    # Every weight is zero at the start, and so is the Jacobian.
    hinge = jm.Weights(lambda beta, row: jnp.maximum(beta @ row.basis - 1, 0), jnp.zeros)
    found, expected = (standardized(patients, weighting=one)[0].to_frame() for one in (hinge, "max_ess"))
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-7)
