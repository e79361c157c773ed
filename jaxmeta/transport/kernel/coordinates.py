"""The coordinates of one cell: who can carry weight, which terms remain, and on what scale."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmeta.design.terms import Design
from jaxmeta.engine.numerics.checks import all_finite, first_failure, require
from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.linalg import Whitening, nonzero, whiten
from jaxmeta.engine.numerics.products import dot
from jaxmeta.engine.sample import Sample
from jaxmeta.engine.status import Status
from jaxmeta.equations.target import Coordinates, Patient, Setting
from jaxmeta.transport.kernel.inputs import Plan, Rows, Studies


class Frame(NamedTuple):
    """`center` is the mean of the source's eligible rows, and `raw` takes [1, φ] to original units.

    `threshold` holds the target's medians, and `tie` how far a patient at one counts as above it. The
    whitenings are those of `Coordinates`, and the other fields those of `Setting`.
    """

    aim: Array
    observed: Array
    threshold: Array
    tie: Array
    used: Array
    share: Array
    center: Array
    moments: Whitening
    model: Whitening
    gate: Whitening
    raw: Array
    allocation: Array
    ratio: Array
    own: Array
    spans: Any


def shared_parts(frames: Frame) -> dict[str, Any]:
    """Of the frames of one source's cells, what `Plan.one_frame` says that they have in common."""
    names = ("used", "share", "center", "moments", "model", "gate", "raw", "allocation", "spans")
    return {name: jax.tree.map(lambda leaf: leaf[0], getattr(frames, name)) for name in names}


def expansion(design: Design, shift: Array) -> Array:
    """The matrix M for which φ(L + shift) = M [1, φ(L)]. `shift` is given at the linear terms."""
    rows, columns, coefficients, powers = design.binomials
    values = coefficients * jnp.where(powers > 0, shift[None] ** powers, 1).prod(1)
    return jnp.zeros((design.moments, design.moments + 1)).at[rows, columns].set(values)


def take(vector: Array, places: Sequence[int]) -> Array:
    if tuple(places) == tuple(range(len(places))):
        return vector[: len(places)]
    return vector[np.array(places)]


def with_one(vector: Array) -> Array:
    return jnp.concatenate([jnp.ones(1, vector.dtype), vector])


def terms_of(design: Design, threshold: Array, row: Rows, tie: Array | float = 0.0) -> Array:
    """A row's columns, with medians cut at a target's."""
    if not design.median.any():
        return row.columns
    return jnp.where(
        design.median, jnp.where(row.columns == threshold, tie, row.columns > threshold), row.columns
    )


def _ties(plan: Plan, studies: Studies, j: Array, k: Array) -> tuple[Array, Array]:
    """How far a patient at the target's median counts as above it, and the share of the target's rows there.

    It is zero, unless that is the source's median too. Then it is what puts half of the source above, so
    that a source is not moved to a median that it has.
    """
    threshold = studies.threshold[j]
    if not plan.design.median.any():
        return jnp.zeros_like(threshold), jnp.zeros_like(threshold)

    def shares(row: Rows) -> Array:
        return jnp.stack([row.columns > threshold, row.columns == threshold]).astype(threshold.dtype)

    (above, at), (_, in_target) = (studies.sample(plan, study).mean(shares) for study in (k, j))
    shared = plan.design.median & (j != k) & (above < 0.5) & (above + at >= 0.5)
    return jnp.where(shared, (0.5 - above) / nonzero(at), 0), jnp.where(studies.size[j] > 0, in_target, 0)


def _eligible(plan: Plan, aim: Array, used: Array, terms: Array) -> Array:
    """A target proportion of exactly 0 or 1 gives the other patients no weight."""
    eligible = jnp.ones((), terms.dtype)
    for i in np.flatnonzero(plan.design.indicator & (plan.estimator.weighted and not plan.one_frame)):
        eligible = jnp.where(used[i] & ((aim[i] == 0) | (aim[i] == 1)) & (terms[i] != aim[i]), 0, eligible)
    return eligible


