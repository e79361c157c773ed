"""Estimates and whole covariance matrices against delicatessen, statsmodels, SciPy and hand derivations."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.optimize import least_squares

import jaxmeta as jm
from jaxmeta.engine.tracing.compiling import compiled
from tests.transport.samples import analyse, by_sandwich, cells, patients, quietly, read, split
from tests.transport.stack import delicatessen_cells

SQUARES = {"moments": "age + male + I(age**2)"}


@pytest.mark.parametrize(
    ("options", "stack"),
    [
        ({"measure": "rd"}, {}),
        pytest.param({"measure": "log_rr", "estimator": "ht"}, {"estimator": "ht"}, marks=pytest.mark.long),
        pytest.param(
            {"measure": "log_or", "estimator": "augmented"},
            {"estimator": "augmented"},
            marks=pytest.mark.long,
        ),
        pytest.param(
            {"measure": "log_or", "estimator": "gcomp"}, {"estimator": "gcomp"}, marks=pytest.mark.long
        ),
        pytest.param({"measure": "rd", **SQUARES}, {"squares": True}, marks=pytest.mark.long),
        pytest.param(
            {"measure": "rd", "weighting": "likelihood"}, {"likelihood": True}, marks=pytest.mark.long
        ),
    ],
    ids=["hajek", "ht", "augmented", "gcomp", "over-identified", "likelihood"],
)
def test_the_whole_covariance_agrees_with_a_delicatessen_stack(options, stack):
    rows = patients()
    effects = quietly(by_sandwich, rows, **options)
    estimate, cov = delicatessen_cells(rows, options["measure"], **stack)
    np.testing.assert_allclose(effects.to_frame()["estimate"], estimate, atol=1e-7, rtol=0)
    # The stack takes the trials' sizes as random. That adds a little to a logistic weight model's variance.
    tolerance = 1e-4 if "likelihood" in stack else 1e-6
    np.testing.assert_allclose(effects.cov, cov, atol=tolerance * np.abs(cov).max(), rtol=0)


@pytest.mark.long
def test_capped_weights_agree_with_numpy_and_delicatessen():
    rows = patients()
    plain, capped = by_sandwich(rows), quietly(by_sandwich, rows, truncate=0.9)
    caps = {cell: np.quantile(plain.weights(*cell), 0.9) for cell in plain.cov.index}
    for cell, cap in caps.items():
        np.testing.assert_allclose(capped.weights(*cell), np.minimum(plain.weights(*cell), cap), rtol=1e-10)
    estimate, cov = delicatessen_cells(rows, "rd", caps=caps)
    np.testing.assert_allclose(capped.to_frame()["estimate"], estimate, atol=1e-7, rtol=0)
    np.testing.assert_allclose(capped.cov, cov, atol=1e-6 * np.abs(cov).max(), rtol=0)
    balance, weights = capped.balance().set_index(["target", "source", "term"]), capped.weights("C", "A")
    assert balance.loc[("C", "A", "age"), "after"] == pytest.approx(
        np.average(rows["age"][:400], weights=weights)
    )
    assert balance.loc[("C", "A", "(mean weight)"), "after"] == pytest.approx(weights.mean())


@pytest.mark.long
def test_likelihood_weights_are_the_odds_of_a_logistic_regression_where_the_target_has_rows():
    rows = patients()
    effects = analyse(*split(rows), weighting="likelihood")
    both = rows[rows["study"] != "C"].assign(member=lambda frame: 1 * (frame["study"] == "B"))
    chance = smf.logit("member ~ age + male", both).fit(disp=0, tol=1e-12).predict()[:400]
    np.testing.assert_allclose(effects.weights("B", "A"), chance / (1 - chance) * 400 / 600, rtol=1e-8)
    np.testing.assert_allclose(effects.weights("C", "A"), analyse(*split(rows)).weights("C", "A"), rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("binary", sm.families.Binomial),
        ("continuous", sm.families.Gaussian),
        ("count", sm.families.Poisson),
    ],
)
def test_gcomp_agrees_with_statsmodels(outcome, family):
    rows = patients(outcome=outcome)
    measure = "log_or" if outcome == "binary" else "log_rom"
    effects = jm.standardize(read(rows, outcome_type=outcome), estimator="gcomp", measure=measure)
    for (target, source), estimate in cells(effects)["estimate"].items():
        fit = smf.glm("y ~ arm * (age + male)", rows[rows["study"] == source], family=family()).fit(tol=1e-12)
        means = np.array([fit.predict(rows[rows["study"] == target].assign(arm=x)).mean() for x in (0, 1)])
        scale = means / (1 - means) if outcome == "binary" else means
        assert estimate == pytest.approx(np.log(scale[1] / scale[0]), abs=1e-8)


def hajek_by_hand(source, weights, jackknife=False):
    """Each source row's influence on the difference of means, and the slope in the target's means."""
    phi = np.column_stack([np.ones(len(source)), source[["age", "male"]]])
    y, arm, w = source["y"].to_numpy(), np.eye(2)[source["arm"]], weights.to_numpy()[:, None]
    residual = w * arm * (y[:, None] - (w * arm).T @ y / (w * arm).sum(0))
    equations = np.hstack([w * phi - (w * phi).mean(0), residual])
    slopes = np.zeros((len(y), 5, 5))
    slopes[:, :, :3] = np.hstack([w * phi, residual])[:, :, None] * phi[:, None]
    slopes[:, [3, 4], [3, 4]] = -w * arm
    contrast = np.array([0, 0, 0, -1, 1])
    influence = np.linalg.solve(slopes.sum(0) - jackknife * slopes, equations[..., None])[..., 0] @ contrast
    return influence, (contrast @ np.linalg.inv(slopes.mean(0)))[1:3]


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "sandwich"},
        {"variance": "sandwich", "target_covariance": "correlation"},
        pytest.param({"variance": "sandwich", "target_covariance": "fixed"}, marks=pytest.mark.long),
        {},
    ],
)
def test_a_target_of_summaries_agrees_with_a_derivation_by_hand(options):
    rows = patients()
    effects, trial = analyse(*split(rows), **options), dict(list(rows.groupby("study")))
    terms = {name: frame[["age", "male"]].to_numpy().T for name, frame in trial.items()}
    cov = np.mean([np.cov(terms[k], aweights=effects.weights("C", k), ddof=0) for k in "AB"], axis=0)
    if "target_covariance" in options:
        pooled = sum(np.cov(terms[k], ddof=0) * len(trial[k]) for k in "AB")
        scale = terms["C"].std(1) / np.sqrt(np.diag(pooled))
        cov = pooled * np.outer(scale, scale) * (options["target_covariance"] != "fixed")
    parts = [hajek_by_hand(trial[k], effects.weights("C", k), not options) for k in "AB"]
    slopes = np.array([part[1] for part in parts])
    expected = np.diag([part[0] @ part[0] for part in parts]) + slopes @ cov @ slopes.T / 300
    index = [("C", "A"), ("C", "B")]
    np.testing.assert_allclose(effects.cov.loc[index, index], expected, rtol=1e-7, atol=1e-15)
    cell = cells(effects).loc[("C", "A")]
    weights = effects.weights("C", "A")
    shares = weights / weights.groupby(trial["A"]["arm"]).transform("sum")
    of_source, freedom = parts[0][0] @ parts[0][0], (shares**2).sum() ** 2 / (shares**4).sum() + 1
    combined = expected[0, 0] ** 2 / (of_source**2 / freedom + (expected[0, 0] - of_source) ** 2 / 299)
    quantile = stats.t.ppf(0.975, np.inf if options else combined)
    assert cell["upper"] - cell["estimate"] == pytest.approx(quantile * cell["se"])


@pytest.mark.long
@pytest.mark.parametrize("metric", ["standardized", "identity"])
def test_over_identified_weights_agree_with_scipy_under_vmap(metric):
    random, shape = np.random.default_rng(1), (220, 2, 300)
    shift, spread = np.array([[0], [0.3]]), random.uniform(0.8, 1.2, (*shape[:2], 1))
    age, sbp = (
        center + sd * (shift + spread * random.normal(size=shape)) for center, sd in ((60, 10), (140, 20))
    )
    arm, y = random.integers(0, 2, shape), random.normal(size=shape) + (age + sbp) / 10
    # Three lanes cannot succeed: one is out of reach, one overflows, and one has a missing value.
    age[0, 1] += 200
    age[1, 1, 0], age[2, 0, 0] = 1e200, np.nan
    data = jm.TrialArrays({"age": age, "sbp": sbp}, arm, arm * y, summaries=(2,))
    options = {
        "moments": "age + sbp + I(age**2) + I(sbp**2)",
        "metric": metric,
        "estimator": "ht",
        "targets": "2",
        "variance": "sandwich",
    }
    with jax.enable_x64(True):
        ours = jax.device_get(
            compiled(jax.vmap(lambda data: jm.standardize(data, **options).cell(2, 1)))(data)
        )
    assert (ours.status == 0).sum() >= 200
    assert ours.status[:3].all() and np.isnan(ours.estimate[:3]).all()
    for i, estimate in list(enumerate(ours.estimate))[3:]:
        phi, target = (
            np.stack([np.ones(300), age[i, s], sbp[i, s], age[i, s] ** 2, sbp[i, s] ** 2]) for s in (0, 1)
        )
        h = np.stack([phi[0], (phi[1] - 60) / 10, (phi[2] - 140) / 20])
        scale = np.eye(5) if metric == "identity" else np.linalg.inv(np.linalg.cholesky(phi @ phi.T / 300))
        fit = least_squares(
            lambda beta, phi=phi, h=h, scale=scale, m=target: (
                scale @ (phi @ np.exp(beta @ h) / 300 - m.mean(1))
            ),
            np.zeros(3),
            lambda beta, phi=phi, h=h, scale=scale: scale @ (phi * np.exp(beta @ h)) @ h.T / 300,
            **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15),
        )
        if ours.status[i]:
            # The least squares have no minimum: SciPy's parameters run off, and ours give no number.
            assert np.abs(fit.x).max() > 100 and np.isnan(estimate)
            continue
        assert estimate == pytest.approx((np.exp(fit.x @ h) * y[i, 0])[arm[i, 0] == 1].mean(), rel=1e-6)
