"""Changes to the input that must change nothing, or one known thing."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmeta as jm
from tests.transport.samples import analyse, assert_same, by_sandwich, cells, patients, quietly, read, split

SEEDED = settings(derandomize=True, deadline=None, max_examples=8, database=None)
SQUARES = {"moments": "age + male + I(age**2)"}
MODELS = [{}, SQUARES, pytest.param(SQUARES | {"target_covariance": "correlation"}, marks=pytest.mark.long)]


@SEEDED
@given(st.integers(0, 1000), st.permutations(["NA", "001", "None"]))
def test_order_and_names_change_nothing_and_weights_follow_their_rows(seed, names):
    rows, renamed = patients(seed), dict(zip("ABC", names, strict=True))
    ipd, aggregate = split(rows)
    mixed = [
        table.sample(frac=1, random_state=seed).iloc[:, ::-1].replace({"study": renamed})
        for table in (ipd, aggregate)
    ]
    first, second = analyse(ipd, aggregate), jm.standardize(read(*mixed, covariates=["age", "male"]))
    index = [(renamed[j], renamed[k]) for j, k in first.cov.index]
    np.testing.assert_allclose(cells(second).loc[index, "estimate"], cells(first)["estimate"], atol=1e-12)
    np.testing.assert_allclose(second.cov.loc[index, index], first.cov, atol=1e-13)
    weights = second.weights(renamed["C"], renamed["A"])
    pd.testing.assert_series_equal(weights.sort_index(), first.weights("C", "A"), check_index_type=False)


@pytest.mark.parametrize("options", MODELS, ids=["square", "over-identified", "correlation"])
@SEEDED
@given(st.integers(0, 1000), st.sampled_from([1e6, 1, -1e-6]), st.sampled_from([0, 1e6]))
def test_units_change_nothing(options, seed, factor, shift):
    rows = patients(seed)
    moved = rows.assign(age=(rows["age"] + shift) * factor)
    assert_same(*(quietly(analyse, *split(table), **options) for table in (rows, moved)), tolerance=1e-8)


@SEEDED
@given(st.integers(0, 1000))
def test_swapping_the_arms_changes_every_sign(seed):
    tables = split(patients(seed))
    first, second = (jm.standardize(read(*tables, treated=arm, control=1 - arm)) for arm in (1, 0))
    np.testing.assert_allclose(cells(first)["estimate"], -cells(second)["estimate"], atol=1e-13)
    np.testing.assert_allclose(first.cov, second.cov, atol=1e-14)
    assert first.treatments == second.treatments[::-1]


@pytest.mark.parametrize("options", [{}, pytest.param(SQUARES, marks=pytest.mark.long)])
def test_exact_summaries_give_the_same_estimates_as_rows(options):
    rows = patients()
    whole, mixed = (cells(quietly(by_sandwich, *tables, **options)) for tables in ([rows], split(rows)))
    np.testing.assert_allclose(mixed["estimate"], whole.loc[mixed.index, "estimate"], atol=1e-10)
    assert mixed.loc[("C", "C"), "se"] == pytest.approx(whole.loc[("C", "C"), "se"])


def test_pseudo_patients_give_the_closed_form_for_any_seed():
    rows = patients()
    closed, tables = by_sandwich(*split(rows)), []
    for seed in (0, 1, 2**40):
        effects = analyse(*split(rows), variance="pseudo_ipd", seed=seed)
        assert_same(effects, closed, tolerance=1e-10)
        tables.append(effects.pseudo_patients().set_index("study"))
        assert len(tables[-1]) == 300
        np.testing.assert_allclose(tables[-1].mean(), rows.loc[rows["study"] == "C", ["age", "male"]].mean())
    assert not np.allclose(tables[0], tables[1])


@pytest.mark.long
def test_a_users_estimator_that_repeats_a_built_in_one_gives_the_same_covariance():
    def psi(params, row):
        residual = row.outcome - params["level"] - params["slopes"] @ row.features
        return {
            "level": row.arm * residual,
            "slopes": jnp.outer(row.arm * residual, row.features),
            "arms": row.weight * row.arm * (params["level"] + residual - params["arms"]),
        }

    def init(arms, features):
        return {"level": jnp.zeros(arms), "slopes": jnp.zeros((arms, features)), "arms": jnp.zeros(arms)}

    tables, mine = split(patients()), jm.Estimator(psi, init, means=lambda params: params["arms"])
    measure = jm.Measure("log ratio", jnp.log)
    assert_same(
        analyse(*tables, estimator=mine, measure=measure),
        analyse(*tables, estimator="augmented", measure="log_rr"),
    )


@pytest.mark.long
def test_trials_of_other_sizes_are_not_traced_again():
    traces = []

    def psi(means, row):
        traces.append(None)
        return row.weight * row.arm * (row.outcome - means)

    mine, rows = jm.Estimator(psi, init=lambda arms, features: jnp.zeros(arms)), patients()
    assert_same(analyse(*split(rows), estimator=mine), analyse(*split(rows)))
    first = len(traces)
    for share in (0.5, 9):
        analyse(*split(rows.sample(frac=share, replace=True, random_state=0)), estimator=mine)
    assert len(traces) == first


@pytest.mark.long
def test_the_caller_may_work_in_float32_before_the_import():
    script = """
import jax, jax.numpy as jnp
jnp.ones(3).sum()
from tests.transport.samples import analyse, patients
rows = patients()
assert abs(analyse(rows).balance()["smd_after"]).max() < 1e-12
assert not jax.config.jax_enable_x64 and jnp.ones(3).dtype == jnp.float32
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert not jax.config.jax_enable_x64
