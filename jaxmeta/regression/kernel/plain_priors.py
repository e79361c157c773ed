"""Common priors as a name and numbers. A kernel whose arguments are NumPyro's own objects is never kept."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

COMMON = (
    *("Normal", "StudentT", "Cauchy", "Logistic", "Uniform", "Beta"),
    *("HalfNormal", "HalfCauchy", "LogNormal", "Exponential", "Gamma"),
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PlainPrior:
    parameters: dict[str, Any]
    name: str = field(metadata={"static": True})


def packed(prior: Any) -> Any:
    """A common distribution as a `PlainPrior`, and any other as it is."""
    name = type(prior).__name__
    if name not in COMMON or type(prior) is not getattr(dist, name):
        return prior
    return PlainPrior({key: np.asarray(getattr(prior, key), float) for key in prior.arg_constraints}, name)


def unpacked(prior: Any) -> Any:
    return getattr(dist, prior.name)(**prior.parameters) if isinstance(prior, PlainPrior) else prior
