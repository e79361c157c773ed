"""Which labels are the treatments, and which of them is the control."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from functools import cached_property

from jaxmeta.data.text import clean, fold_code, listed, truth
from jaxmeta.errors import InputError, suggestion


@dataclass(frozen=True)
class Treatments:
    """The treatments' names, control first, and the rule by which two labels are one arm.

    `merged` gives the arms of each treatment that is several.
    """

    names: tuple[str, ...]
    key: Callable[[object], str]
    merged: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @cached_property
    def codes(self) -> dict[str, int]:
        """The position in `names` for each arm."""
        return {
            arm: code for code, name in enumerate(self.names) for arm in (name, *self.merged.get(name, ()))
        }

    @cached_property
    def _by_key(self) -> dict[str, int]:
        return {self.key(arm): code for arm, code in self.codes.items()}

    def code(self, label: str) -> int:
        """The label's position in `names`, or -1 for any other arm."""
        return self._by_key.get(self.key(label), -1)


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
    chosen = [
        tuple(dict.fromkeys(_find(arms, option, label) for label in several(option, labels)))
        for option, labels in (("treated", treated), ("control", control))
    ]
    if both := sorted(set(chosen[0]) & set(chosen[1])):
        raise InputError(f"treated and control are both {both[0]!r}. Name two different arms.")
    treated_name, control_name = (" + ".join(members) or None for members in chosen)
    merged = {" + ".join(members): members for members in chosen if len(members) > 1}
    if taken := [name for name in merged if arms.code(name) >= 0]:
        raise InputError(f"The merged arms would be named {taken[0]!r}, as another arm is. Rename that arm.")
    homes = {arm: name for name, members in merged.items() for arm in members}
    arms = Treatments(tuple(dict.fromkeys(homes.get(arm, arm) for arm in arms.names)), arms.key)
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
    return Treatments((control_name, *others), arms.key, merged)


def several(option: str, labels: object) -> list[object]:
    """The value of `treated` or `control` as a list of labels."""
    if isinstance(labels, str | bytes) or not isinstance(labels, Iterable) or getattr(labels, "ndim", 1) == 0:
        return [] if labels is None else [labels]
    if not (found := sorted(labels, key=str) if isinstance(labels, set | frozenset) else list(labels)):
        raise InputError(f"{option} is an empty list. Name an arm, or several to merge.")
    return found


def misspelt_arm(label: str, treatments: Treatments) -> str | None:
    """The treatment that another arm's label is a slip for: a letter more or less, or two swapped.

    A changed letter or digit is more likely a real arm, as with "dose A" and "dose B".
    """
    typed = fold_code(label)
    for name in treatments.codes if treatments.code(label) < 0 else ():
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
