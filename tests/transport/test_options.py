"""Formulas, and the options that change what is matched or how it is resampled."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from tests.transport.samples import (
    analyse,
    assert_same,
    by_sandwich,
    cells,
    noted,
    patients,
    quietly,
    read,
    split,
)


def with_region(rows):
    return rows.assign(region=np.random.default_rng(5).choice(["east", "north", "west"], len(rows)))


@pytest.mark.long
def test_every_kind_of_term_is_balanced():
    rows = with_region(patients()).rename(columns={"age": "age (years)"})
    formula = "`age (years)` * region + I(`age (years)`**2) + np.log(`age (years)`):male + C(male)"
    effects = jm.standardize(read(rows, covariates=["age (years)", "male", "region"]), weight_model=formula)
    age, levels = rows["age (years)"], pd.get_dummies(rows["region"])
    terms = pd.concat(
        [levels, levels.mul(age, axis=0), age**2, np.log(age) * rows["male"], rows["male"]], axis=1
    )
    weighted = np.average(terms[:400].astype(float), weights=effects.weights("B", "A"), axis=0)
    np.testing.assert_allclose(weighted, terms[400:1000].astype(float).mean(), rtol=1e-9)
    balance = effects.balance().set_index(["target", "source", "term"]).sort_index().loc[("B", "A")]
    assert len(balance) == 8
    assert balance.loc["I(age (years)**2)", "in_target"] == pytest.approx((age[400:1000] ** 2).mean())


@pytest.mark.parametrize("absent", ["east", "west"])
@pytest.mark.long
def test_a_level_that_the_target_lacks_gets_no_weight(absent):
    rows, names = with_region(patients()), {"covariates": ["age", "region"]}
    rows = rows[(rows["study"] != "C") | (rows["region"] != absent)]
    weights = jm.standardize(read(*split(rows, **names), **names)).weights("C", "A")
    assert ((weights == 0) == (rows["region"][:400] == absent)).all()


@pytest.mark.long
def test_an_interaction_in_the_weight_model_needs_no_reported_mean():
    rows = patients().assign(age=lambda rows: rows["age"] + 20 * rows["male"])
    effects = analyse(*split(rows), weight_model="age * male", moments="age + male + I(age**2)")
    weights, source = effects.weights("C", "B"), rows[400:1000]
    assert np.average(source["age"] ** 2, weights=weights) == pytest.approx((rows["age"][1000:] ** 2).mean())
    model = np.column_stack([np.ones(600), source["age"], source["male"], source["age"] * source["male"]])
    assert np.linalg.lstsq(model, np.log(weights))[1] < 1e-18


@pytest.mark.long
def test_a_covariate_in_the_weight_model_with_no_moment_is_named():
    effects = quietly(analyse, *split(patients()), moments="age + I(age**2)")
    assert noted(effects, "weight model holds male, but no moment does")


@pytest.mark.long
def test_unreported_terms_are_omitted_only_where_they_are_lacking():
    ipd, aggregate = split(patients())
    lacking = aggregate.drop(columns=["age_mean"])
    with pytest.raises(jm.InputError, match=r"'C'.*age_mean[\s\S]*unreported='omit'"):
        analyse(ipd, lacking)
    with pytest.warns(jm.JaxmetaWarning, match="age is unreported in study 'C'.*assumes"):
        effects = analyse(ipd, lacking, unreported="omit")
    assert effects.omitted().to_numpy().tolist() == [["C", k, "age", "C"] for k in "AB"]
    for targets, reference in (
        ("AB", analyse(ipd, aggregate)),
        ("C", analyse(ipd, aggregate, weight_model="male")),
    ):
        pd.testing.assert_frame_equal(cells(effects).loc[list(targets)], cells(reference).loc[list(targets)])

    without = quietly(
        analyse, ipd.assign(age=ipd["age"].where(ipd["study"] == "B")), aggregate, unreported="omit"
    )
    assert cells(without).loc[("C", "A"), "estimate"] == pytest.approx(
        cells(effects).loc[("C", "A"), "estimate"]
    )
    assert set(without.balance().query("target == 'C' and source == 'B'")["term"]) == {"age", "male"}


@pytest.mark.long
def test_leaving_a_covariate_out_is_the_analysis_without_it():
    tables = split(patients())
    table = jm.leave_one_covariate_out(read(*tables), method="reml").set_index("left_out")
    expected = quietly(jm.pool, analyse(*tables, weight_model="male"), method="reml").to_frame()
    np.testing.assert_allclose(table.loc["age", "estimate"][:4], expected["estimate"][:4], atol=1e-8)
    assert table.loc["age", "estimate"].iloc[0] != table.loc["male", "estimate"].iloc[0]


@pytest.mark.long
def test_known_allocation_divides_by_the_given_shares():
    rows = patients()
    given = {"A": {"0": 0.45, "1": 0.55}, "B": 0.5}
    effects, source = analyse(*split(rows), estimator="ht", allocation=given), rows[:400]
    terms = effects.weights("C", "A") * source["y"] * np.where(source["arm"], 1 / 0.55, -1 / 0.45)
    assert cells(effects).loc[("C", "A"), "estimate"] == pytest.approx(terms.mean())
    with pytest.warns(jm.JaxmetaWarning, match="wrong share"):
        analyse(*split(rows), estimator="ht", allocation=0.67)


@pytest.mark.long
def test_the_bootstrap_is_near_the_sandwich_and_follows_its_seed():
    tables, resamples = split(patients()), 100
    first, again, other = (
        analyse(*tables, variance="bootstrap", resamples=resamples, seed=seed) for seed in (0, 0, 1)
    )
    assert_same(first, again, tolerance=0)
    assert not np.allclose(first.cov, other.cov, rtol=1e-3, atol=0)
    sandwich = by_sandwich(*tables).cov.to_numpy()
    scale = np.sqrt(np.outer(np.diag(sandwich), np.diag(sandwich)))
    assert (np.abs(first.cov.to_numpy() - sandwich) / scale).max() < 3.5 * np.sqrt(2 / resamples)


@pytest.mark.long
def test_imputations_come_near_the_rows_that_they_stand_for():
    rows, names = with_region(patients()), {"covariates": ["age", "male", "region"]}
    ipd, aggregate = split(rows, **names)
    imputed = jm.standardize(read(ipd, aggregate, **names), imputations=50)
    matched = cells(jm.standardize(read(ipd, aggregate, **names)))
    np.testing.assert_allclose(
        cells(imputed)["estimate"], matched["estimate"], atol=0.1 * matched["se"].min()
    )
    np.testing.assert_allclose(cells(imputed)["se"], matched["se"], rtol=0.03)
    pd.testing.assert_series_equal(cells(imputed).loc[("C", "C")], matched.loc[("C", "C")])


def test_published_trials_alone_give_their_own_cells():
    table = jm.summarize(patients(outcome="continuous"), outcome="y", covariates=["age"])
    reported = pd.DataFrame(
        {"study": ["D"], "arm": "total", "n": 80, "estimate": 0.4, "se": 0.2, "measure": "md"}
    )
    trials = read(None, pd.concat([table, reported]), covariates=[])
    own = cells(jm.standardize(trials))
    assert list(own.index) == [(name, name) for name in "ABCD"]
    assert own["estimate"].tolist() == pytest.approx([*table["y_mean"].diff()[1::2], 0.4])
    variances = (table["y_sd"] ** 2 / table["n"]).groupby(table["study"]).sum()
    assert own["se"].tolist() == pytest.approx([*np.sqrt(variances), 0.2])
    with pytest.raises(jm.InputError, match=r"'D'.*'md'.*'log_rom'"):
        jm.standardize(trials, measure="log_rom")


def test_an_external_target_gets_cells_and_changes_no_other():
    rows = patients()
    outside = rows.assign(y=rows["y"].where(rows["study"] != "C"))
    with pytest.warns(jm.JaxmetaWarning, match="'C'.*external target"):
        effects, whole = analyse(outside), analyse(rows)
    assert effects.external == ("C",)
    index = effects.cov.index
    assert len(index) == 6
    np.testing.assert_allclose(effects.cov, whole.cov.loc[index, index], atol=1e-14)
    assert len(effects.notes) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight_model": "age * male"}, r"'C' cannot supply the term age:male"),
        ({"weight_model": "np.log(age)"}, r"'C' cannot supply the term np.log\(age\)"),
        ({"weight_model": "median(age)"}, r"'C'.*age_median"),
        ({"weight_model": "age + I(age**2)"}, r"'C'.*age_sd"),
        ({"target_covariance": "correlation"}, r"age_sd.*'C'"),
        ({"moments": "age"}, "2 terms .* only 1 moments"),
        ({"weight_model": "aeg"}, "Did you mean 'age'"),
        ({"weight_model": "age + age**2"}, r"I\(age\*\*2\)"),
        ({"weight_model": "I(age^2)"}, r"with \*\*"),
        ({"weight_model": "y ~ age"}, "no left side"),
        ({"weight_model": "age - 1"}, "intercept"),
        ({"weight_model": "age +* ("}, "not a formula"),
        ({"weight_model": "np.log(age - 50)"}, "not finite"),
        ({"weight_model": "nothing(age)"}, "cannot be computed"),
        ({"weight_model": "median(male)"}, "numeric"),
        ({"weight_model": "poly(age, 2) + bs(age, df=200)"}, "limit is 200"),
        ({"estimator": "gcomp"}, "imputations"),
        ({"estimator": "hajec"}, "Did you mean 'hajek'"),
        ({"weighting": "max_ess", "weight_model": "age", "moments": "age + male"}, "Give one of the two"),
        ({"weighting": jm.Weights(lambda beta, row: beta, jnp.zeros)}, "one number for a row"),
        ({"weighting": jm.Weights(lambda beta, row: beta[0], lambda _: jnp.zeros(9))}, "3 equations for 9"),
        ({"truncate": 95}, "between 0 and 1"),
        ({"imputations": 1}, "at least 2"),
        ({"allocation": {"A": 0.5}}, "no entry for study 'B'"),
        ({"targets": ["D"]}, "targets must be one of"),
        ({"estimator": jm.Estimator(lambda x, row: x[:1], lambda *_: jnp.zeros(2))}, "1 equations for 2"),
        ({"estimator": jm.Estimator(lambda x, row: x, lambda *_: jnp.zeros(3))}, "2 arms"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, message):
    ipd, aggregate = split(patients())
    with pytest.raises(jm.InputError, match=message):
        analyse(ipd, aggregate.drop(columns=["age_sd", "age_median"]), **options)


def test_too_many_cells_are_refused():
    rows = pd.DataFrame({"study": np.arange(404) // 4, "arm": np.arange(404) % 2, "y": np.arange(404.0)})
    with pytest.raises(jm.InputError, match="10,201 cells, and the limit is 10,000"):
        jm.standardize(read(rows, covariates=[]))


def test_a_measure_for_risks_is_refused_for_other_outcomes():
    with pytest.raises(jm.InputError, match="needs a binary outcome"):
        analyse(patients(outcome="continuous"), measure="log_or")
