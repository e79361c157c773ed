"""Draws from the whitened posterior: by NumPyro's NUTS, or from the Laplace fit with importance weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc_util import build_tree, dual_averaging, euclidean_kinetic_energy, velocity_verlet

from jaxmeta.regression.kernel.families import Family, Observed, deviance, patient_deviance
from jaxmeta.regression.kernel.laplace import Whitening
from jaxmeta.regression.kernel.model import Data, Fitted, Flat, with_sigma

_FIRST_STEP, _TREE_DEPTH, _START_SD = 0.5, 8, 1.5
_DRAWS_FOR_EACH = 20


class Tuning(NamedTuple):
    """The steps in all and of warm-up, the acceptance rate to aim for, and the variance along each axis."""

    steps: Any
    warmup: Any
    acceptance: Any
    variances: Any


class Noise(NamedTuple):
    """A chain's random numbers: standard normals for its start and each step, and each step's raw key.

    They are drawn outside the kernel, where each generator would add to the time to compile it.
    """

    start: Any
    pushes: Any
    keys: Any


def chain(
    family: Family, data: Data, priors: dict[str, Any], whitening: Whitening, tuning: Tuning, noise: Noise
) -> tuple[Array, ...]:
    """One chain on the whitened axes, the potential's gradients there, and which moves diverged.

    Warm-up has only a step size to find.
    """
    flat, variances = Flat.of(family, data, priors), tuning.variances
    begin, leapfrog = velocity_verlet(lambda x: whitening.potential(flat, x), euclidean_kinetic_energy)
    first_average, average = dual_averaging(gamma=0.2)

    # The start is wider than the posterior, and is drawn in until the likelihood allows it.
    far = 2 * _START_SD * noise.start
    state = lax.while_loop(
        lambda state: ~jnp.isfinite(state.potential_energy) & (jnp.abs(state.z).max() > 1e-6),
        lambda state: begin(state.z / 2, state.r),
        begin(far, 0 * far, jnp.array(jnp.inf, far.dtype), 0 * far),
    )

    def advance(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (state, steps, kept), warming, push, key = carry, i < tuning.warmup, noise.pushes[i], noise.keys[i]
        step = _FIRST_STEP * jnp.exp(jnp.where(warming, steps[0], steps[1]))
        state, key = (
            state._replace(r=push * lax.rsqrt(variances)),
            jax.random.wrap_key_data(key, impl="threefry2x32"),
        )
        tree = build_tree(
            leapfrog, euclidean_kinetic_energy, state, variances, step, key, max_tree_depth=_TREE_DEPTH
        )
        state = state._replace(
            z=tree.z_proposal, potential_energy=tree.z_proposal_pe, z_grad=tree.z_proposal_grad
        )
        tuned = average(tuning.acceptance - tree.sum_accept_probs / tree.num_proposals, steps)
        steps = jax.tree.map(lambda new, old: jnp.where(warming, new, old), tuned, steps)
        found = state.z, state.z_grad, tree.diverging
        return state, steps, tuple(part.at[i].set(new) for part, new in zip(kept, found, strict=True))

    blank = jnp.zeros_like(noise.pushes), jnp.zeros_like(noise.pushes), jnp.zeros(len(noise.keys), bool)
    return lax.fori_loop(0, tuning.steps, advance, (state, first_average(jnp.zeros(())), blank))[2]


def parameters(flat: Flat, whitening: Whitening, normal: Array) -> dict[str, Any]:
    """The sites at one point of the whitened axes."""
    values = flat.values(whitening.place(flat, normal)[0])
    return {site: values[site] for site in flat.sizes}


def weighted_draws(flat: Flat, whitening: Whitening, normals: Array) -> tuple[dict[str, Array], Array]:
    """Draws of the Laplace fit, with the importance weights that turn it into the posterior."""

    def one(normal: Array) -> tuple[dict[str, Array], Array]:
        return parameters(flat, whitening, normal), normal @ normal / 2 - whitening.potential(flat, normal)

    sites, log_weights = lax.map(one, normals)
    return sites, jax.nn.softmax(jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf))


class Assessed(NamedTuple):
    """The `sites` of each draw, and two residual deviances of each piece of evidence.

    A piece is a block of rows, a published arm or a contrast, in that order. `mean` is its posterior mean
    deviance, and `at_mean` that of its posterior mean fitted values, `fitted`.
    """

    sites: dict[str, Any]
    mean: Any
    at_mean: Any
    fitted: Fitted


def _deviances(family: Family, data: Data, fitted: Fitted) -> Array:
    parts = []
    if (rows := data.rows) is not None:
        parts.append(
            (rows.count * patient_deviance(family.outcome, with_sigma(rows, fitted.sigma), fitted.rows)).sum(
                1
            )
        )
    if data.arms is not None:
        parts.append(deviance(family.outcome, data.arms.observed, fitted.arms))
    if data.contrasts is not None:
        parts.append(deviance("continuous", Observed(data.contrasts.value, 1), fitted.contrasts))
    return jnp.concatenate(parts)


def stein_weights(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Weights on the draws that remove most of the Monte Carlo error from a mean deviance.

    By parts, each gradient of the potential has mean 0, and its product with its own axis has mean 1. A
    deviance is nearly a sum of those, so the weights are the ones nearest to equal that give these means.
    """
    known = np.hstack([gradients, points * gradients - 1])
    equal, gaps = np.full(len(known), 1 / len(known)), known.mean(0)
    if len(known) < _DRAWS_FOR_EACH * len(gaps):
        return equal
    centred = known - gaps
    return equal - centred @ np.linalg.lstsq(centred.T @ centred, gaps)[0]


def assess(
    family: Family, data: Data, priors: dict[str, Any], whitening: Whitening, points: Array, weights: Array
) -> Assessed:
    """What some whitened draws stand for, and how well they fit. `weights` are for the deviance."""
    flat = Flat.of(family, data, priors)

    def one(normal: Array, weight: Array) -> tuple[Any, Any]:
        values = flat.values(whitening.place(flat, normal)[0])
        pieces = weight * _deviances(family, data, values["fitted"])
        return (values["fitted"], pieces), {site: values[site] for site in flat.sizes}

    def add(sums: Any, draw: tuple[Array, Array]) -> tuple[Any, Any]:
        summed, sites = one(*draw)
        return jax.tree.map(jnp.add, sums, summed), sites

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, points[0], weights[0])[0])
    (fitted, mean), sites = lax.scan(add, zeros, (points, weights))
    fitted = jax.tree.map(lambda summed: summed / len(points), fitted)
    return Assessed(sites, mean, _deviances(family, data, fitted), fitted)
