import os
from pathlib import Path

import pytest

# Read by JAX on import: a silent broadcast between ranks is a bug.
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# The tests' data are small, and their time goes to compiling.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false")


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
