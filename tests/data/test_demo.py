import numpy as np
import pandas as pd

import jaxmeta as jm


def test_the_demo_matches_the_published_table(shared):
    published = pd.read_csv(shared / "ultimma" / "aggregate.csv", dtype={"study": str})
    ipd, aggregate = jm.demo_tables()
    pd.testing.assert_frame_equal(aggregate, published[:4])
    arms = ipd.groupby(["study", "arm"])
    found = arms[["age", "bmi", "pasi", "pasi12"]].agg(["mean", "std"])
    found = np.column_stack([arms.size(), arms[["pasi75", "male"]].sum(), found])
    np.testing.assert_allclose(found, published.iloc[4:, 2:], rtol=1e-9)


def test_the_synthetic_patients_are_plausible_and_fixed():
    ipd, _ = jm.demo_tables()
    assert (ipd.pasi75 == (ipd.pasi12 <= ipd.pasi / 4)).all()
    assert ipd.age.between(18, 90).all() and ipd.bmi.between(15, 60).all() and ipd.pasi12.between(0, 72).all()
    pd.testing.assert_frame_equal(ipd, jm.demo_tables()[0])
