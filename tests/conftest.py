import gc
import os
from pathlib import Path

import pytest

# Read by JAX on import: a silent broadcast between ranks is a bug.
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# The tests' data are small, and their time goes to compiling.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false")
gc.set_threshold(100_000)

# These analyse trials of one shape, so on one worker they share their compilations.
_TOGETHER = (
    "test_arms.py",
    "test_hard_cases.py",
    "test_invariance.py",
    "test_options.py",
    "test_other_software.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        folder, name = item.path.parent.name, item.path.name
        together = folder == "transport" and name in _TOGETHER
        item.add_marker(pytest.mark.xdist_group("transport" if together else f"{folder}-{name}"))


@pytest.fixture(scope="session")
def shared():
    """The folder of data with known answers."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        reason = "needs the data with known answers in ../shared/data"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
