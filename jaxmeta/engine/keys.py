"""Random keys from what users give as a seed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def as_key(seed: Any) -> Array:
    """A typed key from a whole number or a key of either kind."""
    if hasattr(seed, "dtype") and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    return jax.random.wrap_key_data(seed) if jnp.ndim(seed) else jax.random.key(seed)
