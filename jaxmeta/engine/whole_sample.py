"""Stages whose equations are no mean of rows, such as Cox's score.

They read the rows through a table: each row adds its case weight to one entry. A row's influence is the
gradient of the equations in that weight, and one reverse pass gives it for every row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.numerics.checks import all_finite, first_failure, require
from jaxmeta.engine.numerics.linalg import value_and_jacobian
from jaxmeta.engine.solvers.newton import Solution, newton, solve_linear
from jaxmeta.engine.stack import ArrayStage, Params, Samples, Term
from jaxmeta.engine.status import Status


class Whole(NamedTuple):
    """The equations `psi(x) = 0` of one table. `idle` marks the parameters that the table does not give."""

    psi: Callable[[Array], Array]
    start: Array
    idle: Array
    linear: bool = False


# From the table's total weights, and its counts of rows that have any. The root must not depend on the
# weights' scale.
Equations = Callable[[Array, Array], Whole]


def solve_whole(equations: Equations, totals: Array, counts: Array) -> tuple[Solution, Array]:
    """The root, and there the equations' derivatives, on the axes (equation, entry of the table)."""
    psi, start, idle, linear = equations(totals, counts)
    if linear:
        solution = solve_linear(*value_and_jacobian(psi, start), start)
    else:
        solution = newton(lambda x: value_and_jacobian(psi, x), start)
    gradient = jax.jacrev(lambda totals: equations(totals, counts).psi(solution.x))(totals)
    return solution._replace(idle=idle), gradient


def moves(equations: Equations, totals: Array, counts: Array) -> tuple[Solution, Array]:
    """The root, and how a unit of weight in each entry of the table moves it."""
    solution, gradient = solve_whole(equations, totals, counts)
    return solution, -solution.inverse @ gradient


def whole_stage(
    name: str, sample: str, weight: Term, entry: Callable[[Any], Array], size: int, equations: Equations
) -> ArrayStage:
    """A stage on a table of `size` entries, to which a row adds `weight(params, row)` at `entry(row)`.

    Once it is solved, a row's term is its weight times the gradient at its entry. The mean of those has the
    equations' own derivatives in all earlier parameters, so the stack treats the stage as any other.
    """
    gradient = f"{name} ∂"

    def solve(earlier: Params, samples: Samples) -> tuple[dict[str, Any], Solution]:
        def of_row(row: Any) -> tuple[Array, Array]:
            value = weight(earlier, row)
            return entry(row), jnp.stack([value, jnp.where(value < 0, jnp.nan, value > 0)])

        totals, counts = samples[sample].tabulate(of_row, size)
        solution, slopes = solve_whole(equations, totals / samples[sample].size, counts)
        status = first_failure(require(all_finite(counts), Status.NEGATIVE_WEIGHTS), solution.status)
        return {**earlier, name: solution.x, gradient: slopes}, solution._replace(status=status)

    def term(params: Params, row: Any) -> Array:
        return weight(params, row) * params[gradient].at[:, entry(row)].get(mode="clip")

    return ArrayStage({sample: term}, init=lambda *_: None, whole=solve)
