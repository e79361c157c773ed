"""Links, and the likelihood and deviance of each kind of outcome."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jaxmeta.regression.kernel.risks import log_logistic_risk, log_normal_risk, normal_risk


class Family(NamedTuple):
    """`outcome` is "binary", "continuous" or "count"."""

    outcome: str
    link: str
    two_parameter: bool = False


class Observed(NamedTuple):
    """Events among `size` patients, a count in the exposure `size`, or a mean whose variance is `size`."""

    value: Any
    size: Any


def special(xp: Any) -> Any:
    return scipy.special if xp is np else jax.scipy.special


def mean_at(link: str, eta: Any, xp: Any = jnp) -> Any:
    """The inverse link. `xp` is NumPy or `jax.numpy`."""
    match link:
        case "logit":
            return special(xp).expit(eta)
        case "probit":
            return scipy.special.ndtr(eta) if xp is np else normal_risk(eta)
        case "cloglog":
            return -xp.expm1(-xp.exp(xp.minimum(eta, 30)))
        case "log":
            return xp.exp(eta)
    return eta


def link_of(link: str, mean: Any, xp: Any = jnp) -> Any:
    match link:
        case "logit":
            return special(xp).logit(mean)
        case "probit":
            return special(xp).ndtri(mean)
        case "cloglog":
            return xp.log(-xp.log1p(-mean))
        case "log":
            return xp.log(mean)
    return mean


def deviance(outcome: str, observed: Observed, mean: Array) -> Array:
    """Twice the log-likelihood that `mean` falls short of a perfect fit by."""
    value, size = observed
    if outcome == "continuous":
        return (value - mean) ** 2 / size
    limits = jnp.finfo(mean.dtype)
    mean = jnp.maximum(mean, limits.tiny**0.25)
    if outcome == "count":
        return 2 * (
            xlogy(value, value / jnp.where(size > 0, size, 1)) - value * jnp.log(mean) - value + size * mean
        )
    mean, rest = jnp.minimum(mean, 1 - limits.eps), size - value
    perfect = xlogy(value, value / size) + xlogy(rest, rest / size)
    return 2 * (perfect - value * jnp.log(mean) - rest * jnp.log1p(-mean))


def patient_deviance(outcome: str, observed: Observed, mean: Array) -> Array:
    """`deviance`, which for one patient's yes or no needs a single logarithm."""
    if outcome != "binary":
        return deviance(outcome, observed, mean)
    return -2 * jnp.log(
        jnp.maximum(jnp.where(observed.value > 0, mean, 1 - mean), jnp.finfo(mean.dtype).tiny)
    )


def of_patients(family: Family, observed: Observed, eta: Array) -> Array:
    """Each patient's log-likelihood, up to a constant. It is on the log scale throughout, for the tails."""
    value, size = observed
    if family.outcome == "continuous":
        return -(deviance("continuous", observed, mean_at(family.link, eta)) + jnp.log(size)) / 2
    if family.outcome == "count":
        return value * eta - size * jnp.exp(eta)
    if family.link == "cloglog":
        hazard = jnp.exp(eta)
        return jnp.where(value > 0, jnp.log(-jnp.expm1(-hazard)), -hazard)
    return (log_logistic_risk if family.link == "logit" else log_normal_risk)((2 * value - 1) * eta)


def of_arms(family: Family, observed: Observed, theta: Array) -> Array:
    """Each published arm's log-likelihood, up to a constant, from the means `theta` at its points."""
    mean = theta.mean(-1)
    if not family.two_parameter:
        return -deviance(family.outcome, observed, mean) / 2
    # The binomial with the mean and the variance of a sum of unequal risks.
    risk = (theta**2).mean(-1) / mean
    events, size = observed.value, observed.size * mean / risk
    rest = jnp.maximum(size - events, 0)
    found = gammaln(size + 1) - gammaln(rest + 1) + events * jnp.log(risk) + rest * jnp.log1p(-risk)
    return jnp.where(size >= events, found, -jnp.inf)
