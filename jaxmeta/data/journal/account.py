"""What became of each printed row, and the warnings and errors that follow from it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

from jaxmeta.data.formats.table import Findings
from jaxmeta.data.journal.layout.arm_sizes import Population
from jaxmeta.data.journal.layout.heading import PrintedArm
from jaxmeta.data.journal.layout.rows import Row
from jaxmeta.data.journal.variables import Entry
from jaxmeta.data.journal.wording import sex_of
from jaxmeta.data.text import fold, listed

_MOST_ROWS = 100
_WARNINGS = {
    "left out": "could not be read for certain, and were left out. If you need one, say what it holds",
    "assumed": "rest on an assumption. Check them against the paper, and confirm or change each",
}


class Account:
    """Each row's status is "sizes", "read", "assumed", "left out" or "skipped", and may have a note."""

    def __init__(self, source: str, rows: Sequence[Row], population: Population, findings: Findings) -> None:
        self.source, self.rows, self.findings = source, rows, findings
        self._status = dict.fromkeys(population.size_rows, ("sizes", ""))
        self._entries: dict[Row, list[Entry]] = defaultdict(list)
        self._of_others = {row for part in population.others for row in part if row.printed}
        for part in population.others:
            sizes = next((f", those of {row}" for row in part if row in population.size_rows), "")
            for row in self._of_others.intersection(part):
                self.leave_out(
                    row, f"it describes other patients{sizes}. To read them, map that row to 'n' in names="
                )

    def settle(self, row: Row, status: str, note: str = "") -> None:
        self._status[row] = status, note

    def leave_out(self, row: Row, reason: str) -> None:
        self.settle(row, "left out", reason)
        self._entries.pop(row, None)

    def accept(
        self, entries: list[Entry], clashes: list[list[Entry]], arms: Sequence[PrintedArm]
    ) -> list[Entry]:
        """Record the entries, and return those that can be used."""
        for entry in entries:
            row = entry.row
            self._entries[row].append(entry)
            doubt = entry.reading.doubt or _disagreement(entry, arms)
            if entry.category and not (row.surely_under or entry.reading.level or doubt):
                doubt = f"taken to stand under {row.parent}, as nothing shows where that heading ends"
            if doubt or row not in self._status:
                self.settle(row, "assumed" if doubt else "read", doubt)
        for entry in entries:
            if not entry.name:
                self.leave_out(entry.row, "it has no label that names a variable")
            elif {sex_of(entry.row.label), sex_of(entry.name)} == {"male", "female"}:
                self.leave_out(
                    entry.row, f"it is not of the sex that {entry.name!r} says. Rename it in names="
                )
        for first, *others in clashes:
            second = next(entry for entry in others if entry.columns != first.columns)
            column = next((name for name in first.columns if name in second.columns), first.name)
            reason = f"rows {first.row.number} and {second.row.number} both give {column!r}"
            for entry in (first, *others):
                self.leave_out(entry.row, f"{reason}. Tell them apart with names=")
        return [entry for entry in entries if entry.row in self._entries]

    def require(self, asked: Collection[Row], names: Mapping[Row, str | None]) -> None:
        """Refuse the unclear rows among those that the user asked for, and those under them."""
        variables = defaultdict(list)
        for row in self._status:
            if owner := next((each for each in (row, *row.headings) if each in asked), None):
                variables[names.get(owner) or owner.subject].append(row)
        for rows in variables.values():
            self._require(rows)

    def _require(self, rows: Sequence[Row]) -> None:
        """One variable's rows. Its mean or median can be used whatever became of the others."""
        rows = [row for row in rows if row not in self._of_others] or rows
        sure = {row: self._entries[row] for row in rows if row in self._entries}
        sure = {row: entries for row, entries in sure.items() if not entries[0].reading.guess}
        columns = [column for entries in sure.values() for column in entries[0].columns]
        if any(column.endswith(("_mean", "_median")) for column in columns):
            rows = [row for row in rows if "n" in row.label.lower().split() or row.gives_only_sizes]
        for row in rows:
            status, note = self._status[row]
            if row not in sure and status in ("left out", "assumed"):
                self._refuse(row, note if status == "left out" else note.rpartition(". ")[0])

    def _refuse(self, row: Row, reason: str) -> None:
        label = row.label or (row.parent.label if row.parent else "")
        remedy = f" Say what the row holds, as in formats={{{label!r}: 'mean (SD)'}}, or correct it."
        if "percentage of" in reason:
            remedy = (
                f" Take only its counts with formats={{{label!r}: 'n'}}, or only its percentages with '%', "
                "or type the number assessed as in 41/50 (82.0)."
            )
        self.findings.add(f"{self.source}, {row}: {reason}.{'' if '=' in reason[-30:] else remedy}")

    def require_outcome(self, outcome: str, may_be_of_fewer: Callable[[list[Row]], str | None]) -> None:
        entries = [entry for each in self._entries.values() for entry in each]
        own = [entry for entry in entries if fold(entry.name) == fold(outcome)]
        unread = [row for row in self._with("left out") if fold(row.subject) == fold(outcome)]
        self._require([entry.row for entry in own] + unread)
        if not own and not self.findings.problems:
            known = listed(sorted({entry.name for entry in entries}))
            self.findings.add(f"outcome={outcome!r} is none of the variables, {known}.")
        has_n = any(column.endswith("_n") for entry in own for column in entry.columns)
        if not has_n and (text := may_be_of_fewer([row for e in own for row in (e.row, *e.row.headings)])):
            self.findings.note(
                f"{self.source}: the outcome may be of fewer patients than the arms have, by {text!r}. If "
                f"so, add their number as '{outcome}_n'."
            )

    def close(self) -> list[dict[str, object]]:
        """Raise the problems, or else warn, and return a record for each row of figures."""
        if not self._entries and not self._with("skipped"):
            self._require(self._with("left out"))
        for status, warning in _WARNINGS.items():
            by_note = defaultdict(list)
            for row in (rows := self._with(status))[:_MOST_ROWS]:
                by_note[self._status[row][1]].append(str(row))
            lines = [f"- {', '.join(labels)}: {note}." for note, labels in by_note.items()]
            lines += [f"... and {len(rows) - _MOST_ROWS:,} more."] * (len(rows) > _MOST_ROWS)
            if rows:
                self.findings.note(
                    "\n".join([f"{self.source}: {len(rows)} row(s) {warning} with formats=.", *lines])
                )
        self.findings.finish()
        return [self._record(row) for row in self.rows if row in self._status]

    def _record(self, row: Row) -> dict[str, object]:
        columns = dict.fromkeys(name for entry in self._entries.get(row, ()) for name in entry.columns)
        above = [each.subject for each in row.headings[:1] if each.subject]
        return {
            "row": row.number,
            "label": ": ".join([*above, row.label]),
            "printed": " | ".join(row.printed.values()),
            "status": self._status[row][0],
            "columns": ", ".join(columns),
            "note": self._status[row][1],
        }

    def _with(self, status: str) -> list[Row]:
        return [row for row in self.rows if row in self._status and self._status[row][0] == status]


def _disagreement(entry: Entry, arms: Sequence[PrintedArm]) -> str:
    """What a column of totals shows to be misprinted or misread."""
    values = entry.reading.values
    for at, total in enumerate(arms):
        if total.name != "total":
            continue
        others = [each for each, arm in enumerate(arms) if arm.study == total.study and each != at]
        if sum(arms[each].size or 0 for each in others) != total.size:
            continue
        for statistic in ("count", "mean"):
            if all(statistic in values.get(each, ()) for each in (at, *others)):
                whole, parts = values[at][statistic], [values[each][statistic] for each in others]
                low = high = sum(parts)
                if statistic == "mean":
                    slack = 1.01 * max(cell.singles[0].step for cell in entry.row.cells.values())
                    low, high = min(parts) - slack, max(parts) + slack
                if not low <= whole <= high:
                    return f"its total, {whole:g}, does not follow from the arms' figures"
    return ""
