"""A table's times, and the flag that says which of them ended in an event."""

import re

import numpy as np

from jaxmeta.data.adam import TIME
from jaxmeta.data.formats.numbers import read_numbers
from jaxmeta.data.formats.table import Findings
from jaxmeta.data.patients import (
    Column,
    beyond_binary,
    find_columns,
    is_empty,
    keep_numbers,
    read_coded_labels,
    use_codes,
)
from jaxmeta.data.request import NAME_THE_FLAG, Request
from jaxmeta.data.text import fold, listed

_LIKE_CENSORING = re.compile(r"(.*[_.])?(cnsr|cens|censor|censored|censoring|alive)([_.].*)?")
_LIKE_AN_EVENT = re.compile(r"(.*[_.])?(event|evnt|death|dead|died|dthfl)([_.].*)?")
# The names that leave no doubt of their meaning, and whether each is 0 for an event.
_PLAIN_FLAGS = {"cnsr": True, "censored": True, "event": False}


def read_events(times: Column, request: Request, findings: Findings) -> None:
    """Store a table's times, and under the flag's name 1 for each event and 0 for each censored time."""
    patients, table = times.patients, times.patients.table
    keep_numbers(request.outcome, [times], "Give the time from the start, and not a date.", findings)
    times.refuse(findings, times.numbers.words, "is not a time. Name the column of times with outcome=.")
    complaint = "is a negative time. Correct it, or empty the cell if it is a code for missing."
    times.refuse(findings, times.numbers.values < 0, complaint)
    if is_empty([times]):
        return
    if not request.flag:
        findings.add(f"{table.name} holds times to an event. {NAME_THE_FLAG}")
        return
    if not (found := find_columns(request.flag, [patients], findings)):
        findings.add(table.lacks(request.flag, NAME_THE_FLAG))
        return

    use_codes(found, only_binary=False)
    read_coded_labels(found, by_code=True)
    flag, option = found[0], "event" if request.event else "censored"
    coding = "1 for an event and 0" if request.event else "0 for an event and 1"
    flag.refuse(findings, flag.numbers.text, f"is not a number. With {option}=, give {coding} if censored.")
    _check_codes(flag, request, findings)
    values = flag.numbers.values
    event = values if request.event else np.where(np.isnan(values), np.nan, values == 0)
    patients.values[request.flag] = event
    _check_name(table.name, request, findings)
    _compare_other_flags(flag, event, request, findings)
    if fold(request.flag) in map(fold, request.where or ()):
        findings.note(
            f"{table.name}: where= chooses patients by {request.flag!r}, which biases every curve. Keep both "
            "the events and the censored times."
        )


def _check_codes(flag: Column, request: Request, findings: Findings) -> None:
    values, table = flag.numbers.values, flag.patients.table
    ones_and_twos = [
        name
        for name, rows in flag.patients.members.items()
        if set(np.unique(values[rows][~np.isnan(values[rows])])) == {1, 2}
    ]
    if ones_and_twos:
        findings.add(
            f"{table.name}, column {table.headers[flag.position]!r} is only 1 or 2 in study "
            f"{listed(ones_and_twos)}. R's Surv takes 2 as the event, and other programs take 1. Code it 1 "
            "for an event and 0 for a censored time, and name it with event=."
        )
    elif request.event:
        complaint = (
            "is not 0 or 1. Give 1 for an event and 0 for a censored time. Competing events are not "
            "analysed: count each as one or the other."
        )
        flag.refuse(findings, beyond_binary(values), complaint)
    else:
        wrong = (values < 0) | (np.floor(values) < values) | np.isinf(values)
        flag.refuse(findings, wrong, "is not 0 for an event, or a positive whole number for a censored time.")


def _check_name(table: str, request: Request, findings: Findings) -> None:
    name, key = request.flag, fold(request.flag)
    censoring, event = bool(_LIKE_CENSORING.fullmatch(key)), bool(_LIKE_AN_EVENT.fullmatch(key))
    if request.event and key == "cnsr":
        findings.add(
            f"{table}: CNSR is 0 for an event, so event={name!r} would swap events and censored times. Give "
            f"censored={name!r}. If this column really is 1 for an event, rename it."
        )
    elif request.event and censoring and not event:
        findings.note(
            f"{name!r} was read as 1 for an event, though its name suggests the reverse. If it is 1 for a "
            f"censored time, give censored={name!r}."
        )
    elif request.censored and event and not censoring:
        findings.note(
            f"{name!r} was read as 0 for an event, though its name suggests the reverse. If it is 1 for an "
            f"event, give event={name!r}."
        )


def _compare_other_flags(flag: Column, event: np.ndarray, request: Request, findings: Findings) -> None:
    table = flag.patients.table
    for position, key in enumerate(table.keys):
        if key not in _PLAIN_FLAGS or key in map(fold, request.columns):
            continue
        values = read_numbers(table, position).values
        known = ~np.isnan(values) & ~np.isnan(event)
        differs = known & (((values == 0) == _PLAIN_FLAGS[key]) != (event == 1))
        if differs.any():
            cause = "One is reversed" if (differs == known).all() else "One may be of another time, or stale"
            findings.note(
                f"{table.place(int(differs.argmax()), position)} contradicts {request.flag!r}, as it does in "
                f"{differs.sum():,} of {known.sum():,} rows. {cause}. The analysis used {request.flag!r} "
                f"with {request.outcome!r}: check that those are right."
            )


def note_unnamed_flag(outcome: Column, request: Request, findings: Findings) -> None:
    """Warn where a time that stands beside a flag is about to be compared by its mean."""
    table = outcome.patients.table
    if request.outcome_type or not TIME.fullmatch(fold(request.outcome)):
        return
    for position, key in enumerate(table.keys):
        if key in ("event", "status", "censor", "censored") and key not in map(fold, request.columns):
            values = read_numbers(table, position).values
            if len(np.unique(values[~np.isnan(values)])) == 2:
                findings.note(
                    f"{table.name}: {request.outcome!r} is compared by its mean, which is wrong if "
                    f"{table.headers[position]!r} marks some times as censored. {NAME_THE_FLAG} If none is "
                    "censored, give outcome_type='continuous'."
                )
