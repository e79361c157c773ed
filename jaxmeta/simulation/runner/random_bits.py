"""JAX's own random bits, several times as fast on a CPU.

There JAX runs Threefry (Salmon et al., 2011) as a loop over its rounds, which XLA does not vectorise.
Written out, the rounds fuse into one pass.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxmeta.engine.tracing.fusion import in_memory
from jaxmeta.engine.tracing.rewriting import rewritten

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_FEWEST = 32  # draws that are worth it


def with_fast_bits(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same program with the same numbers, as under `jax.threefry_partitionable(True)`."""
    return rewritten(closed, _rule)


def _rule(equation: Any) -> Callable[[Array], Array] | None:
    if equation.primitive.name != "random_bits" or str(equation.invars[0].aval.dtype) != "key<fry>":
        return None
    width, shape = equation.params["bit_width"], tuple(equation.params["shape"])
    return partial(_bits, width, shape) if width >= 32 and _FEWEST <= prod(shape) < 2**32 else None


def _bits(width: int, shape: tuple[int, ...], key: Array) -> Array:
    data = jax.random.key_data(key)
    words = [data[..., :1], data[..., 1:], data[..., :1] ^ data[..., 1:] ^ _PARITY]
    place = jax.lax.broadcasted_iota(jnp.uint32, (*key.shape, prod(shape)), key.ndim)
    high, low = words[0], place + words[1]
    for i in range(5):
        for turn in _ROTATIONS[i % 2]:
            high = high + low
            low = (low << turn | low >> (32 - turn)) ^ high
        high, low = high + words[(i + 1) % 3], low + (words[(i + 2) % 3] + (i + 1))
    bits = high ^ low if width == 32 else high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
    return in_memory(bits).reshape(key.shape + shape)
