"""R's .rds and .rda files. They are parsed as data, and none of their code is run."""

import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.data import limits
from jaxmeta.data.formats.stats_files import labelled_table
from jaxmeta.data.formats.table import Table
from jaxmeta.data.request import FileOptions
from jaxmeta.data.text import fold, listed
from jaxmeta.errors import InputError

R_START = re.compile(rb"(RD[XA][23]\n)?(X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n)")
_EXPORT = "In R, export the table with write.csv(x, 'x.csv', row.names = FALSE)."


@dataclass
class _Classed:
    """A value that has an R class, such as a data frame, a factor or a date."""

    value: Any
    attributes: Mapping[str, Any]

    def is_a(self, *names: str) -> bool:
        return any(name in names for name in self.attributes["class"])


class _EveryClass(dict[Any, Any]):
    def get(self, key: Any, default: Any = None) -> Any:
        return _Classed


def read_r_file(name: str, content: bytes, wanted: Collection[str], options: FileOptions) -> Table:
    """Read the data frame that holds the `wanted` columns, from unpacked `content`."""
    try:
        import rdata
    except ImportError:
        raise InputError(
            f"{name} is an R file. To read it: pip install 'jaxmeta[stats-files]'. Or else: {_EXPORT}"
        ) from None

    def bounded(expand: Any, state: Any) -> Any:
        limits.require_rows(name, int(state.value[0]))  # R stores 1:n as three numbers, whatever n is
        return expand(state)

    usual = rdata.parser.DEFAULT_ALTREP_MAP
    expanders: Any = {**usual, **{key: partial(bounded, usual[key]) for key in usual if b"compact" in key}}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of extensions, and of objects that may never be used
            parsed = rdata.parser.parse_data(content, altrep_constructor_dict=expanders)
            top = rdata.conversion.convert(parsed, _EveryClass(), default_encoding=options.encoding)
        name, frame = _choose_frame(name, top, wanted, options)
        return _table(name, frame, wanted)
    except InputError:
        raise
    except Exception as error:  # rdata meets damage, and objects that it does not know, with any exception
        reason = f"{type(error).__name__}: {error}"[:200]
        raise InputError(f"{name} cannot be read as an R file ({reason}). {_EXPORT}") from None


def _choose_frame(name: str, top: Any, wanted: Collection[str], options: FileOptions) -> tuple[str, _Classed]:
    objects = top if isinstance(top, Mapping) else {"": top}
    frames = {str(k): v for k, v in objects.items() if isinstance(v, _Classed) and v.is_a("data.frame")}
    if not frames:
        raise InputError(f"{name} is an R file that holds no data frame. {_EXPORT}")
    if len(frames) == 1:
        return name, next(iter(frames.values()))
    asked = [options.sheet] if isinstance(options.sheet, str) else options.sheet or list(frames)
    named = [title for title in frames if fold(title) in map(fold, asked)]
    scores = {title: sum(fold(column) in wanted for column in frames[title].value) for title in named}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        raise InputError(f"{name} holds the data frames {listed(best or frames)}. Name one with sheet=.")
    return f"{name} (data frame {best[0]})", frames[best[0]]


def _table(name: str, frame: _Classed, wanted: Collection[str]) -> Table:
    if len(frame.value) != len(frame.attributes["names"]):
        raise InputError(f"{name} has two columns of one name. Rename one of them.")
    columns, labels = {}, {}
    for header, column in frame.value.items():
        cells = _cells(name, column)
        if cells is not None:
            columns[str(header)] = cells
            if isinstance(column, _Classed) and (given := column.attributes.get("labels")) is not None:
                labels[str(header)] = dict(
                    zip(given.values.tolist(), given[given.dims[0]].values, strict=True)
                )
        elif fold(header) in wanted:
            raise InputError(f"{name}, column {str(header)!r} cannot be read as one value in each cell.")
    if len(set(map(len, columns.values()))) > 1:
        raise ValueError("its columns differ in length")
    return labelled_table(name, pd.DataFrame(columns), labels, wanted)


def _cells(name: str, column: Any) -> pd.Series | None:
    """A column as pandas holds it, or None for a list, a matrix or an impossible date."""
    classed = column if isinstance(column, _Classed) else _Classed(column, {"class": ()})
    values = getattr(classed.value, "values", classed.value)  # a vector with names is an xarray
    if not isinstance(values, np.ndarray) or values.shape[1:] not in ((), (1,)):
        return None
    limits.require_rows(name, len(values))
    if values.dtype == object and not all(isinstance(cell, str | bytes | None) for cell in values.flat):
        return None
    cells = pd.Series(np.ma.getdata(values).ravel()).mask(np.ma.getmaskarray(values).ravel())
    if classed.is_a("factor"):
        levels = pd.Series(classed.attributes["levels"])
        if not cells.dropna().between(1, len(levels)).all():
            raise ValueError("a factor has a code with no level")
        return cells.map(levels.set_axis(levels.index + 1)).astype("category")
    if classed.is_a("integer64"):  # its bits are stored as if they were a double's
        whole = pd.Series(cells.to_numpy().view(np.int64), dtype="Int64")
        return whole.mask(whole == np.iinfo(np.int64).min)
    if classed.is_a("Date", "POSIXct"):
        seconds = cells.astype(float) * (86_400 if classed.is_a("Date") else 1)
        return None if (seconds.abs() > 9e9).any() else pd.to_datetime(seconds, unit="s")
    # haven keeps SPSS's declared missing codes as numbers.
    low, high = classed.attributes.get("na_range", (None, None))
    declared = cells.isin(classed.attributes.get("na_values", ()))
    return cells.mask(declared if low is None else declared | cells.between(low, high))
