"""`jaxmeta summarize`, `convert` and `reconstruct`: the makers of the tables of published trials."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmeta as jm
from jaxmeta.cli import flags
from jaxmeta.cli.flags import flag, say, with_options
from jaxmeta.data.request import FileOptions, SummaryRequest, TableRequest


@with_options(SummaryRequest, FileOptions)
def summarize(*, ipd: flags.Ipd, out: flags.TableFile = None, **options: Any) -> None:
    """Make the aggregate table of some patient rows, which a site can share in their place."""
    patients, inputs = flags.patient_files(ipd)
    _deliver(jm.summarize(patients, **options), out, [*inputs, *flags.files_in(options["subjects"])])


@with_options(TableRequest, FileOptions)
def convert(
    table: Annotated[str, typer.Argument(help="HTML, JATS, docx, RTF, a workbook or text.", metavar="FILE")],
    *,
    out: flags.TableFile = None,
    **options: Any,
) -> None:
    """Convert a journal's baseline table, with arms across and characteristics down."""
    converted = jm.read_baseline_table(table, **options)
    for row in converted.attrs["rows"]:
        columns = f" as {row['columns']}" if row["columns"] else ""
        say(f"Row {row['row']}, {row['label']} [{row['printed']}]: {row['status']}{columns}")
    _deliver(converted, out, [table])


@with_options(FileOptions)
def reconstruct(
    *,
    points: Annotated[str, flag("The digitised curves: study, arm, time and survival.", "FILE")],
    at_risk: Annotated[str, flag("The numbers under the figure: study, arm, time and at_risk.", "FILE")],
    events: Annotated[
        str | None, flag("The published study, arm and events, or one study's total as a number.", "FILE")
    ] = None,
    out: flags.TableFile = None,
    **options: Any,
) -> None:
    """Rebuild patient times from digitised Kaplan-Meier curves, for analyze --times."""
    times = jm.reconstruct(
        points, at_risk, int(events) if events and events.isdecimal() else events, **options
    )
    account = [
        "{study}, {arm}: {events} events among {patients} patients. The rebuilt curve is within "
        "{largest_gap:.4f} of the points, and {mean_gap:.4f} on average. Cleaning: {}.".format(
            curve["cleaned"] or "none", **curve
        )
        for curve in times.attrs["curves"]
    ]
    _deliver(times, out, [points, at_risk, *filter(None, [events])], "\n".join(account))


def _deliver(table: Any, out: Path | None, inputs: list[str], account: str = "") -> None:
    """Print the table as CSV, or write it and show what was written: the table, or an `account` of it."""
    from jaxmeta.data.display import table_text
    from jaxmeta.data.formats.writing import csv_text, refuse_overwriting, write_atomic

    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # it may be on its way to a file
        sys.stdout.write(csv_text(table))
        if account:
            say(account)
        return
    if out.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet"):
        raise jm.InputError(f"The table is written as CSV. Give --out a name such as {out.stem}.csv.")
    refuse_overwriting([out], inputs)
    write_atomic(out, csv_text(table))
    print(account or table_text(table))
    say(f"Wrote {out}")
