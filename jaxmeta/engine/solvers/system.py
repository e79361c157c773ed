"""`System`: one stage's equations in a flat vector, and the general way to solve them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jaxmeta.engine.linalg import idle_parameters, pin, value_and_jacobian
from jaxmeta.engine.sample import Sample
from jaxmeta.engine.solvers.least_squares import least_squares
from jaxmeta.engine.solvers.newton import Solution, newton, noise_gauge, solve_linear


@dataclass(frozen=True)
class System:
    """`mean(x)` is the equations, and `meat(x)` the mean outer product of the rows' parts in them.

    The flags are those of `ArrayStage`. `earlier` and `samples` are there for a stage's own solver.
    """

    mean: Callable[[Array], Array]
    meat: Callable[[Array], Array]
    start: Array
    linear: bool
    minimised: bool
    padded: bool
    earlier: Mapping[str, Any]
    samples: Mapping[str, Sample]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The value and the Jacobian of a square system."""
        value, jacobian = value_and_jacobian(self.mean, x)
        return value, pin(jacobian) if self.padded else jacobian


def find_root(system: System) -> Solution:
    """Solve any system, with no knowledge of its form but its flags."""
    mean, start = system.mean, system.start
    if system.minimised:
        idle = (jax.jacfwd(mean)(start) == 0).all(0) if system.padded else None
        x, status = least_squares(mean, start, system.meat, idle)
        return Solution(x, None, status, idle)
    if system.linear:
        value, jacobian = value_and_jacobian(mean, start)
        solution = solve_linear(value, pin(jacobian) if system.padded else jacobian, start)
    else:
        solution = newton(system.evaluate, start, noise_gauge(system.meat))
        jacobian = jax.jacfwd(mean)(solution.x)
    return solution._replace(idle=idle_parameters(jacobian))
