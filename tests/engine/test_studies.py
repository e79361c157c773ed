"""The quick forms of the benchmarks `equations_solved` and `equations_calibration`."""

import numpy as np
import pytest

from benchmarks import equations_calibration, equations_solved

pytestmark = pytest.mark.long
REPLICATIONS = 1000
# The range that is promised, and two Monte Carlo standard errors.
SLACK = 0.02 + 2 * np.sqrt(0.05 * 0.95 / REPLICATIONS)


@pytest.mark.parametrize("family", ["tobit", "regression, SD and log variance"])
def test_what_a_peer_solves_is_solved_and_nothing_is_ok_and_wrong(family):
    found = equations_solved.counts(family, 20)
    assert found["ok_and_wrong"] == 0
    assert found["also_ours"] >= 0.98 * found["any_peer"] > 0


@pytest.mark.parametrize("name", ["median regression", "two-step GMM"])
def test_intervals_cover_and_the_j_test_keeps_its_level(name):
    found = equations_calibration.summary(name, REPLICATIONS)
    assert found["failed"] == 0 and found["coverage"] == pytest.approx(0.95, abs=SLACK)
    assert name != "two-step GMM" or found["j_rejects"] == pytest.approx(0.05, abs=SLACK)
