import jax
import numpy as np
import pytest

import jaxmeta as jm
from tests.simulation.toys import run


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"replications": 0}, "replications must be a whole number"),
        ({"replications": 2**40}, "at most"),
        ({"seed": 1.5}, "seed must be"),
        ({"precision": "half"}, "precision must be one of"),
        ({"client": "an address"}, "Dask client"),
        ({"devices": 2}, "list of different devices"),
        ({"scenarios": {"n": []}}, "no scenario"),
        ({"scenarios": [1, 2]}, "map names to values"),
        ({"scenarios": {"mean": [1, 1.0]}}, "given twice"),
        ({"scenarios": [{"n": 5}, {"mean": 1}]}, "same names"),
        ({"scenarios": {"maen": [1]}}, "Did you mean 'mean'"),
        ({"scenarios": {"n": [5]}, "traced": ["m"]}, "no scenario has"),
        ({"scenarios": {"n": ["five"]}, "traced": ["n"]}, "Only numbers"),
        ({"scenarios": {"n": [5]}, "traced": ["n"]}, "out of traced"),
        ({"generate": lambda key, size: 0}, "generate needs 'size'"),
        ({"generate": lambda n: 0, "scenarios": {"n": 5}}, "random key as its first"),
        ({"analysis": lambda y: {"mean": np.asarray(y).mean()}}, "Use jax.numpy"),
        ({"analysis": lambda y: (y, y)}, "gave a tuple"),
        ({"analysis": lambda y: {}}, "no estimate"),
        ({"analysis": lambda y: {"m": jm.Estimate(y, y[:2], y, y)}}, "variance of 'm' has shape"),
        ({"analysis": lambda y: {"m": jm.Estimate(y, y, y, y, y > 0)}}, "status of 'm'"),
        ({"analysis": lambda y: {"m": jax.pure_callback(np.sort, y, y)}}, "pure JAX"),
        ({"truth": {"mean": [1, 2]}}, "truth of 'mean' has shape"),
        ({"truth": {"mean": lambda data: 0}}, "argument named data"),
        ({"truth": lambda scenario: {}}, "one by one"),
        ({"average": ["means"]}, "Did you mean 'mean'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(jm.InputError, match=message):
        run(**arguments)
