import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import pandas as pd

import jaxmeta as jm
from jaxmeta.simulation.design import read_design
from jaxmeta.simulation.kernel import choose_sizes
from jaxmeta.simulation.program import trace
from tests.simulation.toys import normal_sample, run, sample_mean

SHARDED = """
import sys, jax
from jaxmeta.simulation import kernel
from tests.simulation.test_devices import regression, run

regression().replications().to_pickle(sys.argv[1] + "/3")
(compiled,) = (kept.compiled for kept in kernel._kernels.values())
assert len(compiled.output_shardings.device_set) == 3 and not compiled.output_shardings.is_fully_replicated
regression(devices=jax.devices()[1:], chunk_size=7).replications().to_pickle(sys.argv[1] + "/2")
run(devices=jax.devices()[2:]).replications().to_pickle(sys.argv[1] + "/last")
"""


def regression(**settings):
    """A solver's loops and factorisations, which a sample mean would not exercise."""

    def fit(y):
        return jm.m_estimate(lambda rate, row: jnp.exp(row["y"]) - jnp.exp(rate), 0.0, {"y": y})

    return run(analysis=fit, scenarios={"mean": [0.0, 1.0]}, traced=["mean"], replications=101, **settings)


def test_results_do_not_depend_on_the_number_of_devices(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SHARDED, tmp_path]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True)
    fitted = regression().replications()
    for name, expected in {"3": fitted, "2": fitted, "last": run().replications()}.items():
        pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / name), expected, rtol=0, atol=1e-10)


def test_batches_suit_the_device():
    design = read_design(normal_sample, sample_mean, None, ["n"], 0.95, "float64")
    small, large = (trace(design, {"n": n}, {}) for n in (100, 1_000_000))
    cpu = SimpleNamespace(platform="cpu")
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 16 * 10**9})
    assert choose_sizes(large, cpu, 10**6).batch == 1
    assert 1 < choose_sizes(small, cpu, 10**6).batch < 100 < choose_sizes(small, gpu, 10**6).batch
    assert 1 < choose_sizes(large, gpu, 10**6).batch < 16 * 10**9 / (4 * 8 * 1_000_000)
    assert choose_sizes(small, gpu, 20).batch <= 20