def _coordinates(plan: Plan, frame: Frame, terms: Array, scale: Array | None = None) -> Coordinates:
    design, gap = plan.design, terms - frame.center

    def orthonormal(basis: Whitening, places: Sequence[int]) -> Array:
        # The 1 is added and not joined on: under `vmap`, joining would put the rows on the slow axis.
        matrix = jnp.pad(basis.matrix, ((1, 0), (0, 0)))
        vector = (jnp.arange(len(matrix)) == 0) + dot(matrix, take(gap, places))
        return vector if scale is None else scale * vector

    basis = orthonormal(frame.moments, range(design.moments))
    features = frame.raw[:, 1:] @ gap[: design.moments]
    if design.square:
        return Coordinates(basis, basis, basis, basis, features)
    matched = with_one(frame.raw @ with_one(terms[: design.moments])) if plan.metric == "identity" else basis
    model, gate = orthonormal(frame.model, design.model), orthonormal(frame.gate, design.gate)
    return Coordinates(basis, model, matched, gate, features)


def patient_of(plan: Plan, frame: Frame, row: Rows) -> Patient:
    terms = terms_of(plan.design, frame.threshold, row, frame.tie)
    eligible = _eligible(plan, frame.aim, frame.used, terms)
    arm = (row.arm == jnp.arange(plan.arms)).astype(terms.dtype)
    return Patient(eligible, terms, _coordinates(plan, frame, terms, eligible), arm, row.outcome)


def setting_of(plan: Plan, frame: Frame) -> Setting:
    return Setting(
        coordinates=partial(_coordinates, plan, frame),
        kept=with_one(frame.model.kept),
        spare=frame.moments.kept.sum() - frame.model.kept.sum(),
        agrees=_agrees(frame, frame.model, plan.design.model),
        **{name: getattr(frame, name) for name in Setting._fields if name in Frame._fields},
    )


def _agrees(frame: Frame, basis: Whitening, places: Sequence[int]) -> Array:
    """Whether the target keeps to every constant and every exact relation in the source's terms."""
    gaps = basis.null @ take(frame.aim - frame.center, places)
    return (jnp.abs(gaps) < by_precision(gaps, 1e-7, 1e-3)).all()


def make_frame(
    plan: Plan, studies: Studies, source: Sample, aim: Array, observed: Array, j: Array, k: Array
) -> tuple[Frame, Array]:
    """The frame of the cell for target j and source k, and a status."""
    design, threshold = plan.design, studies.threshold[j]
    # What does not read j is computed once for a batch of targets.
    used = studies.known[studies.targets[0] if plan.one_frame else j] & studies.known[k]
    aim, phi = jnp.where(used, aim, 0), tuple(range(design.moments))
    tie, tied = _ties(plan, studies, j, k)

    def weighted_terms(row: Rows) -> tuple[Array, Array]:
        terms = terms_of(design, threshold, row, tie)
        return _eligible(plan, aim, used, terms), terms

    share, center, cov = source.moments(weighted_terms)

    def whitening(places: Sequence[int]) -> Whitening:
        return whiten(take(center, places), take(take(cov, places).T, places), take(used, places))

    whitenings = {places: whitening(places) for places in dict.fromkeys([phi, design.model, design.gate])}
    frame = Frame(
        aim=aim,
        observed=observed + tie * tied,
        threshold=threshold,
        tie=tie,
        used=used,
        share=share,
        center=center,
        moments=whitenings[phi],
        model=whitenings[design.model],
        gate=whitenings[design.gate],
        raw=jnp.where(take(used, phi)[:, None], expansion(design, studies.origin), 0),
        allocation=studies.allocation[k],
        ratio=studies.size[j] / studies.size[k],
        own=j == k,
        spans=None if studies.spans is None else studies.spans[k],
    )
    status = first_failure(
        studies.status[j],
        studies.status[k],
        require((studies.size[k] > 1) & (studies.n[j] > 0), Status.TOO_FEW_PATIENTS),
        require(all_finite(aim), Status.NOT_FINITE),
        require(share > 0, Status.NO_OVERLAP),
        require(all_finite(cov), Status.NOT_FINITE),
        require(_agrees(frame, frame.moments, phi), Status.NO_OVERLAP),
    )
    return frame, status
