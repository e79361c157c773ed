import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import Uniform
from scipy import optimize, stats

import jaxmeta as jm
from tests.pooling.cases import (
    ANSWERS,
    NUMBERS,
    analysed,
    pool,
    pooled,
    quietly,
    rebased,
    splits,
    stored,
    table,
)


def league(result, population):
    found = result.contrasts(population)
    mirrored = found.assign(treatment=found["baseline"], baseline=found["treatment"])
    mirrored[NUMBERS] = -found[["estimate", "upper", "lower"]].to_numpy()
    return pd.concat([found, mirrored]).set_index(["treatment", "baseline"]).sort_index()


def test_multi_arm_trials_agree_with_metafor():
    result, expected = pooled("network", control="A", method="reml", residual="full"), ANSWERS["network"]
    found = result.contrasts(details=True)
    assert list(found["treatment"] + found["baseline"]) == ["BA", "CA", "DA", "CB", "DB", "DC"]
    assert_allclose(found["estimate"][:3], expected["effects"], atol=1e-6)
    assert_allclose(found["se"][:3], expected["se"], rtol=1e-5)
    assert_allclose(table(result).loc[["omega2", "xi2"], "estimate"], expected["variances"], rtol=1e-5)
    assert list(table(result).index[:3]) == ["theta[B]", "theta[C]", "theta[D]"]


def test_population_contrasts_are_the_best_linear_predictions():
    result, (cells, cov) = pooled("network", control="A", method="reml", residual="full"), stored("network")
    arms = sum(
        sign * (cells[[name]].to_numpy() == list("ABCD"))
        for sign, name in ((1, "treatment"), (-1, "baseline"))
    )
    omega2, xi2 = table(result).loc[["omega2", "xi2"], "estimate"]
    target, source = cells[["target"]].to_numpy(), cells[["source"]].to_numpy()
    marginal = cov + arms @ arms.T / 2 * (omega2 * (target == target.T) + xi2 * (source == source.T))
    overall = np.append(0, result.contrasts()["estimate"][:3])
    beta = (
        omega2
        / 2
        * (arms * (target == "5")).T
        @ np.linalg.solve(marginal, cells["estimate"] - arms @ overall)
    )
    found = result.populations().query("population == '5'")
    assert_allclose(found["estimate"], (overall + beta)[1:] - beta[0], atol=1e-10)


@pytest.mark.parametrize(
    "options", [{"residual": "full"}, {}, pytest.param({"model": "submodel"}, marks=pytest.mark.long)]
)
def test_neither_the_control_nor_a_baseline_matters(options):
    expected = pooled("network", control="A", method="reml", **options)
    result = pool(*rebased(*stored("network")), control="C", method="reml", **options)
    for population in (None, "1", "6"):
        assert_allclose(league(result, population), league(expected, population), atol=1e-9)
    assert_allclose(table(result).iloc[3:], table(expected).iloc[3:], rtol=1e-6)
    ranks = [fit.ranks("2").sort_values(["treatment", "rank"])["probability"] for fit in (result, expected)]
    assert_allclose(*ranks, atol=1e-4)


def test_two_treatments_equal_the_pairwise_model():
    cells, cov = stored(0)
    sign = np.where(cells["source"].isin(["2", "5"]), -1, 1)
    cells = cells.assign(treatment=np.where(sign > 0, "A", "B"), baseline=np.where(sign > 0, "B", "A"))
    flipped = cells.assign(estimate=sign * cells["estimate"]), cov * np.outer(sign, sign)
    result, expected = pool(*flipped, control="B", method="reml"), pooled(0, method="reml")
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame(), rtol=1e-7)
    pd.testing.assert_frame_equal(result.populations(), expected.populations(), rtol=1e-7)
    better = stats.t.cdf(table(result).loc["theta", "estimate"] / result.theta_se, 7)
    for best, rank in (("highest", 1), ("lowest", 2)):
        found = result.ranks(best=best).set_index(["treatment", "rank"])["probability"]
        assert found["A", rank] == pytest.approx(better, abs=3.5 * np.sqrt(0.25 / 100_000))


@pytest.mark.long
def test_nuts_with_the_variances_pinned_equals_reml():
    expected = pooled("network", control="A", method="reml")
    variances = table(expected).loc[["omega2", "xi2"], "estimate"]
    priors = {name: Uniform(0.999 * value, 1.001 * value) for name, value in variances.items()}
    result = pool(*stored("network"), control="A", priors=priors)
    for population in (None, "4"):
        found, wanted = (fit.contrasts(population, details=True) for fit in (result, expected))
        assert_allclose(
            (found["estimate"] - wanted["estimate"]) / wanted["se"], 0, atol=3.5 * 1.25 / 8000**0.5
        )
        assert_allclose(found["se"], wanted["se"], rtol=3.5 / 16_000**0.5)
    draws = result.to_arviz().posterior["population_effect"].sel(population="4")
    first = result.ranks("4").query("rank == 1").set_index("treatment")["probability"]
    assert first["A"] == pytest.approx(float((draws < 0).all("treatment").mean()))
    assert first.sum() == pytest.approx(1)


