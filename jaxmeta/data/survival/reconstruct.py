"""`reconstruct`: the tables of a digitised figure to patient times, with an account of each curve."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxmeta.data import limits
from jaxmeta.data.formats.loading import Source, load_table
from jaxmeta.data.formats.numbers import read_numbers
from jaxmeta.data.formats.table import Findings
from jaxmeta.data.request import FileOptions
from jaxmeta.data.survival.digitised import Curve, clean_curve
from jaxmeta.data.survival.rebuilding import AtRisk, Rebuilt, gaps, rebuild
from jaxmeta.data.text import TOTALS, clean, fold, fold_code, listed
from jaxmeta.errors import InputError, suggestion
from jaxmeta.options import takes

Key: TypeAlias = tuple[str, str]  # a study and an arm, folded
_POOR_FIT = 0.03
_LARGE_DROP = 0.1


@takes(FileOptions)
def reconstruct(
    points: Source,
    at_risk: Source,
    events: Source | Mapping[Any, Any] | int | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Rebuild patient times from digitised Kaplan-Meier curves: `study, arm, time, event`, for `times=`.

    A warning says what was changed. `attrs["curves"]` has a dict for each curve: its `study`, `arm`,
    `patients`, `events` and `points`, the `largest_gap` and `mean_gap` between its points and the rebuilt
    curve, as proportions, and what was `cleaned`.

    points: `study, arm, time, survival`, in percent or as proportions, in any order.
    at_risk: `study, arm, time, at_risk`, from time 0.
    events: The published numbers of events: a table of `study, arm, events`, such as the aggregate table; a
        dict by arm or by (study, arm); or one study's total.
    """
    options, findings = FileOptions.of(locals()), Findings()
    clicked = _read(points, "points", ("time", "survival"), options, findings)
    counted = _read(at_risk, "at_risk", ("time", "at_risk"), options, findings)
    findings.stop_if_any()
    _require_partners(clicked, counted, "numbers at risk", findings)
    _require_partners(counted, clicked, "points", findings)
    findings.stop_if_any()

    figures: dict[Key, tuple[Curve, AtRisk]] = {}
    for key, rows in clicked.items():
        try:
            curve = clean_curve(_name(rows), rows["time"].to_numpy(), rows["survival"].to_numpy())
            figures[key] = curve, _at_risk(counted[key])
        except InputError as error:
            findings.add(str(error))
    findings.stop_if_any()
    limits.require_rows("The rebuilt table", sum(int(table.patients[0]) for _, table in figures.values()))
    totals = _totals(_published_events(events, clicked, options, findings), figures, findings)
    findings.stop_if_any()

    parts, account = [], []
    for key, (curve, table) in figures.items():
        rebuilt, rows = rebuild(curve, table, totals.get(key)), clicked[key]
        gap, _ = gaps(curve, rebuilt)
        labels = {"study": rows["study"].iloc[0], "arm": rows["arm"].iloc[0]}
        changes = [*curve.changes, *_carried_on(curve, table)]
        cleaned = "; ".join([*curve.read_as, *changes])
        if changes:
            findings.note(f"{_name(rows)} was cleaned: {cleaned}. It is rebuilt to within {gap.max():.3f}.")
        for doubt in _doubts(curve, table, rebuilt, totals.get(key)):
            findings.note(f"{_name(rows)} {doubt}")
        parts.append(pd.DataFrame(labels | rebuilt._asdict()))
        account.append(
            labels
            | {"patients": len(rebuilt.time), "events": int(rebuilt.event.sum()), "points": len(rows)}
            | {"largest_gap": float(gap.max()), "mean_gap": float(gap.mean()), "cleaned": cleaned}
        )
    findings.finish()
    times = pd.concat(parts, ignore_index=True)
    times.attrs["curves"] = account
    return times


