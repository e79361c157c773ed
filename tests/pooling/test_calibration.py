"""Short forms of the runs in benchmarks/pooling_calibration.py."""

import pytest

from benchmarks import pooling_calibration as runs


def assert_calibrated(rows):
    for row in rows:
        assert row["failed"] == 0
        assert 0.93 - 2 * row["se"] < row["coverage"] < 0.97 + 2 * row["se"], row


def test_population_contrasts_in_a_network():
    rows = runs.replicate(runs.network_hits, runs.MODIFIERS, 40, method="reml")
    assert_calibrated(row for row in rows if row["quantity"] == "all contrasts")


def test_an_external_target_near_the_trials():
    near = dict([min(runs.DISTANCES.items(), key=lambda item: item[1])])
    assert_calibrated(runs.replicate(runs.external_hits, near, 60, variance="sandwich", method="reml"))


@pytest.mark.long
def test_external_targets_with_the_jackknife():
    assert_calibrated(
        runs.replicate(runs.external_hits, runs.DISTANCES, 150, variance="jackknife", method="reml")
    )
