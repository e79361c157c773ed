"""The folder of a result: which files it has, and whether they may be written. It needs no heavy import."""

import json
import os
import tempfile
from collections.abc import Collection, Iterable
from pathlib import Path

from jaxmeta.data.formats.writing import StrPath, refuse_overwriting
from jaxmeta.errors import InputError

RECORD, PAGE = "run.json", "report.html"
_USUAL = (
    *(f"{name}.csv" for name in ("effects", "covariance", "balance", "pooled", "populations")),
    PAGE,
    RECORD,
)
_AT_TIMES = tuple(
    f"{name}.csv"
    for name in (
        "omitted",
        "contrasts",
        "ranks",
        "indirect",
        "leave_one_trial_out",
        "leave_one_covariate_out",
    )
)


def check_folder(folder: StrPath, inputs: Iterable[StrPath]) -> Path:
    """Refuse, before any work is done, a folder that cannot take the files or where one is an input."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"Give the path of a folder to save to, not {type(folder).__name__}.")
    path = Path(os.path.expanduser(folder))
    outputs = [path / name for name in (*_USUAL, *_AT_TIMES)]
    refuse_overwriting(outputs, inputs)
    nearest = next(place for place in (path.absolute(), *path.absolute().parents) if os.path.lexists(place))
    if not os.path.isdir(nearest):
        raise InputError(f"Cannot write to {folder}: {nearest} is a file. Give the name of a folder.")
    for output in filter(os.path.isdir, outputs):
        raise InputError(f"Cannot write {output}: it is a folder. Choose another place.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another place.") from None
    return path


def remove_stale(folder: Path, kept: Collection[str] = ()) -> None:
    """Delete the files of the result that the folder held, so that none passes for part of the new one."""
    try:
        earlier = list(json.loads((folder / RECORD).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return
    for name in (*_AT_TIMES, *_USUAL):
        if name in earlier and name not in kept:
            try:
                (folder / name).unlink(missing_ok=True)
            except OSError as error:
                raise InputError(f"Cannot replace {folder / name}: {error.strerror}.") from None
