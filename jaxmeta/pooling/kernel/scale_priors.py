"""The priors as the kernel takes them. Built-in ones are made without importing NumPyro."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Recipe:
    """A built-in prior, by its name in NumPyro, whose own leaves change order between processes."""

    family: str = field(metadata={"static": True})
    arguments: tuple[Any, ...]

    def distribution(self) -> Any:
        from numpyro import distributions

        return getattr(distributions, self.family)(*self.arguments, validate_args=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    """The SD of an effect's normal prior, and a prior for each of the `sites`, such as "xi" or "xi2"."""

    effect_sd: Any
    given: tuple[Any, ...]
    sites: tuple[str, ...] = field(metadata={"static": True})

    @property
    def scales(self) -> dict[str, Any]:
        """The distribution of each site, before any cut at zero."""
        return {
            site: prior.distribution() if isinstance(prior, Recipe) else prior
            for site, prior in zip(self.sites, self.given, strict=True)
        }

    def constrain(self, x: Array) -> tuple[dict[str, Array], Array]:
        """The sites' values at an unconstrained point, and the log Jacobian up to a constant."""
        values, log_slopes = zip(*map(_constrain, self.scales.values(), x), strict=True)
        return dict(zip(self.sites, values, strict=True)), jnp.stack(log_slopes).sum()

    def variances(self, x: Array) -> Array:
        return jnp.stack([v if site.endswith("2") else v**2 for site, v in self.constrain(x)[0].items()])


def _constrain(prior: Any, x: Array) -> tuple[Array, Array]:
    """NumPyro's own transforms cannot take a traced upper bound that may be infinite."""
    low = jnp.maximum(getattr(prior.support, "lower_bound", 0.0), 0.0)
    high = getattr(prior.support, "upper_bound", None)
    if high is None:
        return low + jnp.exp(x), x
    bounded = jnp.isfinite(high)
    log_share = jnp.where(bounded, jax.nn.log_sigmoid(x), x)
    return low + jnp.where(bounded, high - low, 1) * jnp.exp(log_share), 2 * log_share - x
