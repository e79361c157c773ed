"""Sponsors' files, as CDISC's ADaM lays them out: chosen rows, joined to subjects, with one for each patient.

ADaM has a table of subjects (ADSL), and long tables with a row for each subject, parameter and visit.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.data.formats.loading import Source, load_table
from jaxmeta.data.formats.numbers import read_numbers
from jaxmeta.data.formats.table import Findings, Table
from jaxmeta.data.request import USUAL_SUBJECT_ID, FileOptions, Request
from jaxmeta.data.text import MISSING, YES_NO, clean, factorize, fold, fold_code, listed, shown
from jaxmeta.errors import InputError, suggestion

# ADaM's columns that tell a subject's rows apart, in the order in which one chooses.
_KEYS = (
    "paramcd",
    "param",
    "aperiod",
    "avisit",
    "avisitn",
    "atpt",
    r"anl\d+fl",
    "dtype",
    "basetype",
    "visit",
)
TIME = re.compile(r"aval|ady|os|pfs|tte|(.*_)?(time|days|weeks|months|years)(_.*)?")


class Selection:
    """Turns each table of `ipd` into one with a row for each patient."""

    def __init__(self, ipd: Any, request: Request, options: FileOptions, findings: Findings) -> None:
        self.request, self.options, self.findings = request, options, findings
        self.where: Mapping[str, Sequence[Any]] = request.where or {}
        self.columns = (*request.columns, *self.where, *filter(None, [request.subject_id, request.exposure]))
        if ipd is None and (self.where or request.subjects is not None):
            raise InputError("where= and subjects= act on patient rows, and none are given.")
        self._sources = _paired(ipd, request.subjects)
        self._subjects: dict[str, tuple[Table, np.ndarray]] = {}  # each with the study that claimed a row
        self._held: dict[str, set[str]] = {}  # the values of each column of `where`
        self._unmatched = {name: set(map(clean, values)) for name, values in self.where.items()}
        self._tables: list[Table] = []

    def patients(self, table: Table) -> Table:
        """The next table's chosen rows, with its subjects' columns."""
        self._tables.append(table)
        request, (source, role) = self.request, self._sources[len(self._tables) - 1]
        if source is not None or request.subject_id not in (None, "", USUAL_SUBJECT_ID):
            _require_id(table, request)
        _read_flags(table, request, self.findings)
        whole, subjects = table, None
        if source is not None:
            subjects = self._load_subjects(source, role)
            table = self._join(self._chosen(table), subjects, self._subjects[role][1])
        table = self._tables[-1] = self._chosen(table)
        if len(self._tables) == len(self._sources):
            self._check_conditions()
        _refuse_repeats(table, request, "Choose one row for each")
        if self.where or subjects is not None:
            self._note_lost(whole, subjects, table)
        _check_censoring(table, request, self.findings)
        _note_doubts(table, request, self.findings)
        return table

    def _check_conditions(self) -> None:
        """Check that each condition met some rows, in some table."""
        for name, values in self._unmatched.items():
            lacking = [table for table in self._tables if table.find(name) is None]
            if len(lacking) == len(self._tables):
                remedy = "where= names it. If it describes subjects, give their table as subjects=."
                raise InputError(lacking[0].lacks(name, remedy))
            for table in lacking:
                self.findings.note(f"{table.name} has no column {name!r}, so where= does not test it there.")
            for value in sorted(values):
                self.findings.note(_no_such_value(name, value, self._held[name]))

    def _chosen(self, table: Table) -> Table:
        for name, values in self.where.items():
            if (position := table.find(name)) is None:
                continue
            keep, met = _matches(table, position, values)
            held = set(map(clean, table.frame[position].unique()[:1000]))
            if not keep.any():
                among = " among the rows that meet the other conditions" if len(self.where) > 1 else ""
                raise InputError(f"{table.name}: {_no_such_value(name, values[0], held, among)}")
            self._unmatched[name] -= met
            self._held.setdefault(name, set()).update(held)
            table = table if keep.all() else table.take(np.flatnonzero(keep))
        return table

    def _load_subjects(self, source: Source, role: str) -> Table:
        if role not in self._subjects:
            subjects = load_table(source, role, self.columns, self.options)
            ids = _ids(subjects, _require_id(subjects, self.request))
            subjects = subjects.take(np.flatnonzero(ids != ""))
            _refuse_repeats(subjects, self.request, "subjects= must have one row for each")
            _read_flags(subjects, self.request, self.findings)
            if None in subjects.notes:
                self.findings.note(subjects.notes[None])
            self._subjects[role] = subjects, np.full(len(subjects), "", object)
        return self._subjects[role][0]

    def _join(self, table: Table, subjects: Table, claimed: np.ndarray) -> Table:
        request, column = self.request, _require_id(table, self.request)
        by_study = all(one.find(request.study) is not None for one in (table, subjects))
        theirs, ours = (_patients(one, request, by_study) for one in (subjects, table))
        if not theirs.is_unique:
            raise InputError(
                table.lacks(request.study, f"{subjects.name} needs it, as its studies share ids.")
            )
        at = theirs.get_indexer(ours)
        complaint = (
            f"is not a subject{' of that study' * by_study} in {subjects.name}. Add it, or correct it."
        )
        self.findings.add_cells(table, column, at < 0, complaint)
        self.findings.stop_if_any()
        study = _studies(table, request) + f" of table {len(self._tables)}"
        clash = (claimed[at] != "") & (claimed[at] != study)
        claimed[at] = study
        complaint = (
            f"is in several studies, and {subjects.name} has one such subject. Give both tables a study."
        )
        self.findings.add_cells(table, column, clash | (claimed[at] != study), complaint)

        taken = subjects.take(at)
        frame, headers = table.frame.copy(deep=False), list(table.headers)
        codes, notes, joined = dict(table.codes), dict(table.notes), {}
        for there, key in enumerate(subjects.keys):
            if key in table.keys:
                if key in map(fold, self.columns):
                    _refuse_conflicts(table, table.keys.index(key), taken, there, self.findings)
                continue
            here = len(headers)
            headers.append(subjects.headers[there])
            joined[here] = subjects, there, at
            if there in taken.codes:
                codes[here] = taken.codes[there].set_axis(frame.index)
            if there in taken.notes:
                notes[here] = taken.notes[there]
        self.findings.stop_if_any()
        added = taken.frame[[there for _, there, _ in joined.values()]].set_axis(list(joined), axis="columns")
        frame = pd.concat([part.reset_index(drop=True) for part in (frame, added)], axis="columns")
        frame = frame.set_axis(table.frame.index)
        return replace(table, headers=headers, frame=frame, codes=codes, notes=notes, joined=joined)

    def _note_lost(self, whole: Table, subjects: Table | None, kept: Table) -> None:
        """Patients who belong to the chosen population and have no chosen row have a missing outcome."""
        request = self.request
        if fold(request.study) not in map(fold, self.where) and (at := whole.find(request.study)) is not None:
            remaining = set(_studies(kept, request))
            if gone := [
                name for name in factorize(whole.frame[at])[1] if name and fold(name) not in remaining
            ]:
                self.findings.note(f"where= keeps no row of {listed(gone)} in {whole.name}.")
        everyone = whole if subjects is None else subjects
        if not request.subject_id or everyone.find(request.subject_id) is None:
            return
        shared = len({role for _, role in self._sources}) < len(self._sources)
        if subjects is not None and subjects.find(request.study) is None and shared:
            return  # its other subjects may be another table's
        by_study = everyone.find(request.study) is not None
        patients = _patients(everyone, request, by_study)
        eligible = np.isin(_studies(everyone, request), _studies(kept, request)) | (not by_study)
        left_out = []
        for table in dict.fromkeys([everyone, whole]):
            own = _patients(table, request, by_study and table.find(request.study) is not None)
            for name, values in self.where.items():
                if (position := table.find(name)) is not None:
                    meets = pd.Series(_matches(table, position, values)[0]).groupby(own.factorize()[0])
                    # A condition that all of a patient's rows meet or fail chooses patients, and not visits.
                    if (meets.min() == meets.max()).all() and own.nlevels == patients.nlevels:
                        left_out.append(own[~meets.transform("max").to_numpy()])
        for chosen in (*left_out, _patients(kept, request, by_study)):
            eligible &= ~patients.isin(chosen)
        if eligible.any():
            lost = patients[eligible].unique().get_level_values(-1)
            self.findings.note(
                f"{len(lost):,} patient(s) of {everyone.name} have no chosen row in {whole.name}, and are "
                f"left out as if their outcome were missing: {listed(lost, 3)}."
            )


def _paired(ipd: Any, subjects: Any) -> list[tuple[Any, str]]:
    """The subjects' table for each table of `ipd`, with its name for messages."""
    several = isinstance(ipd, Mapping | list | tuple)
    if not isinstance(subjects, Mapping | list | tuple):
        return [(subjects, "subjects")] * (len(ipd) if several else 1)
    if isinstance(subjects, Mapping):
        if isinstance(ipd, Mapping) and set(subjects) <= set(ipd):
            return [(subjects.get(key), f"subjects[{key!r}]") for key in ipd]
    elif len(subjects) == (len(ipd) if several else 1):
        return [(source, f"subjects[{position}]") for position, source in enumerate(subjects)]
    raise InputError("subjects= must be one table, or one for each table of ipd, by the same names or order.")


