"""`Stage`, `Stack` and `m_estimate`: a user's estimating equations, solved with one covariance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine import arguments, influence
from jaxmeta.engine.checks import all_finite, first_failure, require
from jaxmeta.engine.compiling import compiled
from jaxmeta.engine.fit import Fit, parameter_names
from jaxmeta.engine.precision import as_float, is_tracing, precise
from jaxmeta.engine.sample import Sample, flatten, over_rows
from jaxmeta.engine.stack import ArrayStack, ArrayStage, Params, Samples, varying
from jaxmeta.engine.status import Status
from jaxmeta.errors import InputError, suggestion, warn

_ROWS = "rows"


class Stage:
    """The equations mean[psi(params, row)] = 0, by least squares if they outnumber their parameters.

    `params` maps the names of this stage and of those before it to their parameters. `init` is a pytree of
    starting values, or a function of the earlier parameters and the data that gives one.
    """

    def __init__(self, psi: Callable[[Any, Any], Any], init: Any) -> None:
        if not callable(psi):
            raise InputError("A Stage takes a function psi(params, row) and its starting values.")
        self.psi, self.init = psi, init

    def on_arrays(self, columns: list[Any], label: str) -> ArrayStage:
        """The stage for a sample whose rows list the values of these columns."""

        def named(values: Any) -> arguments.NamedRow:
            return arguments.NamedRow(zip(columns, values, strict=True))

        def term(params: Params, row: list[Array]) -> Array:
            return as_float(flatten(self.psi(_Visible(params), named(row))))

        def init(params: Params, samples: Samples) -> Any:
            data = named(jnp.moveaxis(column, -1, 0) for column in samples[_ROWS].rows)
            start = self.init(_Visible(params), data) if callable(self.init) else self.init
            return jax.tree.map(as_float, start, is_leaf=_is_list_of_numbers)

        return ArrayStage({_ROWS: term}, init, minimised=None, label=label)


class _Visible(dict):
    """The parameters that a stage may read."""

    def __missing__(self, name: str) -> Any:
        raise InputError(
            f"No stage {name!r} comes before this one. A stage sees only itself and those before it."
            f"{suggestion(name, list(self))}"
        )


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(isinstance(item, int | float) for item in node)


class Stack:
    """Named stages, solved in the order given. The errors of each reach all that follow."""

    def __init__(self, **stages: Stage) -> None:
        if not stages or not all(isinstance(stage, Stage) for stage in stages.values()):
            raise InputError("A Stack takes one or more stages by name, as in Stack(mean=Stage(psi, 0.0)).")
        self.stages = stages

    def fit(self, data: Any, *, clusters: Any = None, weights: Any = None) -> Fit:
        """A `Fit` whose `params` has an entry for each stage. The arguments are those of `m_estimate`."""
        return _fit(self, lambda params: params, data, clusters, weights)


def m_estimate(
    psi: Callable[[Any, Any], Any], init: Any, data: Any, *, clusters: Any = None, weights: Any = None
) -> Fit:
    """Solve mean[psi(params, row)] = 0, by least squares if there are more equations than parameters.

    `psi` is a pure JAX function of one row. `init` is a pytree of starting values, and `data` a dict of
    arrays or a DataFrame. `clusters` and sampling `weights` are a value for each row, or a column's name.
    The covariance is the sandwich with no small-sample factor (Stefanski and Boos, 2002).

    Works under `jit`, `vmap` and `grad`. A failed fit has NaN for every number and `ok` false.
    """
    stack = Stack(params=Stage(lambda stages, row: psi(stages["params"], row), init))
    return _fit(stack, lambda stages: stages["params"], data, clusters, weights)


@precise
def _fit(stack: Stack, present: Callable[[Any], Any], data: Any, clusters: Any, weights: Any) -> Fit:
    columns, size = arguments.numeric_columns(data)
    shares = arguments.sampling_weights(weights, data, size)
    codes = arguments.cluster_codes(clusters, data, size)
    stages = {
        name: stage.on_arrays(list(columns), f"The psi of stage {name!r}" if len(stack.stages) > 1 else "psi")
        for name, stage in stack.stages.items()
    }
    rows = list(columns.values())
    # A fresh function each time: a cached one would keep the old values of whatever psi closes over.
    params, se, cov, status = compiled(lambda *arrays: _estimate(stages, *arrays))(
        rows, shares, codes, light=sum(column.size for column in rows) < 5e4
    )
    fit = Fit(present(params), present(se), cov, status, parameter_names(present(params)))
    if not is_tracing() and not fit.ok:
        gaps = [repr(name) for name, column in columns.items() if not jnp.isfinite(column).all()]
        hint = f"Missing or infinite values are in {', '.join(gaps)}." if gaps else "Check psi and init."
        warn(f"m_estimate failed: {fit.message}. {hint}")
    return fit


def _estimate(
    stages: dict[str, ArrayStage], rows: list[Array], shares: Array, codes: Array | None
) -> tuple[Params, Params, Array, Array]:
    # A row of zero weight may hold anything, so a row that counts stands in for it.
    stand_in = jnp.where(shares == 0, jnp.argmax(shares), jnp.arange(len(shares)))
    rows = [jnp.moveaxis(column[stand_in], 0, -1) for column in rows]
    stack, size = ArrayStack(stages), len(shares)
    solved = stack.solve({_ROWS: Sample(rows, jnp.asarray(size), weights=size * shares)}, differentiable=True)

    # The covariance follows JAX's order of leaves, in which a dict's keys are sorted.
    params = {name: solved.params[name] for name in sorted(stages)}
    x, place = varying(params, *params)
    picks = jax.vmap(lambda unit: {name: flatten(part) for name, part in place(unit).items()})(
        jnp.eye(len(x))
    )
    loading = influence.loadings(stack, solved, picks)
    moves = over_rows(lambda row: influence.sandwich(stack, solved, loading, _ROWS, row))(rows)
    moves, units = shares[:, None] * moves.T, shares
    if codes is not None:
        moves, units = (jax.ops.segment_sum(part, codes, len(codes)) for part in (moves, shares))
    cov = moves.T @ moves
    status = first_failure(
        *(solved.blocks[name].status for name in stages),
        require(all_finite(x, cov), Status.NOT_FINITE),
        require((units > 0).sum() > 1, Status.TOO_FEW_PATIENTS),
    )
    x, cov = jnp.where(status == 0, x, jnp.nan), jnp.where(status == 0, cov, jnp.nan)
    return place(x), place(jnp.sqrt(jnp.diag(cov))), cov, status
