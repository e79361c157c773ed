"""multinma's printed results, and exact ones, within the tolerances that their Monte Carlo error needs."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxmeta as jm
from tests.regression.networks import VAGUE, network, psoriasis, quietly

pytestmark = pytest.mark.long


def assert_near(table, means, sds):
    means, sds = np.array(means), np.array(sds)
    np.testing.assert_array_less(np.abs(table["mean"] - means), 0.005 + 0.15 * sds)
    np.testing.assert_array_less(np.abs(table["sd"] - sds), 0.005 + 0.1 * sds)


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_the_psoriasis_network(shared, effects):
    trials, options = psoriasis(shared)
    fit = quietly(jm.ml_nmr, trials, effects=effects, **options)
    new = fit.outcomes("NEW", dist.Normal(-1.75, 0.08))
    found = pd.concat([fit.to_frame(), new.assign(parameter="probability[NEW:" + new["treatment"] + "]")])
    expected = pd.read_csv(shared / "psoriasis_network" / "expected_ml_nmr.csv").query("model == @effects")
    found, expected = found.set_index("parameter").loc[expected["parameter"]], expected.set_index("parameter")
    drawn = expected["sd"].notna()
    assert_near(found[drawn], expected["mean"][drawn], expected["sd"][drawn])
    allowed = np.where(expected.index.str.startswith("centre"), 0.02, 1)
    np.testing.assert_array_less(np.abs(found["mean"] - expected["mean"])[~drawn], allowed[~drawn])
    checks = fit.diagnostics()
    assert checks["r_hat"].max() < 1.01
    assert checks["ess"].min() > 1000


@pytest.fixture
def smoking(shared):
    return network(None, shared / "networks" / "smoking.csv", outcome="quit", control="none")


def test_smoking_and_its_split_nodes(smoking):
    fit = quietly(jm.ml_nmr, smoking, effects="random", priors=VAGUE, draws=1500)
    assert_near(
        fit.contrasts(), [1.10, 0.84, 0.50, -0.26, -0.61, -0.34], [0.44, 0.24, 0.41, 0.42, 0.49, 0.42]
    )
    assert_near(fit.to_frame().query("parameter == 'tau'"), [0.85], [0.19])
    np.testing.assert_allclose(fit.dic(), [54.0, 43.8, 97.8], atol=1)
    np.testing.assert_allclose(
        fit.ranks().query("rank == 1")["probability"], [0, 0.71, 0.23, 0.06], atol=0.03
    )

    splits = quietly(fit.consistency)
    assert splits[["treatment", "baseline"]].equals(fit.contrasts()[["treatment", "baseline"]])
    for column, means, sds in (
        ("direct", [1.09, 0.88, 0.34, -0.12, -0.62, 0.07], [0.76, 0.25, 0.55, 0.48, 0.66, 0.66]),
        ("indirect", [1.14, 0.57, 0.69, -0.54, -0.64, -0.61], [0.54, 0.67, 0.62, 0.62, 0.68, 0.53]),
    ):
        np.testing.assert_array_less(np.abs(splits[column] - means), 0.005 + 0.15 * np.array(sds))
    differences = splits.assign(mean=splits["difference"], sd=splits["se"])
    assert_near(differences, [-0.05, 0.31, -0.35, 0.42, 0.02, 0.68], [0.89, 0.69, 0.81, 0.69, 0.88, 0.83])
    np.testing.assert_allclose(splits["p"], [0.94, 0.62, 0.64, 0.53, 0.98, 0.39], atol=0.06)


def test_smoking_with_unrelated_means(smoking):
    fit = quietly(jm.ml_nmr, smoking, effects="random", consistency=False, priors=VAGUE, draws=1500)
    assert_near(fit.contrasts(), [1.10, 0.90, 0.34, -0.28, -0.61, 0.19], [0.81, 0.27, 0.57, 0.60, 0.72, 1.01])
    assert_near(fit.to_frame().query("parameter == 'tau'"), [0.93], [0.23])
    np.testing.assert_allclose(fit.dic(), [53.9, 45.2, 99.1], atol=1)
    with pytest.raises(jm.InputError, match="consistency=True"):
        fit.ranks()


@pytest.mark.parametrize(
    ("layout", "effects", "dic"),
    [
        *[("arms", "fixed", 24.29), ("contrasts", "fixed", 10.29), ("mixed", "fixed", 16.29)],
        *[("arms", "random", 26.07), ("contrasts", "random", 12.07), ("mixed", "random", 18.07)],
    ],
)
def test_parkinsons_in_each_layout_has_the_exact_posterior(shared, layout, effects, dic):
    trials = network(
        None, shared / "networks" / f"parkinsons_{layout}.csv", outcome="off_time", control="placebo"
    )
    fit = quietly(jm.ml_nmr, trials, effects=effects, priors=VAGUE)
    exact = {
        "fixed": ([-1.811, -0.478, -0.524, -0.824], [0.332, 0.487, 0.479, 0.522]),
        "random": ([-1.847, -0.497, -0.528, -0.828, 0.395], [0.536, 0.661, 0.648, 0.797, 0.431]),
    }[effects]
    assert_near(fit.to_frame()[: len(exact[0])], *exact)
    assert fit.dic()["DIC"] == pytest.approx(dic, abs=0.3)
