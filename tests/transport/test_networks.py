"""Trials with any arms, and comparisons of treatments that never met."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxmeta as jm
from tests.transport.samples import analyse, cells, patients, quietly, read, split

ARMS = {"A": ["a", "b", "c"], "B": ["a", "c"], "C": ["a", "c", "d"]}


def network(rows, control="a", **options):
    return jm.standardize(read(*split(rows), control=control, network=True), **options)


def test_two_treatments_are_the_pairwise_case():
    rows = patients()
    first, second = network(rows, control=0), analyse(*split(rows))
    np.testing.assert_allclose(first.to_frame()["estimate"], second.to_frame()["estimate"], atol=1e-13)
    np.testing.assert_allclose(first.cov, second.cov, atol=1e-15)
    np.testing.assert_allclose(*(e.to_frame()[["lower", "ess"]] for e in (first, second)), atol=1e-10)
    assert first.cov.index.names == ["target", "source", "treatment", "baseline"]


@pytest.mark.long
def test_contrasts_of_one_trial_have_the_covariance_of_pairwise_analyses():
    rows = patients(arms=ARMS)
    cov = jm.standardize(read(rows, control="a", network=True)).cov
    variance = {
        pair: cells(quietly(lambda t, c: jm.standardize(read(rows, treated=t, control=c)), *pair))["se"] ** 2
        for pair in ("ba", "ca", "cb")
    }
    for cell in (("C", "A"), ("A", "A")):
        expected = (variance["ba"][cell] + variance["ca"][cell] - variance["cb"][cell]) / 2
        assert cov.loc[(*cell, "b", "a"), (*cell, "c", "a")] == pytest.approx(expected)
    shared = rows[(rows["study"] == "C") & (rows["arm"] == "a")]["y"]
    assert network(rows).cov.loc[("C", "C", "c", "a"), ("C", "C", "d", "a")] == pytest.approx(
        shared.var(ddof=0) / len(shared)
    )


def test_an_anchored_comparison_has_a_row_for_each_common_arm_whatever_the_control():
    rows = patients(arms=ARMS)
    effects = network(rows)
    table, frame = effects.indirect("b", "d", population="C"), effects.to_frame()
    assert table[["source", "anchor"]].to_numpy().tolist() == [["A", "a"], ["A", "c"]]
    parts = frame.set_index(["target", "source", "treatment"]).loc[[("C", "A", "b"), ("C", "C", "d")]]
    assert table["estimate"][0] == pytest.approx(parts["estimate"] @ [1, -1])
    assert table["se"][0] == pytest.approx(np.hypot(*parts["se"]))
    other = network(rows, control="d").indirect("d", "b", population="C").sort_values("anchor")
    np.testing.assert_allclose(other[["estimate", "se"]], table[["estimate", "se"]] * [-1, 1])


def test_an_unanchored_comparison_is_given_only_on_request():
    rows = patients(arms={"A": ["b"], "B": ["a", "c"], "C": ["a", "c", "d"]})
    effects = quietly(network, rows)
    with pytest.raises(jm.InputError, match="anchored_only=False"):
        effects.indirect("b", "d", population="C")
    with pytest.warns(jm.JaxmetaWarning, match="every prognostic factor"):
        table = effects.indirect("b", "d", population="C", anchored_only=False)
    moved = np.average(rows["y"][:400], weights=effects.weights("C", "A"))
    assert table["estimate"].item() == pytest.approx(moved - rows.loc[rows["arm"] == "d", "y"].mean())


def test_an_arm_without_events_does_not_take_the_other_contrasts_with_it():
    rows = patients(arms=ARMS)
    rows.loc[(rows["study"] == "A") & (rows["arm"] == "a"), "y"] = 0
    with pytest.warns(jm.JaxmetaWarning, match=r"no_events|0\.5"):
        table = network(rows, measure="log_or").to_frame().query("source == 'A' and target != 'A'")
    assert set(map(tuple, table[["treatment", "baseline", "status"]].to_numpy())) == {
        ("a", "b", "no_events"),
        ("c", "b", "ok"),
    }


def test_an_anchored_comparison_combines_the_degrees_of_freedom_of_its_parts():
    effects = network(patients(arms=ARMS))
    row = effects.indirect("b", "d", "C").iloc[0]
    moved = effects.to_frame().set_index(["target", "source", "treatment"]).loc[("C", "A", "b")]
    quantile = (moved["upper"] - moved["estimate"]) / moved["se"]
    df = optimize.brentq(lambda df: stats.t.ppf(0.975, df) - quantile, 1, 1e5)
    # The published part is normal.
    combined = df * (row["se"] / moved["se"]) ** 4
    assert row["upper"] - row["estimate"] == pytest.approx(stats.t.ppf(0.975, combined) * row["se"])
