"""What needs a new process: which modules a command loads, and its streams."""

import json
import os
import shlex
import subprocess
import sys

import pytest

from jaxmeta.engine.hardware import cores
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
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | environment,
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


TRACED = """
import atexit, jax
traced = set()
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **more: traced.add(fun_name))
atexit.register(lambda: print(*sorted(traced & {"components", "_fit", "replicate", "simulate_chunk"})))
from jaxmeta.cli import main
main()
"""


def traced_by_two_runs(folder, line):
    fresh = {"JAXMETA_CACHE": "cache", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    first, second = (python(folder, "-c", TRACED, *line.split(), **fresh).stdout.splitlines() for _ in "12")
    assert first[:-1] == second[:-1]
    return first[-1], second[-1]


@pytest.mark.long
def test_a_second_process_compiles_the_pooling_and_a_repeat_traces_nothing(folder):
    rows = [
        f"{study},{arm},100,{30 + study * (arm == 'drug')}" for study in (1, 5, 9) for arm in ("drug", "no")
    ]
    (folder / "published.csv").write_text("\n".join(["study,arm,n,y_events", *rows]))
    line = "analyze --aggregate published.csv --outcome y --treated drug --method reml --out out"
    assert traced_by_two_runs(folder, line) == ("components" if cores() > 1 else "_fit components", "")


@pytest.mark.long
def test_a_repeated_simulation_traces_nothing(folder):
    line = "simulate standardization --n 300 --replications 20 --no-progress"
    first, second = traced_by_two_runs(folder, line)
    assert "simulate_chunk" in first and second == ""
