"""A row of means or medians, read by matching its figures to the forms that the table names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jaxmeta.data.journal.figures import Figures, Unclear
from jaxmeta.data.journal.wording import CENTRES, COUNTS, Form

_SPANS = {"iqr": ("q1", "q3"), "range": ("min", "max"), "ci": ("", "")}
_CENTRE_BEFORE = {"sd": "mean", "se": "mean", "iqr": "median"}


@dataclass
class Reading:
    """A row's figures by arm and statistic.

    `doubt` says what was assumed. A `guess` is one of several readings that are about as likely, so it is
    not good enough for a row that the user asked for. `level` is set where one row holds several levels.
    """

    values: dict[int, dict[str, float]] = field(default_factory=dict)
    doubt: str = ""
    guess: bool = False
    level: str = ""


def measured_forms(forms: Sequence[Form]) -> list[Form]:
    """The forms of measurements. "Mean (SD), median (IQR)" may be two alternatives, or one cell."""
    found = [form for form in forms if COUNTS.isdisjoint(form)]
    return [*found, sum(found, ())] if len(found) > 1 else found


def read_measurement(
    cells: Mapping[int, Figures], own: Sequence[Form], inherited: Sequence[Sequence[Form]], has_ranges: bool
) -> Reading:
    """Read by the row's `own` words, else by the nearest `inherited` ones that fit, else as is usual.

    The last of `inherited` is what the footnotes say.

    `has_ranges` says whether the table prints any range, for an IQR may be printed as one number.
    """
    fullest = max(cells.values(), key=_shape)
    if any(_shape(cell) not in (_shape(fullest), (1, 0)) for cell in cells.values()):
        raise Unclear("its arms have different kinds of figures")
    own = measured_forms(own)
    is_lone_whole = all(_shape(cell) == (1, 0) and cell.count is not None for cell in cells.values())
    doubt = ""
    if not (forms := _fitting(own, fullest)):
        # "Mean age" and "Age (SD)" say a part of what the row holds, and the rest must agree with that.
        part = set(own[-1]) if own else set()
        if len(part) > 1 and not CENTRES.isdisjoint(part):
            raise Unclear(f"its figures are not of the form that is named, {_spoken(own[-1])}")
        for said in inherited:
            whole = [form for form in measured_forms(said) if part <= set(form) and form[0] in CENTRES]
            # Whole numbers on their own may be counts, whatever is said of the rows around them.
            whole = [
                form
                for form in whole
                if (len(form) == 1 if is_lone_whole else len(form) > 1 or not fullest.ranges)
            ]
            if forms := _fitting(whole, fullest):
                doubt = _doubt_of_inherited(forms, whole, fullest, has_ranges, said is inherited[-1])
                break
        else:
            forms, doubt = _usual(
                fullest, own[-1] if own else (), [form for said in inherited for form in said]
            )
    if any("other" in form or len(set(form)) < len(form) for form in forms):
        raise Unclear("it is not a plain mean, median or count")

    values = {}
    for arm, cell in cells.items():
        readings = [_assign(form, cell) for form in forms]
        values[arm] = {
            key: value for key, value in readings[0].items() if all(key in other for other in readings)
        }
        _check(values[arm], cell)
        if len(forms) > 1 and readings[0].keys() != values[arm].keys():
            choices = " or ".join(map(_spoken, forms))
            if CENTRES.isdisjoint(values[arm]):
                raise Unclear(f"it may be {choices}")
            doubt = f"it may be {choices}, so what depends on that was left out"
    if any(_outside_range(values[arm], cell) for arm, cell in cells.items()):
        return Reading(
            values, "a figure lies outside the range beside it. It was kept as printed", guess=True
        )
    return Reading(values, doubt)


def _shape(cell: Figures) -> tuple[int, int]:
    return len(cell.singles), len(cell.ranges)


def _misfit(form: Form, cell: Figures) -> int | None:
    """0 if a form names just the cell's figures, more the less well it fits, and None if it does not."""
    spans = sum(statistic in _SPANS for statistic in form)
    spare, ranges = len(cell.singles) - (len(form) - spans), len(cell.ranges)
    if not spare and ranges == spans:
        return 0
    if spans and not ranges and spare == 2 * spans:  # the ends of a range, printed apart
        return 1
    if form[0] not in CENTRES or not cell.singles:
        return None
    if not spare:  # a range that is not named, or not printed
        return 1 if len(form) > 1 else 2
    if spare == spans == 1 and not ranges and not cell.plus_minus:  # a range given by its width
        return 3
    return 4 if _shape(cell) == (1, 0) else None


