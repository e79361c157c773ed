"""Over-identified systems, by jaxopt's Levenberg-Marquardt. No other module imports jaxopt."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.numerics.checks import all_finite, first_failure, require
from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.lapack import without_deadlock
from jaxmeta.engine.numerics.linalg import nonzero, value_and_jacobian
from jaxmeta.engine.solvers.newton import newton, noise_scale
from jaxmeta.engine.status import Status

Residual = Callable[[Array], Array]

_OVERFLOW = 1e12


def least_squares(
    residual: Residual, start: Array, meat: Residual | None = None, idle: Array | None = None
) -> tuple[Array, Array]:
    """Minimise ‖residual(x)‖², and return x and a status. Parameters marked `idle` stay at the start.

    jaxopt brings x near the minimum. Newton steps on the stationarity equations then finish the work,
    and those equations alone say whether it succeeded. Steps are judged by `noise_scale` where `meat` is
    given, and otherwise the parameters' natural scale must be one.
    """
    held = jnp.diag(jnp.zeros_like(start) if idle is None else idle.astype(start.dtype))
    return without_deadlock(lambda: _minimise(residual, start, meat, held))


def _minimise(residual: Residual, start: Array, meat: Residual | None, held: Array) -> tuple[Array, Array]:
    near = levenberg_marquardt(residual, start, held)
    first_jacobian = jax.jacfwd(residual)(near)
    basis, full_rank = _orthonormal_steps(first_jacobian, held)

    def gradient(y: Array) -> Array:
        value, jacobian = value_and_jacobian(lambda y: residual(near + basis @ y), y)
        return value @ jacobian + held @ y

    def in_own_units(y: Array, inverse: Array) -> Array:
        x, step = near + basis @ y, basis @ inverse
        if meat is None:
            return step / (1 + jnp.abs(x))[:, None]
        return step / noise_scale(x, step @ (jax.jacfwd(residual)(x) @ basis).T, meat(x))[:, None]

    polished = newton(lambda y: value_and_jacobian(gradient, y), jnp.zeros_like(start), in_own_units)
    minimum = all_finite(jnp.linalg.cholesky(polished.inverse))
    status = first_failure(
        require(all_finite(first_jacobian), Status.NOT_FINITE),
        require(full_rank, Status.SINGULAR),
        polished.status,
        require(minimum, Status.NOT_CONVERGED),
    )
    return near + basis @ polished.x, status


def squared_up(residual: Callable[[Array], Array], x: Array, multiplier: Array) -> Array:
    """One row's [Gᵀλ; g − λ]: a square system with the same solution, valid where g is not zero there."""
    value, pull_back = jax.vjp(residual, x)
    return jnp.concatenate([pull_back(multiplier)[0], value - multiplier])


def _orthonormal_steps(jacobian: Array, held: Array) -> tuple[Array, Array]:
    """Directions in which the Jacobian is orthonormal, and whether it has full rank."""
    stacked = jnp.vstack([jacobian, held])
    norms = nonzero(jnp.linalg.norm(stacked, axis=0))
    triangle = jnp.linalg.qr(stacked / norms[None], mode="r")
    full_rank = (jnp.abs(jnp.diag(triangle)) > by_precision(jacobian, 1e-11, 1e-6)).all()
    identity = jnp.eye(len(held))
    inverse = jax.scipy.linalg.solve_triangular(triangle, identity)
    return jnp.where(full_rank, inverse, identity) / norms[:, None], full_rank


def levenberg_marquardt(residual: Residual, start: Array, held: Array | None = None) -> Array:
    """A point near a minimum of ‖residual(x)‖², with no promise that it is one."""
    held = jnp.zeros((len(start),) * 2, start.dtype) if held is None else held
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        from jaxopt import LevenbergMarquardt

    value, jacobian = value_and_jacobian(residual, start)
    size = nonzero(jnp.linalg.norm(value))
    basis = size * _orthonormal_steps(jacobian, held)[0]

    # jaxopt rejects a step by multiplying it by zero, so an overflow would end the solve: bound it.
    def bounded(y: Array) -> Array:
        value = residual(start + basis @ y) / size
        return jnp.where((jnp.abs(value) < _OVERFLOW).all(), value, _OVERFLOW)

    # Rounding keeps its gradient near 1e-8 where the residual is not zero, so a tighter tol is never met.
    solver = LevenbergMarquardt(
        bounded,
        solver="cholesky",
        materialize_jac=True,
        tol=by_precision(start, 1e-6, 1e-3),
        maxiter=200,
        implicit_diff=False,
        unroll=False,
    )
    return start + basis @ solver.run(jnp.zeros_like(start)).params
