"""What an analysis returns, as named rows of an array of replications by elements by fields."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.engine.fitting.fit import Fit
from jaxmeta.engine.interval import Estimate
from jaxmeta.engine.numerics.dtypes import as_float
from jaxmeta.engine.status import Status
from jaxmeta.errors import InputError
from jaxmeta.transport.effect_arrays import EffectArrays

# The last axis. TRUTH is there only where the truth varies by replication.
ESTIMATE, VARIANCE, LOWER, UPPER, STATUS, TRUTH = range(6)


class Parameter(NamedTuple):
    analysis: str
    name: str
    shape: tuple[int, ...]


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Such as "beta[0]" and "beta[1]"; a number keeps its name."""
    return [name + (str(list(at)) if at else "") for at in np.ndindex(shape)]


@dataclass(frozen=True, eq=False)
class ScenarioResults:
    """One scenario's results. `truth` has the shape of `values` without its last axis."""

    scenario: dict[str, Any]
    parameters: tuple[Parameter, ...]
    values: np.ndarray
    truth: np.ndarray

    def spans(self) -> Iterator[tuple[Parameter, range]]:
        """Each parameter with the positions of its elements."""
        start = 0
        for parameter in self.parameters:
            stop = start + prod(parameter.shape)
            yield parameter, range(start, stop)
            start = stop


class Named(NamedTuple):
    name: str
    value: Any


def _join(prefix: str, name: object) -> str:
    return ".".join(part for part in (prefix, str(name)) if part)


def estimates(result: Any, level: float, prefix: str = "") -> Iterator[Named]:
    """Each `Estimate` in an analysis's result, in the order given."""
    if isinstance(result, Estimate):
        yield Named(prefix or "estimate", result)
    elif isinstance(result, Mapping):
        for name, item in result.items():
            yield from estimates(item, level, _join(prefix, name))
    elif isinstance(result, Fit):
        z = NormalDist().inv_cdf((1 + level) / 2)
        leaves = zip(jax.tree.leaves_with_path(result.params), jax.tree.leaves(result.se), strict=True)
        for (path, value), se in leaves:
            name = _join(prefix, jax.tree_util.keystr(path, simple=True, separator=".")) or "x"
            yield Named(name, Estimate(value, se**2, value - z * se, value + z * se, result.status))
    elif isinstance(result, EffectArrays):
        for target, source, treatment, baseline in result.labels:
            arms = f";{treatment},{baseline}" if result.network else ""
            name = _join(prefix, f"theta({target},{source}{arms})")
            yield Named(name, result.cell(target, source, treatment))
    elif hasattr(result, "population_status"):  # `PooledArrays`, which is slow to import
        yield from estimates(_pooled(result), level, prefix)
    elif hasattr(result, "structure") and hasattr(result, "parameter"):  # `RegressionArrays`, likewise
        yield from estimates({name: result.parameter(name) for name in result.names}, level, prefix)
    elif prefix and isinstance(result, jax.Array | np.ndarray | np.generic | int | float):
        yield Named(prefix, Estimate(result, None, None, None))
    else:
        raise InputError(
            f"The analysis gave a {type(result).__name__}. It must give a dict of jm.Estimate, a Fit, or "
            "the result of standardize or pool."
        )


def _pooled(pooled: Any) -> dict[str, Estimate]:
    if len(pooled.treatments) > 2:
        raise InputError('For a network, give the contrasts by name: {"d": pooled.contrast(1, 0)}.')
    if pooled.model == "classical":
        return {name: pooled.parameter(name) for name in ("theta", "tau2")}
    found = {name: pooled.parameter(name) for name in ("theta", "omega2", "xi2", "tau2")}
    return found | {"population": pooled.populations()}


def to_rows(analysis: str, name: str, given: Estimate) -> tuple[Parameter, jax.Array]:
    """A row of estimate, variance, lower, upper and status for each element. A failure has no numbers."""
    shape = jnp.shape(given.estimate)
    if jnp.asarray(given.status).dtype.kind not in "iu":
        raise InputError(f"The status of {name!r} must be a whole number: 0 for success, else a failure.")

    def spread(field: str, value: Any) -> jax.Array:
        if jnp.shape(value) not in ((), shape):
            raise InputError(f"The {field} of {name!r} has shape {jnp.shape(value)}, its estimate {shape}.")
        return jnp.broadcast_to(as_float(value), shape).ravel()

    estimate, variance, lower, upper, status = (
        spread(field, jnp.nan if value is None else value) for field, value in given._asdict().items()
    )
    sound = jnp.isfinite(estimate)
    if given.variance is not None:
        sound &= jnp.isfinite(variance) & (variance >= 0)
    if (given.lower is None) != (given.upper is None):
        raise InputError(f"{name!r} has one limit only. For a one-sided interval make the other infinite.")
    if given.lower is not None:
        sound &= lower <= upper
    status = jnp.where((status == 0) & ~sound, int(Status.NOT_FINITE), status)
    numbers = jnp.where(status[:, None] == 0, jnp.stack([estimate, variance, lower, upper], 1), jnp.nan)
    return Parameter(analysis, name, shape), jnp.concatenate([numbers, status[:, None]], 1)


def _truths(truth: Any, prefix: str = "") -> Iterator[Named]:
    for name, value in truth.items():
        if isinstance(value, Mapping):
            yield from _truths(value, _join(prefix, name))
        else:
            yield Named(_join(prefix, name), np.nan if value is None else value)


def match_truth(truth: Any, parameters: tuple[Parameter, ...], xp: Any) -> tuple[Any, list[str]]:
    """The truth of every element, NaN where unknown, and the parameters that `truth` does not name.

    `xp` is NumPy or `jax.numpy`.
    """
    if not isinstance(truth, Mapping):
        raise InputError(f"truth must give a dict of true values by name, not a {type(truth).__name__}.")
    known = dict(_truths(truth))
    parts, unnamed = [], []
    for _, name, shape in parameters:
        elements = element_names(name, shape)
        if name not in known and not any(element in known for element in elements):
            unnamed.append(name)
        given = known.get(name, [known.get(element, np.nan) for element in elements])
        try:
            value = xp.asarray(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The truth of {name!r} must be a number or an array. For a truth that varies by "
                "replication, make truth a function with an argument named data."
            ) from error
        if name in known and value.shape not in ((), shape):
            raise InputError(f"The truth of {name!r} has shape {value.shape}, its estimate {shape}.")
        parts.append(xp.broadcast_to(value.ravel(), (len(elements),)))
    return xp.concatenate(parts), list(dict.fromkeys(unnamed))
