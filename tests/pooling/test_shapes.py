"""What the kernel's shapes follow, and that padding them changes no result."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import jaxmeta as jm
from jaxmeta.pooling import fitting
from jaxmeta.pooling.contrasts import read_contrasts
from jaxmeta.pooling.options import Options
from jaxmeta.simulation.fingerprint import fingerprint
from jaxmeta.transport.cell_table import cell_table
from tests.pooling.cases import NUMBERS, as_arrays, pool, quietly, stored, table


@pytest.fixture
def kernels(monkeypatch):
    """The distinct kernels that `pool` asks for: their plans, and their arguments' structure and types."""
    seen, run = set(), fitting._concrete

    def noted(plan, *arrays):
        leaves, structure = jax.tree.flatten(arrays)
        seen.add((plan, structure, tuple(map(jax.typeof, leaves))))
        return run(plan, *arrays)

    monkeypatch.setattr(fitting, "_concrete", noted)
    return seen


def test_similar_analyses_and_other_measures_share_a_kernel(kernels):
    cells, cov = stored(0)
    for measure, dropped in {"log_rr": [], "rd": ["8"], "md": ["1", "7", "8"]}.items():
        kept = ~cells[["target", "source"]].isin(dropped).any(axis=1)
        jm.pool(jm.Effects.from_frame(cells[kept], cov[np.ix_(kept, kept)], measure), method="reml")
    assert len(kernels) == 1


@pytest.mark.long
def test_a_trial_that_takes_its_treatment_with_it_needs_no_new_kernel(kernels):
    cells, cov = stored("network")
    lone = {"target": "lone", "source": "lone", "treatment": "AA", "baseline": "A", "estimate": 0.3}
    more = pd.concat([cells, pd.DataFrame([lone])], ignore_index=True), linalg.block_diag(cov, 0.04)
    found = quietly(*more, control="A", method="reml").leave_one_trial_out()
    assert len(kernels) == 1
    found = found.query("left_out == 'lone'").set_index("parameter")
    expected = table(quietly(cells, cov, control="A", method="reml"))
    assert found.loc["theta[AA]", "status"] == "not_estimable"
    assert_allclose(found.loc[expected.index, NUMBERS], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.long
def test_padding_changes_no_draw():
    """`EffectArrays` are not padded."""
    cells, cov = stored(0)
    contrasts = read_contrasts(jm.Effects.from_frame(cells, cov, "log_rr"))
    ordered = pd.DataFrame([label[:2] for label in contrasts.labels], columns=["target", "source"])
    plain = jm.pool(as_arrays(ordered, contrasts.estimate, contrasts.cov.toarray(), np.zeros(len(cells))))
    kept = pool(cells, cov)._arrays
    assert_allclose(kept.fit.populations, plain.fit.populations, atol=1e-7)


def many_cells(trials):
    """Independent cells of half of the trials in all."""
    labels = pd.DataFrame(
        [(str(j), str(k)) for j in range(trials) for k in range(trials // 2)], columns=["target", "source"]
    )
    ones = np.ones(len(labels))
    cells = cell_table(labels, ones, ones, ones, ["ok"] * len(ones), 0.95)
    return jm.Effects(cells, sparse.eye_array(len(ones)), jm.Effects.from_frame(*stored(0)).measure)


@pytest.mark.long
@pytest.mark.parametrize("model", ["crossed", "submodel"])
def test_no_array_has_cells_by_cells(model):
    contrasts = read_contrasts(many_cells(140))
    plan, *arrays = fitting.kernel_arguments(contrasts, Options(model=model, method="reml"), shared=True)
    traced = jax.make_jaxpr(lambda *arrays: fitting.fit_cells(plan, *arrays, None))(*arrays)
    assert fingerprint(traced).largest < 9800**2 / 10


def test_a_whole_covariance_of_many_cells_is_warned_of_before_the_work():
    with pytest.raises(jm.JaxmetaWarning, match="all 5,408 cells, which may take 2 GB"):
        jm.pool(many_cells(104), residual="full", method="reml")
