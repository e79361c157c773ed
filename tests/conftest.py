import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# Read by JAX on import: a silent broadcast between ranks is a bug.
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# The tests' data are small, and their time goes to compiling.
_OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0{_OLD_EMITTERS}")
gc.set_threshold(100_000)

# Workers and subprocesses share compiled code, in a folder that is never the user's own.
if not os.environ.get("JAXMETA_TEST_CACHE"):
    os.environ["JAXMETA_TEST_CACHE"] = tempfile.mkdtemp(prefix="jaxmeta-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXMETA_TEST_CACHE"], ignore_errors=True)
os.environ["JAXMETA_CACHE"] = os.environ["JAXMETA_TEST_CACHE"]
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(os.environ["JAXMETA_CACHE"], "jax")))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

# These analyse trials of one shape, so on one worker they share their compilations.
_TOGETHER = (
    "test_arms.py",
    "test_hard_cases.py",
    "test_invariance.py",
    "test_options.py",
    "test_other_software.py",
)
# Groups start in this order, so that both workers end on short ones.
_LONGEST_FIRST = (
    "transport",
    "tests-test_docs",
    "examples",
    "regression",
    "simulation",
    "survival",
    "pooling",
)
_MOST_MAPS = 40_000
_TRACED = tuple(
    f"jaxmeta.{name}"
    for name in ("engine", "equations", "design", "transport", "pooling", "regression", "simulation")
)


def _group(item):
    folder, name = item.path.parent.name, item.path.name
    return "transport" if folder == "transport" and name in _TOGETHER else f"{folder}-{name}"


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would start with the groups that have the most tests


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def turn(item):
        starts = [_group(item).startswith(start) for start in _LONGEST_FIRST]
        return [*starts, True].index(True)

    items.sort(key=turn)
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group(item)))


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Each executable holds many memory maps, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPS:
        import jax

        from jaxmeta.engine.keeping import executables
        from jaxmeta.simulation.runner import devices

        jax.clear_caches()
        executables._slot.cache_clear()
        devices._kernels.clear()
        gc.collect()


@pytest.fixture
def optimised(monkeypatch):
    """For a simulation that runs far longer than it compiles: five times as fast, for twice the compiling."""
    from jaxmeta.engine.tracing.compiling import COMPILER_OPTIONS

    monkeypatch.setitem(COMPILER_OPTIONS, "xla_backend_optimization_level", 2)


class _Patch(pytest.MonkeyPatch):
    """Kernels are kept under the name of their source, so patched code must neither read nor leave one."""

    def setattr(self, target, *arguments, **options):
        owner = target if isinstance(target, str) else getattr(target, "__module__", None)
        owner = owner or getattr(target, "__name__", "")
        if owner.partition(".")[0] == "jax" or owner.startswith(_TRACED):
            self.setenv("JAXMETA_CACHE", "")
        super().setattr(target, *arguments, **options)


@pytest.fixture
def monkeypatch():
    with _Patch.context() as patch:
        yield patch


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
