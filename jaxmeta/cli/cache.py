"""The per-user cache of compiled code, which lets a repeated command skip compilation."""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_MOST_BYTES = 500_000_000


def use_cache() -> None:
    """Point JAX, before it is imported, at the cache. Without a usable folder, code is compiled afresh.

    `JAXMETA_CACHE` names another folder, or is empty for no cache. The user's own JAX settings hold.
    """
    named = os.environ.get("JAXMETA_CACHE")
    if named == "" or "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = (Path(named).expanduser() if named else user_cache_path("jaxmeta")) / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "geteuid") and folder.stat().st_uid != os.geteuid():
            return  # the cache holds code that will be run
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return
    with suppress(OSError):  # another command may be pruning too
        _prune(folder)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _prune(folder: Path) -> None:
    """Delete the oldest entries beyond the size limit."""
    total = 0
    for entry in sorted(folder.glob("*-cache"), key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            entry.unlink()
