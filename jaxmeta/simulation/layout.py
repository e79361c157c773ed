"""How a scenario's results are held: an array of replications by elements by fields."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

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
class Outcome:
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