def _read(
    source: Source, role: str, numbers: Sequence[str], options: FileOptions, findings: Findings
) -> dict[Key, pd.DataFrame]:
    """Each curve's rows of a table. A count may be left empty, as figures leave it after the last patient."""
    names = ("study", "arm", *numbers)
    table = load_table(source, role, names, options)
    places = {name: at for name in names if (at := table.find(name)) is not None}
    for name in (name for name in names if name not in places):
        findings.add(table.lacks(name, f"{role} needs {listed(names)}."))
    if len(places) < len(names):
        return {}
    if None in table.notes:
        findings.note(table.notes[None])

    columns = {name: np.array(list(map(clean, table.frame[places[name]]))) for name in names[:2]}
    for name in names[: 1 if role == "events" else 2]:
        findings.add_cells(table, places[name], columns[name] == "", f"names no {name}. Name it on each row.")
    for name in numbers:
        count = name in ("at_risk", "events")
        read = read_numbers(table, places[name], whole=count)
        values = columns[name] = read.values
        wrong = read.text | read.words | np.isinf(values) | (np.isnan(values) & (not count))
        findings.add_cells(table, places[name], wrong, "is not a number. Give one, or remove the row.")
        if count:
            wrong = (values < 0) | (np.floor(values) < values) | read.percent
            findings.add_cells(table, places[name], wrong, "is not a number of patients.")
    rows = pd.DataFrame(columns).dropna()
    spelt = rows["study"].groupby(rows["study"].map(fold)).transform("first")
    groups = rows.assign(study=spelt).groupby([spelt.map(fold), rows["arm"].map(fold_code)], sort=False)
    return dict(iter(groups))


def _name(rows: pd.DataFrame) -> str:
    return f"The curve of arm {rows['arm'].iloc[0]!r} in study {rows['study'].iloc[0]!r}"


def _require_partners(
    ours: Mapping[Key, pd.DataFrame], theirs: Mapping[Key, pd.DataFrame], what: str, findings: Findings
) -> None:
    def label(rows: pd.DataFrame) -> str:
        return ", ".join(rows[["study", "arm"]].iloc[0])

    spare = [label(rows) for key, rows in theirs.items() if key not in ours]
    for rows in (rows for key, rows in ours.items() if key not in theirs):
        hint = suggestion(label(rows), spare)
        findings.add(f"{_name(rows)} has no {what}.{hint} Give each curve in both tables, by the same names.")


def _at_risk(rows: pd.DataFrame) -> AtRisk:
    time, count = rows[["time", "at_risk"]].drop_duplicates().sort_values("time").to_numpy().T
    if time[0] != 0 or count[0] == 0:
        raise InputError(
            f"{_name(rows)} has numbers at risk that start with {count[0]:g} at time {time[0]:g}. Start them "
            "with the arm's number of patients, at time 0."
        )
    for at in np.flatnonzero((np.diff(time) == 0) | (np.diff(count) > 0)):
        raise InputError(
            f"{_name(rows)} has {count[at]:g} at risk at time {time[at]:g} and {count[at + 1]:g} at time "
            f"{time[at + 1]:g}. Each time has one number at risk, and they cannot rise. Correct it."
        )
    limits.require_rows(_name(rows), int(count[0]))
    return AtRisk(time, count.astype(int))


def _published_events(
    events: Any, curves: Mapping[Key, pd.DataFrame], options: FileOptions, findings: Findings
) -> dict[Key, int]:
    """The numbers of events, where the arm "" is a whole study."""
    if events is None:
        return {}
    typed = isinstance(events, Mapping | Real)
    if typed:
        studies = list(dict.fromkeys(rows["study"].iloc[0] for rows in curves.values()))
        given = events if isinstance(events, Mapping) else {"total": events}
        if len(studies) > 1 and not all(isinstance(key, tuple) for key in given):
            raise InputError("There are several studies, so give events by (study, arm), or as a table.")
        keys = [key if isinstance(key, tuple) and len(key) == 2 else (studies[0], key) for key in given]
        events = pd.DataFrame(keys, columns=["study", "arm"]).assign(events=list(given.values()))

    found = {}
    for (study, arm), rows in _read(events, "events", ("events",), options, findings).items():
        whole, known = arm in TOTALS, any(study == key[0] for key in curves)
        if rows["events"].nunique() > 1:
            findings.add(f"{_name(rows)} has several numbers of events. Give one.")
        elif (study, arm) in curves or (whole and known):
            found[study, "" if whole else arm] = int(rows["events"].iloc[0])
        elif typed or known:
            message = f"{_name(rows)} has a number of events, but no points. Check its name."
            (findings.add if typed else findings.note)(message)
    if not found and not findings.problems:
        findings.add("events has no number for any of the curves. Give it their studies' and arms' names.")
    return found


