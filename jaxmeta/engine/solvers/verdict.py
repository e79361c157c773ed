"""Whether a point solves a user's equations. It is judged from the equations, never from a solver's state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmeta.engine.numerics.checks import all_finite, first_failure, require
from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.linalg import (
    checked_inverse,
    idle_parameters,
    nonzero,
    value_and_jacobian,
    whiten,
)
from jaxmeta.engine.solvers.newton import Solution
from jaxmeta.engine.solvers.system import System
from jaxmeta.engine.status import Status
from jaxmeta.engine.tracing.branching import only_if
from jaxmeta.engine.tracing.row_program import RowProgram


def irregular(like: Array) -> Array:
    """Numbers near ±1 in no pattern that equations could share, shaped as `like`."""
    random = np.random.default_rng(0)
    return jnp.asarray(random.uniform(0.5, 1.5, like.shape) * random.choice([-1, 1], like.shape), like.dtype)


def held_still(system: System, value: Array, jacobian: Array, meat: Array) -> Array:
    """The padding. An equation that is merely flat here is not zero in every row."""
    return system.padded & idle_parameters(jacobian) & (jnp.diag(meat) == 0) & (value == 0)


def judge(system: System, x: Array, thorough: bool) -> Solution:
    """`x` is a root if the next Newton step is lost in its standard error, or in rounding.

    On a plateau the equations are small too, but the step is not. Unless `thorough`, any point that might be
    a saddle is refused.
    """
    (value, jacobian), meat = value_and_jacobian(system.mean, x), system.meat(x)
    idle = held_still(system, value, jacobian, meat)
    inverse, regular = checked_inverse(jacobian + jnp.diag(idle.astype(x.dtype)))
    step, noise = inverse @ value, jnp.sqrt(jnp.abs(((inverse @ meat) * inverse).sum(1)))
    # The share of each parameter's influence that the bread's rounding can spoil.
    spoilt = jnp.finfo(x.dtype).eps * (jnp.abs(inverse) * jnp.abs(jacobian.T)).sum(1)
    se, grain = noise / jnp.sqrt(system.rows), jnp.finfo(x.dtype).eps * jnp.abs(x)
    # A nearly singular bread would excuse any step.
    rounding = grain + jnp.where(spoilt < 1e-4, jnp.abs(inverse) @ _rounding(system, x, meat), 0)
    small = jnp.abs(step) <= by_precision(x, 1e-5, 2e-2) * se + 8 * rounding
    coarse = (spoilt * system.rows**0.25 > 5e-3) | ((noise > 64 * rounding) & (grain > se / 2))
    saddle = _indefinite(jacobian, jacobian != 0) if len(x) > 1 else jnp.array(False)
    if thorough and len(x) > 1:
        saddle = only_if(saddle, lambda: _is_saddle(system, x, jacobian, noise), saddle)
    status = first_failure(
        require(all_finite(x, value, jacobian), Status.NOT_FINITE),
        require(regular, Status.SINGULAR),
        require(~coarse.any() | (x.dtype == jnp.float64), Status.LOW_PRECISION),
        require(small.all(), Status.NOT_CONVERGED),
        require(~crossed(system, x)[1], Status.OUTSIDE_MODEL),
        require(~saddle, Status.SADDLE_POINT),
    )
    return Solution(x - step, inverse, status, idle)


def _rounding(system: System, x: Array, meat: Array) -> Array:
    """The equations' rounding error: the only scale for a parameter that is zero with no variance."""

    def cancelled(program: RowProgram, row: Any) -> Array:
        return jnp.abs(jax.jvp(lambda x: program(system.place(x), row), (x,), (x * irregular(x),))[1])

    return jnp.finfo(x.dtype).eps * (sum(system.means(cancelled)) + jnp.sqrt(jnp.diag(meat)))


def crossed(system: System, x: Array) -> tuple[Array, Array]:
    """Whether a pole of the equations lies between the start and `x`, and whether the model's edge does."""
    if not any(program.has_walls for program in system.programs.values()):
        return jnp.array(False), jnp.array(False)
    ends = system.place(system.start), system.place(x)
    poles, edges = zip(*system.means(lambda program, row: program.crossings(*ends, row)), strict=True)
    return (jnp.concatenate(poles) > 0).any(), (jnp.concatenate(edges) > 0.999).any()


def is_symmetric(matrix: Array) -> Array:
    size = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    slack = by_precision(matrix, 1e-7, 1e-3) * (jnp.outer(size, size) + jnp.abs(matrix))
    return (jnp.abs(matrix - matrix.T) <= slack).all()


def _coupled(links: Array) -> tuple[Array, Array]:
    """The entries by which two parameters read each other, with their diagonal; and those parameters."""
    eye = jnp.eye(len(links), dtype=bool)
    mutual = links & links.T & ~eye
    return mutual | (eye & mutual.any(1)[None]), mutual.any(1)


def _indefinite(jacobian: Array, links: Array) -> Array:
    """Whether the parameters that read each other have the Hessian of neither a maximum nor a minimum."""
    entries, members = _coupled(links)
    hessian = jnp.where(entries, jacobian, 0)
    size = nonzero(jnp.sqrt(jnp.abs(jnp.diag(hessian))))
    scaled = jnp.sign(jnp.diag(hessian))[:, None] * hessian / jnp.outer(size, size)
    ridge = jnp.diag(jnp.diag(scaled)) * by_precision(scaled, 1e-9, 1e-4)
    positive = whiten(jnp.zeros_like(size), scaled + ridge, members).kept == members
    return is_symmetric(hessian) & ~(positive.all() & is_symmetric(scaled))


def _is_saddle(system: System, x: Array, jacobian: Array, noise: Array) -> Array:
    """Whether the equations are the score of a likelihood that has a saddle at `x`.

    Linear equations have one root, whatever their signs. Equations with a Lagrange multiplier mean to
    find a saddle, and are known by a part that starts out the same in every row.
    """
    nearby = jax.jacfwd(system.mean)(x + irregular(x) * (1e-3 * (jnp.abs(x) + noise) + 1e-6))
    links = nearby != 0
    entries, members = _coupled(links)
    bent = jnp.abs(nearby - jacobian) > by_precision(x, 1e-10, 1e-5) * jnp.abs(nearby)
    square, first = jnp.diag(system.meat(system.start)), system.mean(system.start)
    constant = square - first**2 <= by_precision(x, 1e-12, 1e-5) * square
    multiplier = (members & constant).any() & (members & ~constant).any()
    score = is_symmetric(jnp.where(entries, nearby, 0)) & (entries & bent).any()
    return score & _indefinite(jacobian, links) & ~multiplier
