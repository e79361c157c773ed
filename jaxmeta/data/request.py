"""What the user asked to read, checked once."""

from collections.abc import Iterable
from dataclasses import dataclass

from jaxmeta.data.text import clean, fold, listed
from jaxmeta.data.trials import OutcomeType
from jaxmeta.errors import InputError, require_choice, suggestion


@dataclass(frozen=True)
class Request:
    """The names of the columns to read, and how to treat them."""

    outcome: str
    covariates: tuple[str, ...]
    treatment: str
    study: str
    outcome_type: OutcomeType | None
    missing: str
    categories: tuple[str, ...]

    def __post_init__(self) -> None:
        for option in ("outcome", "treatment", "study"):
            name = getattr(self, option)
            if not isinstance(name, str) or not clean(name):
                raise InputError(f"{option} must be the name of a column, not {name!r}.")
        keys = [fold(name) for name in self.columns]
        if repeated := [name for name in self.columns if keys.count(fold(name)) > 1]:
            raise InputError(
                f"{listed(dict.fromkeys(repeated))} is named more than once among study, treatment, outcome "
                "and covariates. Give each column one role."
            )
        if self.outcome_type is not None:
            require_choice("outcome_type", self.outcome_type, ("binary", "continuous", "count"))
        require_choice("missing", self.missing, ("error", "drop"))
        for name in self.categories:
            if fold(name) not in map(fold, self.covariates):
                hint = suggestion(name, self.covariates)
                raise InputError(f"categories names {name!r}, which is not one of the covariates.{hint}")

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.study, self.treatment, self.outcome, *self.covariates)


def column_names(option: str, names: str | Iterable[str]) -> tuple[str, ...]:
    """One name or several, as a tuple. A set has no order of its own, so it is sorted."""
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not all(isinstance(name, str) and clean(name) for name in given):
        raise InputError(f"{option} must be a list of column names, not {names!r}.")
    return tuple(sorted(given) if isinstance(names, set | frozenset) else given)
