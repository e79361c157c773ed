import gc
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.equations.measures import MEASURES
from jaxmeta.pooling.kernel.reml import MAX_ITERATIONS
from jaxmeta.pooling.options import Options
from jaxmeta.pooling.priors import choose_priors
from tests.pooling.cases import NUMBERS, own_cells, pool, quietly, stored, table


def test_one_source():
    cells, cov = stored(0)
    with pytest.raises(jm.InputError, match=r"beyond case mix \(ξ²\) cannot be estimated"):
        pool(cells[:8], cov[:8, :8], method="reml")
    with pytest.warns(jm.JaxmetaWarning, match="its prior decides it"):
        result = pool(cells[:8], cov[:8, :8])
    # The median of a half-normal(0.5) is 0.337, and its Monte Carlo error is 0.005.
    assert table(result).loc["xi2", "estimate"] ** 0.5 == pytest.approx(0.337, abs=3.5 * 0.005)


def test_one_trial():
    with pytest.raises(jm.InputError, match="cannot be estimated from one trial"):
        pool(*own_cells([0.1], [0.01]))


def test_two_trials_have_a_closed_form():
    found = table(quietly(*own_cells([0.1, 0.9], [0.01, 0.03]), method="reml"))
    assert found.loc["tau2", "estimate"] == pytest.approx((0.8**2 - 0.04) / 2)
    assert np.isfinite(found.loc[["theta", "tau2"]]).all(axis=None)


@pytest.mark.parametrize("value", [0.0, 0.4])
@pytest.mark.parametrize("model", ["crossed", "submodel"])
def test_no_heterogeneity_at_all(model, value):
    cells, cov = stored(0)
    found = table(pool(cells.assign(estimate=value), cov, method="reml", model=model))
    assert_allclose(found["estimate"], [value, 0, 0, 0, np.nan], atol=1e-12)
    assert np.isfinite(found.iloc[:4]).all(axis=None)


def test_a_flat_likelihood_has_a_status_and_no_numbers():
    """Only B is studied twice, by unrelated trials, which shows ω² + ξ² and not its parts."""
    cells = pd.DataFrame({"target": list("11223"), "source": list("12344")})
    cells = cells.assign(treatment=list("BCDEF"), baseline="A", estimate=[0.1, 0.2, 0.3, 0.4, 0.5])
    cells.loc[5] = ["9", "9", "B", "A", 0.9]
    with pytest.warns(jm.JaxmetaWarning, match="restricted likelihood is flat"):
        result = pool(cells, 0.01 * np.eye(6), method="reml")
    assert result.status == "flat_likelihood" and "flat_likelihood" in repr(result)
    assert result.diagnostics()["iterations"].max() <= MAX_ITERATIONS
    for frame in (result.to_frame(), result.populations(), result.contrasts("1")):
        assert len(frame) and frame[NUMBERS].isna().all(axis=None)
    assert result.ranks()["probability"].isna().all()


def test_a_bad_covariance_is_named():
    cells, cov = stored(0)
    effects = jm.Effects.from_frame(cells, cov, "log_rr")
    zero, indefinite = cov.copy(), cov.copy()
    zero[1, 1], indefinite[0, 1], indefinite[1, 0] = 0, 1, 1
    with pytest.raises(jm.InputError, match=r"\('2', '1'\).*variance above zero"):
        jm.pool(replace(effects, _cov=zero))
    with pytest.raises(jm.InputError, match="not positive semi-definite"):
        jm.pool(replace(effects, _cov=indefinite), method="reml", residual="full")


def test_a_population_whose_cells_all_failed_is_named():
    cells, cov = stored(0)
    failed = pd.DataFrame({"target": ["lost"], "source": "1", "estimate": np.nan, "status": "no_overlap"})
    with pytest.warns(jm.JaxmetaWarning, match="no summary.*lost"):
        result = pool(pd.concat([cells.assign(status="ok"), failed]), cov, method="reml")
    assert list(result.populations()["population"]) == list("12345678")


@pytest.mark.long
def test_a_hundred_calls_compile_nothing_and_keep_nothing():
    cells, cov = stored(0)
    events = []

    def call(i):
        renamed = cells.assign(estimate=cells["estimate"] + i / 100).replace({"1": f"trial {i}"})
        options = {"seed": i, "prior_scale": 1 + i / 100} if i % 25 == 0 else {"method": "reml"}
        return pool(renamed, cov, residual="full", **options).to_frame()

    def listen(event, duration, **details):
        events.append(event)

    call(0), call(1), gc.collect()
    before = len(jax.live_arrays())
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for i in range(100):
            call(i)
        assert not events
        jax.jit(lambda x: x + 1)(0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    gc.collect()
    assert len(jax.live_arrays()) <= before


def test_answers_are_float64_and_the_callers_setting_stays():
    result = pool(*stored(0), method="reml")
    estimate = table(result).loc["theta", "estimate"]
    assert not jax.config.jax_enable_x64 and float(np.float32(estimate)) != estimate


def test_options_and_results_import_without_jax():
    code = "import sys, jaxmeta.pooling.pooled as p; p.Options(); sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "crosed"}, "Did you mean 'crossed'"),
        ({"level": 95}, "between 0 and 1"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"draws": 0}, "at least 100"),
        ({"prior_scale": -1}, "positive number"),
        ({"priors": "uniform_sd", "prior_scale": 1}, "no scale to set"),
        ({"priors": {"omega": 0.5}}, "NumPyro distribution"),
        ({"priors": {"tau": dist.HalfNormal(1.0)}}, "has the scales omega, xi"),
        ({"priors": dist.Poisson(1.0)}, "one continuous number"),
        ({"priors": dist.Uniform(-2.0, -1.0)}, "no positive value"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jm.InputError, match=message):
        pool(*stored(0), **options)


def test_the_scale_of_the_weak_priors():
    for name, scale in {"log_or": 0.5, "rd": 0.25, "md": 6.0}.items():
        priors = choose_priors(Options(), ("tau",), MEASURES[name], 12.0)
        assert (priors.scales["tau"].scale, priors.effect_sd) == (scale, 100 * scale)
    with pytest.raises(jm.InputError, match="Give prior_scale"):
        jm.pool(jm.Effects.from_frame(*stored(0), "md"))