def _require_id(table: Table, request: Request) -> int:
    if not request.subject_id:
        raise InputError("subjects= needs the column to join on. Name it with subject_id=.")
    if (position := table.find(request.subject_id)) is None:
        raise InputError(table.lacks(request.subject_id, "Name the column of patients with subject_id=."))
    return position


def _ids(table: Table, column: int) -> np.ndarray:
    cells = table.frame[column]
    if isinstance(cells.dtype, pd.StringDtype):  # `clean` is too slow for millions of different cells
        return cells.fillna("").str.strip().to_numpy(object)
    codes, labels = factorize(cells)
    return np.array(labels, object)[codes]


def _folded(table: Table, column: int) -> np.ndarray:
    codes, labels = factorize(table.frame[column])
    return np.array(list(map(fold_code, labels)), object)[codes]


def _studies(table: Table, request: Request) -> np.ndarray:
    if (position := table.find(request.study)) is None:
        return np.full(len(table), "", object)
    codes, labels = factorize(table.frame[position])
    return np.array(list(map(fold, labels)), object)[codes]


def _patients(table: Table, request: Request, by_study: bool) -> pd.MultiIndex:
    ids = _ids(table, _require_id(table, request))
    return pd.MultiIndex.from_arrays([_studies(table, request), ids] if by_study else [ids])


