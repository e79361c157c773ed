"""The options of `read_trials`, `summarize` and `read_baseline_table`, declared without pandas."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass
from typing import Any

from jaxmeta.errors import InputError, require_whole, suggestion
from jaxmeta.options import Declared, option

USUAL_SUBJECT_ID = "USUBJID"
NAME_THE_FLAG = "Name the column that is 1 for an event with event=, or one that is 0 for it with censored=."


def _is_name(name: object) -> bool:
    from jaxmeta.data.text import clean

    return isinstance(name, str) and bool(clean(name))


def _require_column(option: str, name: object) -> None:
    if not _is_name(name):
        raise InputError(f"{option} must be the name of a column, not {name!r}.")


def column_names(option: str, names: str | Iterable[str]) -> tuple[str, ...]:
    """One name or several, as a tuple. A set has no order of its own, so it is sorted."""
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not all(map(_is_name, given)):
        raise InputError(f"{option} must be a list of column names, not {names!r}.")
    return tuple(sorted(given) if isinstance(names, set | frozenset) else given)


def _conditions(option: str, where: object) -> dict[str, tuple[Any, ...]]:
    """Each column with the values that it may hold."""
    if isinstance(where, Mapping) and all(map(_is_name, where)):
        several = {
            k: v for k, v in where.items() if isinstance(v, Iterable) and not isinstance(v, str | bytes)
        }
        tidied = {name: tuple(several.get(name, [value])) for name, value in where.items()}
        if all(tidied.values()) and not any(map(callable, where.values())):
            return tidied
    raise InputError(f"{option} must give each column a value or a list, as in {{'PARAMCD': 'PAIN'}}.")


def _require_ddof(option: str, ddof: object) -> None:
    if ddof not in (0, 1):
        raise InputError(f"{option} must be 0 or 1, not {ddof!r}.")


def _require_encoding(option: str, encoding: str) -> None:
    try:
        "".encode(encoding)
    except (LookupError, TypeError):
        raise InputError(
            f"{option} must name an encoding, such as 'utf-8' or 'cp1252', not {encoding!r}."
        ) from None


def _require_decimal(option: str, mark: object) -> None:
    if mark not in (".", ","):
        raise InputError(f"{option} must be '.' or ',', not {mark!r}.")


@dataclass(frozen=True)
class FileOptions(Declared):
    """The user's word on what a file leaves ambiguous."""

    encoding: str | None = option(
        None, "The encoding of text that is not Unicode, such as cp1250.", check=_require_encoding
    )
    decimal: str | None = option(
        None, "A point or a comma, where a table does not show what 1,234 means.", check=_require_decimal
    )
    sheet: str | Sequence[str] | None = option(
        None,
        "The sheet of a workbook, or one for each table. In an article, words of a table's caption.",
        form="repeated",
        metavar="NAME",
    )


@dataclass(frozen=True, kw_only=True)
class Request(Declared):
    """The names of the columns to read, in any letter case, and how to treat them."""

    outcome: str = option(MISSING, "The outcome's column.", check=_require_column, metavar="COLUMN")
    event: str | None = option(
        None,
        "Where the outcome is a time: the column that is 1 for an event, and 0 for a censored time.",
        check=_require_column,
        metavar="COLUMN",
    )
    censored: str | None = option(
        None,
        "In place of event: a column that is 0 for an event and positive for a censored time, as CNSR is.",
        check=_require_column,
        metavar="COLUMN",
    )
    covariates: tuple[str, ...] = option(
        (),
        "The covariates' columns. Without any, nothing is adjusted for.",
        check=column_names,
        form="commas",
        metavar="A,B",
    )
    treatment: str = option("arm", "The column of arms.", check=_require_column, metavar="COLUMN")
    study: str = option("study", "The column of studies.", check=_require_column, metavar="COLUMN")
    outcome_type: Any = option(
        None,
        "The kind of outcome. A count is never inferred.",
        choices=("binary", "continuous", "count", "survival"),
    )
    missing: str = option("error", "What to do with incomplete patient rows.", choices=("error", "drop"))
    categories: tuple[str, ...] = option(
        (), "Covariates whose numbers are codes for levels.", check=column_names, form="commas", metavar="A,B"
    )
    where: Mapping[str, Any] | None = option(
        None,
        "Keep the patient rows with these values. Several for one column mean any of them.",
        check=_conditions,
        form="conditions",
        metavar="COLUMN=VALUE",
    )
    subjects: Any = option(
        None,
        "A table with one row per patient, such as ADSL, to join to the patient rows; or one for each table.",
        form="files",
        metavar="FILE",
    )
    subject_id: str | None = option(
        USUAL_SUBJECT_ID,
        "The column that identifies a patient, who may have one row. If empty, each row is a patient.",
        check=lambda name, column: None if column in (None, "") else _require_column(name, column),
        metavar="COLUMN",
    )

    def __post_init__(self) -> None:
        from jaxmeta.data.text import fold, listed

        super().__post_init__()
        if self.event and self.censored:
            raise InputError("event= and censored= are two ways to mark the events. Give one of them.")
        if self.flag and self.outcome_type not in (None, "survival"):
            raise InputError(
                f"{'event' if self.event else 'censored'}= makes the outcome a time to an event, but "
                f"outcome_type={self.outcome_type!r} does not. Leave out one of them."
            )
        keys = [fold(name) for name in self.columns]
        if repeated := [name for name in self.columns if keys.count(fold(name)) > 1]:
            raise InputError(
                f"{listed(dict.fromkeys(repeated))} is named more than once among study, treatment, outcome"
                f"{', event' * bool(self.flag)} and covariates. Give each column one role."
            )
        for name in self.categories:
            if fold(name) not in map(fold, self.covariates):
                hint = suggestion(name, self.covariates)
                raise InputError(f"categories names {name!r}, which is not one of the covariates.{hint}")

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.study, self.treatment, self.outcome, *filter(None, [self.flag]), *self.covariates)

    @property
    def flag(self) -> str:
        """The column that tells events from censored times, if there is one."""
        return self.event or self.censored or ""

    @property
    def survival(self) -> bool:
        return bool(self.flag) or self.outcome_type == "survival"

    @property
    def exposure(self) -> str:
        """The column that may hold the follow-up of a count, unless it has another role."""
        name = f"{self.outcome}_time"
        return "" if name.casefold() in map(str.casefold, self.columns) else name


