"""`read_baseline_table`: a table as journals print it, to the aggregate table."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from jaxmeta.data.formats.loading import Source
from jaxmeta.data.formats.table import Findings
from jaxmeta.data.journal.account import Account
from jaxmeta.data.journal.documents.choosing import load_printed
from jaxmeta.data.journal.figures import Unclear
from jaxmeta.data.journal.layout.arm_sizes import Population, find_population, keep_arms
from jaxmeta.data.journal.layout.heading import PrintedArm, read_heading
from jaxmeta.data.journal.layout.outline import nest_by_indent, nest_flat_rows
from jaxmeta.data.journal.layout.rows import Row, read_rows
from jaxmeta.data.journal.meaning.interpreter import Interpreter
from jaxmeta.data.journal.meaning.legend import read_legend
from jaxmeta.data.journal.variables import Entry, Namer, by_row, spellings
from jaxmeta.data.request import FileOptions, TableRequest
from jaxmeta.errors import suggestion

_TEST = re.compile(r"p(\W{0,3}value)?|(test )?statistic(s|al)?", re.IGNORECASE)


def read_baseline_table(
    table: Source,
    *,
    names: Mapping[str, str | None] | None = None,
    outcome: str | None = None,
    study: str | None = None,
    formats: Mapping[str, str] | None = None,
    sizes: Mapping[str, int] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Convert a table with arms across and characteristics down to the aggregate table.

    A row that cannot be read for certain is left out with a warning, or is an error if `names`, `formats` or
    `outcome` asks for it. `pd.DataFrame(result.attrs["rows"])` shows what each printed row was read as.

    Args:
        table: A file (HTML, JATS, docx, RTF, a workbook or text), a DataFrame, or the table's text.
        names: The variable for each printed label, or None to skip its rows. Other rows are named after
            their labels. A label may be given without its statistics: "Men" for "Men - no. (%)".
        outcome: The variable whose counts are events.
        study: The trial's name, unless the heading has a row of studies above its arms.
        formats: What a row holds where its label does not say, such as {"Age": "mean (SD)"}.
        sizes: The number of patients in each arm, where the table does not give it.
        encoding, decimal: As for `read_trials`.
        sheet: A workbook's sheet, or words from the caption of one of a document's tables.
    """
    request = TableRequest.of(locals())
    names, formats, sizes = request.names or {}, request.formats or {}, request.sizes or {}
    findings = Findings()
    source, printed = load_printed(table, FileOptions(encoding, decimal, sheet), findings)
    heading = read_heading(source, printed.rows, study, findings)
    rows = read_rows(printed.rows, heading, decimal)

    nest_by_indent(rows)
    population = find_population(source, heading.arms, rows, by_row(names, rows)[0], sizes, findings)
    arms = keep_arms(source, heading.arms, rows, findings)
    totals = [arm.size or 0 for arm in arms]
    nest_flat_rows(rows, totals)

    (named, unnamed), (stated, unstated) = by_row(names, rows), by_row(formats, rows)
    for option, labels in (("names", unnamed), ("formats", unstated)):
        for label in labels:
            hint = suggestion(label, [spelling for row in rows for spelling in spellings(row)])
            findings.add(f"{option} has {label!r}, which is no row of {source}.{hint}")

    interpreter = Interpreter(rows, totals, read_legend(printed, heading, rows))
    namer = Namer(named, outcome, totals)
    account = Account(source, rows, population, findings)
    entries = _read(population, interpreter, namer, stated, account)
    entries = account.accept(entries, namer.fill_columns(entries), arms)
    account.require([*stated, *(row for row, name in named.items() if name)], named)
    if outcome is not None:
        account.require_outcome(outcome, interpreter.may_be_of_fewer)
    records = account.close()
    result = _aggregate_table(arms, entries)
    result.attrs["rows"] = records
    return result


def _read(
    population: Population,
    interpreter: Interpreter,
    namer: Namer,
    stated: Mapping[Row, str],
    account: Account,
) -> list[Entry]:
    entries = []
    for row in population.rows:
        if not row.printed or row in population.size_rows:
            continue
        name = next((namer.names[each] for each in (row, *row.headings) if each in namer.names), "")
        form = next((stated[each] for each in (row, *row.headings) if each in stated), None)
        if name is None or (_TEST.fullmatch(row.label) and row not in namer.names):
            account.settle(row, "skipped")
            continue
        try:
            for reading in interpreter.read(row, form):
                entries += namer.entries(row, reading)
        except Unclear as unclear:
            account.leave_out(row, str(unclear))
    return entries


def _aggregate_table(arms: Sequence[PrintedArm], entries: Sequence[Entry]) -> pd.DataFrame:
    columns = {name: values for entry in entries for name, values in entry.columns.items()}
    records: list[dict[str, object]] = [{"study": a.study, "arm": a.name, "n": a.size} for a in arms]
    for name, values in columns.items():
        for at, value in values.items():
            records[at][name] = int(value) if name.endswith(("_count", "_events", "_n")) else value
    return pd.DataFrame(records, columns=["study", "arm", "n", *columns])
