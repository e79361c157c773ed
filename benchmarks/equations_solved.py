"""From plain starts, in raw units, does `m_estimate` solve what delicatessen or SciPy solves, and never lie?

The right answer is SciPy's, found from the true parameters in coordinates where units do not matter.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from delicatessen import MEstimator
from scipy import optimize

import jaxmeta as jm

ROWS, COLUMNS = 300, 3
NUMPY, JAX = (np, scipy.special), (jnp, jax.scipy.special)


class Family(NamedTuple):
    """`psi(library, extra parameters, linear predictor, y, seen)` gives a residual, then more equations.

    `draw(random, predictor, unit)` gives y, whether it is seen, and the true extra parameters. An outcome's
    `unit` either scales the predictor or shifts it by its logarithm.
    """

    psi: Callable[..., list[Any]]
    draw: Callable[..., tuple[Any, Any, list[float]]]
    unit: str
    extra_start: tuple[float, ...] = ()


def _logistic(library: Any, extra: Any, eta: Any, y: Any, seen: Any) -> list[Any]:
    return [y - library[1].expit(eta)]


def _poisson(library: Any, extra: Any, eta: Any, y: Any, seen: Any) -> list[Any]:
    return [y - library[0].exp(eta)]


def _gamma(library: Any, extra: Any, eta: Any, y: Any, seen: Any) -> list[Any]:
    (xp, special), ratio = library, y * library[0].exp(-eta)
    return [ratio - 1, 1 - ratio + xp.log(ratio) + extra[0] - special.digamma(xp.exp(extra[0]))]


def _tobit(library: Any, extra: Any, eta: Any, y: Any, seen: Any) -> list[Any]:
    (xp, special), sd = library, library[0].exp(extra[0])
    z = (y - eta) / sd
    mills = xp.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
    return [xp.where(seen, z, -mills) / sd, xp.where(seen, z**2 - 1, -mills * z)]


def _weibull(library: Any, extra: Any, eta: Any, y: Any, seen: Any) -> list[Any]:
    xp = library[0]
    z = (xp.log(y) - eta) * xp.exp(extra[0])
    return [(xp.exp(z) - seen) * xp.exp(extra[0]), seen * (1 + z) - z * xp.exp(z)]


def _spread(library: Any, extra: Any, eta: Any, y: Any, seen: Any) -> list[Any]:
    xp, (variance, sd, log) = library[0], extra
    return [
        y - eta,
        (y - eta) ** 2 - variance,
        xp.sqrt(variance) - sd + 0 * y,
        xp.log(variance) - log + 0 * y,
    ]


def _odds(library: Any, extra: Any, eta: Any, y: Any, seen: Any) -> list[Any]:
    chance, (mean, odds, log) = library[1].expit(eta), extra
    return [y - chance, chance - mean, mean / (1 - mean) - odds + 0 * y, library[0].log(odds) - log + 0 * y]


def _coin(random: Any, eta: Any, unit: float) -> tuple[Any, Any, list[float]]:
    chance = scipy.special.expit(eta)
    odds = chance.mean() / (1 - chance.mean())
    return 1.0 * (random.random(ROWS) < chance), True, [chance.mean(), odds, np.log(odds)]


def _censored_normal(random: Any, eta: Any, unit: float) -> tuple[Any, Any, list[float]]:
    y = random.normal(eta, unit)
    return np.maximum(y, 0), y > 0, [np.log(unit)]


def _censored_times(random: Any, eta: Any, unit: float) -> tuple[Any, Any, list[float]]:
    times, end = np.exp(eta) * random.weibull(1.5, ROWS), np.exp(eta.mean()) * random.uniform(0.5, 3, ROWS)
    return np.minimum(times, end), times < end, [np.log(1.5)]


FAMILIES = {
    "logistic": Family(_logistic, lambda *given: (*_coin(*given)[:2], []), "none"),
    "poisson": Family(_poisson, lambda random, eta, _: (1.0 * random.poisson(np.exp(eta)), True, []), "log"),
    "gamma": Family(
        _gamma, lambda random, eta, _: (random.gamma(2, np.exp(eta) / 2), True, [0.7]), "log", (0,)
    ),
    "tobit": Family(_tobit, _censored_normal, "scale", (0,)),
    "weibull": Family(_weibull, _censored_times, "log", (0,)),
    "regression, SD and log variance": Family(
        _spread,
        lambda random, eta, unit: (random.normal(eta, unit), True, [unit**2, unit, 2 * np.log(unit)]),
        "scale",
        (1, 1, 1),
    ),
    "logistic, marginal odds and its log": Family(_odds, _coin, "none", (0.5, 1, 0)),
}


def _equations(family: Family, library: Any, theta: Any, data: Any) -> Any:
    """For one row, or for all with the rows last."""
    eta = data["x"] @ theta[:COLUMNS]
    residual, *others = family.psi(library, theta[COLUMNS:], eta, data["y"], data["seen"])
    return library[0].stack([*(residual * column for column in data["x"].T), *others])


def _problem(family: Family, random: np.random.Generator) -> tuple[dict[str, Any], Any, Any]:
    """Data, the true parameters, and directions in which those vary on a scale of one."""
    z = np.column_stack([np.ones(ROWS), random.normal(size=(ROWS, COLUMNS - 1))])
    units, unit = 10 ** random.uniform(-3, 6, COLUMNS - 1), 10 ** random.uniform(0, 3)
    to_raw = np.diag([1, *units])
    to_raw[0, 1:] = units * random.choice([0, 2, 5], COLUMNS - 1)
    beta, scale = random.uniform(-0.6, 0.6, COLUMNS), unit if family.unit == "scale" else 1
    beta[0] += np.log(unit) if family.unit == "log" else 0
    y, seen, extra = family.draw(random, scale * z @ beta, unit)
    axes = np.diag(np.concatenate([np.zeros(COLUMNS), np.maximum(np.abs(extra), 0.1)]))
    axes[:COLUMNS, :COLUMNS] = scale * np.linalg.inv(to_raw)
    data = {"x": z @ to_raw, "y": y, "seen": np.broadcast_to(seen, ROWS)}
    return data, np.concatenate([axes[:COLUMNS, :COLUMNS] @ beta, extra]), axes


def _reference(psi: Callable[[Any], Any], truth: Any, axes: Any) -> tuple[Any, Any]:
    """The root and its standard errors, by SciPy and central differences."""

    def jacobian(at: Any) -> Any:
        return np.column_stack([(psi(at + 1e-5 * a) - psi(at - 1e-5 * a)).mean(1) / 2e-5 for a in axes.T])

    even = np.linalg.inv(jacobian(truth))
    found = optimize.root(lambda u: even @ psi(truth + axes @ u).mean(1), 0 * truth, method="lm", tol=1e-13)
    assert np.abs(found.fun).max() < 1e-9
    root = truth + axes @ found.x
    return root, np.linalg.norm(axes @ np.linalg.solve(jacobian(root), psi(root)), axis=1) / ROWS


def _peers(psi: Callable[[Any], Any], start: Any) -> dict[str, Callable[[], Any]]:
    def delicatessen() -> Any:
        peer = MEstimator(psi, start)
        peer.estimate()
        return peer.theta

    def mean(theta: Any) -> Any:
        return psi(theta).mean(1)

    return {
        "delicatessen": delicatessen,
        "least_squares": lambda: optimize.least_squares(mean, start, x_scale="jac", max_nfev=200).x,
        "root": lambda: optimize.root(mean, start).x,
    }


def _outcomes(family: Family, random: np.random.Generator) -> dict[str, bool]:
    data, truth, axes = _problem(family, random)
    start = np.array([0.0] * COLUMNS + list(family.extra_start))

    def psi(theta: Any) -> Any:
        return _equations(family, NUMPY, np.asarray(theta), data)

    def is_right(solve: Callable[[], Any]) -> bool:
        try:
            return bool((np.abs(solve() - root) < 1e-3 * se).all())
        except (RuntimeError, ValueError):
            return False

    root, se = _reference(psi, truth, axes)
    fit = jm.m_estimate(lambda theta, row: _equations(family, JAX, theta, row), start, data)
    right = is_right(lambda: fit.params) and np.allclose(fit.se, se, rtol=1e-4, atol=0)
    peers = {name: is_right(solve) for name, solve in _peers(psi, start).items()}
    by_any = any(peers.values())
    return {"solved": right, **peers, "any_peer": by_any, "also_ours": right and by_any} | {
        "ok_and_wrong": bool(fit.ok) and not right
    }


def counts(name: str, problems: int) -> dict[str, Any]:
    """How many of a family's problems each solver gets right."""
    random = np.random.default_rng([0, list(FAMILIES).index(name)])
    # Failures are counted, so neither our warnings nor the peers' printed messages are wanted.
    with warnings.catch_warnings(), contextlib.redirect_stdout(None):
        warnings.simplefilter("ignore")
        found = [_outcomes(FAMILIES[name], random) for _ in range(problems)]
    return {"family": name, "problems": problems} | {key: sum(one[key] for one in found) for key in found[0]}


def run(quick: bool) -> list[dict[str, Any]]:
    return [counts(name, 10 if quick else 30) for name in FAMILIES]
