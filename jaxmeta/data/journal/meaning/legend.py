"""What a table's caption and footnotes say of its figures."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from jaxmeta.data.journal.documents.printed_table import DOWN, MARK, UP, PrintedTable, with_marks
from jaxmeta.data.journal.layout.heading import Heading
from jaxmeta.data.journal.layout.rows import Row
from jaxmeta.data.journal.wording import Form, forms_in

_LONGEST, _MOST_PARAGRAPHS = 5_000, 200
_SENTENCE_END = re.compile(r"(?<![Nn]o)(?<!\b\w)\.\s+|(?<=[A-Z])\.\s+(?=[A-Z][a-z])|;(?![^()]{0,40}\))")
_EXCEPTION = re.compile(r"\b(except|but|apart from|other than|(?<!stands )for)\b", re.IGNORECASE)
_NEXT_MARK = re.compile(rf"(?<![^\s.;,])(?={UP})")
_FLAT_MARK = re.compile(r"^\[?([a-h1-9])[\])]?(?= ?[A-Z][a-z])")


@dataclass
class Legend:
    """`general` holds for the whole table, and `marked` the text of each footnote that a row cites."""

    general: tuple[Form, ...] = ()
    marked: dict[str, str] = field(default_factory=dict)
    exceptions: list[str] = field(default_factory=list)

    def exception_for(self, subject: str) -> str | None:
        """A sentence such as "Mean (SD), except for CRP, which is median (IQR)" that names a variable."""
        name = rf"(?i)(?<!\w){re.escape(subject)}(?!\w)"
        return next((text for text in self.exceptions if subject and re.search(name, text)), None)

    def cited(self, marks: Iterable[str]) -> list[str]:
        return [self.marked[mark] for mark in sorted(marks) if mark in self.marked]


def read_legend(table: PrintedTable, heading: Heading, rows: Sequence[Row]) -> Legend:
    """Read the caption and footnotes, which may also be the first and last rows of the table itself."""
    around = [row for row in table.rows[: heading.end] if row not in heading.rows]
    around += [row[: heading.labels] for row in heading.rows] + table.rows[rows[-1].number :]
    texts = [" ".join(cell.marked_text for cell in dict.fromkeys(row)) for row in around]
    cited = {mark for row in rows for mark in row.marks}
    legend = Legend()
    for paragraph in [table.caption, *"\n".join(texts).splitlines(), *table.notes][:_MOST_PARAGRAPHS]:
        text = _FLAT_MARK.sub(rf"{UP}\1{DOWN}", with_marks(" ".join(paragraph[:_LONGEST].split())))
        for note in _NEXT_MARK.split(text):
            sentences = _SENTENCE_END.split(MARK.sub("", note))
            if (mark := MARK.match(note)) and mark[1] in cited:
                legend.marked[mark[1]] = sentences.pop(0).strip()
            legend.exceptions += [text for text in sentences if _EXCEPTION.search(text) and forms_in(text)]
            forms = (form for sentence in sentences for form in forms_in(sentence.strip()))
            legend.general = tuple(dict.fromkeys((*legend.general, *forms)))
    return legend
