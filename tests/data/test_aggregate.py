"""The aggregate table, and `summarize`."""

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.data.trials import PatientStudy, ReportedEffects, role
from tests.data.samples import AGGREGATE, IPD, frame, quietly, read, save, study


def with_rows(*rows):
    return pd.concat([frame(AGGREGATE), pd.DataFrame(rows)], ignore_index=True)


@pytest.mark.parametrize("ddof", [0, 1])
def test_arms_are_combined_by_size(ddof):
    gamma = study(read(ddof=ddof), "Gamma")
    square = (1200 * 60.5**2 + (1200 - ddof) * 8.25**2 + 800 * 62**2 + (800 - ddof) * 8.5**2) / 2000
    assert gamma.size == 2000
    assert [mean.value for mean in gamma.means.values()] == pytest.approx([61.1, 0.533, 0.35, 0.35, 0.3])
    assert gamma.variances["age"].value == pytest.approx(square - 61.1**2, rel=1e-12)
    assert (gamma.arms[0].mean, gamma.arms[1].mean) == (300 / 800, 410 / 1200)


@pytest.mark.parametrize("label", ["total", "Overall", "ALL", None])
def test_a_total_row_fills_what_the_arms_lack(label):
    table = with_rows({"study": "Gamma", "arm": label, "age_mean": 61.0, "age_sd": 8.0, "age_median": 60})
    table.loc[0, "age_mean"] = np.nan
    gamma = study(read(IPD, table), "Gamma")
    assert (gamma.size, gamma.means["age", None].value, gamma.medians["age"].value) == (2000, 61, 60)
    assert gamma.variances["age"].value == pytest.approx(64 * 1999 / 2000)
    assert gamma.means["male", None].value == pytest.approx(0.533)


@pytest.mark.parametrize(
    "columns",
    [
        {"male_count": [600, 200]},
        {"male_prop": [0.5, 0.25]},
        {"male_prop": ["50%", "25%"]},
        {"male_no_pct": [50, 75]},
        {"male_count": [600, None], "male_pct": [None, 25]},
    ],
)
def test_every_form_of_a_share(columns):
    table = frame(AGGREGATE).iloc[:2].drop(columns="male_pct").assign(**columns)
    assert study(read(IPD, table), "Gamma").means["male", None].value == pytest.approx(0.4)


def test_a_statistic_that_is_not_given_waits_until_it_is_needed():
    table = frame(AGGREGATE.replace("8.25", "")).drop(columns="region_South_count")
    table.loc[2:, "male_pct"] = np.nan
    gamma, delta = (study(read(IPD, table), name) for name in ("Gamma", "Delta"))
    for statistic, words, partial in [
        (gamma.variances["age"], "row 0, column 'age_sd' (study 'Gamma', arm 'drug')", True),
        (gamma.medians["age"], "no column 'age_median'", False),
        (gamma.means["region", "West"], "only one may be left out", False),
        (delta.means["male", None], "column 'male_pct' (study 'Delta'", False),
    ]:
        assert np.isnan(statistic.value)
        assert words in statistic.problem
        assert statistic.partial == partial


def test_levels_that_fall_short_are_not_rescaled_but_rounding_is():
    table = frame(AGGREGATE).iloc[:2, :7].assign(region_north_pct=33, region_south_pct=33)
    rounded = study(read(IPD, table.assign(region_west_pct=33)), "Gamma")
    assert rounded.means["region", "West"].value == pytest.approx(1 / 3)
    short = study(read(IPD, table.assign(region_west_pct=20)), "Gamma")
    assert "add up to 86.0%" in short.means["region", "North"].problem


def test_medians_that_differ_carry_a_caveat():
    trials = read(IPD, frame(AGGREGATE).assign(age_median=[60, 65, 58, 58]))
    gamma, delta = (study(trials, name).medians["age"] for name in ("Gamma", "Delta"))
    assert (gamma.value, delta.value, delta.caveat) == (62, 58, "")
    assert "size-weighted" in gamma.caveat


