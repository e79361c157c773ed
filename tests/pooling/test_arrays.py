import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.engine.hardware import Hardware, assuming
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.compiling import xla_options
from jaxmeta.pooling.fitting import QUICK_TO_COMPILE
from jaxmeta.simulation.studies import pooling as second_study
from tests.pooling.cases import as_arrays, pool, pooled, stored, table


@pytest.mark.long
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-7), (False, 2e-3)])
def test_lanes_equal_pool_and_failures_stay_in_their_lane(double, tolerance):
    cells, _ = stored(0)
    lanes = [stored(case) for case in (0, 3, 1, 1, 1, 1)]
    estimate, cov = np.array([c["estimate"] for c, _ in lanes]), np.array([v for _, v in lanes])
    status = np.zeros(estimate.shape, int)
    failed = ((cells["target"] == "8") | (cells.index == 3)).to_numpy()
    status[2, failed], estimate[2, failed], cov[2, failed], cov[2, :, failed] = (
        Status.NO_OVERLAP,
        *[np.nan] * 3,
    )
    status[3], status[4] = Status.NO_OVERLAP, cells["source"] != "1"
    cov[5, 0, 0] = 0

    def lane(*numbers):
        return jm.pool(as_arrays(cells, *numbers), method="reml")

    with jax.enable_x64(double):
        found = jax.jit(jax.vmap(lane), compiler_options=xla_options())(estimate, cov, status)
    masked = cells.assign(estimate=estimate[2])[~failed], cov[2][np.ix_(~failed, ~failed)]
    expected = [pooled(0, method="reml"), pooled(3, method="reml"), pool(*masked, method="reml")]
    for i, result in enumerate(expected):
        for name, row in table(result).iterrows():
            ours = found.parameter(name)
            assert_allclose(
                [ours.estimate[i], ours.lower[i], ours.upper[i]], row, rtol=tolerance, atol=tolerance / 100
            )
        lower = result.populations().sort_values("population")["lower"]
        assert_allclose(found.populations().lower[i, : len(lower)], lower, atol=tolerance)
    theta = found.parameter("theta")
    assert theta.estimate.dtype == (np.float64 if double else np.float32)
    assert list(theta.status) == [0, 0, 0, Status.SINGULAR, Status.SINGULAR, Status.ZERO_VARIANCE]
    assert np.isnan(theta.estimate[3:]).all() and found.population(8).status[2] == Status.NO_OVERLAP


@pytest.mark.parametrize("method", ["reml", "nuts"])
@pytest.mark.long
def test_lowers_for_cuda_without_host_callbacks(method):
    def lane(key):
        return jm.pool(second_study.generate(key, 12), method=method, seed=key, prior_scale=1.0).populations()

    with assuming(Hardware("gpu", 2**34)):
        traced = jax.jit(jax.vmap(lane)).trace(jax.random.split(jax.random.key(0), 2))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text and "f64" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_the_second_studys_covariance():
    target, source, cov = second_study.design(20)
    assert len(cov) == 10 * 20 + 10 and np.diag(cov).mean() == pytest.approx(0.1, rel=0.02)
    unrelated = (target[:, None] != target) & (source[:, None] != source)
    assert not cov[unrelated].any() and cov[~unrelated].all() and np.linalg.eigvalsh(cov)[0] > 0


@pytest.mark.long
def test_the_second_study_covers_the_truth_in_float32():
    def lane(keys):
        return second_study.analysis(second_study.generate(keys[0], 20), keys[1], draws=250)

    study = jax.jit(
        lambda keys: jax.lax.map(lane, keys, batch_size=4), compiler_options=xla_options(QUICK_TO_COMPILE)
    )
    found = study(jax.random.split(jax.random.key(0), (100, 2)))
    for name, truth in second_study.TRUTH.items():
        estimate, _, lower, upper, status = map(np.asarray, found[name])
        assert not status.any() and estimate.dtype == np.float32
        assert np.mean((lower <= truth) & (truth <= upper)) > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 100)
        assert abs(np.median(estimate) - truth) < 0.75 * estimate.std()
