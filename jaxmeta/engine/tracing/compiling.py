"""XLA's settings for kernels made of many small operations. They are passed per call, never set globally."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax

from jaxmeta.engine.numerics.dtypes import is_tracing

# On a CPU, the older code generator compiles these kernels in half the time and runs them as fast, and
# plain loops, in the widest vectors, beat the YNNPACK library on arrays that fit in the cache.
COMPILER_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}

# For so little data that compiling takes far longer than running, even at a tenth of the speed.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 4}


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` with `COMPILER_OPTIONS`. Under a caller's own `jit`, the caller's settings apply.

    The result takes `light=True` for a call with little work to do.
    """
    inner = jax.jit(function, **options)
    outer = jax.jit(function, compiler_options=COMPILER_OPTIONS, **options)
    quick = jax.jit(function, compiler_options=COMPILER_OPTIONS | _UNOPTIMISED, **options)

    @wraps(function)
    def call(*args: Any, light: bool = False) -> Any:
        return (inner if is_tracing() else quick if light else outer)(*args)

    return call