@dataclass(frozen=True, kw_only=True)
class TrialsRequest(Request):
    """With `FileOptions`, the keyword arguments of `read_trials`."""

    treated: Any = option(
        None,
        "The treated arm, or several to merge. Arms coded 0/1 or no/yes need none.",
        form="repeated",
        metavar="LABEL",
    )
    control: Any = option(
        None,
        "The control arm, where there are more than two, or several to merge.",
        form="repeated",
        metavar="LABEL",
    )
    times: Any = option(
        None,
        "The times of published trials, as reconstruct gives them: study, arm, time and event.",
        form="files",
        metavar="FILE",
    )
    network: bool = option(False, "Keep every arm as a treatment, with the control first.")
    ddof: int = option(
        1, "1 if the published SDs of covariates have the divisor n - 1, and 0 for n.", check=_require_ddof
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.times is not None and not self.flag:
            raise InputError(f"times= holds times to an event. {NAME_THE_FLAG}")


@dataclass(frozen=True, kw_only=True)
class SummaryRequest(Request):
    """With `FileOptions`, the keyword arguments of `summarize`."""

    totals: bool = option(False, "Add a row for each whole trial, with its medians.")
    as_times: bool = option(
        False, "Give the times and events in place of the aggregate table: in order, and with no covariates."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.as_times and not self.flag:
            raise InputError(f"as_times=True needs times to an event. {NAME_THE_FLAG}")


def _require_texts(option: str, given: object) -> None:
    kind = str | None if option == "names" else str
    if not isinstance(given, Mapping) or not all(isinstance(each, kind) for each in given.values()):
        raise InputError(f"{option} must map printed labels to text, not {given!r}.")


def _sizes(option: str, given: object) -> dict[str, int]:
    if not isinstance(given, Mapping):
        raise InputError(f"{option} must map arms to their numbers of patients, not {given!r}.")
    sizes = {arm: int(n) if isinstance(n, str) and n.isdecimal() else n for arm, n in given.items()}
    for arm, size in sizes.items():
        require_whole(f"The size of {arm!r}", size, 1)
    return sizes


@dataclass(frozen=True, kw_only=True)
class TableRequest(Declared):
    """With `FileOptions`, the keyword arguments of `read_baseline_table`."""

    study: str | None = option(None, "The trial's name, unless the heading has a row of studies.")
    outcome: str | None = option(None, "The variable whose counts are events.")
    names: Mapping[str, str | None] | None = option(
        None,
        "A printed label's variable, or nothing to skip its rows.",
        form="pairs",
        metavar="LABEL=NAME",
        check=_require_texts,
    )
    formats: Mapping[str, str] | None = option(
        None,
        "What a row holds, as in 'Age=mean (SD)'.",
        form="pairs",
        metavar="LABEL=FORM",
        check=_require_texts,
    )
    sizes: Mapping[str, int] | None = option(
        None,
        "An arm's number of patients, where the table does not give it.",
        check=_sizes,
        form="pairs",
        metavar="ARM=N",
    )
