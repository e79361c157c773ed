"""The passes over the rows of a large analysis, a source at a time on every core of a CPU.

XLA runs a loop on one core. Compiled code releases the interpreter's lock, so threads fill the others.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmeta.engine.hardware import cores, one_thread
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.transport.kernel.all_cells import Grid, fit_grid, observed_means, row_products
from jaxmeta.transport.kernel.inputs import Plan, Studies
from jaxmeta.transport.kernel.joint import Passes, aims_of

_observed = compiled(observed_means, static_argnums=0)


@partial(compiled, static_argnums=0)
def _fit(plan: Plan, studies: Studies, observed: Array, k: Array) -> Grid:
    alone = studies._replace(sources=studies.sources[k][None])
    return fit_grid(plan, alone, observed, aims_of(plan, observed))


@partial(compiled, static_argnums=0)
def _products(plan: Plan, studies: Studies, grid: Grid, k: Array) -> Any:
    return row_products(plan, studies, grid)[0](k)


def passes_over_rows(plan: Plan, studies: Studies) -> Passes:
    """What `analyse` would compute in turn. Call it in float64."""
    studies, places = jax.device_put(studies), np.arange(len(studies.sources))
    observed, threads = _observed(plan, studies), ThreadPoolExecutor(cores())

    def for_each_source(executable: Callable[..., Any], *arrays: Any) -> Iterator[Any]:
        def run(k: np.integer) -> Any:
            with jax.enable_x64(True):
                return jax.device_get(executable(*arrays, k))

        return threads.map(run, places)

    def joined(grids: list[Grid]) -> Grid:
        return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *grids))

    try:
        with one_thread():
            fits = for_each_source(_fit.executable(plan, studies, observed, places[0]), studies, observed)
            first = next(fits)
            # The first source gives the shapes, so the next kernel is compiled while the others are fitted.
            products = _products.executable(plan, studies, joined([first] * len(places)), places[0])
            grid = joined([first, *fits])
            by_source = list(for_each_source(products, studies, grid))
    finally:
        threads.shutdown(cancel_futures=True)
    return Passes(observed, grid, jax.tree.map(lambda *parts: np.stack(parts), *by_source))