def _matches(table: Table, column: int, values: Sequence[Any]) -> tuple[np.ndarray, set[str]]:
    """The rows that hold any of the values, as a label or as the code behind one, and the values found."""

    def key(value: object) -> object:
        label = fold_code(value)
        # A leading zero marks a name, such as that of site 01.
        return (
            float(label.replace(",", ".")) if re.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]\d*)?", label) else label
        )

    keep, met = np.zeros(len(table), bool), set()
    for cells in (table.frame[column], *([table.codes[column]] if column in table.codes else [])):
        codes, labels = factorize(cells)
        sought = {key(value): clean(value) for value in values if clean(value) not in met}
        keys = list(map(key, labels))
        keep |= np.array([one in sought for one in keys], bool)[codes]
        met |= {sought[one] for one in keys if one in sought}
    return keep, met


def _no_such_value(name: str, value: object, held: set[str], among: str = "") -> str:
    return (
        f"where= asks for {shown(value)} in {name!r}, which no row has{among}."
        f"{suggestion(clean(value), held)} The values are {listed(sorted(held))}."
    )


def _refuse_conflicts(table: Table, here: int, subjects: Table, there: int, findings: Findings) -> None:
    ours, theirs = _folded(table, here), _folded(subjects, there)
    differs = (ours != theirs) & (ours != "") & (theirs != "")
    if differs.any():
        first, second = read_numbers(table, here), read_numbers(subjects, there)
        differs &= ~np.isclose(first.values, second.values, rtol=1e-6, atol=0)
    complaint = (
        f"is not this subject's value in {subjects.name}. Correct one, or keep the column in one table."
    )
    findings.add_cells(table, here, differs, complaint)


def _refuse_repeats(table: Table, request: Request, rule: str) -> None:
    if not request.subject_id or (column := table.find(request.subject_id)) is None:
        return
    patients = _patients(table, request, by_study=True)
    if patients.is_unique:
        return
    unnamed = patients.get_level_values(1).str.lower().isin(MISSING)
    repeated = np.flatnonzero(patients.duplicated(keep=False) & ~unnamed)
    if not len(repeated):
        return
    group = (
        patients.codes[1][repeated].astype(np.int64) * len(patients.levels[0]) + patients.codes[0][repeated]
    )
    rows = repeated[group == group[0]]
    start = (
        f"{table.place(rows[1], column)}: subject {shown(table.frame[column].iloc[rows[0]])} is also in row "
        f"{table.rows[rows[0]]}, and {len(np.unique(group)):,} subject(s) have several rows."
    )
    if not (apart := _telling_apart(table, repeated, group)):
        raise InputError(
            f"{start} Those rows are the same: keep one. With subject_id='' each row is a patient."
        )
    values = {table.headers[at]: sorted(set(factorize(table.frame[at].iloc[repeated])[1])) for at in apart}
    told = " and ".join(f"{name} ({listed(labels, 6)})" for name, labels in values.items())
    example = {name: labels[-1] for name, labels in list(values.items())[:1]}
    hint = f", as in where={example}" if rule.startswith("Choose") else ""
    raise InputError(f"{start} They differ in {told}. {rule} patient{hint}.")


