"""The exception and the warning that users see."""

import sys
import warnings
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral
from types import FrameType


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy."""


class JaxmetaWarning(UserWarning):
    """A result stands, but the user must know something about it."""


def warn(message: str) -> str:
    """Warn from the user's line of code, and return the message so that a result can keep it."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmeta."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxmetaWarning, stacklevel=level)
    return message


def suggestion(name: object, known: Collection[str]) -> str:
    """Return " Did you mean 'x'?" for the known name nearest to `name`, or "" if none is near."""
    by_folded = {str(option).casefold(): option for option in known}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of an option's choices."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{option} must be one of {listed}, not {value!r}.{suggestion(value, choices)}")


def require_fraction(option: str, value: object) -> None:
    """Refuse a value that is not a number strictly between 0 and 1."""
    if not isinstance(value, float) or not 0 < value < 1:
        raise InputError(f"{option} must be a number between 0 and 1, such as 0.95, not {value!r}.")


def require_whole(option: str, value: object, least: int) -> None:
    """Refuse a value that is not a whole number of at least `least` that fits in 64 bits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**63:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
