"""How results print, in a terminal and in a notebook."""

from html import escape

import pandas as pd

_MOST_ROWS = 120


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def table_text(table: pd.DataFrame) -> str:
    """A table for a terminal."""
    return table.to_string(index=False, float_format=_number, na_rep="", max_rows=_MOST_ROWS)


def left_aligned(table: pd.DataFrame) -> pd.DataFrame:
    """A table of prose, padded so that it prints flush left."""
    widths = {name: max([len(str(name)), *map(len, column)]) for name, column in table.items()}
    return pd.DataFrame(
        {str(name).ljust(width): table[name].str.ljust(width) for name, width in widths.items()}
    )


class Printable:
    """A result that prints as its `_sections`: lines of text and tables."""

    def _sections(self) -> list[str | pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(part if isinstance(part, str) else table_text(part) for part in self._sections())

    def _repr_html_(self) -> str:
        parts = (
            f"<p>{escape(part)}</p>"
            if isinstance(part, str)
            else part.to_html(index=False, float_format=_number, na_rep="", max_rows=_MOST_ROWS)
            for part in self._sections()
        )
        # The classes stop a notebook from reading dollar signs in labels as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
