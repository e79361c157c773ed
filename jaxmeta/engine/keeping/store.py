"""The user's folder of kept values. Whatever goes wrong with it, an entry is missing.

An entry is a pickle after a checksum of its name and contents. Loading one runs code, so nothing is read
that another user could have written.
"""

import hashlib
import os
import pickle
import stat
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

MOST_BYTES = 500_000_000
_SUFFIX = "-cache"
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """`JAXMETA_CACHE` names another place than the user's cache folder, or is empty for none."""
    named = os.environ.get("JAXMETA_CACHE")
    if named == "":
        return None
    try:
        path = (Path(named).expanduser() if named else user_cache_path("jaxmeta")) / "compiled"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the second is for a user without a home
        return None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True  # Windows guards a user's own folders by other means
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, contents: bytes) -> bytes:
    return hashlib.sha256(name.encode() + contents).digest()


def holds(name: str) -> bool:
    return (place := folder()) is not None and os.path.exists(place / f"{name}{_SUFFIX}")


def read(name: str) -> Any:
    """The value kept under this name, or None."""
    if (place := folder()) is None:
        return None
    path = place / f"{name}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            # The folder may have been swapped since it was checked.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, contents = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(name, contents):
        return None
    with suppress(OSError):
        os.utime(path)  # the least recently used go first
    return pickle.loads(contents)


def write(name: str, value: Any) -> None:
    """Keep a value in place of any other of its name. Readers see the whole of it or nothing."""
    contents = pickle.dumps(value)
    if (place := folder()) is None or _CHECKSUM_BYTES + len(contents) > MOST_BYTES:
        return
    with suppress(OSError):
        # With the suffix, what a killed process leaves behind is pruned in its turn.
        handle, unfinished = tempfile.mkstemp(_SUFFIX, "unfinished-", place)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, contents) + contents)
            os.replace(unfinished, place / f"{name}{_SUFFIX}")
        finally:
            Path(unfinished).unlink(missing_ok=True)
        _prune(place)


def _prune(place: Path) -> None:
    entries = []
    for path in place.glob(f"*{_SUFFIX}"):
        with suppress(OSError):  # another process may be pruning too
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