def _telling_apart(table: Table, rows: np.ndarray, group: np.ndarray) -> list[int]:
    """A few columns that separate the rows of each group: ADaM's own first, then those with fewest values."""
    first = pd.factorize(group)[0] < 10_000
    rows, group = rows[first], pd.factorize(group[first])[0]
    codes = {at: pd.factorize(cells.iloc[rows].astype("str"))[0] + 1 for at, cells in table.frame.items()}

    def rank(at: int) -> tuple[int, int]:
        usual = (place for place, key in enumerate(_KEYS) if re.fullmatch(key, table.keys[at]))
        return next(usual, len(_KEYS)), codes[at].max()

    apart: list[int] = []
    for at in sorted(codes, key=rank):
        finer = pd.factorize(group * (len(rows) + 1) + codes[at])[0]
        if finer.max() > group.max() and len(apart) < 5:
            group = finer
            apart.append(at)
    return apart


def _answers_only_yes(table: Table, column: int, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the studies where this column is yes or blank, and is both; and the column's blanks."""
    cells, nowhere = table.frame[column], np.zeros(len(table), bool)
    if pd.api.types.is_numeric_dtype(cells) or len(cells.iloc[:1000].unique()) > 10:
        return nowhere, nowhere
    codes, labels = factorize(cells)
    yes = np.array([YES_NO.get(label.lower()) == 1 for label in labels])[codes]
    blank = np.array([not label for label in labels])[codes]
    if not yes.any() or not blank.any():
        return nowhere, nowhere
    kinds = pd.DataFrame({"yes": yes, "blank": blank, "other": ~yes & ~blank})
    seen = kinds.groupby(_studies(table, request)).transform("any")
    return (seen["yes"] & seen["blank"] & ~seen["other"]).to_numpy(), blank


def _variables(table: Table, request: Request) -> list[int]:
    found = (table.find(name) for name in (request.outcome, request.flag, *request.covariates) if name)
    return [position for position in found if position is not None]


def _read_flags(table: Table, request: Request, findings: Findings) -> None:
    """ADaM names a flag with FL, and may leave it blank for no."""
    for column in _variables(table, request):
        if table.keys[column].endswith("fl"):
            flagged, blank = _answers_only_yes(table, column, request)
            if flagged.any():
                table.frame[column] = table.frame[column].astype("str").mask(flagged & blank, "N")
                findings.note(
                    f"{table.name}, column {table.headers[column]!r} is a flag of Y and blank, so a blank "
                    "was read as no. If some blanks mean unknown, write N for each no."
                )


def _check_censoring(table: Table, request: Request, findings: Findings) -> None:
    if (column := table.find("CNSR")) is None or table.find(request.outcome) is None or request.survival:
        return
    if fold(request.outcome) == "cnsr":
        findings.note(
            f"{table.name}: CNSR is 0 for an event, so this outcome counts the patients who were censored, "
            "however long they were followed."
        )
    elif not TIME.fullmatch(fold(request.outcome)):
        return
    elif censored := int((read_numbers(table, column).values > 0).sum()):
        findings.add(
            f"{table.name}: CNSR marks {request.outcome!r} as a time to an event, and {censored:,} of "
            f"{len(table):,} times as censored. Their mean is no mean time. Give censored='CNSR'."
        )
    elif "cnsr" in map(fold, request.where or ()):
        findings.note(
            f"{table.name}: where= keeps only the patients with an event, so arms are not comparable."
        )


def _note_doubts(table: Table, request: Request, findings: Findings) -> None:
    """Signs of several outcomes in one column, and of flags of yes and blank that lack ADaM's name."""
    named = request.subject_id and table.find(request.subject_id) is not None
    for name in ("PARAMCD",) if named else ("PARAMCD", "AVISIT"):
        if fold(name) not in map(fold, request.columns) and (column := table.find(name)) is not None:
            labels = pd.Series(_folded(table, column)).groupby(_studies(table, request))
            if (labels.nunique() > 1).any():
                values = listed(sorted(factorize(table.frame[column])[1]))
                findings.note(
                    f"{table.name}: a study has several values of {name}, and each row was read as a "
                    f"patient. Choose one with where=. The values are {values}."
                )
    for column in _variables(table, request):
        if _answers_only_yes(table, column, request)[0].any():
            message = (
                f"{table.name}, column {table.headers[column]!r} is only yes or blank in a study, and a "
                "blank is read as missing. If it means no, write that in."
            )
            (findings.note if request.missing == "drop" else findings.add)(message)
