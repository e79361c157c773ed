"""The random-effect models as NumPyro functions.

Given the variances, the cells are normal with θ, β and γ integrated out, and so are the effects given the
cells. A sampler therefore meets one or two scales, and no funnel.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax
from numpyro.distributions import Distribution, Normal, constraints
from numpyro.infer.util import log_density

from jaxmeta.pooling.kernel import likelihood
from jaxmeta.pooling.kernel.design import against_control
from jaxmeta.pooling.kernel.likelihood import HETEROGENEITY, Parts, Reduced
from jaxmeta.pooling.kernel.scale_priors import Priors


def crossed(priors: Priors, cells: Reduced) -> list[Array]:
    """θ̂(j,k) = θ + β_j + γ_k + ε, with β_j ~ N(0, ω²) and γ_k ~ N(0, ξ²)."""
    omega2 = sample_variance(priors, "omega")
    xi2 = sample_variance(priors, "xi")
    numpyro.sample("cells", MixedNormal(cells, omega2, xi2), obs=cells.observed)
    return [omega2, xi2]


def submodel(priors: Priors, cells: Reduced, own_cells: Reduced) -> list[Array]:
    """θ̂(j,k) = θ_k + β_j + ε, β_j ~ N(0, ω²); and apart from it θ̂(j,j) = θ + δ_j + ε, δ_j ~ N(0, τ²)."""
    omega2 = sample_variance(priors, "omega")
    tau2 = sample_variance(priors, "tau")
    numpyro.sample("cells", MixedNormal(cells, omega2), obs=cells.observed)
    numpyro.sample("own_cells", MixedNormal(own_cells, tau2), obs=own_cells.observed)
    return [omega2, tau2]


def classical(priors: Priors, cells: Reduced) -> list[Array]:
    """θ̂_k = θ + δ_k + ε, with δ_k ~ N(0, τ²)."""
    tau2 = sample_variance(priors, "tau")
    numpyro.sample("cells", MixedNormal(cells, tau2), obs=cells.observed)
    return [tau2]


def sample_variance(priors: Priors, name: str) -> Any:
    """The square of the scale `name`, whether its prior is on it or on its square."""
    if name in priors.sites:
        return numpyro.sample(name, CutAtZero(priors.scales[name])) ** 2
    return numpyro.sample(f"{name}2", CutAtZero(priors.scales[f"{name}2"]))


MODELS: dict[str, Any] = {"crossed": crossed, "submodel": submodel, "classical": classical}


def with_effects(model: str, priors: Priors, parts: Parts, order: list[int]) -> None:
    """A model, its heterogeneity, and its effects as functions of noise, with the populations in `order`."""
    variances, unit = jnp.stack(MODELS[model](priors, *parts)), parts[0].unit
    noise = [numpyro.sample(f"noise{i}", Normal().expand([p.noise_size])) for i, p in enumerate(parts)]
    theta, populations = likelihood.fitted_effects(parts, variances / unit**2, noise)
    sites = dict(zip(HETEROGENEITY, likelihood.heterogeneity(model, variances), strict=True))
    if model == "classical":
        sites = {"tau2": sites["tau2"]}
    else:
        sites["population_effect"] = unit * against_control(populations[jnp.array(order)])
    for name, value in (sites | {"theta": unit * against_control(theta)}).items():
        if name not in priors.sites:
            numpyro.deterministic(name, value)


def potential(model: str, priors: Priors, parts: Parts, x: Array) -> Array:
    """Minus the log density of a model at the unconstrained point `x`."""
    values, log_slope = priors.constrain(x)
    return -log_density(MODELS[model], (priors, *parts), {}, values)[0] - log_slope


class MixedNormal(Distribution):
    """The law of a part's `observed`: N(0, I + Σ variance · ZZᵀ), over its random effects' designs Z."""

    support = constraints.real_vector
    pytree_data_fields = ("part", "variances")

    def __init__(self, part: Reduced, *variances: Array) -> None:
        self.part, self.variances = part, jnp.stack(variances) / part.unit**2
        super().__init__(event_shape=part.observed.shape, validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        terms = likelihood.deviance_terms(self.part._replace(observed=value), self.variances)
        return -(terms.sum() + len(value) * math.log(2 * math.pi)) / 2


class CutAtZero(Distribution):
    """The positive part of a distribution. Its density is right up to a constant."""

    pytree_data_fields = ("whole",)

    def __init__(self, whole: Any) -> None:
        self.whole = whole
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        low = max(float(getattr(self.whole.support, "lower_bound", 0)), 0)
        high = float(getattr(self.whole.support, "upper_bound", math.inf))
        return constraints.interval(low, high) if high < math.inf else constraints.greater_than(low)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.whole.log_prob(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
            key, used = jax.random.split(state[0])
            return key, jnp.where(state[1] > 0, state[1], self.whole.sample(used, sample_shape))

        return lax.while_loop(lambda state: (state[1] <= 0).any(), redraw, (key, jnp.zeros(sample_shape)))[1]
