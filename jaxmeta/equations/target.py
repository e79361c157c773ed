"""A cell's first stage, the target's means, and how the later stages see them and the patients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.solvers.newton import Solution
from jaxmeta.engine.stack import ArrayStage, Params

# A cell's two samples. The second also names the stage of its means.
SOURCE, TARGET = "source", "target"


class Coordinates(NamedTuple):
    """A patient's terms, or a population's means of them. All but `features` start with a 1.

    `basis` is φ made orthonormal in the source, and `model` is h made so. `matched` is φ in the metric's
    coordinates, and `gate` is the part of φ that must overlap. `features` is φ in original units, less
    the source's mean.
    """

    basis: Array
    model: Array
    matched: Array
    gate: Array
    features: Array


class Patient(NamedTuple):
    """`eligible` is 0 for a kind of patient that the target does not hold. `arm` is one-hot."""

    eligible: Array
    terms: Array
    at: Coordinates
    arm: Array
    outcome: Array


class Setting(NamedTuple):
    """What is fixed in a cell.

    `aim` is the means to match, of the terms that are `used`. They differ from the `observed` ones only
    at a median. `share` of the source's rows are eligible. `kept` marks the terms of [1, h] that vary in
    them, `spare` counts the moments beyond those, and `agrees` says that the target keeps to the others.
    `ratio` is n_j / n_k, and `own` marks a trial's own cell. `spans` are the source's, as in `survival`.
    """

    coordinates: Callable[[Array], Coordinates]
    aim: Array
    observed: Array
    used: Array
    share: Array
    kept: Array
    spare: Array
    agrees: Array
    allocation: Array
    ratio: Array
    own: Array
    spans: Array

    def population(self, params: Params) -> Coordinates:
        return self.coordinates(params[TARGET])


def target_stage(setting: Setting) -> ArrayStage:
    """mean_j[φ] − m_j = 0. Every cell of a target shares the root, so it is given and not sought."""
    return ArrayStage(
        {
            TARGET: lambda _, patient: (
                jnp.where(setting.used, patient.terms - setting.observed, 0) + setting.aim
            )
        },
        init=lambda *_: setting.aim,
        offset=lambda params: -params[TARGET],
        solver=lambda system: Solution(system.start, -jnp.eye(len(system.start)), jnp.int32(0)),
    )
