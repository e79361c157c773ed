"""The variable that each row belongs to, and the columns of the aggregate table that it fills."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from jaxmeta.data.journal.documents.printed_table import make_cell
from jaxmeta.data.journal.layout.rows import Row
from jaxmeta.data.journal.meaning.measurements import Reading
from jaxmeta.data.journal.wording import (
    forms_in,
    is_about_sex,
    is_section,
    needs_heading,
    sex_of,
    without_statistics,
    without_unit,
)
from jaxmeta.data.text import fold

_Value = TypeVar("_Value")


@dataclass(eq=False)
class Entry:
    """A reading under its name. `category` is the variable of which it is a level, if any."""

    row: Row
    reading: Reading
    name: str
    category: str = ""
    columns: dict[str, dict[int, float]] = field(default_factory=dict)


def spellings(row: Row) -> list[str]:
    """The ways in which the user may refer to a row, the most exact first."""
    own = list(filter(None, (row.label, row.subject, without_unit(row.subject))))
    return [f"{above.subject}: {label}" for above in row.ancestors[:2] for label in own] + own


def by_row(given: Mapping[str, _Value], rows: Sequence[Row]) -> tuple[dict[Row, _Value], list[str]]:
    """What the user gave for each row, and the labels that fit no row."""
    keys = {row: list(map(fold, spellings(row))) for row in rows} if given else {}
    found: dict[Row, tuple[int, _Value]] = {}
    unknown = []
    for label, value in given.items():
        key = fold(make_cell(label).text)
        fitting = [row for row in rows if key in keys[row]]
        unknown += [] if fitting else [label]
        # "Male" means the sex, and not the men's figures under "Waist".
        sexes = [row for row in fitting if sex_of(row.label) and _is_the_sex(row)]
        for row in sexes or fitting:
            if row not in found or keys[row].index(key) < found[row][0]:
                found[row] = keys[row].index(key), value
    return {row: value for row, (_, value) in found.items()}, unknown


def _is_the_sex(row: Row) -> bool:
    return row.parent is None or is_about_sex(row.parent.label) or is_section(row.parent.label)


@dataclass
class Namer:
    """Names rows by the user's `names`, and else after their labels."""

    names: Mapping[Row, str | None]
    outcome: str | None
    sizes: Sequence[float]

    def entries(self, row: Row, reading: Reading) -> list[Entry]:
        """A row such as "Sex (male)" serves both a category "sex" and a yes/no of that name."""
        entry = self._entry(row, reading)
        is_both = (
            row not in self.names
            and not reading.level
            and entry.name in (f"{fold(row.subject)}_{sex}" for sex in ("male", "female"))
        )
        return [entry, *[Entry(row, reading, fold(row.subject))] * is_both]

    def _entry(self, row: Row, reading: Reading) -> Entry:
        counted = any(figures.keys() & {"count", "pct"} for figures in reading.values.values())
        owner = row
        only_n = all(figures.keys() == {"n"} for figures in reading.values.values()) and not row.is_heading
        while (not owner.subject or (only_n and owner is row)) and owner.parent and owner not in self.names:
            owner = owner.parent
        above = owner.parent
        if above and above not in self.names and (not above.subject or is_section(above.label)):
            above = None

        if reading.level:
            # The label may be no more than its list of levels, as "Male/Female" is.
            stem = re.sub(r"\S*\s?[/:].*", "", owner.subject).strip(" :")
            variable = above if above and not stem and owner not in self.names else owner
            name, category = self._level(
                variable, stem if variable is owner else variable.subject, reading.level
            )
        elif owner in self.names:
            name, category = self.names[owner] or "", ""
        elif above and self._is_level(owner, above, counted):
            name, category = self._level(above, above.subject, owner.subject)
        else:
            name, category = _own_name(owner, counted), ""
        return Entry(row, reading, name, category if counted else "")

    def _is_level(self, row: Row, above: Row, counted: bool) -> bool:
        if needs_heading(row.label):
            return True
        if sex_of(row.label) and not is_about_sex(above.label) and row.surely_under:
            # Men under "Smoker" are smokers, but a count of men under a mean age is just indented.
            return (
                not counted
                or above.is_heading
                or any(
                    cell.count_and_share and cell.agrees_with(self.sizes[arm])
                    for arm, cell in above.cells.items()
                )
            )
        return counted and above.is_heading and (above in self.names or not forms_in(row.label))

    def _level(self, variable: Row, subject: str, level: str) -> tuple[str, str]:
        """A level's name and its category's. If the user's name stands for this level, it is a yes/no."""
        name = self.names.get(variable) or fold(subject)
        sex = sex_of(name.replace("_", " ")) if variable in self.names else None
        is_outcome = fold(name) == fold(self.outcome)
        if (sex and sex == sex_of(level)) or fold(level) in (fold(name), "yes" if is_outcome else None):
            return name, ""
        if sex:
            name = fold(subject)
        return "_".join(filter(None, (name, fold(level)))), name

    def fill_columns(self, entries: Sequence[Entry]) -> list[list[Entry]]:
        """Give each entry its columns, with longer names where two would clash. Return the clashes left."""
        for longer in (_with_headings, _with_whole_labels):
            names = {entry.name for group in self._clashes(entries) for entry in group}
            for entry in entries:
                if entry.name in names and self.names.keys().isdisjoint([entry.row, *entry.row.headings]):
                    entry.name, entry.category = longer(entry), ""
        return self._clashes(entries)

    def _clashes(self, entries: Sequence[Entry]) -> list[list[Entry]]:
        totals = defaultdict(set)
        for entry in entries:
            for arm, figures in entry.reading.values.items():
                totals[entry.category].add((arm, figures.get("n", self.sizes[arm])))
        givers = defaultdict(list)
        for entry in entries:
            alike = len(totals[entry.category]) == len(dict(totals[entry.category]))
            entry.columns = self._columns(entry, has_one_total=alike or not entry.category)
            for column, values in entry.columns.items():
                givers[fold(column)].append((entry, values))
        return [
            [entry for entry, _ in group]
            for group in givers.values()
            if any(values != group[0][1] for _, values in group)
        ]

    def _columns(self, entry: Entry, has_one_total: bool) -> dict[str, dict[int, float]]:
        """A category has one column `_n`, so levels that are of different totals are given as proportions."""
        values = entry.reading.values
        of_all = all(figures.get("n", self.sizes[arm]) == self.sizes[arm] for arm, figures in values.items())
        columns: dict[str, dict[int, float]] = defaultdict(dict)
        for arm, figures in values.items():
            size = figures.get("n", self.sizes[arm])
            if "count" not in figures:
                given = {statistic: value for statistic, value in figures.items() if statistic != "n"}
            elif fold(entry.name) == fold(self.outcome):
                given = {"events": figures["count"]}
            elif not of_all and ("prop" in figures or not has_one_total):
                given = {"prop": figures["count"] / size}
            else:
                given = {"pct": figures["pct"]} if "pct" in figures else {"count": figures["count"]}
            for statistic, value in given.items():
                columns[f"{entry.name}_{statistic}"][arm] = value
            if has_one_total and (not of_all or ("events" in given and "prop" in figures)):
                columns[f"{entry.category or entry.name}_n"][arm] = size
        return columns


def _own_name(row: Row, counted: bool) -> str:
    """A row's subject, with the sex that "Gender (male)" would lose along with its brackets."""
    sex, about = sex_of(row.label), re.search(r"sex|gender", row.subject.lower())
    if counted and sex and about and not re.match(r"(?i)(fe)?male", row.subject):
        return f"{about[0]}_{sex}"
    return sex if counted and sex and len(row.subject) == 1 else fold(row.subject)


def _with_headings(entry: Entry) -> str:
    subjects = [row.subject for row in reversed([entry.row, *entry.row.ancestors])]
    return fold(" ".join([*subjects, entry.reading.level]))


def _with_whole_labels(entry: Entry) -> str:
    labels = [without_statistics(row.label) for row in reversed([entry.row, *entry.row.ancestors])]
    return fold(re.sub(r"[()\[\],;:±]|\s[-–—]\s", " ", " ".join([*labels, entry.reading.level])))
