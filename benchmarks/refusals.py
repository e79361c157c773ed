"""How long `jaxmeta analyze` takes to refuse an input past each stated limit. The aim is five seconds."""

import gzip
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import openpyxl
import pandas as pd

from jaxmeta.data import limits

_NAMES = [f"z{i}" for i in range(limits.MAX_TERMS + 1)]


def patients(studies: int, covariates: int = 1, each: int = 40) -> pd.DataFrame:
    random, rows = np.random.default_rng(0), np.arange(studies * each)
    columns = {name: random.normal(size=len(rows)).round(2) for name in _NAMES[:covariates]}
    return pd.DataFrame({"study": rows // each, "arm": rows % 2, "y": rows // 2 % 2, **columns})


def summaries(studies: int, arms: int = 2) -> pd.DataFrame:
    rows = np.arange(studies * arms)
    figures = {"n": 50, "y_events": 20, "z0_mean": 0.1, "z0_sd": 1.0}
    return pd.DataFrame({"study": [f"s{i}" for i in rows // arms], "arm": rows % arms, **figures})


def small_cases(folder: Path) -> Iterator[tuple[str, int, list[str]]]:
    """Each case's name, its limit, and the flags of `analyze`, with its files written to the folder."""

    def flags(ipd: pd.DataFrame, aggregate: pd.DataFrame | None = None) -> list[str]:
        given = ["--covariates", ",".join(ipd.columns[3:])]
        for name, table in (("ipd", ipd), ("aggregate", aggregate)):
            if table is not None:
                table.to_csv(folder / f"{name}.csv", index=False)
                given += [f"--{name}", str(folder / f"{name}.csv")]
        return given

    cells, terms = limits.MAX_CELLS, limits.MAX_TERMS
    yield "100,002 aggregate rows", limits.MAX_AGGREGATE_ROWS, flags(patients(5), summaries(50_001))
    yield "49,999 summaries beside 5 trials", cells, flags(patients(5), summaries(49_999))
    yield "101 trials with rows", cells, flags(patients(101))
    yield "201 covariates", terms, flags(patients(2, terms + 1))
    yield "201 levels", terms, flags(patients(2, each=201).assign(z0=[f"a{i}" for i in range(201)] * 2))
    for name, formula in (
        ("a fifth power", f"({'+'.join(_NAMES[:20])})**5"),
        ("a product", "*".join(_NAMES[:20])),
    ):
        yield f"{name} of 20 covariates", terms, [*flags(patients(2, 20)), "--weight-model", formula]
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = "study"
    book.save(folder / "wide.xlsx")
    yield "a sheet's span", limits.MAX_SHEET_CELLS, ["--covariates", "z0", "--ipd", str(folder / "wide.xlsx")]


def large_cases(folder: Path) -> Iterator[tuple[str, int, list[str]]]:
    def ipd(name: str) -> list[str]:
        return ["--covariates", "z0", "--ipd", str(folder / name)]

    patients(5).to_csv(folder / "ipd.csv", index=False)
    for count in (1700, 10_000):
        summaries(count).to_csv(folder / "aggregate.csv", index=False)
        given = [*ipd("ipd.csv"), "--aggregate", str(folder / "aggregate.csv")]
        yield f"{count:,} summaries beside 5 trials", limits.MAX_CELLS, given
    for name, studies, each in (("10,000 trials with rows", 10_000, 40), ("ids as studies", 1_000_000, 1)):
        patients(studies, each=each).to_csv(folder / "ipd.csv", index=False)
        yield name, limits.MAX_CELLS, ipd("ipd.csv")
    (folder / "long.csv").write_bytes(b"study,arm,y,z0\n" + b"a,1,0,0.5\n" * (limits.MAX_ROWS + 1))
    yield "10,000,001 rows of CSV", limits.MAX_ROWS, ipd("long.csv")
    patients(1, each=limits.MAX_ROWS + 1).to_parquet(folder / "long.parquet")
    yield "10,000,001 rows of Parquet", limits.MAX_ROWS, ipd("long.parquet")
    with (
        gzip.open(folder / "big.gz", "wb", 1) as file,
        zipfile.ZipFile(folder / "big.xlsx", "w", 8) as archive,
        archive.open("padding", "w") as part,
    ):
        for _ in range(limits.MAX_WORKBOOK_BYTES // 10**6 + 1):
            file.write(b"0" * 10**6)
            part.write(b"0" * 10**6)
    for name in ("big.gz", "big.xlsx"):
        yield f"501 MB packed in {name}", limits.MAX_WORKBOOK_BYTES // 10**6, ipd(name)


def run(quick: bool) -> list[dict[str, Any]]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", "from jaxmeta.cli import main; main()", "analyze", "--outcome", "y"]
        for cases in (small_cases, large_cases)[: 2 - quick]:
            for name, limit, flags in cases(Path(folder)):
                start, before = perf_counter(), sum(os.times()[2:4])
                done = subprocess.run(
                    [*command, *flags, "--out", f"{folder}/out"], capture_output=True, text=True
                )
                times = {"seconds": perf_counter() - start, "cpu_seconds": sum(os.times()[2:4]) - before}
                named = done.returncode == 2 and f"{limit:,}" in done.stderr
                rows.append({"input": name, **times, "message": "gives the limit" if named else "DISAGREES"})
    return rows
