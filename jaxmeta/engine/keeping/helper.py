"""A second process that fills the cache ahead of need. Threads could not trace at the same time."""

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

# It empties the pipe before the slow imports, so that the sender goes on at once.
_PROGRAM = "import gc, os, pickle, sys; gc.disable(); pickle.loads(sys.stdin.buffer.read())(); os._exit(0)"
_PATIENCE = 120  # seconds

_under_way: dict[str, subprocess.Popen[bytes]] = {}


def start(name: str, task: Callable[[], Any]) -> None:
    """Have `task`, which keeps something under `name`, run elsewhere. If that fails, nothing is kept."""
    if name in _under_way:
        return
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with suppress(OSError):
        _under_way[name] = process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        assert process.stdin is not None
        with process.stdin:
            process.stdin.write(pickle.dumps(task))


def wait_for(name: str) -> None:
    if process := _under_way.get(name):
        with suppress(subprocess.TimeoutExpired):
            process.wait(_PATIENCE)


@atexit.register
def _stop() -> None:
    for process in _under_way.values():
        process.kill()
        process.wait()
