"""A covariance that was estimated elsewhere follows its labels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm

CASE = Path(__file__).parent / "cases" / "covariance-labels"
CELLS, COV = pd.read_csv(CASE / "cells.csv"), pd.read_csv(CASE / "cov.csv", index_col=0)
IN_ORDER = COV.loc[CELLS["source"], CELLS["source"]].to_numpy()
NUMBERS = {f"Trial{i}": i for i in range(1, 12)}
ROWS = {name: i - 1 for name, i in NUMBERS.items()}


@pytest.mark.parametrize(
    ("cells", "cov"),
    [
        (CELLS, COV),
        (CELLS, COV.iloc[::-1]),
        (CELLS, COV.reset_index(drop=True)),
        (CELLS.assign(target="one population"), COV),
        (CELLS.replace(NUMBERS), COV.rename(index=NUMBERS, columns=NUMBERS)),
        (CELLS, COV.rename(index=ROWS, columns=ROWS)),
        (CELLS, pd.DataFrame(IN_ORDER)),
        (CELLS, pd.DataFrame(IN_ORDER, range(1, 12), [f"V{i}" for i in range(1, 12)])),
    ],
    ids=["study", "axes differ", "columns", "source", "numbers", "rows", "none", "as R writes them"],
)
def test_labels_are_followed_and_a_matrix_without_them_is_taken_in_order(cells, cov):
    np.testing.assert_array_equal(jm.Effects.from_frame(cells, cov).cov, IN_ORDER)


def test_labels_that_cannot_be_followed_are_refused():
    with pytest.raises(jm.InputError, match="no row and column for cell 'Trial2'"):
        jm.Effects.from_frame(CELLS, COV.rename(index={"Trial2": "Trial 2"}))
    with pytest.raises(jm.InputError, match="do not say which cell is which"):
        jm.Effects.from_frame(CELLS.assign(target=CELLS["target"][::-1].to_numpy()), COV)


@pytest.mark.long
def test_the_pooled_effect_is_that_of_a_calculation_by_hand():
    with pytest.warns(jm.JaxmetaWarning, match="classical"):
        pooled = jm.pool(jm.Effects.from_frame(CELLS, COV), method="reml")
    assert (pooled.to_frame()["estimate"][0], pooled.theta_se) == pytest.approx((0.3331, 0.0767), abs=5e-5)
