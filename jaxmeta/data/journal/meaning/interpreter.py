"""Whether a row counts patients or measures them, by its label, headings, footnotes and arithmetic."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from jaxmeta.data.journal.figures import Unclear
from jaxmeta.data.journal.layout.outline import is_missing_level, looks_counted
from jaxmeta.data.journal.layout.rows import Row
from jaxmeta.data.journal.meaning import counts
from jaxmeta.data.journal.meaning.denominators import Denominators, agrees
from jaxmeta.data.journal.meaning.legend import Legend
from jaxmeta.data.journal.meaning.measurements import Reading, measured_forms, read_measurement
from jaxmeta.data.journal.wording import (
    CENTRES,
    Form,
    forms_in,
    has_unit,
    is_about_sex,
    is_measured,
    is_section,
    levels_in,
    sex_of,
)
from jaxmeta.data.text import shown

_OF_PATIENTS = re.compile(r"\b(patients|participants|subjects|proportion|prevalence|yes)\b", re.IGNORECASE)
_OF_FEWER = re.compile(r"\bn ?=|missing|unavailable|available (for|in|from)|\b(only|among)\b", re.IGNORECASE)


@dataclass(frozen=True)
class _Said:
    """The forms that are named for a row: by itself, by each heading or column over it, and for all rows."""

    own: tuple[Form, ...]
    headings: list[tuple[Form, ...]]
    general: tuple[Form, ...]

    @property
    def inherited(self) -> list[tuple[Form, ...]]:
        return [*self.headings, self.general]

    @property
    def nearest(self) -> tuple[Form, ...]:
        """What is said of this row in particular."""
        return self.own or next(iter(self.headings), ())

    def first_with(self, *statistics: str) -> Form:
        forms = (form for each in (self.own, *self.inherited) for form in each)
        return next((form for form in forms if set(statistics) <= set(form)), ())


class Interpreter:
    """Reads the rows of one table."""

    def __init__(self, rows: Sequence[Row], sizes: Sequence[float], legend: Legend) -> None:
        self.sizes, self.legend = sizes, legend
        self.denominators = Denominators(rows, sizes)
        self.has_ranges = any(cell.ranges for row in rows for cell in row.cells.values())

    def read(self, row: Row, stated: str | None) -> list[Reading]:
        """Read a row, or raise `Unclear`. `stated` is the user's word on what it holds."""
        if row.problems:
            raise Unclear(next(iter(row.problems.values())))
        if known := self._number_known(row):
            placed = row.label or row.headings[0].is_heading
            doubt = "" if placed else "taken to be of the row above, and not of those below"
            return [Reading({arm: {"n": size} for arm, size in known.items()}, doubt)]
        if not all(cell.has_figures for cell in row.cells.values()):
            raise Unclear("it gives numbers of patients and nothing else")
        if any(cell.ratio for cell in row.cells.values()):
            readings = self._ratios(row, stated)
        else:
            readings = [self._unstated(row) if stated is None else self._stated(row, forms_in(stated))]
        for reading in readings:
            self._check_sizes(row, reading, warn=stated is None)
        return readings

    def may_be_of_fewer(self, rows: Iterable[Row]) -> str | None:
        """A label or footnote of these rows which says that some patients are not in them."""
        texts = (text for row in rows for text in (row.label, *self.legend.cited(row.marks)))
        return next(filter(_OF_FEWER.search, texts), None)

    def _check_sizes(self, row: Row, reading: Reading, warn: bool) -> None:
        printed = self.denominators.printed(row)
        for arm, figures in reading.values.items():
            size = self.sizes[arm]
            known = figures.setdefault("n", row.cells[arm].assessed or printed.get(arm, size))
            least = (
                0 if printed or row.cells[arm].assessed or "prop" in figures else counts.LEAST_KNOWN * size
            )
            if warn and not reading.doubt and not least <= known <= size:
                reading.doubt = f"it is of {known:g} patients, where the arm has {size:g}"

    def _number_known(self, row: Row) -> dict[int, float]:
        """The number with a value, if that is what a row gives: as "n", or as "Missing" under a mean."""
        if row in self.denominators.assessed or (row.children and row.gives_only_sizes):
            return dict(row.sizes)
        if not (row.parent and is_missing_level(row) and looks_counted(row)):
            return {}
        absent = {arm: cell.count for arm, cell in row.cells.items() if cell.count is not None}
        known = {arm: self.sizes[arm] - count for arm, count in absent.items() if count < self.sizes[arm]}
        beside = [
            each for each in row.parent.children if each is not row and each not in self.denominators.assessed
        ]
        if level := next(filter(looks_counted, beside), None):
            # Among counts it is a level like any other, unless their percentages leave it out.
            of = self.denominators.base(level).of
            return known if any(absent.values()) and all(of[arm] == n for arm, n in known.items()) else {}
        return known if beside or row.parent.cells else {}

    def _named(self, row: Row) -> tuple[Form, ...]:
        """The forms that a row's label names, or else its footnotes and cells."""
        own = forms_in(row.label)
        if any(len(form) > 1 for form in own):
            return own
        # A footnote that defines a score as "the mean of three" says nothing of the figures.
        cited = [form for text in self.legend.cited(row.marks) for form in forms_in(text)]
        cited = [form for form in cited if len(form) > 1 or form[0] in ("median", "other", "se")]
        in_cells = [form for cell in row.cells.values() for form in cell.forms]
        return tuple(dict.fromkeys((*own, *cited, *in_cells)))

    def _said(self, row: Row) -> _Said:
        in_columns = set(filter(None, row.column_forms.values()))
        if len({tuple(form[0] for form in forms) for forms in in_columns}) > 1:
            raise Unclear("its arms fill columns with different headings")
        above = filter(None, (*map(self._named, row.headings), max(in_columns, key=str, default=())))
        return _Said(self._named(row), list(above), self.legend.general)

    def _ratios(self, row: Row, stated: str | None) -> list[Reading]:
        labels = [row.label, *([row.parent.label] if row.parent and not row.subject else [])]
        labels = labels if stated is None else [stated]
        own = [form for label in labels for form in forms_in(label)]
        if any(not CENTRES.isdisjoint(form) for form in own) or any(map(is_measured, labels)):
            raise Unclear("it has several figures in place of one mean or median")
        cells = row.cells.values()
        in_cells = {cell.levels for cell in cells}
        listed = [*(in_cells if len(in_cells) == 1 else ()), *map(levels_in, labels)]
        levels: Sequence[str] = next(filter(None, listed), ())
        if levels and all(len(cell.ratio) == len(levels) for cell in cells):
            if readings := counts.read_levels(row, self.sizes, levels):
                return readings
            if not any(cell.singles for cell in cells):
                raise Unclear(f"its figures for {'/'.join(levels)} do not add up to the arms' sizes")
        inherited = self._said(row).first_with("fraction") and not is_about_sex(row.label)
        return [counts.read_fractions(row, self.sizes, bool(inherited) or any("fraction" in f for f in own))]

    def _stated(self, row: Row, forms: tuple[Form, ...]) -> Reading:
        if measured_forms(forms):
            return read_measurement(row.cells, forms, [], self.has_ranges)
        if not forms or not all(cell.count_and_share for cell in row.cells.values()):
            raise Unclear("its figures are not of the form that was given")
        base = self.denominators.base(row)
        if len(forms[0]) > 1:
            return counts.read_counts(row, base, share_first=forms[0][0] == "pct")
        return counts.read_one_figure(row, self.sizes, forms[0][0])

    def _unstated(self, row: Row) -> Reading:
        said = self._said(row)
        if all(cell.count_and_share for cell in row.cells.values()):
            paired = any(len(cell.singles) == 2 for cell in row.cells.values())
            if reading := self._pairs(row, said) if paired else self._lone_numbers(row, said):
                return reading
        elif not measured_forms(said.own) and any(len(form) > 1 for form in said.own):
            raise Unclear("its label says that it is a count, and its figures are not")
        reading = read_measurement(row.cells, said.own, said.inherited, self.has_ranges)
        reading.doubt = reading.doubt or self._doubt_of_place(row, said)
        return reading

    def _doubt_of_place(self, row: Row, said: _Said) -> str:
        """Why a measurement may not be what the headings and footnotes around it say."""
        inherits = (said.headings and not measured_forms(said.own)) or self.denominators.printed(row)
        if row.subject and not row.surely_under and inherits:
            return f"read as {row.parent} says, but nothing shows where that heading ends"
        if not measured_forms(said.nearest) and (exception := self.legend.exception_for(row.subject)):
            return f"read as the table's other rows are, though it is named in {shown(exception)}"
        if row.subject and self.may_be_of_fewer(each for each in row.headings if not is_section(each.label)):
            return "by its heading it may be of some of the patients only"
        return ""

    def _pairs(self, row: Row, said: _Said) -> Reading | None:
        """Read cells such as 41 (79) as counts. Return None if they are a measurement."""
        cells = [cell for cell in row.cells.values() if len(cell.singles) == 2]
        base = self.denominators.base(row)
        agree, form = agrees(row, base.of), said.first_with("count", "pct")
        signed = any(cell.singles[1].percent for cell in cells)
        share_first = form[:1] == ("pct",) and not signed
        if form in said.own and (agree or not measured_forms(said.own[said.own.index(form) :])):
            return counts.read_counts(row, base, share_first)
        if measured_forms(said.own):
            if signed and "%" not in row.label:
                raise Unclear("it looks like a count, but its label says otherwise")
            return None
        if is_measured(row.label) and agree and not signed:
            raise Unclear("it may be a mean and SD, or a count with its percentage")
        count_first = all(cell.count == cell.singles[0].value for cell in cells)
        if not agree and (has_unit(row.label) or not (count_first or share_first)):
            return None

        if not (agree or signed) and measured_forms(said.nearest) == list(said.nearest) != []:
            return None
        headed = bool(said.nearest) and not measured_forms(said.nearest) and not is_measured(row.label)
        is_class = headed or sex_of(row.label) or base.counts_add_up or base.shares_add_up
        if not (agree or signed or is_class):
            return self._whole_pairs(row, said, base.of)
        reading = counts.read_counts(row, base, share_first)
        # Where the table has means too, whole numbers can agree by chance: 5 (1) of 500.
        by_chance = measured_forms(said.general) and all(cell.singles[1].step == 1 for cell in cells)
        if ((by_chance and not is_class) or not said.first_with("pct")) and not (reading.doubt or signed):
            reading.doubt = "read as a count with its percentage, as the two agree"
        return reading

    def _whole_pairs(self, row: Row, said: _Said, of: Sequence[float]) -> Reading | None:
        """Whole numbers that are not counts of the arms may yet be counts of some of their patients."""
        if not any(map(measured_forms, said.inherited)):
            raise Unclear("it may be a mean, a median or a count")
        if is_measured(row.label) or any(cell.singles[0].value > of[arm] for arm, cell in row.cells.items()):
            return None
        if any(counts.implied_size(cell, of[arm]) for arm, cell in row.cells.items() if cell.share):
            raise Unclear("it may be a mean and SD, or a count with its percentage of fewer patients")
        reading = read_measurement(row.cells, said.own, said.inherited, self.has_ranges)
        reading.doubt = "read as the table's means or medians are, but it could be a count within a subgroup"
        return reading

    def _lone_numbers(self, row: Row, said: _Said) -> Reading | None:
        """Read cells such as 41 or 78.9% as counts or percentages. Return None if they are a measurement."""
        cells, base = row.cells.values(), self.denominators.base(row)
        signed = any(cell.singles[0].percent for cell in cells)
        if measured_forms(said.own) or (measured_forms(said.nearest) and not (signed or base.counts_add_up)):
            return None
        if is_measured(row.label):
            if signed or "%" in row.label:
                raise Unclear("% may be the unit of a mean here, and not a share of patients")
            return None

        forms = said.nearest or said.general
        whole = all(cell.count is not None for cell in cells)
        named = ("count",) in forms or any("count" in form for form in said.nearest)
        if signed or (("pct",) in forms and not (whole and named)) or (base.shares_add_up and not whole):
            sure = base.shares_add_up or sex_of(row.label) or _OF_PATIENTS.search(row.label)
            return counts.read_shares(row, base, bool(sure))
        zeros = all(cell.count == 0 for cell in cells) and (base.among_levels or named)
        if not whole or not (zeros or base.counts_add_up or named or sex_of(row.label)):
            return None
        if base.shares_add_up and not base.counts_add_up:
            raise Unclear("its levels add up to 100, so it may hold percentages and not counts")
        reading = counts.read_counts(row, base)
        if not (zeros or base.counts_add_up or said.nearest == (("count",),)):
            reading.doubt = "read as a count, with no percentage to check it by"
        return reading