def _totals(
    published: Mapping[Key, int], figures: Mapping[Key, tuple[Curve, AtRisk]], findings: Findings
) -> dict[Key, int]:
    """Each arm's events. A study's total is shared as its curves share theirs."""
    totals = {key: count for key, count in published.items() if key[1]}
    for (study, _), count in ((key, count) for key, count in published.items() if not key[1]):
        open_arms = [key for key in figures if key[0] == study and key not in totals]
        rest = count - sum(own for key, own in totals.items() if key[0] == study)
        sums = np.cumsum([rebuild(*figures[key]).event.sum() + 1e-9 for key in open_arms])
        if open_arms:
            shares = np.diff(np.round(rest * sums / sums[-1]), prepend=0)
            totals |= dict(zip(open_arms, map(int, shares), strict=True))
    for (study, arm), count in totals.items():
        if not 0 <= count <= (size := figures[study, arm][1].patients[0]):
            findings.add(f"Arm {arm!r} of study {study!r} cannot have {count} events among {size} patients.")
    return totals


def _carried_on(curve: Curve, table: AtRisk) -> Iterator[str]:
    last = np.flatnonzero(table.patients)[-1]
    if table.time[last] > 1.02 * curve.time[-1]:
        yield (
            f"the points end at time {curve.time[-1]:.4g}, but {table.patients[last]} are at risk at "
            f"{table.time[last]:g}, so the curve was carried on flat, with no events"
        )


def _doubts(curve: Curve, table: AtRisk, rebuilt: Rebuilt, events: int | None) -> Iterator[str]:
    # A large step at the time of a number at risk may be clicked just before it, and rebuilt at it.
    gap, step = gaps(curve, rebuilt, slack=0.01 * curve.time[-1])
    if (poor := gap > np.maximum(_POOR_FIT, step)).any():
        worst = np.argmax(gap * poor)
        yield (
            f"does not fit its numbers at risk: the rebuilt curve is {gap[worst]:.3f} from it at time "
            f"{curve.time[worst]:.4g}. Check that they are this arm's, and in the same unit of time."
        )
    spans = curve.time[-1], table.time[min(int(np.count_nonzero(table.patients)), len(table.time) - 1)]
    if len(table.time) > 1 and max(spans) > 3 * min(spans):
        yield (
            f"has points up to time {spans[0]:.4g} and numbers at risk up to {spans[1]:g}. They may be in "
            "different units. If not, give both for the whole figure."
        )
    if np.count_nonzero(table.patients) == 1 and events is None:
        yield (
            "has no numbers at risk after time 0 to show the censoring, so none is put before its end. That "
            "overstates the events and the precision. Give more numbers at risk, or the number of events."
        )
    if events is not None and rebuilt.event.sum() != events:
        yield (
            f"allows {rebuilt.event.sum()} events, and not the {events} that were given. Check that those "
            "are of this figure, and that the points reach the end of the curve."
        )
    drop, wait = -np.diff(curve.survival, prepend=1), np.diff(curve.time, prepend=0)
    if (
        sparse := (drop > np.maximum(_LARGE_DROP, 2 * step)) & (wait > 0.03 * curve.time[-1]) & (step < 0.02)
    ).any():
        at = sparse.argmax()
        yield (
            f"falls by {drop[at]:.2f} with no point between the times {curve.time[at] - wait[at]:.4g} and "
            f"{curve.time[at]:.4g}, and those events were all put at the later. If it is not one step, "
            "give more points."
        )
