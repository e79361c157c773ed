"""Users' values in JAX's types: float64 on concrete data, the caller's precision under tracing, and keys."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

P = ParamSpec("P")
T = TypeVar("T")


def is_tracing() -> bool:
    """Whether a `jit`, `vmap` or `grad` is under way. Arguments cannot tell: closures hold tracers too."""
    current = find_top_trace(())
    with jax.core.eval_context():
        return current is not find_top_trace(())


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` in float64 and return NumPy arrays, unless the caller is tracing.

    A float64 JAX array would be cut to float32 by the first operation outside the context. Under
    tracing, matrix products ask for every digit of float32, of which a GPU would keep ten bits.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_tracing():
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)
        with jax.enable_x64(True):
            return jax.tree.map(_to_numpy, function(*args, **kwargs))

    return wrapped


def _to_numpy(leaf: Any) -> Any:
    return np.asarray(leaf)[()] if isinstance(leaf, jax.Array) else leaf


def as_float(value: Any) -> jax.Array:
    """`value` in the widest float that the current setting allows."""
    return jnp.asarray(value, dtype=jnp.result_type(float))


def by_precision(array: jax.Array, double: float, single: float) -> float:
    """The tolerance that the array's precision can meet."""
    return double if array.dtype == jnp.float64 else single


def as_key(seed: Any) -> jax.Array:
    """A typed key from a whole number or a key of either kind."""
    if hasattr(seed, "dtype") and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    return jax.random.wrap_key_data(seed) if jnp.ndim(seed) else jax.random.key(seed)
