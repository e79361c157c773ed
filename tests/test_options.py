"""The declared options, the signatures and the flags say the same."""

import inspect
import json
import subprocess
import sys
from dataclasses import dataclass

import pytest

import jaxmeta as jm
from jaxmeta.cli import aggregate_table, analyze, ml_nmr
from jaxmeta.options import Declared, at_least, option, takes

FLAGS = [
    (analyze.analyze, "read_trials"),
    (analyze.analyze, "standardize"),
    (analyze.analyze, "pool"),
    (analyze.pool_again, "pool"),
    (ml_nmr.ml_nmr, "read_trials"),
    (ml_nmr.ml_nmr, "ml_nmr"),
    (aggregate_table.summarize, "summarize"),
    (aggregate_table.convert, "read_baseline_table"),
]


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in parameters if one.kind is one.KEYWORD_ONLY}


@pytest.mark.parametrize("name", ["read_trials", "summarize", "standardize", "pool", "ml_nmr"])
def test_a_signature_has_the_declared_options_and_defaults(name):
    function = getattr(jm, name)
    declared = [one for kind in function.declared for one in kind.declarations()]
    assert keywords(function) == {
        one.name: inspect.Parameter.empty if one.required else one.default for one in declared
    }
    assert all(f"{one.name}: {one.help[:30]}" in function.__doc__ for one in declared)


@pytest.mark.parametrize(("command", "name"), FLAGS)
def test_every_option_is_a_flag_with_the_same_default(command, name):
    flags = inspect.signature(command).parameters
    for keyword, default in keywords(getattr(jm, name)).items():
        assert flags[keyword].default == (None if default == () else default), keyword


def test_one_declaration_gives_the_check_the_help_and_the_record():
    @dataclass(frozen=True)
    class Mine(Declared):
        estimator: object = option("a", "Which.", choices=("a", "b"), or_object="Estimator")
        size: int | None = option(None, "How many.", check=at_least(2))

    def psi(means, row):
        return means

    mine = Mine.of({"estimator": jm.Estimator(psi, init=print), "size": 3, "other": 1})
    assert json.dumps(mine.plain()) == '{"estimator": "Estimator(psi)", "size": 3}'
    assert "Which. One of: a, b, your own Estimator." in takes(Mine)(psi).__doc__
    for bad in ({"estimator": "c"}, {"estimator": None}, {"estimator": jm.Measure("m", abs)}, {"size": 1}):
        with pytest.raises(jm.InputError, match=f"{next(iter(bad))} must be"):
            Mine(**bad)


def test_a_bad_option_is_refused_without_jax():
    code = """
import sys, jaxmeta as jm
for bad in ({"estimator": 3}, {"weighting": object()}, {"measure": "x"}, {"seed": 0.5}):
    try:
        jm.standardize(None, **bad)
    except jm.InputError as error:
        print(str(error).split()[0])
print("jax" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["estimator", "weighting", "measure", "seed", "False"]
