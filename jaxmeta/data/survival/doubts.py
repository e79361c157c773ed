"""What the times themselves can reveal: mixed units, a reversed flag, and an arm with no events."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxmeta.data.formats.table import Findings
from jaxmeta.data.patients import PatientTable
from jaxmeta.data.request import Request
from jaxmeta.data.text import MISSING, factorize, fold, listed
from jaxmeta.data.treatments import Treatments
from jaxmeta.data.trials import Study, Times

_UNITS = {
    spelling: unit
    for unit, short in {
        "hour": "h hr",
        "day": "d",
        "week": "w wk",
        "month": "m mo mon mth",
        "year": "y yr",
    }.items()
    for spelling in (unit, *short.split())
}
# A month has 4.3 weeks. The arms of a trial share its length, but a strong effect can set them apart.
_STUDIES_APART, _ARMS_APART = 4, 6
_FEWEST = 10  # patients, for their times to show a pattern


def unit_columns(request: Request) -> list[str]:
    """The names that a column of the outcome's unit may have. ADaM's is AVALU."""
    return [*(request.outcome + end for end in ("u", "_unit", "_units")), "time_unit", "unit", "units"]


def refuse_mixed_units(tables: Sequence[tuple[PatientTable, Request]], findings: Findings) -> None:
    """Refuse times whose own columns give them different units."""
    places: dict[str, str] = {}
    for patients, request in tables:
        table = patients.table
        for position in {table.find(name) for name in unit_columns(request)}:
            if position is None or request.outcome not in patients.values:
                continue
            codes, labels = factorize(table.frame[position])
            for code, label in enumerate(labels):
                if label.lower() not in MISSING and (unit := _UNITS.get(fold(label).rstrip(".s"))):
                    places.setdefault(unit, table.place(int((codes == code).argmax()), position))
    if len(places) > 1:
        found = " and in ".join(f"{unit}s ({place})" for unit, place in places.items())
        findings.add(f"The times are in {found}. Convert them to one unit.")


def about_times(studies: Sequence[Study], treatments: Treatments, request: Request) -> Iterator[str]:
    timed = {study.name: times for study in studies if (times := study.follow_up) and len(times.time)}
    for name, times in timed.items():
        arms = {
            treatments.names[code]: Times(*(column[times.arm == code] for column in times))
            for code in np.unique(times.arm)
        }
        if empty := [label for label, arm in arms.items() if not arm.event.any()]:
            yield (
                f"Study {name!r} has no events in arm {listed(empty)}, so no hazard ratio can be estimated "
                f"for it. Check {request.flag!r}; if it is right, measure='rmst_diff' needs no events."
            )
        if any(map(_ends_in_events, (times, *arms.values()))):
            yield (
                f"In study {name!r}, events pile up at the end of follow-up. That is where times are usually "
                "censored, so the flag may be reversed: event= takes 1 for an event, and censored= takes 0."
            )
        yield from _far_apart(
            {f"arm {label!r} of study {name!r}": arm for label, arm in arms.items()}, _ARMS_APART
        )
    yield from _far_apart({f"study {name!r}": times for name, times in timed.items()}, _STUDIES_APART)


def _ends_in_events(times: Times) -> bool:
    """Whether the last tenth of the times are nearly all events, and far fewer of the first third are."""
    late = times.time >= np.quantile(times.time, 0.9)
    early = (times.time <= np.quantile(times.time, 1 / 3)) & ~late
    if min(late.sum(), early.sum()) < _FEWEST:
        return False
    one_day = (times.time == times.time.max()).sum() >= late.sum() / 2  # which chance does not explain
    return bool(times.event[late].mean() >= 0.85 and times.event[early].mean() <= (0.8 if one_day else 0.4))


def _far_apart(groups: Mapping[str, Times], factor: float) -> Iterator[str]:
    """Two groups whose longest and mean times both differ by the factor."""
    scales = {
        name: np.array([times.time.max(), times.time.mean()])
        for name, times in groups.items()
        if len(times.time) >= _FEWEST and times.time.any()
    }
    ranked = sorted(scales, key=lambda name: scales[name].prod())
    if ranked and (scales[ranked[-1]] >= factor * scales[ranked[0]]).all():
        short, long = ranked[0], ranked[-1]
        yield (
            f"The times of {long} run to {scales[long][0]:.4g}, and those of {short} to only "
            f"{scales[short][0]:.4g}. They may be in different units, such as days and months. If so, "
            "convert them to one unit."
        )
