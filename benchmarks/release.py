"""Another commit's code beside this tree's, for benchmarks that compare the two."""

import compileall
import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RELEASE = "7910eab"
ROOT = Path(__file__).parents[1]


@contextmanager
def tree_at(commit: str | None) -> Iterator[Path]:
    """A folder with the package at a commit, or as it is now, and with its bytecode, as pip leaves it."""
    with tempfile.TemporaryDirectory() as folder:
        if commit is None:
            shutil.copytree(ROOT / "jaxmeta", Path(folder, "jaxmeta"))
        else:
            archive = subprocess.check_output(["git", "archive", commit, "jaxmeta"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
                tar.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)


def environment_for(tree: Path, cache: Path) -> dict[str, str]:
    """For a process that runs the package in `tree`, and has no compiled code but that in `cache`."""
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    return inherited | {"PYTHONPATH": str(tree), "JAXMETA_CACHE": str(cache)}
