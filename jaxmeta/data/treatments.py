"""Which labels are the treatments, and which of them is the control."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher

from jaxmeta.data.text import clean, fold_code, listed, truth
from jaxmeta.errors import InputError, suggestion


@dataclass(frozen=True)
class Treatments:
    """The treatments' names, control first, and the rule by which two labels are one arm."""

    names: tuple[str, ...]
    key: Callable[[object], str]

    def code(self, label: str) -> int:
        """The label's position in `names`, or -1 for any other arm."""
        keys = [self.key(name) for name in self.names]
        return keys.index(self.key(label)) if self.key(label) in keys else -1


def spellings(groups: Iterable[Iterable[str]], key: Callable[[object], str]) -> dict[str, str]:
    """One spelling for each key: from the first group that has it, whatever the order within groups."""
    chosen: dict[str, str] = {}
    for group in groups:
        for label in sorted(group, key=lambda label: (label.isupper(), len(label), label)):
            if label:
                chosen.setdefault(key(label), label)
    return chosen


def every_arm(groups: Sequence[Sequence[str]]) -> Treatments:
    """All the arms, in order of name."""
    coded = all(truth(label) is not None for group in groups for label in group if label)
    key = _as_code if coded else fold_code
    return Treatments(tuple(label for _, label in sorted(spellings(groups, key).items())), key)


def choose_treatments(
    groups: Sequence[Sequence[str]], treated: object, control: object, network: bool
) -> Treatments:
    """Resolve `treated` and `control` among the labels of the studies with an outcome."""
    arms = every_arm(groups)
    treated_name, control_name = (
        None if label is None else _find(arms, option, label)
        for option, label in (("treated", treated), ("control", control))
    )
    if treated_name is not None and treated_name == control_name:
        raise InputError(f"treated and control are both {treated_name!r}. Name two different arms.")
    if len(arms.names) < 2:
        found = f"only the arm {listed(arms.names)}" if arms.names else "no arms"
        raise InputError(f"The studies with an outcome have {found}. An effect needs two arms.")

    if len(arms.names) == 2 and control_name is None:
        if treated_name is not None:
            control_name = next(name for name in arms.names if name != treated_name)
        elif arms.key is _as_code:
            control_name = arms.names[0]
    if control_name is None or (treated_name is None and len(arms.names) > 2 and not network):
        needed = "control=" if network else "treated=" if len(arms.names) == 2 else "treated= and control="
        more = " Use network=True to keep every arm." if len(arms.names) > 2 and not network else ""
        raise InputError(f"The arms are {listed(arms.names)}. Say which is which with {needed}.{more}")
    others = [name for name in arms.names if name != control_name]
    if treated_name is not None and not network:
        others = [treated_name]
    return Treatments((control_name, *others), arms.key)


def misspelt_arm(label: str, treatments: Treatments) -> str | None:
    """The treatment that another arm's label is a slip for: a letter more or less, or two swapped.

    A changed letter or digit is more likely a real arm, as with "dose A" and "dose B".
    """
    typed = fold_code(label)
    for name in treatments.names if treatments.code(label) < 0 else ():
        key = fold_code(name)
        slip = abs(len(key) - len(typed)) == 1 or sorted(key) == sorted(typed)
        same_digits = list(filter(str.isdigit, key)) == list(filter(str.isdigit, typed))
        if slip and same_digits and SequenceMatcher(None, key, typed).ratio() >= 0.85:
            return name
    return None


def _as_code(label: object) -> str:
    value = truth(label)
    return fold_code(label) if value is None else str(int(value))


def _find(arms: Treatments, option: str, label: object) -> str:
    code = arms.code(clean(label))
    if code < 0:
        raise InputError(
            f"{option}={label!r} is not an arm of any study with an outcome.{suggestion(label, arms.names)} "
            f"The arms are {listed(arms.names) or 'not named'}."
        )
    return arms.names[code]
