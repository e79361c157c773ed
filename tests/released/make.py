"""Write this folder's records and examples. Run it with a checkout of commit 7910eab first on PYTHONPATH.

The patients are synthetic. `expected.json` has the tables that version 0.1.0 gave for each record.
"""

import json
import re
import shutil
import tempfile
import textwrap
from pathlib import Path

import jaxmeta as jm
from tests.report.samples import READING, quietly, tables

HERE, CHECKOUT = Path(__file__).parent, Path(jm.__file__).parents[1]
assert jm.__version__ == "0.1.0" and not hasattr(jm, "Stack")
PLAIN = tables(dict.fromkeys(["T1", "T2", "T3"], ("P", "A")), 2)
NETWORK = tables({"T1": ("P", "A"), "T2": ("P", "B"), "T3": ("B", "C")}, 1)
COMPARISONS = [("A", "B", "T2"), ("A", "C", "T3")]

expected = {}
for name, data, reading, options in [
    ("plain", PLAIN, {"treated": "A"}, {"level": 0.9}),
    ("network", NETWORK, {"control": "P", "network": True}, {}),
    ("network_jackknife", NETWORK, {"control": "P", "network": True}, {"variance": "jackknife"}),
]:
    effects = quietly(
        jm.standardize, jm.read_trials(*data, **READING, **reading), measure="log_or", **options
    )
    with tempfile.TemporaryDirectory() as folder:
        jm.save(effects, folder)
        shutil.copy(Path(folder, "run.json"), HERE / f"{name}.json")
    found = {view: getattr(effects, view)() for view in ("to_frame", "balance", "studies")}
    found["cov"] = effects.cov.reset_index(drop=True).set_axis(map(str, range(len(effects.cov))), axis=1)
    for asked in COMPARISONS if effects.network else ():
        found[",".join(asked)] = quietly(effects.indirect, *asked, anchored_only=False)
    expected[name] = {view: table.to_dict("list") for view, table in found.items()}
(HERE / "expected.json").write_text(json.dumps(expected) + "\n")

block = re.compile(r"^( *)```python *\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
for page in [CHECKOUT / "README.md", *CHECKOUT.glob("docs/*.md")]:
    if blocks := [textwrap.dedent(code) for _, code in block.findall(page.read_text(encoding="utf-8"))]:
        (HERE / "manual").mkdir(exist_ok=True)
        (HERE / "manual" / f"{page.stem}.txt").write_text("\n".join(blocks), encoding="utf-8")
