"""However cells, sources and blocks are batched, the results are the same, and memory follows the studies."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from benchmarks.large_analysis import synthetic_rows
from jaxmeta.engine.hardware import Hardware, assuming
from jaxmeta.simulation.fingerprint import fingerprint
from jaxmeta.transport import from_trials, labelling
from tests.transport.samples import analyse, assert_same, patients, read, split


class Stopped(Exception):
    pass


def kernel_arguments(trials, monkeypatch, **options):
    def stop(*arguments, light):
        raise Stopped(*arguments)

    with monkeypatch.context() as patch, pytest.raises(Stopped) as stopped:
        patch.setattr(labelling, "components", stop)
        jm.standardize(trials, **options)
    return stopped.value.args


@pytest.mark.long
def test_an_accelerator_draws_the_same_resamples():
    trials = read(patients(), covariates=[])
    options = {"variance": "bootstrap", "resamples": 45, "targets": "A"}
    with assuming(Hardware("cpu", 2**28)):
        found = jm.standardize(trials, **options)
    assert_same(found, jm.standardize(trials, **options))


@pytest.mark.long
def test_an_accelerators_batches_give_the_same_effects(monkeypatch):
    data = split(patients())
    expected = analyse(*data)
    monkeypatch.setattr(from_trials, "_LIGHT_WORK", 0)
    with assuming(Hardware("cpu", 2**25)):
        plan = kernel_arguments(read(*data), monkeypatch)[0]
        assert min(plan.at_once) > 1 and plan.one_frame
        found = analyse(*data)
    assert_same(found, expected)
    for table in ("to_frame", "arms", "balance"):
        pd.testing.assert_frame_equal(
            getattr(found, table)(), getattr(expected, table)(), rtol=1e-8, atol=1e-10
        )


@pytest.mark.long
def test_sources_on_several_cores_give_the_same_effects(monkeypatch):
    data = split(patients())
    expected = analyse(*data)
    for name, value in {"_LIGHT_WORK": 0, "_HEAVY_WORK": 0, "cores": lambda: 2}.items():
        monkeypatch.setattr(from_trials, name, value)
    made, make = [], labelling.passes_over_rows
    monkeypatch.setattr(labelling, "passes_over_rows", lambda *given: made.append(given) or make(*given))
    found = analyse(*data)
    assert len(made) == 1 and made[0][0].at_once.cells > 1
    assert_same(found, expected)
    pd.testing.assert_frame_equal(found.arms(), expected.arms(), rtol=1e-8)
    for target in "CAB":
        pd.testing.assert_series_equal(found.weights(target, "B"), expected.weights(target, "B"), rtol=1e-8)


@pytest.mark.parametrize(
    ("women", "options", "shared"),
    [
        ("", {}, True),
        ("B", {}, False),
        ("C", {}, False),
        ("", {"weight_model": "median(age)"}, False),
        ("", {"imputations": 5}, False),
    ],
)
def test_cells_share_a_frame_only_if_no_target_changes_it(women, options, shared, monkeypatch):
    rows = patients()
    rows.loc[rows["study"] == women, "male"] = 0
    monkeypatch.setattr(from_trials, "_LIGHT_WORK", 0)
    plan = kernel_arguments(read(*split(rows)), monkeypatch, **options)[0]
    assert plan.one_frame == (plan.at_once.cells > 1) == shared


@pytest.mark.long
def test_many_trials_lower_for_cuda_with_no_array_of_cells_by_cells(monkeypatch):
    rows, names = synthetic_rows(100, 5000, 1)
    trials = jm.read_trials(rows, outcome="y", covariates=names)
    with assuming(Hardware("gpu", 2**28)), jax.enable_x64(True):
        plan, *arrays = kernel_arguments(trials, monkeypatch)
        traced = jax.jit(lambda *arrays: labelling.components(plan, *arrays)).trace(*arrays)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert plan.at_once.cells == 100 and "lapack" not in text and "callback" not in text
    assert fingerprint(traced.jaxpr).largest < np.square(100 * 100) / 10
