"""`pooling_model` against NumPyro's own sampler, and against the model written out in full."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import stats

import jaxmeta as jm
from jaxmeta.pooling.summaries import mixing
from tests.pooling.cases import indicators, own_cells, stored


def effects(cells, cov, **options):
    return jm.Effects.from_frame(cells, cov, "log_rr", **options)


def gaps(effects, **options):
    """In Monte Carlo errors, how the samplers' shares differ below `pool`'s medians and in its tails."""
    model = jm.pooling_model(effects, **options)
    sampler = MCMC(NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    sampler.run(jax.random.key(0))
    theirs = sampler.get_samples()
    posterior = jm.pool(effects, **options).to_arviz().posterior.sel(population=list(model.populations))
    found = {}
    for name, ours in posterior.items():
        for index in np.ndindex(ours.shape[2:]):
            both = ours.to_numpy()[:, :, *index], np.asarray(theirs[name])[None, :, *index]
            median, spread = np.median(both[0]), np.quantile(both[0], [0.05, 0.95])
            below, tails = [x <= median for x in both], [(x < spread[0]) | (x > spread[1]) for x in both]
            for what, events in {"median": below, "tails": tails}.items():
                if 0 < events[0].mean() < 1:
                    variance = sum(x.var() / mixing(1.0 * x)[1] for x in events)
                    found[f"{name}{list(index) or ''} {what}"] = (
                        events[1].mean() - events[0].mean()
                    ) / variance**0.5
    return pd.Series(found)


@pytest.mark.long
def test_the_density_is_that_of_the_formula():
    cells, cov = stored(0)
    model = jm.pooling_model(effects(cells, cov), residual="full", priors={"xi2": dist.Gamma(2.0, 3.0)})
    targets, sources = indicators(cells["target"]), indicators(cells["source"])
    gap = []
    for omega, xi2 in [(0.1, 0.2), (0.7, 0.01), (1.5, 2.0)]:
        marginal = cov + 50.0**2 + omega**2 * targets @ targets.T + xi2 * sources @ sources.T
        expected = stats.multivariate_normal.logpdf(cells["estimate"], cov=marginal)
        expected += stats.halfnorm.logpdf(omega, scale=0.5) + stats.gamma.logpdf(xi2, 2, scale=1 / 3)
        with jax.enable_x64(True):
            values = {"omega": omega, "xi2": xi2, "noise0": np.zeros(17)}
            gap.append(float(jax.jit(lambda v: log_density(model, (), {}, v)[0])(values)) - expected)
    assert_allclose(gap, gap[0], atol=1e-7)


@pytest.mark.parametrize(
    ("data", "about", "options"),
    [
        (stored(0), {}, {}),
        (stored(0), {"external": ["8"]}, {"model": "submodel", "priors": dist.Normal(0.1, 0.3)}),
        (stored("network"), {"control": "A"}, {"priors": "uniform_variance"}),
    ],
    ids=["crossed", "submodel", "network"],
)
@pytest.mark.long
def test_numpyros_own_sampler_agrees_with_pool(data, about, options):
    cells, cov = data
    kept = (cells["source"] != about.get("external", [None])[0]).to_numpy()
    found = gaps(effects(cells[kept], cov[np.ix_(kept, kept)], **about), **options)
    assert len(found) > 10 and found.abs().max() < 3.5, found


def test_a_prior_that_is_cut_off_draws_only_positive_values():
    model = jm.pooling_model(effects(*own_cells([0.1, 0.9], [0.01, 0.03])), priors=dist.Normal(0.0, 2.0))

    def draw(key):
        return {
            name: site["value"]
            for name, site in handlers.trace(handlers.seed(model, key)).get_trace().items()
        }

    draws = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 2000))
    assert set(draws) == {"tau", "tau2", "theta", "cells", "noise0"} and model.populations == ()
    assert stats.kstest(draws["tau"], stats.halfnorm(scale=2).cdf).pvalue > 0.001


def test_bad_input_is_named():
    with pytest.raises(jm.InputError, match="Did you mean 'crossed'"):
        jm.pooling_model(effects(*stored(0)), model="crosed")
    with pytest.raises(jm.InputError, match="not DataFrame"):
        jm.pooling_model(stored(0)[0])
