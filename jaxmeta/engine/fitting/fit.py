"""`Fit`: the result of `m_estimate`."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmeta.engine.status import MESSAGES, WORTH_A_SEARCH, Status, status_names


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates and standard errors, shaped as the starting values were. All are NaN unless `ok`.

    `cov` is the covariance of the parameters in the order of `names`, which is JAX's order of
    leaves: a dict's keys are sorted. `smoothed` says that the equations have steps, whose slope was
    estimated. `j_statistic` and `j_pvalue` are Hansen's test, or None if no equations are to spare.
    """

    params: Any
    se: Any
    cov: Any
    status: Any
    names: tuple[str, ...] = field(metadata={"static": True})
    smoothed: Any = False
    j_statistic: Any = None
    j_pvalue: Any = None

    @property
    def ok(self) -> Any:
        return self.status == Status.OK

    @property
    def message(self) -> str:
        """The status of a single fit, in words."""
        status = Status(int(self.status))
        if status in WORTH_A_SEARCH and self.cov.dtype == np.float32:
            return f"{MESSAGES[status]}, at least in float32; try jax.enable_x64(True)"
        return MESSAGES[status]

    def to_frame(self) -> pd.DataFrame:
        """One row for each parameter of a single fit: `parameter`, `estimate`, `se` and `status`."""
        estimate, se = (
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
            for tree in (self.params, self.se)
        )
        status = status_names(self.status)
        return pd.DataFrame({"parameter": self.names, "estimate": estimate, "se": se, "status": status})

    def __repr__(self) -> str:
        single = isinstance(self.status, np.generic | np.ndarray | jax.Array) and self.status.ndim == 0
        if not single or isinstance(self.status, jax.core.Tracer):
            return f"Fit(params={self.params}, status={self.status})"
        table = self.to_frame().to_string(index=False)
        if self.j_statistic is None or not self.ok:
            return table
        return f"{table}\nJ = {float(self.j_statistic):.4g}, p = {float(self.j_pvalue):.2g}"


def parameter_names(params: Any) -> tuple[str, ...]:
    """A name for each number in a pytree, such as "beta[1]"."""
    return tuple(
        (jax.tree_util.keystr(path, simple=True, separator=".") or "x") + (str(list(at)) if at else "")
        for path, leaf in jax.tree.leaves_with_path(params)
        for at in np.ndindex(np.shape(leaf))
    )
