"""The shares in which trials allocated their patients, as a user gives them."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxmeta.data.text import fold
from jaxmeta.errors import InputError, require_choice, require_fraction, suggestion
from jaxmeta.transport.options import Options
from jaxmeta.transport.roles import Roles


def given_allocation(options: Options, roles: Roles, treatments: Sequence[str]) -> np.ndarray | None:
    """Each source's share for each of its arms, on the axes (study, arm), or None if not given."""
    given = options.plain()["allocation"]
    if given is None:
        return None
    if isinstance(given, Mapping):
        for name in given:
            require_choice("A study in allocation", name, roles.names)
    shares = np.zeros((len(roles.names), roles.arms))
    for k in roles.sources:
        name, arms = roles.names[k], [treatments[code] for code in roles.treatments[k]]
        if isinstance(given, Mapping) and name not in given:
            raise InputError(
                f"allocation has no entry for study {name!r}. Give one for each trial with rows."
            )
        shares[k, : len(arms)] = _shares(name, arms, given[name] if isinstance(given, Mapping) else given)
    return shares


def _shares(study: str, arms: Sequence[str], given: Any) -> list[float]:
    if not isinstance(given, Mapping):
        require_fraction(f"The allocation of study {study!r}", given)
        if len(arms) != 2:
            raise InputError(f"Study {study!r} has {len(arms)} arms, so allocation needs a share for each.")
        return [1 - given, given]
    by_arm = {fold(arm): share for arm, share in given.items()}
    for arm in arms:
        if fold(arm) not in by_arm:
            raise InputError(
                f"allocation has no share for arm {arm!r} of study {study!r}.{suggestion(arm, given)}"
            )
    if not all(isinstance(share, Real) and 0 < float(share) <= 1 for share in by_arm.values()):
        raise InputError(f"The allocation of study {study!r} must be shares between 0 and 1, not {given}.")
    if sum(by_arm.values()) > 1.02:
        raise InputError(
            f"The allocation of study {study!r} adds up to {sum(by_arm.values()):g}, more than 1."
        )
    return [by_arm[fold(arm)] for arm in arms]
