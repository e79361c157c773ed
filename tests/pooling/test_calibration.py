"""Short forms of the runs in benchmarks/pooling_calibration.py."""

from functools import partial

import pytest

from benchmarks import pooling_calibration as runs


def assert_between(low, high, rows):
    assert rows
    for row in rows:
        assert row["failed"] == 0
        assert low - 2 * row["se"] <= row["rate"] <= high + 2 * row["se"], row


def test_population_contrasts_in_a_network():
    rows = runs.replicate(runs.network, runs.MODIFIERS, 40, "reml")
    assert_between(0.93, 0.97, [row for row in rows if row["quantity"] == "all contrasts"])


@pytest.mark.long
def test_external_targets():
    assert_between(0.93, 0.97, runs.replicate(runs.external, runs.DISTANCES, 150, "reml"))


@pytest.mark.long
def test_the_populations_and_the_variances_in_the_pipeline():
    omega2, populations, xi2 = runs.replicate(partial(runs.variances, 12), {"12": None}, 100, "reml")
    assert_between(0.94, 0.96, [populations])
    assert_between(0.9, 1, [omega2, xi2])


@pytest.mark.long
def test_heterogeneity_is_seldom_claimed_where_there_is_none():
    assert_between(0, 0.08, runs.replicate(partial(runs.no_heterogeneity, 4), {"4": None}, 200, "reml"))


@pytest.mark.long
def test_lone_trials_do_not_narrow_an_interval():
    assert_between(0.94, 1, runs.replicate(partial(runs.own_effects, runs.LONE), {"lone": 0.5}, 500, "reml"))


@pytest.mark.long
def test_consistent_networks_are_seldom_rejected():
    design = partial(runs.own_effects, runs.LOOPS["one loop"])
    assert_between(0, 0.07, runs.false_conflicts(design, {"tau = 0.3": 0.3}, 100))
