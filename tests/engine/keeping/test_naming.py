"""A kernel's name changes with whatever changes the kernel, and a user's function has none."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm
from jaxmeta.engine.keeping import naming
from jaxmeta.engine.keeping.naming import name_of
from jaxmeta.engine.numerics.dtypes import as_float, precise
from jaxmeta.engine.numerics.products import dot
from jaxmeta.equations.estimators import find_estimator
from jaxmeta.equations.measures import MEASURES
from jaxmeta.equations.outcomes import OUTCOMES


def test_different_values_have_different_names():
    def values():
        return [
            *(1, 1.0, True, "1", None, (1,), [1], ((1,), 2), (1, (2,)), {"a": 1}, {"a": 2}, 0.0, -0.0),
            *(np.zeros(2), np.zeros((2, 1)), np.zeros(2, int), np.arange(5000), np.arange(5000) % 4000),
            *(dot, as_float, precise(dot), precise(as_float), jnp.exp, jnp.log),
            *(functools.partial(dot, 1), functools.partial(dot, 2), functools.partial(dot, vector=1)),
            *MEASURES.values(),
            replace(MEASURES["rd"], link=MEASURES["log_or"].link),
            *OUTCOMES.values(),
            *(find_estimator(name, OUTCOMES["binary"], False) for name in ("hajek", "ht", "gcomp")),
            *map(jax.tree.structure, ({"a": 0}, {"b": 0}, (0,), (None,), jm.Estimate(0, 0, 0, 0))),
        ]

    names = list(map(name_of, values()))
    assert None not in names and len(set(names)) == len(names)
    assert names == list(map(name_of, values()))


def test_nothing_of_a_users_has_a_name():
    class Pair(NamedTuple):
        first: int

    class Mine(jm.Measure):
        pass

    disguised = [functools.wraps(known)(lambda x: x) for known in (dot, jnp.exp)]
    for mine in (
        lambda x: x,
        *disguised,
        jax.jit(disguised[1]),
        Pair(1),
        Pair,
        Mine("rd", jnp.exp),
        object(),
    ):
        for held in (mine, functools.partial(dot, mine), precise(mine), {"a": [mine]}):
            assert name_of(held) is None, mine
    assert name_of(jm.Measure("rd", lambda x: x)) is None
    assert name_of(jax.tree.structure(Pair(1))) is None


def test_settings_and_flags_change_the_name(monkeypatch):
    names = [name_of(dot)]
    for setting in (
        jax.enable_x64(True),
        jax.threefry_partitionable(False),
        jax.default_matmul_precision("bfloat16"),
        jax.default_prng_impl("rbg"),
    ):
        with setting:
            names.append(name_of(dot))
    with jax.log_compiles(True):
        assert name_of(dot) == names[0]
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert len({*names, name_of(dot)}) == len(names) + 1


def test_source_versions_and_processor_are_in_the_name(tmp_path, monkeypatch):
    source, describe = tmp_path / "module.py", naming._installation.__wrapped__
    assert naming._installation() == describe() and naming.source_is_as_imported()
    monkeypatch.setattr(naming, "_installation", describe)
    monkeypatch.setattr(naming, "_PACKAGE", tmp_path)
    monkeypatch.setattr(naming, "_source_files", lambda: [source])
    names = []
    for text in ("x = 1", "x = 2"):
        source.write_text(text)
        names.append(name_of(1))
    assert not naming.source_is_as_imported()
    monkeypatch.setattr(jax, "__version__", "0")
    names.append(name_of(1))
    monkeypatch.setattr(naming, "_processor", lambda: "another")
    assert len({*names, name_of(1)} - {None}) == 4
