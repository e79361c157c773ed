"""Fits of synthetic networks: their truth, their results in populations, and their files."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit, logit

import jaxmeta as jm
from jaxmeta.cli import main
from jaxmeta.regression import fitting
from tests.regression.networks import EFFECTS, linear_predictor, network, patients, quietly, tables

pytestmark = pytest.mark.long
BOTH = ["age", "region"]
OLD = {
    "study": "<old>",
    "arm": "total",
    "n": np.inf,
    "age_mean": 65,
    "age_sd": 8,
    "region_north_pct": 60,
    "region_west_pct": 10,
}


@pytest.fixture(scope="module")
def given():
    ipd, aggregate = tables("binary", size=400)
    for level in ("east", "north", "west"):
        aggregate[f"region_{level}_pct"] = 100 * aggregate.pop(f"region_{level}_count") / aggregate["n"]
    return ipd, pd.concat([aggregate, pd.DataFrame([OLD])])


@pytest.fixture(scope="module")
def trials(given):
    return network(*given, covariates=BOTH)


@pytest.fixture(scope="module")
def fit(trials):
    with pytest.warns(jm.JaxmetaWarning, match="taken as one class"):
        return jm.ml_nmr(trials, modifiers=["age"], correlation=0.0)


def draws_of(fit):
    return dict(fit._parameters())


@pytest.mark.parametrize("kind", ["continuous", "count"])
def test_a_known_truth_is_recovered(kind):
    trials = network(*tables(kind, size=800), covariates=BOTH, outcome_type=kind)
    fit = quietly(jm.ml_nmr, trials, modifiers=["age"], draws=400)
    found = fit.to_frame().set_index("parameter")
    truth = {"beta[age]": 0.05, "beta[region=north]": 0.4, "beta[region=west]": 0, "beta[age:treated]": 0.03}
    truth |= {f"d[{arm}]": EFFECTS[arm] + 0.03 * (found["mean"]["centre[age]"] - 50) for arm in "AB"}
    rows, inverse = (
        patients(kind, size=800).query("study == 'three'"),
        np.exp if kind == "count" else lambda x: x,
    )
    name = "rate[three:A]" if kind == "count" else "mean[three:A]"
    truth[name] = inverse(linear_predictor(rows["age"], rows["region"] == "north", "A")).mean()
    np.testing.assert_array_less(((found["mean"] - pd.Series(truth)) / found["sd"]).abs()[list(truth)], 3.5)
    assert found["sd"][["d[A]", "d[B]"]].max() < 0.06
    assert len(fit.notes) == len(trials.notes) + 1


def test_a_pair_of_treatments_with_rows_alone_is_a_logistic_regression():
    ipd = patients("binary", size=1000).query("study in ('one', 'two')")
    fit = jm.ml_nmr(quietly(jm.read_trials, ipd, outcome="y", covariates=["age"], treated="A", control="PBO"))
    rows = ipd.query("arm != 'B'").assign(
        y=lambda t: 1 * t["y"], x=lambda t: t["age"] - t["age"].mean(), a=lambda t: 1 * (t["arm"] == "A")
    )
    other = smf.logit("y ~ study + a * x", rows).fit(disp=0)
    found, names = (
        fit.to_frame().set_index("parameter").loc[["d[A]", "beta[age]", "beta[age:A]"]],
        ["a", "x", "a:x"],
    )
    np.testing.assert_array_less(np.abs(found["mean"] - other.params[names].to_numpy()), 0.15 * found["sd"])
    np.testing.assert_allclose(found["sd"], other.bse[names], rtol=0.07)
    assert fit.dic()["DIC"] == pytest.approx(other.aic, abs=0.5)
    assert fit.points == 0
    assert fit.consistency().empty


def test_results_in_a_population_follow_from_the_draws(fit, given):
    p, centre = draws_of(fit), fit.to_frame().set_index("parameter")["mean"].filter(like="centre").to_numpy()

    def risks(mu, age, north, west, weights):
        x = np.array([age, north, west]) - centre[:, None]
        eta = (
            mu[:, None] + np.transpose([p["beta[age]"], p["beta[region=north]"], p["beta[region=west]"]]) @ x
        )
        modified = eta + np.outer(p["beta[age:treated]"], x[0])
        return [
            expit(one) @ weights
            for one in (eta, modified + p["d[A]"][:, None], modified + p["d[B]"][:, None])
        ]

    rows = given[0].query("study == 'one'")
    none, a, b = risks(
        p["mu[one]"], rows["age"], rows["region"] == "north", rows["region"] == "west", np.full(400, 1 / 400)
    )
    np.testing.assert_allclose(fit.outcomes("one")["mean"], np.mean([none, a, b], axis=1))
    np.testing.assert_allclose(fit.contrasts("one", "log_or")["estimate"][2], np.median(logit(b) - logit(a)))
    assert fit.contrasts("<old>")["mean"][0] == pytest.approx(
        np.mean(p["d[A]"] + (65 - centre[0]) * p["beta[age:treated]"])
    )

    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    grid = np.tile(65 + 8 * nodes, 3), np.repeat([0, 1, 0], 20), np.repeat([0, 0, 1], 20)
    exact = risks(p["mu[two]"], *grid, np.kron([0.3, 0.6, 0.1], weights / weights.sum()))
    np.testing.assert_allclose(fit.outcomes("<old>", "two")["mean"], np.mean(exact, axis=1), atol=0.002)
    assert fit.points >= 64
    assert fit.integration_error < 0.1


def test_a_baseline_is_solved_from_one_arms_outcome(fit):
    np.testing.assert_allclose(
        fit.outcomes("<old>", {"A": 0.3}).loc[1, ["lower", "upper"]].astype(float), 0.3
    )
    assert fit.outcomes("<old>", 0.1)["mean"][0] == pytest.approx(0.1)
    uncertain = fit.outcomes("<old>", {"PBO": dist.Beta(20, 80)}).iloc[0]
    np.testing.assert_allclose([uncertain["mean"], uncertain["sd"]], [0.2, 0.0398], atol=0.003)
    for call, message in (
        (lambda: fit.outcomes("<old>"), "need a baseline"),
        (lambda: fit.contrasts("<old>", "rd"), "need a baseline"),
        (lambda: fit.outcomes("<old>", 30), "between 0 and 1"),
        (lambda: fit.contrasts(), "name a population"),
        (lambda: fit.ranks("thre"), "Did you mean 'three'"),
    ):
        with pytest.raises(jm.InputError, match=message):
            call()


def test_a_saved_fit_gives_the_same_results_and_holds_no_rows(fit, trials, tmp_path):
    pooled = quietly(jm.pool, quietly(jm.standardize, trials, measure="log_or"), method="reml")
    jm.save(fit, tmp_path, beside=pooled, baselines={"<old>": 0.4}, best="lowest")
    loaded = jm.load(tmp_path)
    for result in (
        lambda one: one.to_frame(),
        lambda one: one.contrasts("one", "log_rr"),
        lambda one: one.outcomes("<old>", dist.Normal(0, 0.1)),
        lambda one: one.ranks("four"),
        lambda one: one.deviances(),
    ):
        pd.testing.assert_frame_equal(result(loaded), result(fit), check_exact=True)
    assert repr(loaded) == repr(fit)
    assert loaded.to_arviz().posterior["d"].sel(treatment="B").mean() == pytest.approx(
        draws_of(fit)["d[B]"].mean()
    )
    with pytest.raises(jm.InputError, match="patient rows of 'one'"):
        loaded.outcomes("one", 0.2)

    both = pd.read_csv(tmp_path / "beside.csv").set_index(["population", "treatment", "method"])["estimate"]
    assert both["three", "A", "ml_nmr"] == pytest.approx(fit.contrasts("three", "log_or")["estimate"][0])
    assert both["three", "A", "pool"] == pytest.approx(pooled.contrasts("three")["estimate"][0])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;old&gt;" in page
    assert "<old>" not in page

    record = json.loads((tmp_path / "run.json").read_text())
    for change, message in (
        ({"format_version": 2}, "format version 2"),
        ({"regression": {}}, "changed after"),
    ):
        (tmp_path / "other.json").write_text(json.dumps(record | change))
        with pytest.raises(jm.InputError, match=message):
            jm.load(tmp_path / "other.json")


def test_chains_that_disagree_give_no_numbers(trials, monkeypatch, tmp_path):
    chains = fitting._chains

    def apart(*arguments):
        points, *rest = chains(*arguments)
        return points + np.arange(4)[:, None, None], *rest

    monkeypatch.setattr(fitting, "_chains", apart)
    failed = quietly(jm.ml_nmr, trials, modifiers=["age"], correlation=0.0)
    assert failed.status == "not_converged"
    assert "did not converge" in failed.notes[-1]
    jm.save(failed, tmp_path)
    for one in (failed, jm.load(tmp_path)):
        results = one.to_frame(), one.contrasts("one", "rd"), one.outcomes("<old>", 0.2), one.consistency()
        assert all(table.select_dtypes(float).isna().all(axis=None) for table in (*results, one.ranks("one")))
        assert one.dic().isna().all()
        assert one.diagnostics()["r_hat"].max() > 1.05


def test_the_command_gives_the_functions_numbers(fit, given, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in zip(("ipd.csv", "aggregate.csv"), given, strict=True):
        table.to_csv(name, index=False)
    line = (
        "ml-nmr --ipd ipd.csv --aggregate aggregate.csv --outcome y --covariates age,region --network "
        "--control PBO"
    )
    line += " --modifiers age --correlation 0 --measure log_rr --baseline <old>=0.4 --out result"
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    assert stop.value.code == 0
    assert "beta[age:treated]" in capsys.readouterr().out
    written = pd.read_csv("result/marginal.csv").query("population == '<old>'")
    np.testing.assert_allclose(
        written["mean"], fit.contrasts("<old>", "log_rr", baseline=0.4)["mean"], atol=0.01
    )
    for arguments, message in (
        (["pool", "result"], "no effects to pool"),
        ([*line.split(), "--link", "log"], "--link log"),
    ):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        assert stop.value.code == 2
        assert message in capsys.readouterr().err


def generate(key):
    age, coin, noise = jax.random.normal(key, (3, 2, 400))
    age, arm = age + jnp.array([[0.0], [0.5]]), (coin > 0) * jnp.array([[1], [2]])
    outcome = noise < -0.3 + 0.5 * age + (arm > 0) * (0.3 * arm + 0.4 * age)
    return jm.TrialArrays(
        {"age": age}, arm, outcome, outcome_type="binary", summaries=(2,), arms=((0, 1), (0, 2))
    )


def test_arrays_under_simulate_cover_the_truth_and_flag_bad_data():
    def analysis(data, key, spoilt):
        data = replace(data, covariates={"age": data.covariates["age"].at[0, 0].add(spoilt)})
        fit = jm.ml_nmr(data, link="probit", points=128, draws=400, seed=key)
        return {"slope": fit.parameter("beta[age:treated]"), "risk": fit.contrast(2, 1, 2, "rd")}

    risk = [
        float(jax.scipy.special.ndtr((-0.3 + 0.3 * arm + 0.9 * 0.5) / np.sqrt(1 + 0.9**2))) for arm in (1, 2)
    ]
    study = quietly(
        jm.simulate,
        generate,
        analysis,
        {"spoilt": [0.0, np.inf]},
        replications=150,
        truth={"slope": 0.4, "risk": risk[1] - risk[0]},
        traced=["spoilt"],
        progress=False,
    )
    summary = study.summary()
    good, bad = summary.query("spoilt == 0"), summary.query("spoilt > 0")
    assert not good["failed"].any()
    assert (bad["failed"] == 150).all()
    assert (good["bias"].abs() < 3.5 * good["bias_mcse"]).all()
    assert (good["coverage"] > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 150)).all()
