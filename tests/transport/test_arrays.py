"""`TrialArrays` under jit and vmap give what tables give."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmeta as jm
from jaxmeta.engine.interval import t_quantile
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.simulation.studies import standardization as first_study
from tests.transport.samples import cells, patients, quietly, read, split


@pytest.mark.long
def test_a_lane_of_the_first_study_is_standardize_on_that_lanes_data():
    def lane(key):
        data = first_study.generate(key, 2, 1000)
        return data, first_study.analysis(data)

    with jax.enable_x64(True):
        data, results = jax.device_get(
            compiled(jax.vmap(lane))(jax.random.split(jax.random.key(0), 3), light=True)
        )
    for i in range(3):
        columns = {**data.covariates, "arm": data.arm, "y": data.outcome}
        rows = pd.concat(
            pd.DataFrame({name: values[i, s, :size] for name, values in columns.items()}).assign(
                study=str(s + 1)
            )
            for s, size in enumerate(data.size[i])
        )
        assert len(rows) == 1000
        trials = read(*split(rows, "1", covariates=["L1", "L2"]), covariates=["L1", "L2"])
        table = cells(quietly(jm.standardize, trials, estimator="ht", allocation=0.5, variance="sandwich"))
        for source in "23":
            ours, cell = results[f"theta(1,{source})"], table.loc[("1", source)]
            assert [ours.estimate[i], ours.lower[i]] == pytest.approx(
                [cell["estimate"], cell["lower"]], abs=1e-10
            )


def as_arrays(rows, **description):
    columns = {name: rows[name].to_numpy() for name in ("age", "male")}
    study = rows["study"].map({"A": 1, "B": 2, "C": 3}).to_numpy()
    return jm.TrialArrays.from_rows(
        study,
        columns,
        rows["arm"].to_numpy(),
        rows["y"].to_numpy(),
        studies=3,
        binary=("male",),
        **description,
    )


@pytest.mark.long
def test_a_network_with_many_options_is_the_same_in_arrays():
    rows = patients(outcome="continuous", arms={"A": [0, 1, 2], "B": [1, 2], "C": [0, 2]})
    options = {"weight_model": "age + median(age) + male", "truncate": 0.98}
    tables = rows[rows["study"] != "C"], split(rows, totals=True)[1]
    expected = quietly(jm.standardize, read(*tables, control=0, network=True), **options)
    with jax.enable_x64(True):
        data = as_arrays(rows, summaries=(3,), arms=((0, 1, 2), (1, 2), (0, 2)))
        ours = jm.standardize(data, **options)
    np.testing.assert_allclose(ours.cov, expected.cov, atol=1e-10)
    np.testing.assert_allclose(ours.upper, expected.to_frame()["upper"], atol=1e-8)
    anchored = expected.indirect("1", "2", "C").iloc[0]
    assert ours.indirect(1, 2, 3)[::3] == pytest.approx((anchored["estimate"], anchored["upper"]), abs=1e-8)
    assert ours.outcome_sd == pytest.approx(expected.outcome_sd)


@pytest.mark.long
def test_float32_is_near_float64_and_a_trial_too_large_for_its_arrays_is_failed():
    rows = patients()
    ours = compiled(
        lambda: jm.standardize(as_arrays(rows, summaries=(3,), width=500, outcome_type="binary"))
    )()
    assert ours.estimate.dtype == np.float32
    assert ours.cell(3, 2).status == ours.cell(2, 1).status == Status.TOO_MANY_ROWS
    expected = cells(jm.standardize(read(*split(rows)))).loc[("C", "A")]
    assert float(ours.cell(3, 1).estimate) == pytest.approx(expected["estimate"], abs=1e-5)


@pytest.mark.parametrize("probability", [0.6, 0.975, 0.9995])
def test_student_quantiles_agree_with_scipy(probability):
    df = np.array([1, 1.3, 2.5, 9.9, 200, np.inf])
    with jax.enable_x64(True):
        np.testing.assert_allclose(t_quantile(probability, df), stats.t.ppf(probability, df), rtol=1e-7)


def test_the_first_studys_truth_is_that_of_quadrature_by_other_means():
    published = {1: [0.093382, -0.015034], 2: [0.116729, 0.006052]}
    for setting, values in published.items():
        assert list(first_study.truth(setting).values()) == pytest.approx(values, abs=1e-6)


def test_padding_the_first_study_changes_no_patient():
    key = jax.random.key(3)
    plain, padded = (
        jax.jit(partial(first_study.generate, setting=2, n=50, most=most))(key) for most in (50, 90)
    )
    np.testing.assert_array_equal(plain.size, padded.size)
    for first, second in zip(
        *(jax.tree.leaves(replace(data, size=None)) for data in (plain, padded)), strict=True
    ):
        for study, size in enumerate(plain.size):
            np.testing.assert_array_equal(first[study, :size], second[study, :size])
