"""The folder of a result, which is replaced whole or not at all. It needs no heavy import.

The folder itself is never renamed: it may hold the user's own files, or be the working directory or a mount
point. The new files are written beside it, and then moved into a hidden folder within it:

    .jaxmeta-swap/new/      the new result
    .jaxmeta-swap/old/      hard links to the earlier one
    .jaxmeta-swap/current   a link to `old`

Each name of either result becomes a link through `current`, which changes no content. One rename then points
`current` to `new`, and `_settle` turns the links back into files. So the folder reads as one whole result at
every moment, and the next run settles whatever a killed one left.
"""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jaxmeta.data.formats.writing import StrPath, refuse_overwriting
from jaxmeta.errors import InputError

RECORD, PAGE = "run.json", "report.html"
_SWAP = ".jaxmeta-swap"


def recorded_files(record: Path) -> list[str]:
    """The files that a record lists. There are none if it is absent, damaged or no record of ours."""
    try:
        content = json.loads(record.read_bytes()) if record.is_file() else {}
        named = [name for name in content["files"] if name in (RECORD, PAGE) or name.endswith(".csv")]
        return named if "format_version" in content and RECORD in named else []
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return []


class Folder:
    """Where a result goes. `earlier` names the files in it that are an earlier result's, and so may go."""

    def __init__(
        self,
        path: StrPath,
        inputs: Iterable[StrPath] = (),
        earlier: Callable[[Path], Collection[str]] = lambda path: recorded_files(path / RECORD),
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Give the path of a folder to save to, not {type(path).__name__}.")
        self.path, self._inputs, self._earlier = Path(os.path.expanduser(path)), list(inputs), earlier
        self._swap = self.path / _SWAP

    def beside(self, pattern: str) -> Path:
        """A path next to the folder, with the folder's name in place of the braces."""
        real = Path(os.path.realpath(self.path))
        return real.parent / pattern.format(real.name)

    def earlier_files(self) -> list[str]:
        named = self._earlier(self.path)
        present = os.listdir(self.path) if named else []
        return [name for name in present if name in named and not self._is_foreign_kind(name)]

    def check(self, names: Iterable[str]) -> "Folder":
        """Refuse, before any work is done, a folder that cannot take these files without a loss."""
        whole = self.path.absolute()
        nearest = next(place for place in (whole, *whole.parents) if os.path.lexists(place))
        if not os.path.isdir(nearest):
            raise InputError(f"Cannot write to {self.path}: {nearest} is a file. Give the name of a folder.")
        with self._writing():
            tempfile.TemporaryFile(dir=nearest).close()
            self._refuse_losses(list(names), self.earlier_files())
        return self

    def replace(self, files: Mapping[str, str | bytes]) -> None:
        """Put these files in place of the earlier result's. Text is written as UTF-8."""
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
        with self._writing():
            earlier = self.earlier_files()
            self._refuse_losses(files, earlier)
            try:
                self._draft(files, earlier)
                self._switch(files, earlier)
            finally:
                self._settle()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Wait for any other run that is writing here, and give a plain message if the system refuses."""
        try:
            with ExitStack() as stack:
                if sys.platform != "win32":
                    import fcntl

                    with suppress(OSError):  # the folder may be new, or its file system have no locks
                        stack.callback(os.close, descriptor := os.open(self.path, os.O_DIRECTORY))
                        fcntl.flock(descriptor, fcntl.LOCK_EX)
                if os.path.isdir(self.path):
                    self._settle()
                yield
        except OSError as error:
            problem = f"Cannot write to {self.path}: {error.strerror}."
            raise InputError(f"{problem} No result was left half written. Choose another place.") from None

    def _is_foreign_kind(self, name: str) -> bool:
        """A result has ordinary files only: a folder or a link is the user's, whatever its name."""
        return (self.path / name).is_symlink() or not (self.path / name).is_file()

    def _refuse_losses(self, names: Collection[str], earlier: Collection[str]) -> None:
        refuse_overwriting([self.path / name for name in (*names, *earlier)], self._inputs)
        if foreign := [name for name in names if name not in earlier and os.path.lexists(self.path / name)]:
            why = f", or its {RECORD} is damaged" if RECORD in foreign else ""
            raise InputError(
                f"{self.path} holds {', '.join(foreign)}, which jaxmeta did not write as part of an earlier "
                f"result there{why}. Nothing was written. Move what is in the way, or choose another folder."
            )

    def _draft(self, files: Mapping[str, str | bytes], earlier: Collection[str]) -> None:
        """Write the new files beside the folder, or hidden within it where that cannot be done."""
        (self._swap / "new").mkdir(parents=True)
        draft = self._swap
        with suppress(OSError):
            draft = self._swap.rename(self.beside(".{}" + _SWAP))
        for name, text in files.items():
            content = text.encode() if isinstance(text, str) else text
            if name in earlier and self._reused(self.path / name, content, draft / "new" / name):
                continue
            with (draft / "new" / name).open("xb") as file:
                with suppress(OSError):
                    shutil.copymode(self.path / name, file.name)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        draft.rename(self._swap)

    @staticmethod
    def _reused(earlier: Path, content: bytes, new: Path) -> bool:
        """Link to the earlier file if it holds this content, which is then not written again."""
        with suppress(OSError):
            if earlier.stat().st_size == len(content) and earlier.read_bytes() == content:
                os.utime(earlier)
                os.link(earlier, new)
                return True
        return False

    def _switch(self, names: Collection[str], earlier: Collection[str]) -> None:
        swap = self._swap

        def point(name: Path, target: str) -> None:
            os.symlink(target, swap / "next")
            os.replace(swap / "next", name)

        try:
            if sys.platform == "win32":
                raise OSError("a link to a folder cannot be replaced in one step")
            (swap / "old").mkdir()
            for name in earlier:
                os.link(self.path / name, swap / "old" / name)
            os.symlink("old", swap / "current")
        except OSError:
            # Without links, `_settle` deletes the stale files and moves the new ones in, one by one. The two
            # results still never mix, and only a whole one has a record.
            (swap / "stale").mkdir()
            for name in earlier:
                (swap / "stale" / name).touch()
            (swap / "new").rename(swap / "current")
            return
        for name in {*earlier, *names}:
            point(self.path / name, f"{_SWAP}/current/{name}")
        point(swap / "current", "new")

    def _settle(self) -> None:
        """Make the current result ordinary files, and clear away the rest."""
        current = self._swap / "current"

        def is_pointer(name: str) -> bool:
            path = self.path / name
            return path.is_symlink() and os.readlink(path) == f"{_SWAP}/current/{name}"

        if current.is_dir():
            for mark in sorted(self._swap.glob("stale/*"), key=lambda mark: mark.name != RECORD):
                (self.path / mark.name).unlink(missing_ok=True)
                mark.unlink()
            for name in sorted(os.listdir(current), key=lambda name: name == RECORD):
                if is_pointer(name) or not current.is_symlink():
                    os.replace(current / name, self.path / name)
            for name in filter(is_pointer, os.listdir(self.path)):
                (self.path / name).unlink()
        for leftover in (self._swap, self.beside(".{}" + _SWAP)):
            shutil.rmtree(leftover, ignore_errors=True)
