"""A second process that fills the cache ahead of need. Threads could not trace at the same time."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
import time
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
    """Wait until the task is done, but never hold up a program that has ended."""
    process, end = _under_way.get(name), time.monotonic() + _PATIENCE
    while (
        process and process.poll() is None and time.monotonic() < end and threading.main_thread().is_alive()
    ):
        time.sleep(0.01)


@atexit.register
def _stop() -> None:
    for process in _under_way.values():
        process.kill()
        process.wait()
