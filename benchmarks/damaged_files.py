"""Damaged copies of the tests' own samples: each must be read or raise `InputError`, and quickly."""

import bz2
import lzma
import random
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from time import process_time
from typing import Any

import pandas as pd
import pyreadstat

import jaxmeta as jm

_CASES = Path(__file__).parents[1] / "tests" / "data" / "formats" / "cases"
_NAMES: dict[str, Any] = {"covariates": "AGE", "study": "STUDYID", "treatment": "TRT01P"}
_PIECES = [
    *(bytes([byte]) for byte in b'\0\xff\n\r",;[]{}9-e '),
    b"null",
    b"1e999",
    b"[[",
    b"\x7f\xff\xff\xff",
    b"",
]


def samples(folder: Path) -> dict[str, tuple[bytes, dict[str, Any]]]:
    """Each file's content and the options that read it. R's are unpacked, to get past checksums."""
    table = pd.read_csv(_CASES / "adsl.csv")
    pyreadstat.write_xport(table, folder / "adsl.xpt", file_format_version=5)
    table.to_parquet(folder / "adsl.parquet")
    table.to_excel(folder / "adsl.xlsx", index=False)
    where = {"outcome": "AVAL", "where": {"PARAMCD": "PAIN", "AVISIT": "Week 12"}}
    flag, response = {"outcome": "RESPFL"}, {"outcome": "RESP"}
    plain = {"outcome": "y", "covariates": ["male", "region", "day"], "study": "study", "treatment": "arm"}
    return {
        "adam_long.csv": ((_CASES / "adam_long.csv").read_bytes(), where),
        "adeff.csv": ((_CASES / "adeff.csv").read_bytes(), where | {"subjects": table}),
        "adsl.csv": ((_CASES / "adsl.csv").read_bytes(), flag),
        "dataset.json": ((_CASES / "dataset.json").read_bytes(), response),
        "patients.rda": (bz2.decompress((_CASES / "patients.rda").read_bytes()), response),
        "classes.rds": (lzma.decompress((_CASES / "classes.rds").read_bytes()), plain),
        "packed.rds": ((_CASES / "classes.rds").read_bytes(), plain),
        **{
            f"adsl.{kind}": ((folder / f"adsl.{kind}").read_bytes(), flag)
            for kind in ("xpt", "parquet", "xlsx")
        },
    }


def damaged(content: bytes, chance: random.Random) -> bytes:
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, length = chance.randrange(len(content) + 1), chance.choice([1, 1, 4, 30])
        source = chance.randrange(len(content) + 1)
        piece = chance.choice([chance.choice(_PIECES), chance.randbytes(length), content[source:][:length]])
        end = at + chance.choices([len(piece), 0, length, len(content)], [6, 2, 2, 1])[0]
        content = content[:at] + piece + content[end:]
    return content


def run(quick: bool, copies: int | None = None) -> list[dict[str, Any]]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (content, options) in samples(Path(folder)).items():
            path, slowest = Path(folder, name), 0.0
            outcomes: Counter[str] = Counter()
            faults = {}
            for seed in range(copies or (100 if quick else 2000)):
                path.write_bytes(damaged(content, random.Random(seed)) if seed else content)
                start = process_time()
                try:
                    with warnings.catch_warnings(action="ignore", category=jm.JaxmetaWarning):
                        jm.summarize(path, **_NAMES | options)
                    outcomes["read"] += 1
                except jm.InputError:
                    outcomes["refused"] += 1
                except Exception as error:
                    faults[repr(error)[:70]] = seed
                slowest = max(slowest, process_time() - start)
            note = f"DISAGREES: {faults}" if faults else ""
            rows.append({"sample": name, **outcomes, "slowest_seconds": slowest, "other_errors": note})
    return rows
