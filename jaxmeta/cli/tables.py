"""`jaxmeta summarize` and `jaxmeta convert`: two ways to make the aggregate table."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmeta as jm
from jaxmeta.cli import flags
from jaxmeta.cli.flags import comma_list, flag, pairs
from jaxmeta.cli.messages import say


def summarize(
    *,
    ipd: flags.Ipd,
    outcome: flags.Outcome,
    covariates: flags.Covariates,
    out: flags.TableFile = None,
    treatment: flags.Treatment = "arm",
    study: flags.Study = "study",
    outcome_type: flags.OutcomeType = None,
    missing: flags.Missing = "error",
    categories: flags.Categories = None,
    totals: Annotated[bool, flag("Add a row for each whole trial, with its medians.")] = False,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
) -> None:
    """Make the aggregate table of some patient rows, which a site can share in their place."""
    patients, inputs = flags.patient_files(ipd)
    table = jm.summarize(
        patients,
        outcome=outcome,
        covariates=comma_list(covariates),
        treatment=treatment,
        study=study,
        outcome_type=outcome_type,
        missing=missing,
        totals=totals,
        categories=comma_list(categories),
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    _deliver(table, out, inputs)


def convert(
    table: Annotated[str, typer.Argument(help="The printed table, as text or a workbook.", metavar="FILE")],
    *,
    out: flags.TableFile = None,
    study: Annotated[str | None, flag("The trial's name, unless the heading has a row of studies.")] = None,
    outcome: Annotated[str | None, flag("The variable whose counts are events.")] = None,
    names: Annotated[
        list[str] | None, flag("A row's variable; an empty name skips it. Repeat for each.", "LABEL=NAME")
    ] = None,
    formats: Annotated[
        list[str] | None, flag("What a row holds, as in 'Age=mean (SD)'. Repeat for each.", "LABEL=FORM")
    ] = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
) -> None:
    """Convert a journal's baseline table, with arms across and characteristics down."""
    converted = jm.read_baseline_table(
        table,
        names={label: name or None for label, name in pairs("--names", names).items()},
        outcome=outcome,
        study=study,
        formats=pairs("--formats", formats),
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    _deliver(converted, out, [table])


def _deliver(table: Any, out: Path | None, inputs: list[str]) -> None:
    """Print the table as CSV, or write it and show what was written."""
    from jaxmeta.data.display import table_text
    from jaxmeta.data.formats.writing import csv_text, refuse_overwriting, write_atomic

    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # it may be on its way to a file
        sys.stdout.write(csv_text(table))
        return
    if out.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet"):
        raise jm.InputError(f"The table is written as CSV. Give --out a name such as {out.stem}.csv.")
    refuse_overwriting([out], inputs)
    write_atomic(out, csv_text(table))
    print(table_text(table))
    say(f"Wrote {out}")
