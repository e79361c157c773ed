"""Status codes from conditions, inside a kernel."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.status import Status


def require(condition: Any, failure: Status) -> Array:
    """`OK` where the condition holds, and `failure` elsewhere."""
    return jnp.where(condition, 0, int(failure)).astype(jnp.int32)


def first_failure(*statuses: Array) -> Array:
    """Elementwise, the first status that is not `OK`."""
    result = statuses[-1]
    for status in statuses[-2::-1]:
        result, status = jnp.broadcast_arrays(result, status)
        result = jnp.where(status != 0, status, result)
    return result


def all_finite(*arrays: Array) -> Array:
    return jnp.concatenate([jnp.isfinite(array).ravel() for array in arrays]).all()


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """One of two pytrees, by a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
