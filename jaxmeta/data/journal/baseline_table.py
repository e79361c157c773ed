"""`read_baseline_table`: a table as journals print it, to the aggregate table."""

import re
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from jaxmeta.data.formats.loading import Source
from jaxmeta.data.formats.table import Findings
from jaxmeta.data.journal.printed_arms import PrintedArm, load_grid, read_heading
from jaxmeta.data.journal.printed_figures import (
    decimal_mark,
    statistics_in,
    subject_of,
)
from jaxmeta.data.journal.printed_rows import Converter, PrintedRow
from jaxmeta.data.request import FileOptions
from jaxmeta.data.text import fold
from jaxmeta.errors import suggestion

_SECTION = re.compile(r".*\b(covariates|characteristics|demographics?|outcomes?|endpoints?)")


def read_baseline_table(
    table: Source,
    *,
    names: Mapping[str, str | None] | None = None,
    outcome: str | None = None,
    study: str | None = None,
    formats: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Convert a table with arms across and characteristics down to the aggregate table.

    Args:
        table: A file, a DataFrame, or the table's text (with tabs, commas, Markdown or LaTeX).
        names: The variable for each printed label, or None to skip its rows. Other rows are named after
            their labels. A label may be given without its statistics: "Men" for "Men - no. (%)".
        outcome: The variable whose counts are events.
        study: The trial's name, unless the heading has a row of studies above its arms.
        formats: What a row holds where its label does not say, such as {"Age": "mean (SD)"}.
        encoding, decimal, sheet: As for `read_trials`.
    """
    findings = Findings()
    source, grid = load_grid(table, FileOptions(encoding, decimal, sheet), findings)
    arms, start = read_heading(source, grid, study)
    rows = list(_rows(grid, start, arms))
    known = [label for row in rows for label in (*row.spellings, row.parent, subject_of(row.parent)) if label]
    for option, given in (("names", names), ("formats", formats)):
        for label in given or {}:
            if fold(label) not in map(fold, known):
                findings.add(
                    f"{option} has {label!r}, which is no row of {source}.{suggestion(label, known)}"
                )

    converter = Converter(
        source=source,
        arms=arms,
        names={fold(label): name for label, name in (names or {}).items()},
        formats={fold(label): statistics_in(text) for label, text in (formats or {}).items()},
        legend=statistics_in(" ; ".join(row[0] for row in grid if _is_legend(row))),
        decimal=decimal or decimal_mark(cell for row in rows for cell in row.cells),
        findings=findings,
    )
    return converter.convert(rows, outcome)


def _is_legend(row: list[str]) -> bool:
    return not any(row[1:]) and bool(re.search(r"\b(data|values|figures) (are|given|shown)", row[0].lower()))


def _rows(grid: list[list[str]], start: int, arms: Sequence[PrintedArm]) -> Iterator[PrintedRow]:
    parent, in_parts = "", False
    for number, row in enumerate(grid[start:], start + 1):
        label, cells = row[0], [row[arm.position] for arm in arms]
        if not any(cells):
            parent, in_parts = "" if _SECTION.fullmatch(label.lower()) else label, False
            continue
        if subject_of(label) and (in_parts or statistics_in(label)):
            parent = ""
        in_parts = not subject_of(label)
        yield PrintedRow(number, label, parent, cells)
