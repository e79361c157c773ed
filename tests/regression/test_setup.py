"""Everything before the sampler: margins, the copula, links, and what is refused."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jaxmeta as jm
from jaxmeta.design.copula import QUANTILES
from jaxmeta.regression.kernel import risks
from jaxmeta.regression.kernel.model import Flat
from jaxmeta.regression.kernel.plain_priors import COMMON, PlainPrior, packed, unpacked
from jaxmeta.regression.options import Options
from jaxmeta.regression.setup.evidence import read_evidence
from tests.regression.networks import network, patients, psoriasis, tables

BOTH = ["age", "region"]
SCORES = special.ndtri((np.arange(200_000) + 0.5) / 200_000)[None]


def evidence(trials, **options):
    return read_evidence(trials, Options(**options))


@pytest.fixture(scope="module")
def mixed():
    return network(*tables("binary", size=200), covariates=BOTH)


@pytest.mark.parametrize(
    ("shape", "mean", "sd"), [("gamma", 3, 2), ("logit_normal", 0.3, 0.18), ("logit_normal", 0.6, 0.45)]
)
def test_a_margin_has_the_published_mean_and_sd(shape, mean, sd):
    values = QUANTILES[shape](np.array([[mean]], float), np.array([[sd]], float), SCORES)
    np.testing.assert_allclose([values.mean(), values.std()], [mean, sd], rtol=1e-3)
    assert values.min() > 0


def test_the_fast_risks_and_their_slopes_are_scipys_far_into_the_tails():
    x = np.append(np.linspace(-60, 30, 901), 0)
    with jax.enable_x64(True):
        for function, value, slope in (
            (risks.normal_risk, special.ndtr(x), stats.norm.pdf(x)),
            (risks.log_normal_risk, special.log_ndtr(x), np.exp(stats.norm.logpdf(x) - special.log_ndtr(x))),
            (risks.log_logistic_risk, special.log_expit(x), special.expit(-x)),
        ):
            found = jax.jit(jax.vmap(jax.value_and_grad(function)))(x)
            np.testing.assert_allclose(found, [value, slope], rtol=1e-8, atol=1e-15)


def test_each_published_arm_is_integrated_over_its_own_case_mix(mixed):
    found = evidence(mixed)
    points = found.integration.points(*found.published, 4096)
    rows = patients("binary", size=200).query("study in ('four', 'three')").groupby(["study", "arm"])
    for x, place in zip(points, found.structure.where("arm"), strict=True):
        study, code, _ = found.structure.arms[place]
        arm = rows.get_group((study, mixed.treatments[code]))
        shares = [(arm["region"] == level).mean() for level in ("north", "west")]
        np.testing.assert_allclose(
            [*x.mean(1), x[0].std()], [arm["age"].mean(), *shares, arm["age"].std()], rtol=0.01
        )


def test_the_copula_takes_spearmans_correlation_and_passes_over_a_constant():
    random = np.random.default_rng(1)
    ipd = patients("binary", size=200).assign(
        weight=lambda t: np.exp(t["age"] / 40 + random.normal(0, 0.4, 800))
    )
    ipd["old"] = (ipd["age"] + random.normal(0, 10, 800) > 50) & (ipd["study"] != "one")
    found = evidence(network(ipd, covariates=["age", "weight", "old"])).integration
    groups = [trial for _, trial in ipd.groupby("study")]
    numbers = np.tanh(np.mean([np.arctanh(stats.spearmanr(t["age"], t["weight"])[0]) for t in groups]))
    one_each = np.tanh(
        np.mean([np.arctanh(stats.spearmanr(t["age"], t["old"])[0]) for t in groups if t["old"].any()])
    )
    expected = [2 * np.sin(np.pi * numbers / 6), 2**0.5 * np.sin(np.pi * one_each / 12**0.5)]
    np.testing.assert_allclose(found.correlation[0, 1:], expected)
    assert found.shapes == {"age": "normal", "weight": "gamma"}


@pytest.mark.parametrize(
    ("kind", "link"), [("binary", "cloglog"), ("count", "log"), ("continuous", "identity")]
)
def test_the_density_is_the_one_written_out_by_hand(kind, link):
    ipd, aggregate = tables(kind, ["age"], size=60)
    found = evidence(network(ipd, aggregate, covariates=["age"], outcome_type=kind), link=link)
    centre, inverse = (
        found.summaries.centre[0],
        {"cloglog": lambda x: 1 - np.exp(-np.exp(x)), "log": np.exp}.get(link, lambda x: x),
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def by_hand(p):
        def theta(study, arm, age):
            slope = p["beta[age]"] + p["beta[age:treated]"] * (arm != "PBO")
            return inverse(p[f"mu[{study}]"] + p.get(f"d[{arm}]", 0) + slope * (age - centre))

        total = 0
        for (study, arm), rows in ipd.groupby(["study", "arm"]):
            mean, y = theta(study, arm, rows["age"].to_numpy()), rows["y"].to_numpy(float)
            if kind == "continuous":
                total += (
                    stats.norm.logpdf(y, mean, np.exp(p[f"sigma[{study}:{arm}]"])).sum()
                    + p[f"sigma[{study}:{arm}]"]
                )
            else:
                total += (
                    (stats.bernoulli(mean) if kind == "binary" else stats.poisson(mean * rows["y_time"]))
                    .logpmf(y)
                    .sum()
                )
        for row in aggregate.itertuples():
            mean = weights @ theta(row.study, row.arm, row.age_mean + row.age_sd * nodes) / weights.sum()
            if kind == "continuous":
                total += stats.norm.logpdf(row.y_mean, mean, row.y_sd / row.n**0.5)
            else:
                total += (
                    stats.binom(row.n, mean) if kind == "binary" else stats.poisson(mean * row.y_time)
                ).logpmf(row.y_events)
        return total

    with jax.enable_x64(True):
        data, _ = found.arguments(8192)
        flat = Flat(
            found.family,
            data,
            dict.fromkeys(data.start, dist.Normal(0, 1e6)) | {"sigma": dist.HalfNormal(1e6)},
        )
        names = [name for site in flat.sizes for name in found.structure.names[site]]
        positions = np.random.default_rng(0).normal(size=(2, len(names))) * [
            0.02 if "age" in n else 0.3 for n in names
        ]
        ours = np.asarray(jax.jit(jax.vmap(flat.potential))(positions))
    first, second = (by_hand(dict(zip(names, position, strict=True))) for position in positions)
    assert ours[1] - ours[0] == pytest.approx(first - second, abs=0.05)
    assert abs(first - second) > 1


@pytest.mark.parametrize("name", COMMON)
def test_a_common_prior_is_the_same_after_packing(name):
    kind = getattr(dist, name)
    prior = kind(*[0.2, 3.0, 1.5][: len(kind.arg_constraints)])
    back = unpacked(packed(prior))
    assert isinstance(packed(prior), PlainPrior)
    assert type(back) is kind
    assert all(getattr(back, key) == pytest.approx(getattr(prior, key)) for key in kind.arg_constraints)


def test_default_priors_follow_the_units():
    ipd, aggregate = tables("continuous", ["age"], rows=("one", "two", "three"), size=60)
    scaled = aggregate.copy()
    scaled[["y_mean", "y_sd"]] *= 1000
    scaled[["age_mean", "age_sd", "age_median"]] /= 12
    before, after = (
        evidence(network(*given, covariates=["age"]), effects="random").arguments(2)[1]
        for given in ((ipd, aggregate), (ipd.assign(y=ipd["y"] * 1000, age=ipd["age"] / 12), scaled))
    )
    for site, factor in {"mu": 1000, "d": 1000, "tau": 1000, "sigma": 1000, "beta": 12_000}.items():
        np.testing.assert_allclose(after[site].scale, factor * before[site].scale)


def test_modifiers_that_only_the_prior_identifies_are_refused(shared):
    trials, options = psoriasis(shared)
    with pytest.raises(jm.InputError, match=r"only the prior.*'SEC_150', 'SEC_300'.*classes="):
        jm.ml_nmr(trials, **options | {"classes": options["classes"] | {"SEC_150": "SEC", "SEC_300": "SEC"}})


def test_more_published_trials_than_modifiers_identify_them_with_a_warning():
    two = network(*tables("binary", ["age"], rows=("one",), size=200), covariates=["age"])
    assert any(
        "differences between trials" in note for note in evidence(two, classes={"A": "a", "B": "b"}).notes
    )
    ipd, aggregate = tables("binary", ["age"], rows=("one",), size=200)
    with pytest.raises(jm.InputError, match=r"beta\[age:b\]"):
        jm.ml_nmr(
            network(ipd, aggregate.query("study == 'three'"), covariates=["age"]),
            classes={"A": "a", "B": "b"},
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modifiers": ["agee"]}, "Did you mean 'age'"),
        ({"classes": {"A": "x"}}, "no class for the treatment 'B'"),
        ({"classes": ["A", "B"]}, "must be a dict"),
        ({"link": "log"}, "does not suit a binary"),
        ({"margins": {"region": "gamma"}}, "not a numeric covariate"),
        ({"margins": {"age": "logit_normal"}}, "a logit_normal margin needs a share"),
        ({"margins": {"age": "beta"}}, "must be one of"),
        ({"correlation": 1.5}, "between -1 and 1"),
        ({"correlation": np.eye(3)}, "a matrix for 'age', 'region'"),
        ({"correlation": {"age": {"sex": 0.1}}}, "A covariate in correlation"),
        ({"priors": {"effects": dist.Normal()}}, "Did you mean 'effect'"),
        ({"priors": {"effect": 10}}, "NumPyro distribution"),
        ({"priors": {"effect": "Normal(0, -1)"}}, "does not have the numbers"),
        ({"priors": {"tau": dist.Normal(0, 1)}, "effects": "random"}, "negative SD"),
        ({"points": 0}, "at least 2"),
    ],
)
def test_bad_options_are_refused(mixed, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.ml_nmr(mixed, **options)


def test_without_rows_the_correlation_is_asked_for():
    trials = network(*tables("binary", rows=(), size=200), covariates=BOTH)
    with pytest.raises(jm.InputError, match="correlation of 'age' and 'region'"):
        jm.ml_nmr(trials, modifiers=[])
    given = pd.DataFrame([[1, 0.3], [0.3, 1]], index=BOTH[::-1], columns=BOTH[::-1])
    assert evidence(trials, modifiers=[], correlation=given).integration.correlation[0, 1] == 0.3


def counts(*rows):
    return network(None, pd.DataFrame(rows, columns=["study", "arm", "n", "y_events"]))


def test_a_disconnected_network_is_refused_and_so_is_one_linked_by_a_trial_without_events():
    linked = [(1, "PBO", 50, 5), (1, "A", 50, 9), (2, "B", 50, 5), (2, "C", 50, 9)]
    with pytest.raises(jm.InputError, match=r"disconnected.*\{A, PBO\}; \{B, C\}"):
        jm.ml_nmr(counts(*linked))
    with pytest.raises(jm.InputError, match=r"disconnected.*'3' has no events"):
        jm.ml_nmr(counts(*linked, (3, "A", 50, 0), (3, "B", 50, 0)))


def test_the_denominator_is_the_number_assessed_and_an_empty_arm_gets_no_half():
    table = pd.DataFrame({"study": 1, "arm": ["PBO", "A"], "n": 60, "y_n": [50, 55], "y_events": [0, 7]})
    observed = evidence(network(None, table)).arguments(2)[0].arms.observed
    np.testing.assert_allclose(observed, [[0, 7], [50, 55]])


def test_other_data_that_cannot_be_fitted_are_refused_by_name():
    ipd, aggregate = tables("binary", size=200)
    effect = pd.DataFrame(
        [{"study": "five", "arm": "A", "baseline": "PBO", "estimate": 0.2, "se": 0.1, "measure": "log_rr"}]
    )
    for trials, options, message in (
        (network(ipd.assign(time=ipd["age"]), outcome="time", event="y"), {}, "no model for a survival"),
        (jm.TrialArrays({}, np.eye(2), np.ones((2, 2)), event=np.eye(2)), {}, "no model for a survival"),
        (
            network(
                ipd,
                aggregate.assign(y_events=aggregate["n"].where(aggregate["arm"] == "B", 9)),
                covariates=BOTH,
            ),
            {"likelihood": "two_parameter"},
            "Every patient in arm 'B'",
        ),
        (network(ipd, aggregate.drop(columns="age_sd"), covariates=BOTH), {}, "'age_sd'"),
        (network(ipd, pd.concat([aggregate, effect])), {}, "'five' reports .* 'log_rr', but the logit link"),
        (network(ipd.assign(months=12 * ipd["age"]), covariates=["age", "months"]), {}, "collinear"),
        (ipd, {}, "not DataFrame"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.ml_nmr(trials, **options)


def test_a_covariate_of_the_whole_trial_can_modify_effects_and_is_not_prognostic():
    ipd = patients("binary", size=100).assign(recent=lambda table: table["study"].isin(["two", "four"]))
    found = evidence(network(ipd, covariates=["age", "recent"]))
    assert found.structure.names["beta"] == ["beta[age]", "beta[age:treated]", "beta[recent:treated]"]
    assert "does not vary within any" in found.notes[0]
