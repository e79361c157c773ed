"""`find_root`: Newton's method first, and for a user's equations surer ways only where it fails."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmeta.engine.numerics.checks import select
from jaxmeta.engine.numerics.dtypes import as_float
from jaxmeta.engine.numerics.linalg import idle_parameters, nonzero, pin, value_and_jacobian
from jaxmeta.engine.solvers import steps
from jaxmeta.engine.solvers.blockwise import Manner, approach
from jaxmeta.engine.solvers.least_squares import least_squares, levenberg_marquardt
from jaxmeta.engine.solvers.newton import Solution, newton, noise_gauge, solve_linear
from jaxmeta.engine.solvers.system import System
from jaxmeta.engine.solvers.verdict import crossed, judge
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.branching import only_if


def find_root(system: System) -> Solution:
    """Solve any system, with no knowledge of its form but its flags."""
    mean, start = system.mean, system.start
    if system.minimised:
        idle = (jax.jacfwd(mean)(start) == 0).all(0) if system.padded else None
        x, status = least_squares(mean, start, system.meat, idle)
        return Solution(x, None, status, idle)
    if system.care != "trusted":
        plain = system.care == "checked" or (system.linear and not system.stepping)
        return _checked_root(system) if plain else _searched_root(system)
    if system.linear:
        value, jacobian = value_and_jacobian(mean, start)
        solution = solve_linear(value, pin(jacobian) if system.padded else jacobian, start)
    else:
        solution = newton(system.evaluate, start, noise_gauge(system.meat))
        jacobian = jax.jacfwd(mean)(solution.x)
    return solution._replace(idle=idle_parameters(jacobian))


def _checked_root(system: System) -> Solution:
    """Newton's method alone. A root beyond a pole may belong to another model, so it is left in doubt."""
    # The meat only sets the scale of the steps, and the start's will do if the start is near.
    meat = system.meat(system.start)
    near = newton(system.evaluate, system.start, noise_gauge(lambda _: meat), hasty=True).x
    solution = judge(system, near, thorough=False)
    doubted = (solution.status == Status.OK) & crossed(system, solution.x)[0]
    return solution._replace(status=jnp.where(doubted, int(Status.NOT_CONVERGED), solution.status))


def _searched_root(system: System) -> Solution:
    """`_checked_root`, and where that fails every other way."""
    first = _checked_root(system)
    if system.stepping:
        first = first._replace(window=jnp.zeros_like(first.inverse))

    def search() -> Solution:
        if not system.stepping:
            return _smooth_search(system, first)
        widest = steps.widest_window(system, system.start)

        def over_steps() -> Solution:
            solution, window = steps.solve_steps(system, widest)
            return solution._replace(window=window)

        suspected = steps.with_steps(system, system.start, widest).any()
        found = only_if(suspected, over_steps, first)
        solved = found.status == Status.OK
        # A wide window can take two kinks for a step.
        confirmed = solved & steps.with_steps(system, found.x, found.window).any()
        unsolved = first._replace(status=jnp.where(solved, first.status, found.status))
        return only_if(~confirmed, lambda: _smooth_search(system, unsolved), found)

    return only_if(first.status != Status.OK, search, first)


def _smooth_search(system: System, failure: Solution) -> Solution:
    """Try each way in turn, and keep to the start's side of every pole for as long as there is one."""
    start = system.start
    size = nonzero(jnp.nan_to_num(jnp.sqrt(jnp.diag(system.meat(start)))))
    ways = (
        lambda manner: start,
        lambda manner: approach(system, manner),
        lambda manner: levenberg_marquardt(
            lambda x: system.mean(x) / jnp.where(manner.climb, 1, size), start
        ),
    )
    # The way, and its `Manner`. For least squares, `climb` leaves the equations in their own units.
    plan = as_float(
        [
            (0, 1, False, False),
            (1, jnp.inf, False, False),
            (1, 0.25, True, False),
            (2, 1, False, False),
            (0, 1, False, True),
            (1, jnp.inf, False, True),
            (2, 1, True, True),
        ]
    )

    def attempt(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        number, best = state
        way, reach, climb, poles = plan[number]
        near = lax.switch(way.astype(int), ways, Manner(reach, climb > 0, poles > 0))
        polished = newton(system.evaluate, near, noise_gauge(system.meat)).x
        found = judge(system, polished, thorough=True)._replace(window=failure.window)
        allowed = (found.status == Status.OK) & ((poles > 0) | ~crossed(system, found.x)[0])
        # The first attempt's failure is the one to report, unless it only suspected a saddle.
        cleared = (number == 0) & (best.status == Status.SADDLE_POINT) & (found.status == Status.OK)
        best = best._replace(status=jnp.where(cleared, int(Status.NOT_CONVERGED), best.status))
        return number + 1, select(allowed, found, best)

    def unsolved(state: tuple[Array, Solution]) -> Array:
        return (state[0] < len(plan)) & (state[1].status != Status.OK)

    return lax.while_loop(unsolved, attempt, (jnp.int32(0), failure))[1]
