"""The largest inputs that are accepted."""

from jaxmeta.errors import InputError

MAX_ROWS = 10_000_000
MAX_AGGREGATE_ROWS = 100_000
MAX_CELLS = 10_000
MAX_TERMS = 200
MAX_WORKBOOK_BYTES = 500_000_000  # once unpacked
MAX_SHEET_CELLS = 50_000_000  # in the rectangle that a sheet's filled cells span


def require_rows(name: str, rows: int) -> None:
    """Refuse a table with more than `MAX_ROWS` rows."""
    if rows > MAX_ROWS:
        raise InputError(
            f"{name} has {rows:,} rows, and the limit is {MAX_ROWS:,}. "
            "Give the largest studies as summaries, or use a sample of their rows."
        )


def require_studies(name: str, column: str, studies: int) -> None:
    """Refuse a table with more studies than an analysis can have cells, before the slow work on each."""
    if studies > MAX_CELLS:
        raise InputError(
            f"{name}, column {column!r} holds {studies:,} studies, and the limit is {MAX_CELLS:,} cells. "
            "If it identifies patients, name the right column with study=."
        )


def require_cells(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"The analysis has {cells:,} cells, and the limit is {MAX_CELLS:,}. "
            "Choose fewer populations with targets=, or give some trials as summaries."
        )
