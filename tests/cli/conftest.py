import shlex
from types import SimpleNamespace

import pytest

from jaxmeta.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code, out=out, err=err)

    return command


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing is slow, and is tested with the report."""
    monkeypatch.setattr("jaxmeta.report.page._plots", lambda result: [])
