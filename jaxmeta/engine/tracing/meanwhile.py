"""Python's work while a kernel runs. It stays in the caller's thread, where warnings and imports are safe."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_chores: ContextVar[tuple[list[Callable[[], Any]], ...]] = ContextVar("chores", default=())


@contextmanager
def meanwhile(*chores: Callable[[], Any]) -> Iterator[None]:
    """Do the chores once the block's first kernel has started, if one does.

    A chore only gets ahead with what is done anyway when it is needed, and any error of its is raised then.
    """
    token = _chores.set((list(chores), *_chores.get()))
    try:
        yield
    finally:
        _chores.reset(token)


def do_chores() -> None:
    for waiting in _chores.get():
        while waiting:
            with suppress(Exception):
                waiting.pop(0)()