@pytest.mark.parametrize(
    ("old", "new", "row", "column", "words"),
    [
        (",410,", ",1201,", 2, "y_events", "1201 events among 1200"),
        (",410,", ",NR,", 2, "y_events", "study 'Gamma', arm 'drug'"),
        (",410,", ",41.5,", 2, "y_events", "whole number"),
        ("8.5,", "-8.5,", 3, "age_sd", "negative"),
        ("male_pct", "male_prop", 2, "male_prop", "between 0 and 1"),
        ("59.8", "159.8", 5, "male_pct", "between 0 and 100"),
        ("Delta,placebo", "Delta,DRUG", 5, "arm", "repeats the arm"),
        ("Delta", "beta", 4, "study", "also in ipd"),
        ("Delta,placebo", ",placebo", 5, "study", "no study"),
        ("57.4", "", 5, "age_mean", "study 'Delta', arm 'placebo'"),
        ("57.4", "57.4 (9.4)", 5, "age_mean", "not a number"),
        (",28,", ",,", 5, "region_North_count", "missing"),
        (",28,", ",83,", 5, "region_North_count", "more than n"),
        (",28,", ",60,", 5, "region_North_count", "add up to"),
        (",82,", ",0,", 5, "n", "1 or more"),
        (",82,", ",,", 5, "n", "missing"),
        (",82,", ",inf,", 5, "n", "infinite"),
        ("28,31\n", "28,31\nDelta,All patients,162,51,58,9,60,58,56\n", 6, "arm", "sum of the other arms"),
        ("28,31\n", "28,31\nTotal,,2162,761,58,9,60,58,56\n", 6, "study", "sum of the other studies"),
    ],
)
def test_bad_cells_are_named(old, new, row, column, words, tmp_path):
    with pytest.raises(jm.InputError, match=f"table.csv, row {row}, column '{column}'.*{words}") as error:
        read(IPD, save(tmp_path, AGGREGATE.replace(old, new)), control="placebo")
    assert str(error.value).count(f"row {row}, column '{column}'") == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            frame(AGGREGATE).rename(columns={"y_events": "y_event"}),
            "external targets. Did you mean 'y_event'",
        ),
        (frame(AGGREGATE).assign(male_pct=0.55), "1% or less"),
        (frame(AGGREGATE.replace("North", "Nort")), "Did you mean 'North'"),
        (with_rows({"study": "Gamma", "arm": "total", "age_mean": 16.1}), "outside those of the arms"),
    ],
)
def test_likely_slips_give_a_warning(table, message):
    with pytest.warns(jm.JaxmetaWarning, match=message):
        read(IPD, table)


def test_a_census_is_an_external_target(tmp_path):
    census = study(read(IPD, save(tmp_path, AGGREGATE + "Census,,Inf,,50,10,49,,\n")), "Census")
    assert (role(census), census.size, census.variances["age"].value) == ("external", np.inf, 100)


def test_a_reported_effect():
    row = {"study": "Eta", "arm": "total", "n": 90, "age_mean": 50, "estimate": -0.4, "se": 0.2}
    eta = study(read(IPD, with_rows(row | {"measure": "Log OR"})), "Eta")
    assert (role(eta), eta.reported) == (
        "own effect",
        ReportedEffects("log_or", {0: (0, 0), 1: (-0.4, 0.2**2)}),
    )
    with pytest.raises(jm.InputError, match="column 'measure'"):
        read(IPD, with_rows(row))
    with pytest.raises(jm.InputError, match="total row"):
        read(IPD, with_rows(row | {"arm": "drug", "measure": "rd"}))
    alone = read(None, pd.DataFrame([row | {"measure": "md"}]), covariates=[])
    assert (alone.treatments, alone.outcome_type) == (("control", "drug"), "continuous")


def test_outcomes_without_patient_rows():
    table = frame(AGGREGATE).assign(y_n=[1000, None, None, None], y_sd=1.5)
    count = study(read(None, table, covariates="age", outcome_type="count"), "Gamma").arms
    assert [(arm.size, arm.mean, arm.sd) for arm in count.values()] == [(800, 0.375, 1.5), (1000, 0.41, 1.5)]
    continuous = table.rename(columns={"y_events": "y_mean"})
    assert study(read(None, continuous, covariates="age"), "Gamma").arms[1].mean == 410
    with pytest.raises(jm.InputError, match="no column 'y_sd'"):
        read(None, continuous.drop(columns="y_sd"), covariates="age")


