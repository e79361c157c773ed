"""The paper's first simulation study: two trials with rows, standardized to a third that gives summaries.

L1 is uniform, and L2 and the arm are fair coins. In setting 2, trial 1 overlaps the others poorly.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmeta.data.trial_arrays import TrialArrays
from jaxmeta.engine.interval import Estimate
from jaxmeta.engine.numerics.dtypes import as_float
from jaxmeta.errors import InputError
from jaxmeta.transport.standardize import standardize

PAPER = {"estimator": "ht", "allocation": 0.5}
_TREATMENT_TERMS = np.array([1.75, 0.5, -0.25])


def _odds(xp: Any, setting: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """The odds of trials 2 and 3 against trial 1."""
    linear, bend = 1 - first - second, 3 * (setting - 1) * first**2
    return xp.exp(linear - bend), xp.exp(-linear - bend)


def _risk(xp: Any, treatment_term: Any, arm: Any, first: Any, second: Any) -> Any:
    return 1 / (1 + xp.exp(0.25 - treatment_term * arm - (1 + 2 * arm) * (first - second)))


def _uniform(bits: Array, count: int) -> Array:
    return (as_float(bits.astype(jnp.int32)) + 0.5) / 2**count


def generate(key: Array, setting: Any, n: Any, most: int | None = None) -> TrialArrays:
    """`n` patients in all, of whom trial 1 gives only summaries.

    `setting` is 1 or 2, and may be traced. So may `n`, given the `most` that it can be.
    """
    most = n if most is None else most
    # Random bits are the dearest part, so two words give all five of a patient's draws.
    words = jax.random.bits(key, (2 * most,), jnp.uint32)
    left, right = words[:most], jax.lax.dynamic_slice_in_dim(words, n, most)
    first, second, arm = _uniform(left >> 9, 23), as_float(left & 1), as_float(left >> 1 & 1)
    member, response = _uniform(right >> 16, 16), _uniform(right & 0xFFFF, 16)
    two, three = _odds(jnp, setting, first, second)
    member *= 1 + two + three
    study = jnp.where(jnp.arange(most) < n, 1 + (member > 1) + (member > 1 + two), 0)
    # No trial expects more than this share of the patients, so there are at least six SDs to spare.
    share = 0.35 if isinstance(setting, int) and setting == 1 else 0.53
    width = min(most, int(share * most + 3 * most**0.5))
    data = TrialArrays.from_rows(
        study,
        {"L1": first, "L2": second},
        arm,
        response,
        studies=3,
        width=width,
        outcome_type="binary",
        binary=("L2",),
        summaries=(1,),
    )
    risk = _risk(jnp, _TREATMENT_TERMS[:, None], data.arm, data.covariates["L1"], data.covariates["L2"])
    return replace(data, outcome=data.outcome < risk)


def analysis(data: TrialArrays, key: Any = 0, **options: Any) -> dict[str, Estimate]:
    """θ(1,2) and θ(1,3), by the paper's estimator and sandwich, unless `options` say otherwise."""
    defaults = PAPER if options.get("estimator", "ht") == "ht" else {}
    effects = standardize(
        data, **{**defaults, "variance": "sandwich", "targets": "1", "seed": key, **options}
    )
    return {f"theta(1,{source})": effects.cell(1, source) for source in (2, 3)}


def true_means(setting: int, target: int, source: int) -> np.ndarray:
    """The target's risks under control and under the source's treatment, by Gauss-Legendre quadrature."""
    if setting not in (1, 2):
        raise InputError(f"setting must be 1 or 2, not {setting!r}.")
    nodes, weights = np.polynomial.legendre.leggauss(40)
    first, second = np.meshgrid((nodes + 1) / 2, [0.0, 1.0])
    odds = np.array([np.ones_like(first), *_odds(np, setting, first, second)])
    mass = weights * odds[target - 1] / odds.sum(0)
    risks = [_risk(np, _TREATMENT_TERMS[source - 1], arm, first, second) for arm in (0, 1)]
    return np.array([np.average(risk, weights=mass) for risk in risks])


def truth(setting: int, n: int | None = None) -> dict[str, float]:
    """The true risk differences, which do not depend on `n`."""
    return {f"theta(1,{k})": float(np.diff(true_means(setting, 1, k))[0]) for k in (2, 3)}
