"""Pool an `Effects`: labels to arrays, and statuses to messages."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.engine.status import Status
from jaxmeta.errors import InputError, warn
from jaxmeta.pooling import checks
from jaxmeta.pooling.design import Label
from jaxmeta.pooling.diagnostics import diagnostics_table, sampler_notes
from jaxmeta.pooling.fits import Posterior
from jaxmeta.pooling.models import SCALES
from jaxmeta.pooling.options import Options
from jaxmeta.pooling.pooled import Pooled
from jaxmeta.pooling.pooled_arrays import PooledArrays
from jaxmeta.pooling.reml import MAX_ITERATIONS
from jaxmeta.pooling.run import Contrasts, run
from jaxmeta.transport.effects import Effects

_STATUS = {Status.OK: "ok", Status.SINGULAR: "flat_likelihood", Status.NOT_CONVERGED: "not_converged"}


def read_contrasts(effects: Effects) -> Contrasts:
    """The estimated contrasts, in an order that depends on their numbers and not on their names."""
    cells = effects.to_frame().query("status == 'ok'")
    if "treatment" not in cells:
        cells = cells.assign(treatment=effects.treatments[1], baseline=effects.treatments[0])
    labels = list(cells[["target", "source", "treatment", "baseline"]].itertuples(index=False, name=None))
    estimate, cov = cells["estimate"].to_numpy(float), effects.cov.to_numpy()
    for label, value, variance in zip(labels, estimate, np.diag(cov), strict=True):
        if not (np.isfinite(value) and 0 < variance < np.inf):
            raise InputError(f"The cell {label[:2]} needs a finite estimate and a variance above zero.")
    order = _order(labels, estimate, np.diag(cov), effects.external)
    labels = [labels[i] for i in order]
    numbers = (estimate[order], cov[np.ix_(order, order)], np.ones(len(order), bool))
    return Contrasts.of(effects, labels, *numbers)


def _order(labels: list[Label], estimate: np.ndarray, variance: np.ndarray, external: Any) -> list[int]:
    """Random numbers are dealt to the studies in this order, so that renaming them changes no draw."""
    size: dict[tuple[int, str], float] = defaultdict(float)
    for label, value in zip(labels, estimate**2 + variance, strict=True):
        size[0, label[0]] += value
        size[1, label[1]] += value * (label[0] not in external)

    def key(i: int) -> tuple[Any, ...]:
        target, source = labels[i][:2]
        return target in external, size[0, target], target, size[1, source], *labels[i][1:]

    return sorted(range(len(labels)), key=key)


def fit_contrasts(effects: Effects, contrasts: Contrasts, options: Options) -> Pooled:
    """The result, with its notes but without warnings."""
    model = contrasts.model(options)
    checks.check_structure(model, contrasts.fitted, contrasts.treatments)
    blind = checks.unreplicated(model, contrasts.fitted, contrasts.treatments)
    if blind and options.method == "reml":
        raise InputError(f"{blind} by REML. Use method='nuts', which takes it from its prior.")
    arrays = run(contrasts, options)
    if arrays.status not in _STATUS:
        raise InputError("The cells' covariance is not positive semi-definite, so they cannot be pooled.")
    priors = contrasts.priors(options)
    diagnostics = diagnostics_table(arrays)
    notes = [f"{blind}: its prior decides it, and the width of the intervals."] if blind else []
    notes += _data_notes(effects, contrasts, arrays, options)
    notes += _fit_notes(arrays, diagnostics, priors)
    sentence = "REML uses no priors." if priors is None else priors.sentence(SCALES[model])
    return Pooled(
        effects, _STATUS[Status(arrays.status)], tuple(notes), sentence, options, arrays, diagnostics
    )


def pool_effects(effects: Effects, options: Options) -> Pooled:
    pooled = fit_contrasts(effects, read_contrasts(effects), options)
    for note in pooled.notes:
        warn(note)
    return pooled


def _data_notes(
    effects: Effects, contrasts: Contrasts, arrays: PooledArrays, options: Options
) -> Iterator[str]:
    if options.residual == "full":
        used = contrasts.ok & np.array([label[0] not in contrasts.external for label in contrasts.labels])
        cov = contrasts.cov[np.ix_(used, used)]
        if arrays.model == "submodel":
            source = np.array([label[1] for label in contrasts.labels])[used]
            cov = np.where(source[:, None] == source[None], cov, 0)
        yield from checks.conditioning_notes(cov)
    if arrays.model == "classical":
        yield (
            "Each trial has only one cell, so this is the classical random-effects model. The split of τ² "
            "into case mix (ω²) and the rest (ξ²) cannot be estimated, nor can any population's effect."
        )
    elif arrays.status == Status.OK:
        summarised = {n for n, code in zip(arrays.names, arrays.population_status, strict=True) if code == 0}
        if lost := [name for name in effects.to_frame()["target"].unique() if name not in summarised]:
            yield f"These populations have no summary, for want of a usable cell: {', '.join(lost)}."
        yield from checks.external_notes(contrasts.usable, contrasts.external, contrasts.treatments)


def _fit_notes(arrays: PooledArrays, diagnostics: pd.DataFrame, priors: Any) -> Iterator[str]:
    if isinstance(arrays.fit, Posterior):
        yield from sampler_notes(arrays, diagnostics, priors)
    elif arrays.status == Status.SINGULAR:
        yield (
            "The restricted likelihood is flat: these cells do not determine both variances, so there are no "
            "estimates. Use method='nuts', whose priors fill the gap."
        )
    elif arrays.status != Status.OK:
        yield f"REML did not converge in {MAX_ITERATIONS} iterations, so there are no estimates."
