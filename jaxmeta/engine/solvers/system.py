"""`System`: one stage's equations in a flat vector."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from jax import Array

from jaxmeta.engine.numerics.linalg import pin, value_and_jacobian
from jaxmeta.engine.sample import Sample
from jaxmeta.engine.tracing.row_program import RowProgram


@dataclass(frozen=True)
class System:
    """`mean(x)` is the equations, and `meat(x)` the mean outer product of the rows' parts in them.

    The flags are those of `ArrayStage`. `earlier` and `samples` are there for a stage's own solver.
    `place(x)` gives all the parameters, and a user's equations come with each sample's traced term.
    `stepping` says that a switch in them reads these parameters.
    """

    mean: Callable[[Array], Array]
    meat: Callable[[Array], Array]
    start: Array
    linear: bool
    minimised: bool
    padded: bool
    earlier: Mapping[str, Any]
    samples: Mapping[str, Sample]
    place: Callable[[Array], Mapping[str, Any]]
    programs: Mapping[str, RowProgram]
    care: str
    stepping: bool = False

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The value and the Jacobian of a square system."""
        value, jacobian = value_and_jacobian(self.mean, x)
        return value, pin(jacobian) if self.padded else jacobian

    def means(self, function: Callable[[RowProgram, Any], Any]) -> list[Any]:
        """Each sample's mean of `function(its program, row)`."""
        return [self.samples[name].mean(partial(function, one)) for name, one in self.programs.items()]

    @property
    def rows(self) -> Array:
        """The size of the sample that `meat` is of."""
        return self.samples[next(iter(self.programs))].worth
