"""`m_estimate`: solve a user's estimating equations and give their sandwich covariance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmeta.engine import arguments
from jaxmeta.engine.checks import all_finite, first_failure, require
from jaxmeta.engine.compiling import compiled
from jaxmeta.engine.fit import Fit, parameter_names
from jaxmeta.engine.least_squares import least_squares, squared_up
from jaxmeta.engine.linalg import checked_inverse, value_and_jacobian
from jaxmeta.engine.newton import newton, noise_gauge
from jaxmeta.engine.precision import as_float, is_tracing, precise
from jaxmeta.engine.sample import flatten
from jaxmeta.engine.status import Status
from jaxmeta.errors import InputError, warn

RowFunction = Callable[[Array, Any], Array]


@precise
def m_estimate(
    psi: Callable[[Any, Any], Any], init: Any, data: Any, *, clusters: Any = None, weights: Any = None
) -> Fit:
    """Solve mean[psi(params, row)] = 0, by least squares if there are more equations than parameters.

    `psi` is a pure JAX function of one row. `init` is a pytree of starting values, and `data` a dict of
    arrays or a DataFrame. `clusters` and sampling `weights` are a value for each row, or a column's name.
    The covariance is the sandwich with no small-sample factor (Stefanski and Boos, 2002).

    Works under `jit`, `vmap` and `grad`. A failed fit has NaN for every number and `ok` false.
    """
    columns, size = arguments.numeric_columns(data)
    shares = arguments.sampling_weights(weights, data, size)
    codes = arguments.cluster_codes(clusters, data, size)
    init = jax.tree.map(as_float, init, is_leaf=_is_list_of_numbers)
    start, unravel = ravel_pytree(init)
    names = list(columns)

    def equations(x: Array, row: list[Array]) -> Array:
        return as_float(flatten(psi(unravel(x), arguments.NamedRow(zip(names, row, strict=True)))))

    rows = list(columns.values())
    count = jax.eval_shape(equations, start, [column[0] for column in rows]).size
    if not 0 < start.size <= count:
        raise InputError(f"psi gives {count} equations for {start.size} parameters; it needs one for each.")
    # A fresh function each time: a cached one would keep the old values of whatever psi closes over.
    x, cov, status = compiled(lambda *arrays: _fit(equations, count, *arrays))(
        start, rows, shares, codes, light=size * count * start.size < 1e6
    )
    fit = Fit(unravel(x), unravel(jnp.sqrt(jnp.diag(cov))), cov, status, parameter_names(init))
    if not is_tracing() and not fit.ok:
        gaps = [repr(name) for name, column in columns.items() if not jnp.isfinite(column).all()]
        hint = f"Missing or infinite values are in {', '.join(gaps)}." if gaps else "Check psi and init."
        warn(f"m_estimate failed: {fit.message}. {hint}")
    return fit


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(isinstance(item, int | float) for item in node)


def _fit(
    equations: RowFunction, count: int, start: Array, rows: Any, shares: Array, codes: Array | None
) -> tuple[Array, Array, Array]:
    # A row of zero weight may hold anything, so a row that counts stands in for it.
    stand_in = jnp.where(shares == 0, jnp.argmax(shares), jnp.arange(len(shares)))
    rows = jax.tree.map(lambda column: column[stand_in], rows)

    def table(function: RowFunction, x: Array) -> Array:
        return jax.vmap(function, (None, 0))(x, rows)

    def mean(x: Array) -> Array:
        return shares @ table(equations, x)

    def meat(x: Array) -> Array:
        values = table(equations, x)
        return values.T @ (shares[:, None] * values)

    def stationarity(x: Array) -> Array:
        value, pull_back = jax.vjp(mean, x)
        return pull_back(value)[0]

    def solve(_: Any, start: Array) -> tuple[Array, Array]:
        if count > len(start):
            x, status = least_squares(mean, start, meat)
        else:
            x, _, status = newton(lambda x: value_and_jacobian(mean, x), start, noise_gauge(meat))
        return x, status.astype(x.dtype)

    def solve_tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        return checked_inverse(jax.jacfwd(linear)(jnp.zeros(y.shape, y.dtype)))[0] @ y

    size = len(start)
    x, solved = lax.custom_root(stationarity if count > size else mean, start, solve, solve_tangent, True)

    system, solution = equations, x
    if count > size:
        solution = jnp.concatenate([x, mean(x)])

        def system(both: Array, row: Any) -> Array:
            return squared_up(lambda x: equations(x, row), both[:size], both[size:])

    inverse, regular = checked_inverse(jax.jacfwd(lambda at: shares @ table(system, at))(solution))
    influence, units = (shares[:, None] * table(system, solution)) @ inverse[:size].T, shares
    if codes is not None:
        influence, units = (jax.ops.segment_sum(part, codes, len(codes)) for part in (influence, shares))
    cov = influence.T @ influence
    status = first_failure(
        lax.stop_gradient(solved).astype(jnp.int32),
        require(regular | (count > size), Status.SINGULAR),
        require(all_finite(x, cov), Status.NOT_FINITE),
        require((units > 0).sum() > 1, Status.TOO_FEW_PATIENTS),
    )
    return jnp.where(status == 0, x, jnp.nan), jnp.where(status == 0, cov, jnp.nan), status
