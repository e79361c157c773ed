"""The one place that says how much to do at once, from the back end and its memory.

A CPU is fastest on batches that stay in a core's cache, and an accelerator on all that its memory holds.
No result depends on the choice, beyond rounding.
"""

import os
from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import jax
from threadpoolctl import ThreadpoolController

_SHARE_OF_MEMORY, _UNKNOWN_MEMORY = 4, 2**32


class Hardware(NamedTuple):
    """A device's `platform`, and an accelerator's `memory` in bytes. Without that, batches suit a CPU."""

    platform: str
    memory: int | None = None

    @property
    def accelerated(self) -> bool:
        return self.memory is not None

    def lanes(self, count: int, values: int, on_cpu: int, itemsize: int = 8) -> int:
        """How many of `count` like tasks to run under one `vmap`, if each needs room for so many `values`.

        An accelerator takes what a quarter of its memory holds, and a CPU takes `on_cpu`.
        """
        fits = (
            on_cpu if self.memory is None else self.memory // (_SHARE_OF_MEMORY * itemsize * max(1, values))
        )
        return max(1, min(count, fits))


@cache
def _assumed() -> Any:
    """A part of the key of every `jit`, so that nothing traced for some hardware is recalled for another.

    Making it has every `jit` compile once more. This module may be imported while a user's is being traced.
    """
    return jax.make_user_context(None)


def assuming(hardware: Hardware) -> AbstractContextManager[Any]:
    """In this thread, trace and batch as for `hardware`, whichever device does the work."""
    return _assumed()(hardware)


def default_device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def current_hardware(device: Any = None) -> Hardware:
    """What is assumed, or else that of `device`, or else that of the default device."""
    assumed = _assumed().value if _assumed.cache_info().currsize else None
    return assumed or _described(device or default_device())


@cache
def _described(device: Any) -> Hardware:
    if device.platform == "cpu":
        return Hardware("cpu")
    memory = (device.memory_stats() or {}).get("bytes_limit") or _UNKNOWN_MEMORY
    # A power of two, so that a little more or less free memory costs no compilation.
    return Hardware(device.platform, 1 << (memory.bit_length() - 1))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # JAX's LAPACK, which must be loaded to be limited
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread. On a busy machine its threads spin for minutes between factorizations."""
    return _libraries().limit(limits=1, user_api="blas")
