import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxmeta as jm
from tests.pooling.cases import NUMBERS, dense, indicators, pool, pooled, stored, table


def with_registries():
    """Two distant populations. Their cells are the sources' own cells plus a shift and more error."""
    cells, cov = stored(0)
    own = [np.flatnonzero((cells["target"] == k) & (cells["source"] == k))[0] for k in "12312"]
    copy = np.eye(len(cells))[[*range(len(cells)), *own]]
    added = cells.iloc[own].assign(target=["far"] * 3 + ["further"] * 2)
    added["estimate"] += [3.0, 3.2, 2.9, -7.0, -7.3]
    extra = linalg.block_diag(0 * cov, 0.05 * np.eye(5))
    return pd.concat([cells, added], ignore_index=True), copy @ cov @ copy.T + extra


@pytest.mark.parametrize(
    "options",
    [
        {"method": "reml"},
        {"method": "reml", "model": "submodel", "residual": "full"},
        pytest.param({"residual": "full"}, marks=pytest.mark.long),
    ],
)
def test_external_targets_change_no_other_result(options):
    result, expected = pool(*with_registries(), external=["far", "further"], **options), pooled(0, **options)
    assert_allclose(table(result), table(expected), rtol=1e-7)
    found = result.populations().set_index("population")
    assert_allclose(found.iloc[:8], expected.populations().set_index("population"), rtol=1e-7)
    inside = found.iloc[:3]["estimate"].mean()
    assert found.loc["far", "lower"] < inside + 3 < found.loc["far", "upper"]
    assert found.loc["further", "upper"] < inside - 6


def test_an_external_summary_is_an_unshrunk_fixed_effect():
    cells, cov = with_registries()
    result = pool(cells, cov, external=["far", "further"], method="reml", residual="full")
    omega2, xi2 = table(result).loc[["omega2", "xi2"], "estimate"]
    cells, cov = cells[:-2], cov[:-2, :-2]
    far = (cells["target"] == "far").to_numpy()
    targets = indicators(cells["target"])[:, :8]
    fixed = np.column_stack([far, ~far]).astype(float)
    _, mean, variance = dense(cells, cov + omega2 * targets @ targets.T, 0, xi2, fixed)
    expected = mean[0] + stats.t.ppf([0.5, 0.025, 0.975], 7) * np.sqrt(variance[0])
    assert_allclose(result.populations().set_index("population").loc["far", NUMBERS], expected, atol=1e-9)


@pytest.mark.long
def test_a_treatment_that_no_source_carries_to_an_external_target():
    cells, cov = stored("network")
    added = pd.DataFrame(
        {"target": "far", "source": "1", "treatment": ["B", "C"], "baseline": "A", "estimate": [5, 6]}
    )
    both = pd.concat([cells, added], ignore_index=True), linalg.block_diag(cov, [[0.02, 0.01], [0.01, 0.02]])
    with pytest.warns(jm.JaxmetaWarning, match=r"external population 'far': \{A, B, C\}; \{D\}"):
        result = pool(*both, control="A", external=["far"], method="reml", residual="full")
    there, overall = (result.contrasts(name)["estimate"].to_numpy() for name in ("far", None))
    assert_allclose(there[:2], [5, 6], atol=0.6)
    # D keeps its overall distance from the mean of the other three.
    assert there[2] - there[:2].sum() / 3 == pytest.approx(overall[2] - overall[:2].sum() / 3)
