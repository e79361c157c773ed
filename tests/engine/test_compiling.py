"""When a fit is compiled again, and that batches of factorisations finish."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.engine.fitting import estimate
from jaxmeta.engine.hardware import Hardware, assuming
from jaxmeta.engine.numerics import lapack
from jaxmeta.engine.tracing.fusion import with_short_products_fused
from jaxmeta.engine.tracing.program import nested_equations, trace

Y = np.linspace(0, 2, 500)


def test_the_same_psi_is_compiled_once_and_sees_what_it_closes_over(monkeypatch):
    traces, fit_arrays, shift = [], estimate.fit_arrays, np.array([1.0])
    monkeypatch.setattr(estimate, "fit_arrays", lambda *given: traces.append(1) or fit_arrays(*given))

    def psi(centre, row):
        return row["y"] + jnp.sum(shift) - centre

    found = [jm.m_estimate(psi, 0.0, {"y": Y}).params, jm.m_estimate(psi, 5.0, {"y": 2 * Y}).params]
    shift[0] = 10
    found.append(jm.m_estimate(psi, 0.0, {"y": Y}).params)
    assert found == pytest.approx([2, 3, 11]) and len(traces) == 1


def _with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda change, *_: slope * change)
    return function


@pytest.mark.parametrize(
    "make",
    [
        lambda value: lambda x: value * x,
        lambda value: lambda x: x ** int(value),
        lambda value: lambda x: jax.lax.cond(x > 0, lambda: value * x, lambda: x),
        lambda value: lambda x: jax.lax.fori_loop(0, int(value), lambda _, x: jax.nn.softplus(x), x),
        lambda value: lambda x: jnp.logaddexp(x, value),
        _with_slope,
    ],
)
def test_programs_are_equal_only_if_they_compute_the_same(make):
    first, again, other = (trace(make(value), 1.0)[0] for value in (2.0, 2.0, 3.0))
    assert first == again and hash(first) == hash(again) and first != other


def _largest_batch(function, *arguments):
    equations = nested_equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    return max(one.invars[0].aval.size // 40**2 for one in equations if one.primitive.name == "lu")


def test_the_guard_acts_under_any_vmap_and_only_where_the_fault_is(monkeypatch):
    def guarded():
        return jax.vmap(jax.vmap(lambda matrix: lapack.without_deadlock(jnp.linalg.inv, matrix)))

    matrices = jax.ShapeDtypeStruct((8, 8, 40, 40), jnp.float32)
    monkeypatch.setattr(jax.lib, "__version__", "0.10.2")
    with assuming(Hardware("cpu")):
        assert _largest_batch(guarded(), matrices) == 2
    with assuming(Hardware("gpu", 2**30)):
        assert _largest_batch(guarded(), matrices) == 64
    monkeypatch.setattr(jax.lib, "__version__", "0.12.1")
    assert not lapack.can_deadlock("cpu")


FORTY_PARAMETERS = """
import jax, numpy as np, jaxmeta as jm
x = jax.random.normal(jax.random.key(0), (64, 200, 40))
psi = lambda b, row: row["x"] * (row["y"] - row["x"] @ b)
traces = []
def fit(x):
    traces.append(x)
    return jm.m_estimate(psi, np.zeros(40), {"x": x, "y": x[:, 0] ** 2})
fits = jax.jit(jax.vmap(fit))
for _ in range(5):
    found = jax.device_get(fits(x))
assert found.ok.all() and len(traces) == 1
np.testing.assert_allclose(found.params[-1], np.linalg.lstsq(x[-1], x[-1, :, 0] ** 2)[0], atol=1e-4)
"""


@pytest.mark.long
def test_a_batch_of_large_fits_does_not_hang_and_is_traced_once():
    # In a process of its own, which can be stopped, and in which the first trace imports the engine.
    subprocess.run([sys.executable, "-c", FORTY_PARAMETERS], check=True, timeout=300)


@pytest.mark.parametrize(
    ("spelling", "left", "right"),
    [("brk,bk->br", (2, 20, 3), (2, 3)), ("kbr,sbk->brs", (3, 2, 20), (4, 2, 3)), ("k,k->", (5,), (5,))],
)
def test_short_products_that_are_written_out_are_the_same(spelling, left, right):
    random = np.random.default_rng(0)
    sides = [random.normal(size=shape) for shape in (left, right)]

    def product(*sides):
        return with_short_products_fused(lambda *sides: [jnp.einsum(spelling, *sides)], *sides)[0]

    with jax.enable_x64(True):
        assert "dot_general" not in str(jax.make_jaxpr(product)(*sides))
        np.testing.assert_allclose(jax.jit(product)(*sides), np.einsum(spelling, *sides), atol=1e-12)
