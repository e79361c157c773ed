"""The estimating equations of the weights w = exp(βᵀh), for one row.

Vo, Le, Afach and Vansteelandt give the moment equations, and Signorovitch et al. (2010) their square case.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.precision import by_precision
from jaxmeta.engine.products import dot
from jaxmeta.engine.sample import Outer


class Point(NamedTuple):
    """A patient as one cell sees them.

    `model` is h, `matched` is φ in the metric's coordinates, and `basis` is φ made orthonormal in the
    source. Each starts with a 1. `eligible` is 0 for a kind of patient that the target does not hold.
    """

    eligible: Array
    model: Array
    matched: Array
    basis: Array
    terms: Array
    arm: Array
    outcome: Array


def weight(beta: Array, point: Point) -> Array:
    return point.eligible * jnp.exp(dot(beta, point.model))


def capped(value: Array, cap: Array) -> Array:
    """min(w, cap). Weights that tie with the cap, to rounding, keep their derivative."""
    return jnp.where(value > cap * (1 + by_precision(value, 1e-12, 1e-5)), cap, value)


def weighted_moments(beta: Array, point: Point) -> Outer:
    """w φ, whose mean over the source must be the target's mean of φ."""
    return Outer(weight(beta, point), point.matched)


def source_score(beta: Array, point: Point, ratio: Array) -> Outer:
    """A source row's part of the logistic score for being in a target `ratio` times as large."""
    value = weight(beta, point)
    return Outer(value / (1 + ratio * value), point.model)


def target_score(beta: Array, point: Point, ratio: Array) -> Outer:
    """A target row's part of the same score."""
    return Outer(-1 / (1 + ratio * weight(beta, point)), point.model)
