"""Every Python block of the manual runs: page by page, in order, in an empty folder."""

import re
import textwrap
import warnings
from pathlib import Path

import pytest

from jaxmeta import JaxmetaWarning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```python *\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def with_code():
    for page in PAGES:
        if "```python" in text_of(page):
            yield pytest.param(page, id=page.name, marks=() if page.name == "README.md" else pytest.mark.long)


@pytest.mark.parametrize("page", list(with_code()))
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = text_of(page), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxmetaWarning)  # the manual shows some on purpose
        for block in blocks:
            lines_above = "\n" * text.count("\n", 0, block.start(2))  # so that a traceback points at the page
            exec(compile(lines_above + textwrap.dedent(block[2]), str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
