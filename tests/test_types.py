"""What a user's type checker sees."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmeta as jm

PROGRAM = """
from typing import assert_type
import jaxmeta as jm

def analyse(arrays: jm.TrialArrays) -> None:
    trials = jm.read_trials("ipd.csv", outcome="y", covariates=["age"])
    effects = assert_type(jm.standardize(trials=trials, measure="log_rr", truncate=0.95), jm.Effects)
    assert_type(jm.pool(effects, method="reml"), jm.Pooled)
    assert_type(jm.pool(assert_type(jm.standardize(arrays), jm.EffectArrays)), jm.PooledArrays)
    jm.standardize(trials, mesure="rd")  # refused
    jm.standardize(arrays, truncate="high")  # refused
    jm.pool(effects, draws=0.5)  # refused
    jm.standardise  # refused
"""


def test_every_class_that_a_public_function_returns_is_public():
    for name in jm.__all__:
        function = inspect.unwrap(getattr(jm, name))
        if inspect.isfunction(function):
            returned = re.findall(r"jaxmeta[\w.]*\.(\w+)", str(inspect.signature(function).return_annotation))
            assert set(returned) <= set(jm.__all__), name


@pytest.mark.long
def test_mypy_sees_every_signature(tmp_path):
    pytest.importorskip("mypy")
    lines = [*PROGRAM.splitlines(), *(f"reveal_type(jm.{name})" for name in jm.__all__)]
    (tmp_path / "user.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(tmp_path / "user.py")]
    said = subprocess.run(command, cwd=Path(jm.__file__).parents[1], capture_output=True, text=True).stdout

    refused = {int(number) for number in re.findall(r"user\.py:(\d+): error", said)}
    assert refused == {number for number, line in enumerate(lines, 1) if "# refused" in line}, said
    for name, seen in zip(jm.__all__, re.findall(r'Revealed type is "(.*)"', said), strict=True):
        assert seen != "Any", name
        if inspect.isfunction(public := getattr(jm, name)):
            signature = inspect.signature(public)
            assert all(re.search(rf"\b{one}: ", seen) for one in list(signature.parameters)[1:]), name
            # pandas has no types unless its stubs are installed.
            assert not seen.endswith("-> Any") or "DataFrame" in str(signature.return_annotation), name
