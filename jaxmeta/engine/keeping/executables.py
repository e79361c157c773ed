"""Executables by name: from this process's memory, from the user's folder, or compiled and put in both."""

import pickle
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from jaxmeta.engine.keeping import helper, store
from jaxmeta.engine.keeping.naming import name_of, source_is_as_imported


class _Slot:
    def __init__(self) -> None:
        self.filling = threading.Lock()
        self.executable: Compiled | None = None


def jax_has_a_cache() -> bool:
    settings = jax.config.values
    return bool(settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"])


class _Origin(threading.local):
    """Where this thread's last executable came from.

    One that came from JAX's own cache is serialized without its machine code, and fails only when it is run.
    """

    last_event: str | None = None

    def note(self, event: str, **details: Any) -> None:
        if event.startswith("/jax/compilation_cache/"):
            self.last_event = event.rpartition("/")[2]

    def is_the_compiler(self) -> bool:
        if self.last_event in ("compile_requests_use_cache", "cache_misses"):
            return True
        return not jax_has_a_cache() and self.last_event != "cache_hits"


_origin = _Origin()
jax.monitoring.register_event_listener(_origin.note)


@lru_cache(maxsize=256)
def _slot(name: str) -> _Slot:
    return _Slot()


def kept_executable(name: str, make: Callable[[], Compiled], inputs: Any, devices: Sequence[Any]) -> Compiled:
    """What `make` compiles for these devices. `inputs` has the structure of its tuple of arguments.

    A thread that asks for what another is compiling waits for it.
    """
    slot = _slot(name)
    with slot.filling:
        if slot.executable is None:
            helper.wait_for(name)
            slot.executable = _load(name, inputs, devices)
        if slot.executable is None:
            _origin.last_event = None
            slot.executable = make()
            if _origin.is_the_compiler():
                _save(name, slot.executable)
        return slot.executable


def load_ahead(name: str, inputs: Any, devices: Sequence[Any]) -> None:
    """Load an executable in another thread, once any helper has kept it. XLA leaves the interpreter free."""
    slot, x64 = _slot(name), jax.config.values["jax_enable_x64"]

    def load() -> None:
        with slot.filling, jax.enable_x64(x64):
            helper.wait_for(name)
            slot.executable = slot.executable or _load(name, inputs, devices)

    _set_up_lapack()  # here, since it imports
    threading.Thread(target=load).start()


def recall(name: str) -> Any:
    """What a process with the same code kept under this name, or None."""
    return store.read(name) if source_is_as_imported() else None


def keep(name: str, value: Any) -> None:
    if source_is_as_imported():
        store.write(name, value)


def _load(name: str, inputs: Any, devices: Sequence[Any]) -> Compiled | None:
    # JAX's interface is experimental, and raises errors of many kinds. After any of them, we compile.
    with suppress(Exception):
        if entry := recall(name):
            code, outputs = entry
            if b"lapack_" in code:
                _set_up_lapack()
            structure = jax.tree.structure((tuple(inputs), {}))
            return deserialize_and_load(code, structure, outputs, devices[0].client, list(devices))
    return None


def _save(name: str, executable: Compiled) -> None:
    with suppress(Exception):
        code, _, outputs = serialize(executable)
        # A result must come back as the same thing in another process.
        if name_of(outputs) and pickle.loads(pickle.dumps(outputs)) == outputs:
            keep(name, (code, outputs))


@cache
def _set_up_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers a call to one. Until then, a call would crash."""
    factor = jax.jit(lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False))
    factor.trace(jax.ShapeDtypeStruct((2, 2), np.float32)).lower(lowering_platforms=("cpu",))
