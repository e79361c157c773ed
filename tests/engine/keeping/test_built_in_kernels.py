"""Every built-in analysis has a name, or it would quietly be compiled in each process."""

from functools import partial

import pytest

import jaxmeta as jm
from jaxmeta.engine.keeping.distributions import packed
from jaxmeta.engine.tracing.compiling import Kernel
from jaxmeta.simulation import replication
from jaxmeta.simulation.studies import pipeline, pooling, standardization
from jaxmeta.simulation.user_functions import read_design
from tests.transport.samples import patients, read, split


class Reached(Exception):
    pass


@pytest.fixture
def is_named():
    """Stops an analysis at its first kernel."""

    def stop(kernel, *arguments, light=False):
        raise Reached(kernel._name(kernel._with_arrays(packed, arguments), light))

    def check(function, *arguments, **options):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(Reached) as reached:
            patch.setattr(Kernel, "__call__", stop)
            function(*arguments, **options)
        return reached.value.args[0] is not None

    return check


def test_the_options_of_standardize(is_named):
    trials = read(*split(patients()))
    for options in (
        *({"estimator": name} for name in ("hajek", "ht", "augmented")),
        *({"weighting": name} for name in ("max_ess", "likelihood")),
        {"estimator": "gcomp", "imputations": 2},
        {"variance": "bootstrap", "truncate": 0.9, "measure": "log_or", "moments": "age + I(age**2)"},
    ):
        assert is_named(jm.standardize, trials, **options), options
    assert not is_named(jm.standardize, trials, measure=jm.Measure("mine", lambda mean: mean))


def test_each_kind_of_outcome_and_of_model(is_named):
    rows = patients(outcome="count").eval("y_time = age").eval("died = 1 * (y > 0)")
    assert is_named(jm.standardize, read(rows, outcome_type="count"))
    assert is_named(jm.standardize, read(rows, outcome="y_time", event="died"))
    assert is_named(jm.ml_nmr, read(*split(patients())))


@pytest.mark.parametrize(
    ("study", "scenario"),
    [
        (standardization, {"setting": 1, "n": 50}),
        (pooling, {"trials": 10}),
        (pipeline, {"trials": 4, "covariates": 1}),
    ],
)
def test_the_built_in_studies(study, scenario):
    def name(analysis):
        design = read_design(
            study.generate, analysis, getattr(study, "truth", None), scenario, 0.95, "float64"
        )
        return replication._name(design, scenario, {})

    assert len({name(study.analysis), name(partial(study.analysis, level=0.9))} - {None}) == 2
    assert name(lambda data, key: study.analysis(data, key)) is None
