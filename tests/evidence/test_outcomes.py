"""Outcomes as papers print them, against metafor, and the same from a trial's rows as from its summary."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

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
    quiet,
    read,
    said,
    standardize,
    study,
    theta,
)

METAFOR = json.loads((Path(__file__).parent / "reference" / "answers.json").read_text())
MEASURES = {
    "OR": ("binary", "log_or"),
    "RR": ("binary", "log_rr"),
    "RD": ("binary", "rd"),
    "IRR": ("count", "log_rr"),
    "IRD": ("count", "md"),
    "MD": ("continuous", "md"),
    "SMD": ("continuous", "smd"),
    "ROM": ("continuous", "log_rom"),
}


@pytest.mark.parametrize("name", MEASURES)
def test_effect_sizes_agree_with_escalc_and_mantel_haenszel_with_rma_mh(name):
    (kind, measure), expected = MEASURES[name], METAFOR[name]
    effects = standardize(
        plain(pd.DataFrame(METAFOR["arms"]), outcome=kind, outcome_type=kind), measure=measure
    )
    cells = np.column_stack([expected["cells"]["estimate"], expected["cells"]["se"]])
    kept = [0, 1, 2, 3, 4, 5, 7] if name == "IRD" else slice(None)  # one empty arm needs no half there
    np.testing.assert_allclose(own_cells(effects)[kept], cells[kept], atol=1e-9)
    if "mh" in expected:
        assert dict(effects.mantel_haenszel().iloc[0][["estimate", "se"]]) == approx(expected["mh"], abs=1e-9)
    else:
        with pytest.raises(jm.InputError, match="events"):
            effects.mantel_haenszel()


@pytest.mark.parametrize(
    ("name", "file", "options", "measure", "expected"),
    [
        ("percent-responders", "aggregate.csv", {}, "rd", [(0.1750, 0.0686)]),
        ("percent-responders", "proportions.csv", {}, "rd", [(0.1750, 0.0686)]),
        ("two-arms-one-treatment", "aggregate.csv", {"treated": ["low", "high"]}, "md", [(1.9167, 0.3451)]),
        ("person-time", "no_sd.csv", {"outcome_type": "count"}, "log_rr", [(-0.5108, 0.1915)]),
        (
            "person-time",
            "aggregate.csv",
            {"outcome_type": "count"},
            "log_rr",
            [(-0.5108, np.hypot(0.15, 0.16))],
        ),
        (
            "standardized-difference",
            "aggregate.csv",
            {},
            "smd",
            [(-0.5332, 0.2305), (-0.3871, 0.0483), (-0.3451, 0.1674)],
        ),
    ],
)
def test_published_arms(name, file, options, measure, expected):
    effects = standardize(case(name, file, **options), measure=measure)
    np.testing.assert_allclose(own_cells(effects), expected, atol=6e-5)
    assert effects.notes == ()


def test_a_percentage_is_the_count_that_prints_as_it():
    trials = plain("study,arm,n,y_pct,y_n Birch,A,120,47.5,118 Birch,C,10,47,")
    assert [arm.mean for arm in study(trials).arms.values()] == approx([0.47, 56 / 118])
    assert said(trials, "arm 'C'", "no count among 10 patients gives 47%") and len(trials.notes) == 1


@pytest.mark.parametrize("measure", ["md", "smd"])
def test_a_continuous_outcome_that_does_not_vary_has_no_estimate(measure):
    effects = standardize(plain("study,arm,n,y_mean,y_sd Birch,A,50,0,0 Birch,C,50,0,0"), measure=measure)
    assert list(effects.to_frame()["status"]) == ["zero_variance"]


def random_trials(kind, exposure=False, arms="AC", seed=0):
    """Three trials of 120 patients. With rare events, the first has one empty arm and the second two."""
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {"study": np.repeat(["Alder", "Birch", "Cedar"], 120), "arm": random.choice(list(arms), 360)}
    )
    rows["age"] = random.normal(60, 9, 360) + np.repeat([0, 2, -2], 120)
    time = random.uniform(0.2, 2, 360) * (1 + (rows["arm"] == "A"))
    signal = (rows["age"] - 60) / 20 * (1 + (rows["arm"] == "A"))
    draws = {
        "binary": random.logistic(size=360) < signal - 1,
        "count": random.poisson(np.exp(signal) * (time if exposure else 1)),
        "continuous": random.normal(signal + 5 + (rows["arm"] == "A")),
    }
    empty = ((rows["study"] == "Alder") & (rows["arm"] == "A")) | (
        (rows["study"] == "Birch") & (rows["arm"] != "B")
    )
    rows["y"] = draws[kind] * (~empty | (kind == "continuous")) * 1
    return rows.assign(y_time=time) if exposure else rows


def summary_of(rows, **options):
    with quiet():
        return jm.summarize(rows, outcome="y", covariates="age", **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "exposure", "measures", "arms"),
    [
        ("binary", False, "log_or", "AC"),
        ("binary", False, "rd", "ABC"),
        ("count", True, "log_rr", "AC"),
        ("continuous", False, "md smd", "AC"),
        ("continuous", False, "smd", "ABC"),
    ],
)
def test_rows_and_their_summary_give_the_same_own_cells(kind, exposure, measures, arms):
    rows, options = (
        random_trials(kind, exposure, arms),
        {"outcome_type": kind} | (NETWORK if "B" in arms else {}),
    )
    for measure in measures.split():
        both = [
            standardize(read(*tables, **options), measure=measure)
            for tables in ((rows, None), (None, summary_of(rows, outcome_type=kind)))
        ]
        from_rows, from_summary = map(own_cells, both)
        assert np.isfinite(from_rows).all()
        np.testing.assert_allclose(from_rows[:, 0], from_summary[:, 0], atol=1e-10)
        if kind == "binary" or measure == "smd":
            own = [key for key in both[0].cov.index if key[0] == key[1]]
            np.testing.assert_allclose(both[0].cov.loc[own, own], both[1].cov, atol=1e-12)
        else:  # a published SD has the divisor n - 1, and the sandwich has n
            least = np.sqrt(1 - 1 / rows.groupby(["study", "arm"]).size().min())
            assert (from_rows[:, 1] / from_summary[:, 1] > least - 1e-9).all()
            assert (from_rows[:, 1] <= from_summary[:, 1] + 1e-12).all()
        assert np.linalg.eigvalsh(both[0].cov).min() > -1e-12


@pytest.mark.long
@pytest.mark.parametrize("table", ["ipd.csv", "aggregate.csv"])
def test_rare_events(table):
    path = CASES / "rare-events" / table
    effects = standardize(read(*((path, None) if table == "ipd.csv" else (None, path))), measure="log_rr")
    expected = [(-2.5649, 1.4564), (-2.3979, 1.4660), (-2.1972, 1.4797)]
    np.testing.assert_allclose(
        [cell(effects, name) for name in ("Alder", "Birch", "Fir")], expected, atol=5e-5
    )
    assert np.exp(effects.mantel_haenszel()["estimate"][0]) == approx(1 / 3)
    assert said(effects, "'Alder'", "0.5") and said(effects, "Mantel-Haenszel", "0.333")
    assert "Mantel-Haenszel" in repr(pool(effects))
    assert table == "ipd.csv" or np.exp(theta(effects)) == approx(0.490, abs=5e-4)


@pytest.mark.long
def test_trials_without_events_stay_in_a_pool_of_risk_differences():
    effects = standardize(case("no-events-in-either-arm"), measure="rd")
    assert (cell(effects, "Birch")[0], cell(effects, "Fir")[0]) == (0, 0)
    assert theta(effects) == approx(-0.0008357476, abs=1e-9)  # metafor's REML, run to a threshold of 1e-14
    assert list(effects.mantel_haenszel().iloc[0][["estimate", "se"]]) == approx([-0.0086, 0.0037], abs=5e-5)


@pytest.mark.long
@pytest.mark.parametrize("sign", [1, -1])
def test_two_empty_or_two_full_arms_are_not_proved_equal(sign):
    arms = pd.read_csv(CASES / "two-empty-arms" / "aggregate.csv")
    arms["y_events"] = arms["y_events"] if sign == 1 else arms["n"] - arms["y_events"]
    contrasts = pool(standardize(read(None, arms, **NETWORK), measure="rd")).contrasts(details=True)
    row = contrasts.set_index(["treatment", "baseline"]).loc["B", "A"]
    assert (sign * row["estimate"], row["se"]) == approx((0.0062, 0.0118), abs=5e-5)


@pytest.mark.long
def test_rates_from_rows_are_standardized_with_their_exposure():
    trials = case("follow-up-in-rows", outcome_type="count")
    assert cell(standardize(trials, measure="log_rr"), "Alder") == approx((-0.4506, 0.1187), abs=5e-5)

    rows = random_trials("count", exposure=True).replace({"y": {0: 1}})
    effects = standardize(read(rows, None, outcome_type="count"), measure="log_rr")
    alder = rows[rows["study"] == "Alder"]
    sums = alder[["y", "y_time"]].mul(effects.weights("Birch", "Alder"), axis=0).groupby(alder["arm"]).sum()
    rates = sums["y"] / sums["y_time"]
    assert cell(effects, "Birch", "Alder")[0] == approx(np.log(rates["A"] / rates["C"]))


@pytest.mark.long
def test_a_standardized_difference_is_the_mean_difference_in_the_sources_sd():
    rows = random_trials("continuous")
    scaled = rows.assign(y=rows["y"] * np.repeat([1, 10, 0.3], 120))
    md = standardize(read(rows, None), measure="md").to_frame()
    smd = standardize(read(scaled, None), measure="smd").to_frame()
    errors = rows["y"] - rows.groupby(["study", "arm"])["y"].transform("mean")
    sd = np.sqrt((errors**2).groupby(rows["study"]).sum() / 118)[md["source"]].to_numpy()
    np.testing.assert_allclose(smd["estimate"], md["estimate"] / sd * (1 - 3 / (4 * 118 - 1)), rtol=1e-5)


def test_exposure_must_be_given_alike():
    arms = "study,arm,n,y_events,y_sd,y_time Birch,A,100,60,1,200 Birch,C,100,50,1,{} "
    arms += "Elm,A,90,9,1, Elm,C,90,7,1,"
    with pytest.raises(jm.InputError, match=r"row 1, column 'y_time'.*another arm"):
        plain(arms.format(""), outcome_type="count")
    trials = plain(arms.format(100), outcome_type="count")
    assert said(trials, "'Elm' has no 'y_time'")
    with pytest.raises(jm.InputError, match=r"'Elm'.*exposure"):
        standardize(trials, measure="md")
    assert said(plain(arms.format(1).replace("200", "2"), outcome_type="count"), "total follow-up of 100")
    assert said(case("follow-up-in-rows"), "'y_time'", "outcome_type='count'")


@pytest.mark.parametrize(
    ("kind", "exposure"), [("binary", False), ("continuous", False), ("count", False), ("count", True)]
)
@pytest.mark.parametrize("options", [{"treated": ["A", "B"]}, {"treated": "C", "control": ("B", "A")}])
def test_merged_arms_are_their_patients_together(kind, exposure, options):
    rows = random_trials(kind, arms="ABC").assign(**({"y_time": 2.0} if exposure else {}))
    from_rows = read(rows, None, outcome_type=kind, **options)
    from_summary = read(None, summary_of(rows, outcome_type=kind), outcome_type=kind, **options)
    assert (
        from_rows.treatments
        == from_summary.treatments
        == (("C", "A + B") if "control" not in options else ("B + A", "C"))
    )
    for one, other in zip(from_rows.studies, from_summary.studies, strict=True):
        for mine, theirs in zip(one.arms.values(), other.arms.values(), strict=True):
            assert (mine.size, mine.mean, mine.exposure) == approx(
                (theirs.size, theirs.mean, theirs.exposure), nan_ok=True
            )
            assert kind == "binary" or mine.sd == approx(theirs.sd)


def test_a_network_keeps_the_arms_that_are_not_merged():
    rows = patients().assign(arm=["low", "high", "B", "C"] * 30)
    assert read(rows, None, network=True, treated=["low", "high"]).treatments == ("C", "B", "low + high")
    for treated, message in (
        ([], "empty list"),
        (["low", "hihg"], "Did you mean 'high'"),
        (["B", "C"], "both 'C'"),
    ):
        with pytest.raises(jm.InputError, match=message):
            read(rows, None, treated=treated)