def test_a_disconnected_network_lists_its_parts():
    cells, cov = stored("network")
    kept = cells["source"].isin(["3", "4", "6"]).to_numpy()
    cells = cells.assign(treatment=cells["treatment"].mask(cells["source"] == "4", "E"))
    cells = cells.assign(baseline=cells["baseline"].mask(cells["source"] == "4", "C"))
    with pytest.raises(jm.InputError, match=r"disconnected.*2 parts, \{A, B, D\}; \{C, E\}"):
        pool(cells[kept], cov[np.ix_(kept, kept)])


def test_contrasts_that_follow_from_others_are_refused():
    cells = pd.DataFrame({"target": "1", "source": "1", "treatment": list("BCC"), "baseline": list("AAB")})
    with pytest.raises(jm.InputError, match="follow from the others"):
        pool(cells.assign(estimate=[1, 2, 1]), np.eye(3))


@pytest.mark.long
def test_leaving_out_a_trial_that_holds_the_network_together():
    names = list("12345")
    cells = pd.DataFrame(
        {"target": names, "source": names, "treatment": list("BBCDD"), "baseline": list("AABCC")}
    )
    result = quietly(
        cells.assign(estimate=[0.1, 0.5, 0.2, 0.3, 0.9]), 0.01 * np.eye(5), control="A", method="reml"
    )
    with pytest.warns(jm.JaxmetaWarning, match="Without trial '3'.*disconnected"):
        found = result.leave_one_trial_out().set_index(["left_out", "parameter"])
    assert (found.loc["3", "status"] == "not_estimable").all() and found.loc["3", "estimate"].isna().all()
    assert found.loc[("1", "theta[D]"), "estimate"] == pytest.approx(0.5 + 0.2 + 0.6)


def test_a_split_node_equals_a_dense_fit_with_one_more_effect():
    result, (cells, cov) = pooled("network", control="A", method="reml", residual="full"), stored("network")
    arms = 1.0 * (cells[["treatment"]].to_numpy() == list("ABCD")) - (
        cells[["baseline"]].to_numpy() == list("ABCD")
    )
    shared = [
        arms @ arms.T / 2 * (names == names.T) for names in np.split(cells.iloc[:, :2].to_numpy(), 2, 1)
    ]
    y = cells["estimate"].to_numpy()
    assert len(splits(result)) >= 3
    for (treatment, baseline), found in splits(result).iterrows():
        edge, column = (
            1.0 * (np.array(list("ABCD")) == treatment) - (np.array(list("ABCD")) == baseline),
            0 * y,
        )
        for _, own in cells.query("target == source").groupby("source"):
            weights = np.linalg.lstsq(arms[own.index].T, edge)[0]
            if np.allclose(weights @ arms[own.index], edge):
                moved = cov[np.ix_(own.index, own.index)] @ weights
                rows = (cells["source"] == own["source"].iloc[0]).to_numpy()
                column[rows] = arms[rows] @ np.linalg.lstsq(arms[own.index], moved / (weights @ moved))[0]
        x = np.column_stack([arms[:, 1:], column])

        def fit(sds, x=x):
            inverse = np.linalg.inv(cov + sds[0] ** 2 * shared[0] + sds[1] ** 2 * shared[1])
            spread = np.linalg.inv(x.T @ inverse @ x)
            effects = spread @ x.T @ inverse @ y
            log_det = -np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(spread)[1]
            return log_det + y @ inverse @ (y - x @ effects), effects, spread[-1, -1] ** 0.5

        best = optimize.minimize(lambda sds: fit(sds)[0], [0.3, 0.3], method="Nelder-Mead", tol=1e-9)
        _, effects, se = fit(best.x)
        assert_allclose(found[1:4], [edge[1:] @ effects[:3], effects[3], se], atol=1e-5)


@pytest.mark.long
def test_the_submodel_splits_the_own_cells():
    cells, cov = stored("network")
    own = (cells["target"] == cells["source"]).to_numpy()
    expected = quietly(cells[own], cov[np.ix_(own, own)], control="A", method="reml")
    assert_allclose(
        splits(pooled("network", control="A", method="reml", model="submodel")), splits(expected), atol=1e-6
    )


def test_neither_the_control_nor_a_baseline_changes_a_split_node():
    expected = splits(pooled("network", control="A", method="reml"))
    found = splits(quietly(*rebased(*stored("network")), control="C", method="reml"))
    assert set(map(frozenset, found.index)) == set(map(frozenset, expected.index))
    assert_allclose(
        *(table.abs().groupby(lambda pair: "".join(sorted(pair))).sum() for table in (found, expected)),
        atol=1e-5,
    )


@pytest.mark.long
def test_treatments_with_one_trial_add_no_degrees_of_freedom():
    found = analysed("lone-trials", network=True).contrasts().iloc[0][NUMBERS].astype(float)
    assert_allclose(found, 1.1 + stats.t.ppf([0.5, 0.025, 0.975], 2) * 0.6 / 3**0.5)


def test_each_further_arm_adds_a_degree_of_freedom():
    cells = stored("network")[0].query("target == source")
    assert len(cells) > cells["source"].nunique()
    assert (pooled("network", control="A", method="reml").diagnostics()["df"] == len(cells) - 3).all()
