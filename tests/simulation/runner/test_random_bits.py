import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmeta.simulation.replication import settings
from jaxmeta.simulation.runner.random_bits import with_fast_bits


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_draws_are_jaxs_own(precision):
    def draws(key):
        in_a_loop = jax.lax.map(lambda key: jax.random.uniform(key, (40,)), jax.random.split(key))
        return jax.random.normal(key, (3, 50)), jax.random.bits(key, (77,), jnp.uint32), in_a_loop

    with settings(precision):
        keys = jax.random.split(jax.random.key(2**31 - 5), 3)
        fast = with_fast_bits(jax.make_jaxpr(jax.vmap(draws))(keys))
        assert "random_bits" not in str(fast)
        found, expected = jax.jit(jax.extend.core.jaxpr_as_fun(fast))(keys), jax.jit(jax.vmap(draws))(keys)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)
