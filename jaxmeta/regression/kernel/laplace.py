"""The Laplace fit, as a change of variables that makes the posterior nearly a standard normal.

With a quadratic log-likelihood, the other parameters are normal given τ, with a mean and a covariance in
closed form, and the density of τ follows on a grid. `Whitening.place` maps standard normals through those
laws, so that it removes the funnel of τ whether the trials are large or small. It comes with its Jacobian: a
poor fit costs a sampler speed, and leaves the posterior as it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions.transforms import biject_to
from scipy.special import ndtr

from jaxmeta.engine.numerics.dtypes import by_precision
from jaxmeta.engine.numerics.linalg import nonzero
from jaxmeta.pooling.kernel.nuts import KNOTS, warp
from jaxmeta.regression.kernel.families import Family
from jaxmeta.regression.kernel.model import Data, Flat

_MOST_STEPS, _MOST_HALVINGS, _PASSES = 100, 40, 3
_REACH, _GRID = 14.0, 1401


class Deviations(NamedTuple):
    """What the data say of w = τ·axesᵀz, whose log-likelihood is Σ score·w − information·w²/2.

    `lean` is how the other parameters move with w. `quantiles` are those of the unconstrained τ at `KNOTS`.
    """

    axes: Any
    information: Any
    score: Any
    lean: Any
    quantiles: Any


class Whitening(NamedTuple):
    """The mean, where w = 0, and a root of the covariance, of all parameters but z and τ."""

    mean: Any
    root: Any
    deviations: Deviations | None
    converged: Any

    def place(self, flat: Flat, normal: Array) -> tuple[Array, Array]:
        """The position for some standard normals, and the log of the Jacobian up to a constant."""
        fixed = self.mean + self.root @ normal[: len(self.mean)]
        if (part := self.deviations) is None:
            return fixed, jnp.zeros(())
        scale, slope = warp(part.quantiles[None], normal[-1:])
        tau = biject_to(flat.priors["tau"].support)(scale)
        precision = 1 + part.information * tau**2
        along = part.score * tau / precision + normal[len(fixed) : -1] * lax.rsqrt(precision)
        position = jnp.concatenate([fixed + part.lean @ (tau * along), part.axes @ along, scale])
        return position, jnp.log(slope[0]) - jnp.log(precision).sum() / 2

    def potential(self, flat: Flat, normal: Array) -> Array:
        position, log_jacobian = self.place(flat, normal)
        return flat.potential(position) - log_jacobian


def _inverse_root(hessian: Array) -> Array:
    """R with RRᵀ the inverse, whatever the units. Negative curvature counts as positive."""
    scale = lax.rsqrt(nonzero(jnp.abs(jnp.diag(hessian))))
    values, vectors = jnp.linalg.eigh(hessian * jnp.outer(scale, scale))
    values = jnp.maximum(jnp.abs(values), by_precision(hessian, 1e-13, 1e-6))
    return scale[:, None] * ((vectors * lax.rsqrt(values)[None]) @ vectors.T)


def _minimum(potential: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """Newton's method with step halving: the minimum, the Hessian there, and whether it was reached."""
    tolerance = by_precision(start, 1e-5, 1e-2)

    def step(state: Any) -> Any:
        x, _, _, count = state
        (value, gradient), change = jax.linearize(jax.value_and_grad(potential), x)
        hessian = lax.map(lambda axis: change(axis)[1], jnp.eye(len(x)))
        root = _inverse_root(hessian)
        move = root @ (gradient @ root)
        gain = gradient @ move

        def too_long(halvings: Array) -> Array:
            better = potential(x - move / 2**halvings) <= value - 0.1 * gain / 2**halvings
            return ~better & (halvings < _MOST_HALVINGS) & (gain > tolerance)

        halvings = lax.while_loop(too_long, lambda halvings: halvings + 1, jnp.zeros(()))
        stuck = (halvings == _MOST_HALVINGS) | ~jnp.isfinite(gain)
        return (
            jnp.where(stuck, x, x - move / 2**halvings),
            hessian,
            gain,
            jnp.where(stuck, _MOST_STEPS, count + 1),
        )

    first = start, jnp.eye(len(start)), jnp.array(jnp.inf, start.dtype), jnp.zeros((), int)
    x, hessian, gain, _ = lax.while_loop(lambda s: (s[2] > tolerance) & (s[3] < _MOST_STEPS), step, first)
    return x, hessian, gain <= tolerance


def _about(flat: Flat, position: Array) -> tuple[Array, Whitening]:
    """Expand the log-likelihood about the mode given τ, and move τ to the median that this implies."""
    scale, prior = position[-1:], flat.priors["tau"]
    to_tau, count = biject_to(prior.support), len(position) - flat.sizes["z"] - 1
    mode, hessian, converged = _minimum(lambda x: flat.potential(jnp.append(x, scale)), position[:-1])
    root, cross, tau = _inverse_root(hessian[:count, :count]), hessian[:count, count:], to_tau(scale[0])
    lean = -root @ (root.T @ cross)
    precision, axes = jnp.linalg.eigh(hessian[count:, count:] + cross.T @ lean)
    along = mode[count:] @ axes
    seen = precision > 1 + by_precision(position, 1e-9, 1e-4)
    information, score = (
        jnp.where(seen, (precision - 1) / tau**2, 0),
        jnp.where(seen, along * precision / tau, 0),
    )

    grid = scale[0] + jnp.linspace(-_REACH, _REACH, _GRID)
    taus = to_tau(grid)
    precisions = 1 + jnp.outer(taus**2, information)
    density = (jnp.outer(taus, score) ** 2 / precisions - jnp.log(precisions)).sum(1) / 2
    density += prior.log_prob(taus) + to_tau.log_abs_det_jacobian(grid, taus)
    density = jnp.where(jnp.isfinite(density), density, -jnp.inf)
    mass = jnp.exp(density - density.max())
    quantiles = jnp.interp(ndtr(KNOTS), (jnp.cumsum(mass) - mass / 2) / mass.sum(), grid)

    deviations = Deviations(axes, information, score, lean @ axes / tau, quantiles)
    whitening = Whitening(mode[:count] - lean @ mode[count:], root, deviations, converged)
    return whitening.place(flat, jnp.zeros(len(position)))[0], whitening


def laplace(family: Family, data: Data, priors: dict[str, Any]) -> Whitening:
    flat = Flat.of(family, data, priors)
    if "tau" not in data.start:
        mode, hessian, converged = _minimum(flat.potential, flat.start())
        return Whitening(mode, _inverse_root(hessian), None, converged)
    passes = lax.scan(lambda position, _: _about(flat, position), flat.start(), length=_PASSES)[1]
    return jax.tree.map(lambda each: each[-1], passes)
