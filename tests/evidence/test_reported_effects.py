"""Effects that trials report themselves, alone and in networks."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import norm

import jaxmeta as jm
from tests.evidence.samples import (
    CASES,
    NETWORK,
    case,
    cell,
    own_cells,
    patients,
    plain,
    pool,
    read,
    said,
    standardize,
    study,
    table,
)

CONTRASTS = "study,arm,baseline,n,estimate,se,baseline_se,measure "


@pytest.mark.parametrize(
    ("name", "measure", "expected"),
    [
        ("effect-with-interval", "md", [(-2.4, 0.7653), (-1.5, 0.8511)]),
        ("ratio-scale", "log_or", [(-0.4780, 0.1622), (-0.2231, 0.2106)]),
        ("hazard-ratios", "log_hr", [(-0.3425, 0.1210), (-0.1744, 0.1382), (-0.4155, 0.1113)]),
    ],
)
def test_effects_with_intervals(name, measure, expected):
    effects = standardize(case(name), measure=measure)
    np.testing.assert_allclose(own_cells(effects), expected, atol=5e-5)
    assert effects.notes == ()
    with pytest.raises(jm.InputError, match=f"measure='{measure}'"):
        standardize(case(name), measure="log_rr")


@pytest.mark.parametrize(
    ("columns", "cells", "measure", "estimate", "se"),
    [
        ("lower,upper", "Risk ratio,0.5,0.25,1", "log_rr", np.log(0.5), np.log(2) / 1.959964),
        ("lower,upper,level", "HR,2,1,4,99%", "log_hr", np.log(2), np.log(2) / 2.575829),
        ("lower,upper,se", "or,0.62,0.45,0.85,0.16", "log_or", np.log(0.62), 0.16),
        ("lower,upper,se", "or,0.62,0.45,0.85,0.1", "log_or", np.log(0.62), np.log(0.85 / 0.45) / 3.919928),
        ("lower,upper", "log_or,0.62,0.3,0.94", "log_or", 0.62, 0.32 / 1.959964),
        ("se", "rd,20%,6", "rd", 0.2, 0.06),
        ("se", "smd,-0.4,0.1", "smd", -0.4, 0.1),
    ],
)
def test_forms_of_an_effect_need_neither_arms_nor_sizes(columns, cells, measure, estimate, se):
    trials = plain(table(f"study,measure,estimate,{columns} Birch,{cells.replace(' ', '_')}"))
    reported = study(trials).reported
    assert (reported.measure, reported.levels[1], trials.notes) == (
        measure,
        approx((estimate, se**2), rel=1e-5),
        (),
    )


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("or,0.62,0.16,,", "standard error of the logarithm"),
        ("or,0.62,,0.3,0.94", "the measure is 'log_or'"),
        ("md,1,,0.5,4", "far from the middle"),
        ("rd,0.8,0.6,,", "percentage points"),
    ],
)
def test_doubtful_effects_give_a_warning(cells, words):
    assert said(plain(f"study,n,measure,estimate,se,lower,upper Birch,2000,{cells}"), "Birch", words)


def test_hazard_ratios_are_only_reported():
    arms = "study,arm,n,y_events,estimate,se,measure Birch,A,90,40,,, Birch,C,90,50,,, "
    arms += "Birch,total,180,,-0.3,0.2,log_hr"
    assert cell(standardize(plain(arms), measure="log_hr"), "Birch") == approx((-0.3, 0.2))
    with pytest.raises(jm.InputError, match=r"'Birch'.*hazard ratio"):
        standardize(plain("study,arm,n,y_events Birch,A,90,40 Birch,C,90,50"), measure="log_hr")
    with pytest.raises(jm.InputError, match="event"):
        standardize(read(patients(), CASES / "hazard-ratios" / "aggregate.csv"), measure="log_hr")


def test_an_effect_beside_counts_is_not_passed_over_in_silence():
    effects = standardize(case("effect-and-counts"), measure="log_or")
    assert cell(effects, "Birch") == approx((0.7201, 0.2946), abs=5e-5)
    assert said(effects, "'Birch'", "reported estimate", "passed over", "0.25")
    partial = pd.read_csv(CASES / "effect-and-counts" / "aggregate.csv").replace({"y_events": {31: np.nan}})
    effects = standardize(read(None, partial), measure="log_or")
    assert cell(effects, "Birch") == approx((0.25, 0.31)) and said(effects, "only some arms")


@pytest.mark.parametrize(
    "rows",
    [
        "Hazel,A,C,100,-1.1,0.3,,md Hazel,B,C,100,-0.6,0.28,,md Hazel,C,,100,,0.2,,",
        "Hazel,A,C,100,-1.1,0.3,0.2,md Hazel,B,C,100,-0.6,0.28,0.2,md",
        "Hazel,C,C,100,0,0.2,,md Hazel,B,C,100,-0.6,0.28,,md Hazel,A,C,100,-1.1,0.3,,md",
        f"Hazel,C,A,100,1.1,0.3,{0.05**0.5},md Hazel,B,A,100,0.5,{0.0884**0.5},,md",
        f"Hazel,A,C,100,-1.1,0.3,0.2,md Hazel,B,A,100,0.5,{0.0884**0.5},,md",
        f"Hazel,A,C,100,-1.1,0.3,,md Hazel,B,A,100,0.5,{0.0884**0.5},,md Hazel,C,B,100,0.6,0.28,,md",
    ],
)
def test_contrasts_of_one_trial_share_their_baselines_variance(rows):
    effects = standardize(plain(CONTRASTS + rows, **NETWORK), measure="md")
    assert list(effects.to_frame()["estimate"]) == approx([-1.1, -0.6])
    np.testing.assert_allclose(effects.cov, [[0.09, 0.04], [0.04, 0.0784]])
    pair = study(plain(CONTRASTS + rows, treated="B", control="A"), "Hazel").reported.levels
    assert (pair[1][0] - pair[0][0], pair[1][1] + pair[0][1]) == approx((0.5, 0.0884))


def test_a_shared_baseline_is_asked_for_only_where_it_matters():
    rows = CONTRASTS + "Hazel,A,C,100,-1.1,0.3,,md Hazel,B,C,100,-0.6,0.28,,md"
    assert study(plain(rows), "Hazel").reported.levels[1] == approx((-1.1, 0.09))
    with pytest.raises(jm.InputError, match=r"'Hazel'.*share the baseline 'C'"):
        plain(rows, **NETWORK)


def test_contrasts_of_merged_arms_are_averaged_by_size():
    rows = CONTRASTS + "Hazel,A,C,300,-1.1,0.3,0.2,md Hazel,B,C,100,-0.6,0.28,,md"
    effect = cell(standardize(plain(rows, treated=["A", "B"]), measure="md"), "Hazel")
    assert effect == approx((-0.975, np.sqrt(0.75**2 * 0.05 + 0.25**2 * 0.0384 + 0.04)))


@pytest.mark.long
def test_a_network_of_contrasts():
    contrasts = pool(standardize(case("contrast-network", **NETWORK), measure="md")).contrasts(details=True)
    found = contrasts[contrasts["baseline"] == "C"][["estimate", "se"]]
    np.testing.assert_allclose(found, [(-1.1313, 0.2051), (-0.4807, 0.2197)], atol=5e-5)


@pytest.mark.long
def test_arms_contrasts_or_both_pool_alike(shared):
    columns = ["estimate", "se", "lower", "upper"]
    results = []
    for layout in ("arms", "contrasts", "mixed"):
        trials = plain(
            shared / "networks" / f"parkinsons_{layout}.csv", outcome="off_time", control="placebo", **NETWORK
        )
        assert trials.notes == ()
        results.append(pool(standardize(trials)).contrasts(details=True)[columns].to_numpy())
    np.testing.assert_allclose(results[1:], [results[0]] * 2, atol=0.002)
    # The fixed-effect answer of NICE DSU Technical Support Document 2, as REML finds no heterogeneity.
    exact = [(-1.811, 0.332), (-0.478, 0.487), (-0.524, 0.479), (-0.824, 0.522)]
    np.testing.assert_allclose(results[0][:4, :2], exact, atol=0.002)


@pytest.mark.long
def test_anchored_and_unanchored_comparisons():
    effects = standardize(case("anchored-effect", **NETWORK), measure="log_or")
    assert list(effects.indirect("A", "B", "Birch").iloc[0][["estimate", "se"]]) == approx(
        [0.6218, 0.4565], abs=1e-4
    )
    effects = standardize(case("unanchored", control="B", **NETWORK))
    assert "one arm each" in repr(effects) and "indirect" in repr(effects) and "Empty" not in repr(effects)
    with pytest.warns(jm.JaxmetaWarning, match="unanchored"):
        found = effects.indirect("A", "B", "Birch", anchored_only=False)
    assert found["estimate"][0] == approx(0.2240, abs=5e-5)


def forms_of(random, binary):
    """One random trial: its effect and standard error, and the ways to write its outcome and covariates."""
    n = random.integers(30, 400, 2)
    if binary:
        events = random.integers(5, n - 5)
        estimate, variances = -np.diff(np.log(events / (n - events)))[0], 1 / events + 1 / (n - events)
        arms = [{"y_events": events}, {"y_prop": events / n}, {"y_pct": np.round(100 * events / n, 1)}]
    else:
        mean, sd = random.normal(11, 1, 2), random.uniform(2, 3, 2)
        estimate, variances = mean[0] - mean[1], sd**2 / n
        arms = [{"y_mean": mean, "y_sd": sd}, {"y_mean": mean, "y_se": sd / np.sqrt(n)}]
    se, name, effects = np.sqrt(variances.sum()), "log_or" if binary else "md", []
    for sign, row, baseline in ((1, 0, "C"), (-1, 1, "A"), (1, 2, None)):
        level = random.choice([0.9, 0.95, 0.99])
        half = norm.ppf(0.5 + level / 2) * se
        limits = {
            "estimate": sign * estimate,
            "lower": sign * estimate - half,
            "upper": sign * estimate + half,
        }
        ways = [
            {"estimate": sign * estimate, "se": se, "measure": name},
            limits | {"level": level, "measure": name},
        ]
        if binary:
            ways.append(
                {key: np.exp(x) for key, x in limits.items()} | {"level": 100 * level, "measure": "OR"}
            )
        effects += [{key: {row: x} for key, x in (way | {"baseline": baseline}).items()} for way in ways]
    age, age_sd, yes = random.normal(60, 1, 2), random.uniform(8, 10, 2), random.binomial(n, 0.5)
    ages = [{"age_mean": age, "age_sd": age_sd}, {"age_mean": age, "age_se": age_sd / np.sqrt(n)}]
    males = [{"male_count": yes}, {"male_prop": yes / n}, {"male_no_pct": 100 - 100 * yes / n}]
    males += [{"male_yes_count": yes, "male_no_count": n - yes}, {"male_count": yes, "male_n": n}]
    return (estimate, se), {"n": n}, arms + effects, ages, males


@pytest.mark.long
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_every_form_of_a_trial_gives_the_same_cells(binary, seed):
    random = np.random.default_rng(seed)
    rows = patients().assign(male=random.integers(2, size=120))
    rows["y"] = rows["y"] > 11 if binary else rows["y"]
    own, sizes, outcomes, ages, males = forms_of(random, binary)
    results = []
    for turn, outcome in enumerate(outcomes):
        columns = {"arm": ["A", "C", "total"]} | sizes | outcome | ages[turn % 2] | males[turn % 5]
        published = pd.DataFrame({key: pd.Series(x) for key, x in columns.items()}).assign(study="Birch")
        published = published.sample(frac=1, random_state=random).sample(frac=1, axis=1, random_state=random)
        trials = read(rows, published, covariates=["age", "male"])
        effects = standardize(
            trials, measure="log_or" if binary else "md", weight_model="age + I(age**2) + male"
        )
        assert (cell(effects, "Birch"), effects.notes) == (approx(own), ())
        results.append(np.column_stack([effects.to_frame()["estimate"], effects.cov]))
    np.testing.assert_allclose(results[1:], [results[0]] * (len(results) - 1), atol=1e-9)
