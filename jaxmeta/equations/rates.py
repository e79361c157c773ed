"""Any estimator of means, as an estimator of rates."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax.numpy as jnp

from jaxmeta.engine.numerics.linalg import nonzero
from jaxmeta.equations.estimators import Estimator, Row

_COLUMNS = ("events", "exposure")


@lru_cache(maxsize=32)  # the same object each time, so that its kernel is compiled once
def per_exposure(estimator: Estimator) -> Estimator:
    """An arm's rate in the target is its mean count there over its mean exposure there.

    A row's outcome has those two columns, and `estimator` is applied to each.
    """

    def of_both(psi: Callable[[Any, Row], Any]) -> Callable[[Any, Row], Any]:
        return lambda params, row: {
            name: psi(params[name], row._replace(outcome=row.outcome[i])) for i, name in enumerate(_COLUMNS)
        }

    def rates(params: Any) -> Any:
        events, exposure = (estimator.arm_means(params[name]) for name in _COLUMNS)
        # An arm that a trial lacks has no exposure, and a regression may extrapolate to less than none.
        return jnp.where(exposure < 0, jnp.nan, events / nonzero(exposure))

    return type(estimator)(  # a built-in one stays one, and needs none of the checks on a user's
        of_both(estimator.psi),
        lambda arms, features: {name: estimator.init(arms, features) for name in _COLUMNS},
        rates,
        estimator.linear,
        estimator.target and of_both(estimator.target),
        estimator.weighted,
    )
