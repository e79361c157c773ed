"""A name for a computation that is the same in every process, and changes with all that could change it.

A function is known by its place in our source and the values that it closes over, and the source by its
digest. Nothing tells what a user's function reads, so a computation that holds one has no name.
"""

import hashlib
import os
import platform
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum
from functools import cache, cached_property, partial
from importlib import metadata
from pathlib import Path
from types import FunctionType, MappingProxyType, MethodType
from typing import Any

import jax
import numpy as np

import jaxmeta
from jaxmeta.engine.hardware import cores, current_hardware

_PACKAGE = Path(jaxmeta.__file__).parent
_TRACED_LIBRARIES = ("jax", "jaxlib", "jaxopt", "numpy", "numpyro", "scipy")
# JAX's settings of its logs and of its own cache. Any other might change a trace.
_IDLE_SETTINGS = ("_cache", "jax_log", "jax_debug_log", "jax_traceback")


class _Unnamed(Exception):
    """The value may mean something else in another process."""


def name_of(*values: Any) -> str | None:
    """The name of what our code makes of these values, with this thread's JAX settings, if it has one."""
    settings = [
        (name, str(value))
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _IDLE_SETTINGS)
    ]
    try:
        text = repr((_spell(values), settings, current_hardware(), os.getenv("XLA_FLAGS"), _installation()))
    except (_Unnamed, RecursionError):
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def source_is_as_imported() -> bool:
    """After an edit or an upgrade, a process runs other code than the files that name its kernels."""
    now = time.time()
    try:
        times = [moment for s in map(os.stat, _source_files()) for moment in (s.st_mtime, s.st_ctime)]
    except OSError:
        return False
    return bool(times) and not any(jaxmeta._IMPORTED_AT <= moment <= now for moment in times)


@cache
def _source_files() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


@cache
def _installation() -> str:
    source = hashlib.sha256()
    try:
        for path in _source_files():
            source.update(f"{path.relative_to(_PACKAGE)}\0".encode() + path.read_bytes() + b"\0")
        # NumPyro and jaxopt are slow to import, and a kept kernel needs neither.
        versions = [
            getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)
            for name in _TRACED_LIBRARIES
        ]
    except (OSError, metadata.PackageNotFoundError) as error:
        raise _Unnamed from error
    return f"{source.hexdigest()};{versions};{sys.version};{platform.libc_ver()};{_processor()}"


def _processor() -> str:
    """Compiled code uses every instruction that its processor has, and is cut up for its cores."""
    kinds: list[str] = []
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
        kinds = sorted(
            {line for line in lines if line.startswith(("model", "flags", "Features", "CPU part"))}
        )
    return f"{sys.platform};{platform.machine()};{cores()};{kinds or (platform.node(), platform.processor())}"


def _spell(value: Any) -> str:
    kind = type(value)
    if value is None or value is ... or kind in (bool, int, float, complex, str, bytes, range):
        return repr(value)
    if kind in (tuple, list):
        return _listed(kind.__name__, value)
    if kind in (set, frozenset):
        return f"set({sorted(map(_spell, value))})"
    if kind in (dict, MappingProxyType):
        return _listed("dict", value.items())
    if kind is slice:
        return _listed("slice", (value.start, value.stop, value.step))
    if isinstance(value, np.dtype):
        return repr(value)
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return f"{kind.__name__}({value.dtype!r},{value.shape},{hashlib.sha256(value.tobytes()).hexdigest()})"
    if isinstance(value, jax.Device):
        described = value.device_kind, getattr(value, "compute_capability", ""), value.client.platform_version
        return _listed("device", (value.platform, value.id, *described))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spell_structure(value)
    if kind is partial:
        return _listed("partial", (value.func, value.args, value.keywords))
    if kind is MethodType:
        return _listed("method", (value.__func__, value.__self__))
    if kind is FunctionType and Path(value.__code__.co_filename).is_relative_to(_PACKAGE):
        return _spell_function(value)
    if _is_ours(kind):
        return _spell_instance(value)
    return _import_path(value)


def _listed(label: str, items: Iterable[Any]) -> str:
    return f"{label}({','.join(map(_spell, items))})"


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxmeta"


def _import_path(value: Any) -> str:
    """A class or function that is known by the version of the library that exports it."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not isinstance(module, str) or not isinstance(name, str):
        raise _Unnamed
    library = module.partition(".")[0]
    # Within our package only a class is left, and anything else is wrapped in what cannot be read.
    known = isinstance(value, type) if library in ("jaxmeta", "builtins") else library in _TRACED_LIBRARIES
    if not known or getattr(sys.modules.get(module), name, None) is not value:
        raise _Unnamed
    return f"{module}.{name}"


def _spell_function(function: FunctionType) -> str:
    code = function.__code__
    try:
        closed_over = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError as error:  # a variable that has no value yet
        raise _Unnamed from error
    # Columns tell the lambdas of one line apart. Python can be told to drop them.
    columns = [place for place in code.co_positions() if place[2]][:2]
    if not columns and code.co_name == "<lambda>":
        raise _Unnamed
    place = (
        f"{Path(code.co_filename).relative_to(_PACKAGE)}:{code.co_qualname}:{code.co_firstlineno}{columns}"
    )
    return _listed(place, (closed_over, function.__defaults__, function.__kwdefaults__))


def _spell_instance(value: Any) -> str:
    kind = type(value)
    if isinstance(value, Enum):
        return f"{_import_path(kind)}.{value.name}"
    if isinstance(value, tuple):
        return _listed(_import_path(kind), value)
    # Otherwise part of its state may lie outside its attributes.
    plain = all(_is_ours(base) or base.__module__ in ("abc", "typing") for base in kind.__mro__[:-1])
    if not plain or not hasattr(value, "__dict__") or any(vars(b).get("__slots__") for b in kind.__mro__):
        raise _Unnamed
    given = [
        item for item in vars(value).items() if not isinstance(getattr(kind, item[0], 0), cached_property)
    ]
    return _listed(_import_path(kind), given)


def _spell_structure(structure: Any) -> str:
    if (node := structure.node_data()) is None:
        return "*"
    kind, static = node
    # Others may order their leaves differently in each process, as NumPyro's distributions do.
    if kind not in (tuple, list, dict, type(None)) and not _is_ours(kind):
        raise _Unnamed
    return _listed(kind.__name__, (kind if _is_ours(kind) else None, static, structure.children()))
