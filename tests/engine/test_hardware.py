"""An accelerator's paths, forced on the CPU, give the CPU's results."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.engine import hardware
from jaxmeta.engine.hardware import Hardware, assuming, current_hardware
from jaxmeta.engine.keeping.naming import name_of
from jaxmeta.engine.tracing.branching import in_pieces, only_if
from tests.pooling.cases import pool, stored, table

FORCED, GPU = Hardware("cpu", 2**30), Hardware("gpu", 2**34)


def test_batches_follow_the_memory_of_a_device():
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 12 * 10**9})
    described = hardware._described.__wrapped__(card)
    assert described == Hardware("gpu", 2**33)
    assert [described.lanes(1000, values, on_cpu=8) for values in (1, 2**20, 2**40)] == [1000, 256, 1]
    assert [Hardware("cpu").lanes(1000, 1, on_cpu) for on_cpu in (0, 8)] == [1, 8]


def test_nothing_traced_for_other_hardware_is_recalled():
    memory, name = jax.jit(lambda: current_hardware().memory or 0), name_of(1)
    with assuming(Hardware("cpu", 5)):
        assert memory() == 5 and name_of(1) != name
    with assuming(Hardware("cpu")):
        assert memory() == 0


@pytest.mark.parametrize("most", [1, 3, 7])
def test_pieces_give_every_result_once(most):
    assert in_pieces(lambda x: x**2, jnp.arange(7), most).tolist() == [i**2 for i in range(7)]


def test_rare_work_is_done_for_all_lanes_at_once():
    def halved(x):
        return only_if(x > 2, lambda: x / 2, x)

    grid = np.arange(6.0).reshape(2, 3)
    with assuming(FORCED):
        assert "scan" not in str(jax.make_jaxpr(jax.vmap(jax.vmap(halved)))(grid))
        assert_allclose(jax.vmap(jax.vmap(halved))(grid), np.where(grid > 2, grid / 2, grid))
        assert_allclose(jax.vmap(halved)(grid[0]), grid[0])


@pytest.mark.parametrize("hardware", [FORCED, Hardware("cpu")], ids=["accelerator", "cpu"])
def test_rare_work_under_two_vmaps_may_fall_back_on_a_constant(hardware):
    def scaled(x, factor):
        return only_if(x * factor > 2, lambda: x / factor, -x)

    x, factors = np.arange(3.0), np.array([0.5, 2.0, 4.0])
    with assuming(hardware):
        found = jax.vmap(jax.vmap(scaled, (0, None)), (None, 0))(x, factors)
    assert_allclose(found, np.where(x * factors[:, None] > 2, x / factors[:, None], -x))


@pytest.mark.long
def test_a_batch_of_fits_lowers_for_cuda_at_full_precision():
    def fit(x):
        return jm.m_estimate(
            lambda b, row: row["x"] * (row["y"] - row["x"] @ b), jnp.zeros(40), {"x": x, "y": x[:, 0]}
        )

    with assuming(GPU):
        traced = jax.jit(jax.vmap(fit)).trace(jax.ShapeDtypeStruct((64, 200, 40), jnp.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products) and "lapack" not in text
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.long
def test_pooling_in_an_accelerators_batches():
    with assuming(FORCED):
        found = pool(*stored(0), method="reml")
    assert_allclose(table(found), table(pool(*stored(0), method="reml")), rtol=1e-7)
