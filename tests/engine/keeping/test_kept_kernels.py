"""Kernels that one process leaves for the next."""

import json
import os
import shutil
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmeta.engine.keeping import executables, store
from jaxmeta.engine.keeping.distributions import packed
from jaxmeta.engine.tracing.compiling import compiled, xla_options
from jaxmeta.engine.tracing.meanwhile import meanwhile

SCRIPT = """
import json, jax, numpy as np
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.engine.tracing.meanwhile import meanwhile
events, settings = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **more: events.append(fun_name))
inverse = compiled(jax.numpy.linalg.inv)(np.array([[2.0, 1.0], [1.0, 1.0]]))
assert settings == {name: jax.config.values[name] for name in settings}
np.testing.assert_allclose(inverse, [[1, -1], [-1, 2]], atol=1e-6)
print(json.dumps("inv" in events))
"""


def run(script, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment = inherited | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"} | environment
    return subprocess.check_output([sys.executable, "-c", script], env=environment, timeout=300)


def traces(**environment):
    return json.loads(run(SCRIPT, **environment))


@pytest.mark.long
def test_a_later_process_does_not_trace_and_jaxs_own_cache_does_no_harm(tmp_path):
    folders = {"JAXMETA_CACHE": str(tmp_path / "ours"), "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    assert [traces(**folders), traces(**folders)] == [True, False]
    # Now the executable comes from JAX's cache, and a copy of it would fail when run.
    shutil.rmtree(tmp_path / "ours")
    assert traces(**folders) and not os.listdir(tmp_path / "ours" / "compiled")


AHEAD = """
import functools, sys, time, jax, numpy as np
from jaxmeta.engine.keeping import executables, helper
from jaxmeta.engine.numerics.linalg import invert
from jaxmeta.engine.tracing import compiling
compiling.cores, events, matrix = lambda: 2, [], np.array([[2.0, 1.0], [1.0, 1.0]])
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **more: events.append(fun_name))
kernel = compiling.compiled(invert)
kernel.prepare(matrix)
np.testing.assert_allclose(kernel(matrix), [[1, -1], [-1, 2]], atol=1e-6)
assert "invert" not in events

helper._PATIENCE = 1e6
helper.start("never done", functools.partial(time.sleep, 1000))
executables.load_ahead("never done", [], jax.devices())
"""


@pytest.mark.long
def test_another_process_compiles_ahead_and_the_program_ends_without_waiting_for_it(tmp_path):
    run(AHEAD, JAXMETA_CACHE=str(tmp_path))


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMETA_CACHE", str(tmp_path))
    return tmp_path / "compiled"


def test_an_entry_that_jax_cannot_load_is_replaced(place):
    store.write("broken", (b"no executable", jax.tree.structure(0)))
    # A program that no other run has, so that JAX's own cache cannot answer.
    step, start = time.time_ns() % 2**30, np.int32(5)

    def make():
        return jax.jit(lambda x: x + step).lower(start).compile()

    for maker in (make, None):
        executables._slot.cache_clear()
        assert executables.kept_executable("broken", maker, [start], jax.devices()[:1])(start) == 5 + step


def test_a_users_function_is_never_kept(place):
    assert [compiled(lambda x, scale=scale: scale * jnp.sum(x))(np.ones(2)) for scale in (1, 2)] == [2, 4]
    assert not os.listdir(place)


def test_only_options_that_exist_are_passed_and_none_to_a_gpu():
    options = xla_options({"xla_no_such_option": 1, "xla_backend_optimization_level": 1})
    assert "xla_no_such_option" not in options and options["xla_backend_optimization_level"] == 1
    assert xla_options(platform="gpu") == {}


def test_chores_are_done_once_behind_a_kernel_and_their_errors_wait():
    done, double = [], compiled(lambda x: 2 * x)
    with meanwhile(lambda: done.append("no kernel ran")):
        pass
    with meanwhile(lambda: 1 / 0, lambda: done.append(int(double(4)))):
        assert done == []
        assert [double(1), double(2)] == [2, 4]
    assert done == [8]


@pytest.mark.parametrize("order", [sorted, lambda names: sorted(names, reverse=True)])
def test_a_distributions_parameters_keep_their_places_in_any_process(order, monkeypatch):
    from numpyro.distributions import StudentT

    names = tuple(order(StudentT.gather_pytree_data_fields()))
    monkeypatch.setattr(StudentT, "gather_pytree_data_fields", classmethod(lambda _: names))
    prior = {"a": StudentT(3.0, 1.0, 2.0)}
    assert np.array(jax.tree.leaves(packed(prior)))[-3:].tolist() == [3, 1, 2]
    assert compiled(lambda given: 10 * given["a"].loc + given["a"].scale)(prior) == 12
