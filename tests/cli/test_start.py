"""What needs a new process: which modules a command loads, its streams, and the cache."""

import json
import os
import shlex
import subprocess
import sys

import pytest

from jaxmeta.cli import cache
from tests.data.samples import AGGREGATE, IPD

ANALYZE = (
    "analyze --ipd ipd.csv --aggregate aggregate.csv --outcome y --covariates age --treated drug --out out"
)
REFUSED = {
    f"{ANALYZE} --ipd ipdd.csv": "ipdd.csv does not exist. Did you mean 'ipd.csv'?",
    f"{ANALYZE} --covariates mael": "Did you mean 'male'?",
    f"{ANALYZE} --treated aspirin": "--treated aspirin is not an arm",
    f"{ANALYZE} --estimator hayek": "Did you mean 'hajek'?",
    f"{ANALYZE} --method rml": "Did you mean 'reml'?",
    f"{ANALYZE} --weight-model 'age + agee'": "agee",
    f"{ANALYZE} --level 95": "between 0 and 1",
    f"{ANALYZE} --seed x": "--seed",
    f"{ANALYZE} --allocation half": "--allocation takes",
    f"{ANALYZE} --indirect A,B": "--indirect takes",
    f"{ANALYZE} --out ipd.csv/out": "ipd.csv is a file",
    f"{ANALYZE} --aggregate effects.csv --out .": "would overwrite the input",
    "analyze --ipd ipd.csv": "Missing option",
    "pool nowhere": "does not exist",
    "pool ipd.csv": "not a saved jaxmeta result",
    "demo --out ipd.csv": "is a file",
}
SCRIPT = """
import contextlib, io, json, sys
from jaxmeta.cli import main
results = []
for arguments in json.loads(sys.argv[1]):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main(arguments)
        except SystemExit as stop:
            loaded = sorted({"jax", "pandas"} & set(sys.modules))
            results.append([stop.code, out.getvalue(), err.getvalue(), loaded])
print(json.dumps(results))
"""


def python(folder, *arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = inherited | {"JAXMETA_CACHE": ""} | environment
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        check=True,
    )


def run_all(folder, lines):
    return json.loads(python(folder, "-c", SCRIPT, json.dumps(list(map(shlex.split, lines)))).stdout)


@pytest.fixture
def folder(tmp_path):
    for name, text in (("ipd.csv", IPD), ("aggregate.csv", AGGREGATE), ("effects.csv", AGGREGATE)):
        (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path


def test_help_loads_neither_jax_nor_pandas(folder):
    commands = ["", "demo", "analyze", "pool", "summarize", "convert", "simulate", "simulate pooling"]
    for code, out, _, loaded in run_all(folder, [f"{command} --help" for command in commands]):
        assert (code, loaded) == (0, []) and "Usage" in out


def test_bad_input_exits_2_plainly_and_without_jax(folder):
    for (line, words), (code, out, err, loaded) in zip(
        REFUSED.items(), run_all(folder, REFUSED), strict=True
    ):
        assert (code, out) == (2, "") and words in err and "jax" not in loaded, (line, err)
    assert not (folder / "out").exists()


def test_a_name_outside_the_locale_is_no_crash(folder):
    line = shlex.split("summarize --ipd ipd.csv --outcome y --covariates age --out table.csv")
    done = python(folder, "-c", "from jaxmeta.cli import main; main()", *line, PYTHONIOENCODING="ascii")
    piped = python(folder, "-c", "from jaxmeta.cli import main; main()", *line[:-2], PYTHONIOENCODING="ascii")
    assert "Zürich" in piped.stdout
    assert "Z\\xfcrich" in done.stdout and "Zürich" in (folder / "table.csv").read_text(encoding="utf-8")


@pytest.mark.long
def test_a_repeated_command_compiles_nothing(folder):
    script = """
import atexit, logging
events = []
class Count(logging.Handler):
    def emit(self, record): events.append(str(record.msg).lower())
logger = logging.getLogger("jax._src.compiler")
logger.addHandler(Count()); logger.setLevel("DEBUG"); logger.propagate = False
atexit.register(lambda: print(*map(" ".join(events).count, ("cache miss for", "cache hit for"))))
from jaxmeta.cli import main
main()
"""
    line = shlex.split(
        "analyze --aggregate aggregate.csv --outcome y --covariates age --treated drug --out out"
    )
    counts = [
        python(folder, "-c", script, *line, "--no-pool", JAXMETA_CACHE="cache").stdout.split()[-2:]
        for _ in "12"
    ]
    (compiled, _), (again, reused) = ([int(count) for count in pair] for pair in counts)
    assert again == 0 and reused == compiled > 0


@pytest.fixture
def fresh(monkeypatch):
    """The state of a process that has not imported JAX."""
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.delitem(sys.modules, "jax", raising=False)


def test_an_unusable_cache_is_passed_over(folder, fresh):
    os.environ["JAXMETA_CACHE"] = str(folder / "ipd.csv")
    cache.use_cache()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ


def test_the_cache_drops_its_oldest_entries(tmp_path, fresh, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    (tmp_path / "compiled").mkdir()
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache"]):
        (tmp_path / "compiled" / name).write_text("0123456789")
        os.utime(tmp_path / "compiled" / name, (1000 - age,) * 2)
    os.environ["JAXMETA_CACHE"] = str(tmp_path)
    cache.use_cache()
    assert sorted(os.listdir(os.environ["JAX_COMPILATION_CACHE_DIR"])) == ["middle-cache", "new-cache"]
