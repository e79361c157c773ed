"""The NumPyro model: g(θ) = μ + xᵀβ + d + xᵀβ_t + u for a patient, and its mean over a published arm."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import constrain_fn, potential_energy

from jaxmeta.regression.kernel.families import Family, Observed, mean_at, of_arms, of_patients
from jaxmeta.regression.kernel.plain_priors import unpacked


class Design(NamedTuple):
    """Each arm's part of the parameters. Arms with rows come first, then published ones, then contrasts.

    `baseline`, `effect` and `deviation` have the axes (arm, parameter), and `slopes` (arm, column, β).
    """

    baseline: Any
    effect: Any
    slopes: Any
    deviation: Any


class Rows(NamedTuple):
    """Patients in blocks of one `arm`, with `x` on (block, column, row). A row is `count` patients."""

    arm: Any
    x: Any
    observed: Observed
    count: Any


class Arms(NamedTuple):
    """Published arms, with their integration points `x` on the axes (arm, column, point)."""

    arm: Any
    x: Any
    observed: Observed


class Contrasts(NamedTuple):
    """Reported effects. `weights` turns the arms' mean η into contrasts with independent errors of SD 1."""

    arm: Any
    x: Any
    weights: Any
    value: Any


class Data(NamedTuple):
    """`start` has a rough value for each site but `z`, in its shape. A kind of evidence may be None."""

    design: Design
    start: dict[str, Any]
    rows: Rows | None
    arms: Arms | None
    contrasts: Contrasts | None


class Fitted(NamedTuple):
    """The expected outcome of each row, published arm and contrast, and the SD of each arm's rows."""

    rows: Any = None
    arms: Any = None
    contrasts: Any = None
    sigma: Any = None


def model(family: Family, data: Data, priors: dict[str, Any]) -> None:
    """`priors` has a distribution for each site of `data.start`."""
    design, rows, arms, contrasts = data.design, data.rows, data.arms, data.contrasts

    def sample(site: str) -> Any:
        if site not in data.start:
            return jnp.zeros(0)
        return numpyro.sample(site, priors[site].expand(data.start[site].shape).to_event(1))

    mu, d, beta, sigma = map(sample, ("mu", "d", "beta", "sigma"))
    intercept, slopes = design.baseline @ mu + design.effect @ d, design.slopes @ beta
    if "tau" in data.start:
        z = numpyro.sample("z", dist.Normal().expand(design.deviation.shape[1:]).to_event(1))
        intercept += sample("tau") * (design.deviation @ z)

    def eta(part: Rows | Arms | Contrasts) -> Array:
        return intercept[part.arm, None] + jnp.einsum("ak,akn->an", slopes[part.arm], part.x)

    fitted = Fitted(sigma=sigma)
    if rows is not None:
        of_rows = eta(rows)
        numpyro.factor("rows", (rows.count * of_patients(family, with_sigma(rows, sigma), of_rows)).sum())
        fitted = fitted._replace(rows=mean_at(family.link, of_rows))
    if arms is not None:
        theta = mean_at(family.link, eta(arms))
        numpyro.factor("arms", of_arms(family, arms.observed, theta).sum())
        fitted = fitted._replace(arms=theta.mean(-1))
    if contrasts is not None:
        expected = contrasts.weights @ eta(contrasts)[:, 0]
        numpyro.sample("contrasts", dist.Normal(expected).to_event(1), obs=contrasts.value)
        fitted = fitted._replace(contrasts=expected)
    numpyro.deterministic("fitted", fitted)


def with_sigma(rows: Rows, sigma: Array) -> Observed:
    """What was observed of the rows, where a continuous outcome has its arm's variance."""
    return rows.observed._replace(size=sigma[rows.arm, None] ** 2) if len(sigma) else rows.observed


class Flat(NamedTuple):
    """The model as a function of one unconstrained vector, which ends with z and τ if effects are random."""

    family: Family
    data: Data
    priors: dict[str, Any]

    @classmethod
    def of(cls, family: Family, data: Data, priors: dict[str, Any]) -> "Flat":
        """From priors that may be `packed`."""
        return cls(family, data, {site: unpacked(prior) for site, prior in priors.items()})

    @property
    def sizes(self) -> dict[str, int]:
        sizes = {site: len(value) for site, value in sorted(self.data.start.items()) if site != "tau"}
        return sizes | (
            {"z": self.data.design.deviation.shape[1], "tau": 1} if "tau" in self.data.start else {}
        )

    def start(self) -> Array:
        """The rough values, or the middle of a prior that does not allow them."""
        parts = [
            jnp.zeros(size)
            if site == "z"
            else biject_to(self.priors[site].support).inv(self.data.start[site])
            for site, size in self.sizes.items()
        ]
        return jnp.nan_to_num(jnp.concatenate(parts), posinf=0, neginf=0)

    def potential(self, position: Array) -> Array:
        return potential_energy(model, tuple(self), {}, self._sites(position))

    def values(self, position: Array) -> dict[str, Any]:
        """Each site in its own units, and `fitted`."""
        return constrain_fn(model, tuple(self), {}, self._sites(position), return_deterministic=True)

    def _sites(self, position: Array) -> dict[str, Array]:
        ends = np.cumsum(list(self.sizes.values()))
        return dict(zip(self.sizes, jnp.split(position, ends[:-1]), strict=True))
