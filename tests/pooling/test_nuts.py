import itertools

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import RectBivariateSpline

import jaxmeta as jm
from tests.pooling.cases import (
    ANSWERS,
    NUMBERS,
    assert_quantiles,
    dense,
    own_cells,
    pool,
    pooled,
    quietly,
    stored,
    table,
)

# The tails mix more slowly than the bulk, so only half of the 8,000 draws are counted.
ESS = 4000


def quadrature(cells, cov, log_prior, prior_variance, size=70):
    """The posterior on a grid of the log scales, with the normal law of θ and each θ + β at each point."""
    axis = np.exp(np.linspace(-9, 2, size))
    scales = np.array(list(itertools.product(axis, axis)))
    deviance, mean, variance = dense(cells, cov, *scales.T**2, prior_variance=prior_variance)
    log_mass = log_prior(*scales.T) + np.log(scales).sum(1) - deviance / 2
    return axis, log_mass.reshape(size, size) - log_mass.max(), scales**2, mean, variance


def assert_matches_quadrature(result, *arguments):
    axis, log_mass, variances, mean, variance = quadrature(*arguments)
    mass = np.exp(log_mass).ravel() / np.exp(log_mass).sum()
    found, populations = table(result), result.populations()

    def mixture(i, extra=0):
        return lambda x: mass @ stats.norm.cdf(x, mean[:, i], np.sqrt(variance[:, i] + extra))

    assert_quantiles(found.loc["theta"], mixture(0), ESS)
    assert_quantiles(populations.loc[5, NUMBERS], mixture(6), ESS)
    new = populations.loc[1, ["estimate", "prediction_lower", "prediction_upper"]]
    assert_quantiles(new, mixture(2, variances[:, 1]), ESS)
    fine = np.linspace(-9, 2, 1200)
    density = np.exp(RectBivariateSpline(np.log(axis), np.log(axis), log_mass)(fine, fine))
    omega2, xi2 = np.meshgrid(np.exp(2 * fine), np.exp(2 * fine), indexing="ij")
    values = {"omega2": omega2, "xi2": xi2, "tau2": omega2 + xi2, "case_mix_share": omega2 / (omega2 + xi2)}
    for name, value in values.items():
        assert_quantiles(
            found.loc[name], lambda x, value=value: density[value < x].sum() / density.sum(), ESS
        )
    checks = result.diagnostics()
    assert (
        (checks["divergences"] == 0).all() and (checks["r_hat"] < 1.01).all() and (checks["ess"] > ESS).all()
    )


@pytest.mark.parametrize("case", [0, 3, 4])
def test_agrees_with_quadrature(case):
    result = pooled(case, residual="full")
    assert_matches_quadrature(result, *stored(case), lambda omega, xi: -2 * (omega**2 + xi**2), 50.0**2)


@pytest.mark.long
def test_numpyro_distributions_as_priors():
    priors = {"omega": dist.Normal(0.1, 0.2), "xi2": dist.InverseGamma(3.0, 0.5)}
    result = pool(*stored(0), residual="full", priors=priors, prior_scale=0.01)

    def log_prior(omega, xi):
        return stats.norm.logpdf(omega, 0.1, 0.2) + stats.invgamma.logpdf(xi**2, 3, scale=0.5) + np.log(xi)

    assert_matches_quadrature(result, *stored(0), log_prior, 1.0)
    assert "Normal(loc=0.1, scale=0.2), cut off at zero, on the standard deviation ω" in result.priors
    assert result.options["priors"]["xi2"] == "InverseGamma(concentration=3, rate=0.5)"


@pytest.mark.long
def test_the_submodel_agrees_with_jags():
    draws = pooled(0, model="submodel", residual="full", priors="uniform_variance").to_arviz().posterior
    for name, expected in ANSWERS["jags"].items():
        ours = draws["population_effect"].sel(population=name[11:-1]) if "[" in name else draws[name]
        if name == "xi2":
            # Its lowest quantile is the point mass at zero.
            assert expected["quantiles"][1] == 0 == np.quantile(ours, 0.025)
        ess = 1 / (1 / ESS + 1 / expected["ess"])
        assert_quantiles(
            expected["quantiles"], lambda x, ours=ours.values: np.mean(ours <= x) if x else 0.025, ess
        )


def test_the_papers_application(shared):
    arms = pd.read_csv(shared / "ultimma" / "aggregate.csv")
    events, n = (arms[name].to_numpy().reshape(5, 2) for name in ("pasi75_events", "n"))
    cells = own_cells(np.log(events / n) @ [1, -1], (1 / events - 1 / n).sum(1))
    with pytest.warns(jm.JaxmetaWarning, match="split of τ².*cannot be estimated"):
        result = pool(*cells, priors="uniform_sd", model="submodel", draws=10_000)
    draws = result.to_arviz().posterior
    for name, expected in {"theta": (0.2229, 0.048, 0.419), "tau2": (0.00943, 2.4e-5, 0.210)}.items():
        assert_quantiles(expected, lambda x, ours=draws[name].values: np.mean(ours <= x), 5 * ESS)
    assert table(result).loc[["omega2", "xi2", "case_mix_share"]].isna().all(axis=None)
    assert result.populations().empty and not result.split


@pytest.mark.parametrize("seed", range(5))
def test_eight_noisy_trials_do_not_diverge(seed):
    cells, cov = stored(seed)
    noise = np.linalg.cholesky(30 * cov) @ np.random.default_rng(seed).normal(size=len(cov))
    checks = pool(cells.assign(estimate=noise), 30 * cov, residual="full", seed=seed).diagnostics()
    assert (checks["divergences"] == 0).all() and (checks["r_hat"] < 1.01).all()


def test_order_names_and_direction_change_no_draw():
    cells, cov = stored(0)
    order = np.random.default_rng(0).permutation(len(cells))
    names = dict(zip("12345678", "hcfagbde", strict=True))
    other = cells.iloc[order].replace(names).assign(estimate=lambda frame: -frame["estimate"])
    result, expected = pool(other, cov[np.ix_(order, order)], residual="full"), pooled(0, residual="full")
    assert_allclose(table(result).iloc[1:], table(expected).iloc[1:], rtol=1e-8)
    found = result.populations().set_index("population").loc[list(names.values())]
    assert_allclose(-found[["estimate", "upper", "lower"]], expected.populations()[NUMBERS], rtol=1e-8)
    assert not table(pool(cells, cov, residual="full", seed=1)).equals(table(expected))


def test_priors_that_are_too_narrow_for_the_data_are_named():
    cells, cov = stored(0)
    large = cells.assign(estimate=1000 * cells["estimate"] + 5000), 1e6 * cov
    notes = " ".join(quietly(*large, model="submodel", residual="full", priors="uniform_variance").notes)
    assert "push omega2 past 80" in notes
    notes = " ".join(quietly(cells.assign(estimate=cells["estimate"] + 90), cov, residual="full").notes)
    assert "pulls them toward zero" in notes


def test_printing_shows_the_checks_beside_the_estimates():
    result = pooled(0, residual="full")
    for text in (repr(result), result._repr_html_()):
        assert all(
            word in text for word in ("r_hat", "0 divergences", "HalfNormal(scale=0.5)", "prediction_lower")
        )
    with pytest.raises(AttributeError):
        result.status = "edited"
    result.options["model"] = "edited"
    assert result.options["model"] == "crossed"