def _fitting(forms: Sequence[Form], cell: Figures) -> list[Form]:
    """The forms that fit best."""
    misfits = {form: misfit for form in forms if (misfit := _misfit(form, cell)) is not None}
    return [form for form, misfit in misfits.items() if misfit == min(misfits.values())]


def _doubt_of_inherited(
    forms: list[Form], named: list[Form], cell: Figures, has_ranges: bool, in_notes: bool
) -> str:
    if (in_notes and len(forms[0]) == 1) or (_misfit(forms[0], cell) or 0) > 1:
        return f"read as {_spoken(forms[0])}, which the table names elsewhere"
    if not has_ranges and any(_misfit(form, cell) == 3 for form in named):
        return f"read as {_spoken(forms[0])}, but the table also speaks of ranges and prints none"
    return ""


def _usual(cell: Figures, part: Form, mentioned: list[Form]) -> tuple[list[Form], str]:
    """The reading that journals nearly always mean by such figures, where nothing speaks against it."""
    words = {statistic for form in mentioned for statistic in form}
    if part == ("median",):
        return [("median",)], ""
    if not part and _shape(cell) == (1, 1):
        return [("median",)], "read as a median, and the range beside it was left out"
    spread = part if part and part != ("mean",) else ("sd",)
    form = (_CENTRE_BEFORE.get(spread[0], ""), *spread)
    only_medians = not part and "median" in words and "mean" not in words and not cell.plus_minus
    if not form[0] or _misfit(form, cell) not in (0, 1, 3) or _shape(cell) == (1, 0) or only_medians:
        raise Unclear("it may be a mean, a median or a count")
    if spread is part:
        return [form], ""
    if "se" in words or any(each[0] == "other" or each == ("mean", "ci") for each in mentioned):
        return [("mean",)], "read as a mean, and the figure after it was left out, as it may be no SD"
    return [form], "read as a mean and SD"


def _assign(form: Form, cell: Figures) -> dict[str, float]:
    names = [statistic for statistic in form if statistic not in _SPANS]
    numbers = [number.value for number in cell.singles]
    values = dict(zip(names, numbers, strict=False))
    spans = [statistic for statistic in form if statistic in _SPANS]
    ends = [end for pair in cell.ranges for end in pair] or numbers[len(names) :]
    if len(ends) == 2 * len(spans):
        values |= zip((name for span in spans for name in _SPANS[span]), ends, strict=True)
    values.pop("", None)
    return values


def _check(values: Mapping[str, float], cell: Figures) -> None:
    if any(number.below for number in cell.singles):
        raise Unclear("it gives a bound in place of a figure")
    if values.get("sd", 0) < 0 or values.get("se", 0) < 0:
        raise Unclear("its SD or SE is negative")
    if any(low > high for low, high in cell.ranges):
        raise Unclear("its range is in the wrong order")


def _outside_range(values: Mapping[str, float], cell: Figures) -> bool:
    centre = values.get(
        "median", None if "q1" in values else values.get("mean")
    )  # a mean may be past a quartile
    return centre is not None and not all(low <= centre <= high for low, high in cell.ranges)


def _spoken(form: Form) -> str:
    names = [name if name in ("mean", "median", "range") else name.upper() for name in form]
    return names[0] + (f" ({', '.join(names[1:])})" if names[1:] else "")