@pytest.mark.parametrize("kind", ["binary", "continuous", "count"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 0), (1, 1e6)])
def test_summaries_give_back_the_moments_of_the_rows(kind, scale, shift):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "study": "A",
            "arm": ["drug"] * 30 + ["placebo"] * 19 + ["other"],
            "y": random.poisson(3, 50) if kind != "binary" else random.integers(2, size=50),
            "age": random.normal(60, 9, 50) * scale + shift,
            "male": random.choice(["yes", "no"], 50),
            "region": random.choice(["North East", "<65", "West_2"], 50),
        }
    )
    options = {"outcome": "y", "covariates": ["age", "male", "region"], "outcome_type": kind}
    assert len(jm.summarize(rows, **options)) == 3
    for totals in (False, True):
        (back,) = read(
            None, jm.summarize(rows, totals=totals, **options), control="placebo", **options
        ).studies
        assert back.means["age", None].value == pytest.approx(rows.age.mean(), rel=1e-14)
        assert back.variances["age"].value == pytest.approx(rows.age.var(ddof=0), rel=1e-10)
        assert back.means["male", None].value == pytest.approx((rows.male == "yes").mean())
        for level, share in rows.region.value_counts(normalize=True).items():
            assert back.means["region", level].value == pytest.approx(share)
        assert back.arms[1].mean == pytest.approx(rows.y[:30].mean())
        assert kind == "binary" or back.arms[1].sd == pytest.approx(rows.y[:30].std())
    assert (back.medians["age"].value, back.medians["age"].caveat) == (rows.age.median(), "")


@pytest.mark.parametrize(
    ("name", "outcome", "covariates", "control"),
    [
        ("stroke", "dependent", "age male sbp delay alert", "control"),
        ("tsd18", "y", "age male", "A"),
        ("lung", "response", "age male ecog0 smoke therapies", "C"),
        ("psoriasis_network", "pasi75", "age bmi male bsa weight durnpso prevsys psa", "PBO"),
        ("ultimma", "pasi75", "age male bmi pasi", "ustekinumab"),
    ],
)
def test_the_data_with_known_answers(shared, name, outcome, covariates, control):
    ipd, aggregate, covariates = (
        shared / name / "ipd.csv",
        shared / name / "aggregate.csv",
        covariates.split(),
    )
    options = {"treated": None, "control": control, "network": True, "missing": "drop"}
    trials = quietly(
        ipd if ipd.exists() else None, aggregate, outcome=outcome, covariates=covariates, **options
    )
    rows = pd.read_csv(ipd).dropna() if ipd.exists() else None
    published = pd.read_csv(aggregate, dtype={"study": str})
    assert len(trials.notes) == (name == "psoriasis_network")
    for one in trials.studies:
        if isinstance(one, PatientStudy):
            expected = rows[rows.study == one.name]
            np.testing.assert_array_equal(one.covariates, expected[covariates].astype(float))
            np.testing.assert_array_equal(one.outcome, expected[outcome])
            assert [trials.treatments[code] for code in one.arm] == list(expected.arm)
        else:
            arms = published[published.study == one.name].set_index("arm")
            ages = arms.dropna(subset="age_mean")
            assert one.means["age", None].value == pytest.approx(np.average(ages.age_mean, weights=ages.n))
            events = {trials.treatments[code]: arm.mean * arm.size for code, arm in one.arms.items()}
            assert events == pytest.approx(arms[f"{outcome}_events"].dropna().to_dict())


def test_a_number_of_patients_has_no_decimals_unless_it_could():
    table = frame(AGGREGATE)
    assert study(read(IPD, table.assign(n=["1,200", 800, 80, 82])), "Gamma").size == 2000
    with pytest.raises(jm.InputError, match="may have decimals"):
        read(IPD, table.assign(n=["2,000", 800, 80, 82]))
