"""Small designs whose answers are known in closed form."""

import jax
import jax.numpy as jnp
import pandas as pd

import jaxmeta as jm

Z = 1.959963984540054


def normal_sample(key, n=20, mean=0.0):
    return mean + jax.random.normal(key, (n,))


def sample_mean(y):
    mean, variance = y.mean(), y.var(ddof=1) / len(y)
    return {"mean": jm.Estimate(mean, variance, mean - Z * jnp.sqrt(variance), mean + Z * jnp.sqrt(variance))}


def run(generate=normal_sample, analysis=sample_mean, scenarios=None, **settings):
    return jm.simulate(generate, analysis, scenarios, **{"replications": 50, "progress": False} | settings)


def assert_agree(first, second):
    pd.testing.assert_frame_equal(first.replications(), second.replications(), rtol=0, atol=1e-10)
    pd.testing.assert_frame_equal(first.summary(), second.summary(), rtol=0, atol=1e-10)
