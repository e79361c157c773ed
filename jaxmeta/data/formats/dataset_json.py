"""CDISC's Dataset-JSON: version 1.0, and version 1.1 as one object or as a line for each row."""

import json
import re
from typing import Any

import pandas as pd

from jaxmeta.data import limits
from jaxmeta.errors import InputError

JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')


def read_dataset_json(name: str, content: bytes) -> pd.DataFrame:
    try:
        text = content.decode("utf-8-sig").strip()
        top, end = json.JSONDecoder().raw_decode(text)
        lines = [line for line in text[end:].split("\n") if line.strip()]
        limits.require_rows(name, len(lines))
        columns, rows, records = _parts(name, top)
        rows = [*rows, *map(json.loads, lines)]
        limits.require_rows(name, len(rows))
        headers = [str(column["name"]) for column in columns]
        if records not in (None, len(rows), str(len(rows))):
            raise ValueError(f"it has {len(rows):,} rows, and says that it has {records}")
        for number, row in enumerate(rows, 1):
            if not isinstance(row, list) or len(row) != len(headers):
                raise ValueError(f"row {number} does not have a value for each of the {len(headers)} columns")
        return pd.DataFrame(rows, columns=headers, dtype=object).infer_objects()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{name} cannot be read as Dataset-JSON ({reason}). Get a whole copy of it."
        ) from None


def _parts(name: str, top: Any) -> tuple[Any, Any, Any]:
    """The columns, the rows, and the stated number of rows."""
    if isinstance(top, dict) and "columns" in top and {"datasetJSONVersion", "itemGroupOID"} & set(top):
        return top["columns"], top.get("rows", []), top.get("records")
    if isinstance(top, dict) and (data := top.get("clinicalData") or top.get("referenceData")):
        (group,) = data["itemGroupData"].values()
        return group["items"], group["itemData"], group.get("records")
    raise InputError(f"{name} is JSON, but not CDISC's Dataset-JSON. Export the table as CSV.")
