import os
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.engine.hardware import Hardware
from jaxmeta.simulation.replication import trace
from jaxmeta.simulation.runner.devices import choose_sizes
from jaxmeta.simulation.user_functions import read_design
from tests.simulation.toys import normal_sample, run, sample_mean

SHARDED = """
import sys, jax
from jaxmeta.simulation.runner import devices
from tests.simulation.runner.test_devices import regression, run

regression().replications().to_pickle(sys.argv[1] + "/3")
(compiled,) = (kept.compiled for kept in devices._kernels.values())
assert len(compiled.output_shardings.device_set) == 3 and not compiled.output_shardings.is_fully_replicated
regression(devices=jax.devices()[1:], chunk_size=7).replications().to_pickle(sys.argv[1] + "/2")
run(devices=jax.devices()[2:]).replications().to_pickle(sys.argv[1] + "/last")
"""


def regression(**settings):
    """A solver's loops and factorisations, which a sample mean would not exercise."""

    def fit(y):
        return jm.m_estimate(lambda rate, row: jnp.exp(row["y"]) - jnp.exp(rate), 0.0, {"y": y})

    return run(analysis=fit, scenarios={"mean": [0.0, 1.0]}, traced=["mean"], replications=101, **settings)


@pytest.mark.long
def test_results_do_not_depend_on_the_number_of_devices(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SHARDED, tmp_path]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[3], check=True)
    fitted = regression().replications()
    for name, expected in {"3": fitted, "2": fitted, "last": run().replications()}.items():
        pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / name), expected, rtol=0, atol=1e-10)


def test_batches_suit_the_device():
    design = read_design(normal_sample, sample_mean, None, ["n"], 0.95, "float64")
    small, large = (trace(design, {"n": n}, {}) for n in (100, 1_000_000))

    def batch(program, memory=None, most=10**6):
        return choose_sizes(replace(program, hardware=Hardware("cpu", memory)), most).batch

    assert batch(large) == 1 < batch(small) < 100 < batch(small, 16 * 10**9)
    assert 1 < batch(large, 16 * 10**9) < 16 * 10**9 / (4 * 8 * 1_000_000)
    assert batch(small, 16 * 10**9, 20) <= 20


def linear_algebra(a):
    square = a @ a.mT + jnp.eye(40)[None]
    return {
        "solve": jnp.linalg.solve(square, a).sum(),
        "cholesky": jnp.linalg.cholesky(square).sum(),
        "eigh": jnp.linalg.eigh(square)[0].max(),
        "qr": jnp.abs(jnp.linalg.qr(a[..., :25], mode="complete")[0][..., :25]).sum(),
        "svd": jnp.linalg.svd(a, compute_uv=False).sum(),
    }


def test_batches_of_large_matrices_finish_on_many_threads():
    """jaxlib's own batching deadlocks on these."""
    results = []

    def study():
        def analysis(a):
            return linear_algebra(a) | {"data": a.reshape(-1)}

        result = run(
            lambda key: jax.random.normal(key, (3, 40, 40)),
            analysis,
            replications=64,
            threads=8,
            average="data",
        )
        results.append(result.replications())

    thread = threading.Thread(target=study, daemon=True)
    thread.start()
    thread.join(300)
    (table,) = results
    for row in table["estimate"].to_numpy().reshape(64, -1):
        a = row[5:].reshape(3, 40, 40)
        square = a @ a.mT + np.eye(40)
        expected = [
            np.linalg.solve(square, a).sum(),
            np.linalg.cholesky(square).sum(),
            np.linalg.eigvalsh(square).max(),
            np.abs(np.linalg.qr(a[..., :25])[0]).sum(),
            np.linalg.svdvals(a).sum(),
        ]
        np.testing.assert_allclose(row[:5], expected, rtol=1e-9)
