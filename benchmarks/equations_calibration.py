"""Do intervals for equations with steps cover, and does the J test keep its level? 500 rows, known truth."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import jaxmeta as jm
from jaxmeta.engine.tracing.compiling import xla_options

ROWS = 500
_OPTIONS = {"xla_backend_optimization_level": 2}


class Study(NamedTuple):
    """`draw(random, shape)` gives the columns. Every fit starts from zeros."""

    psi: Callable[[Any, Any], Any]
    draw: Callable[[np.random.Generator, tuple[int, int]], dict[str, Any]]
    truth: tuple[float, ...]
    weight_matrix: str = "identity"


def _quantile(b: Any, row: Any) -> Any:
    return row["level"] - (row["y"] <= b[0])


def _quantile_regression(b: Any, row: Any) -> Any:
    return (row["level"] - (row["y"] <= b[0] + b[1] * row["age"])) * jnp.array([1, row["age"]])


def _threshold(p: Any, row: Any) -> Any:
    return row["y"] - p[0], (row["y"] <= p[0]) - p[1]


def _instruments(b: Any, row: Any) -> Any:
    return (row["y"] - b[0] - b[1] * row["a"]) * jnp.array([1, row["s"], row["age"]])


def _sample(law: str, level: float) -> Callable[..., dict[str, Any]]:
    return lambda random, shape: {"y": getattr(random, law)(size=shape), "level": np.full(shape, level)}


def _fanning(level: float) -> Callable[..., dict[str, Any]]:
    def draw(random: np.random.Generator, shape: tuple[int, int]) -> dict[str, Any]:
        age = random.uniform(30, 70, shape)
        noise = (5 + 0.1 * age) * random.normal(size=shape)
        return {"age": age, "y": 100 + 0.5 * age + noise, "level": np.full(shape, level)}

    return draw


def _confounded(random: np.random.Generator, shape: tuple[int, int]) -> dict[str, Any]:
    s, age = random.binomial(1, 0.5, shape), random.normal(50, 10, shape)
    u, e, f = random.normal(size=(3, *shape))
    a = 1.5 * s + 0.01 * age + u + e
    return {"s": s, "age": age, "a": a, "y": 1 + 2 * a + 2 * u + f}


STUDIES = {
    "median, normal": Study(_quantile, _sample("normal", 0.5), (0,)),
    "median, lognormal": Study(_quantile, _sample("lognormal", 0.5), (1,)),
    "median, Cauchy": Study(_quantile, _sample("standard_cauchy", 0.5), (0,)),
    "0.9 quantile, exponential": Study(_quantile, _sample("exponential", 0.9), (np.log(10),)),
    "median regression": Study(_quantile_regression, _fanning(0.5), (100, 0.5)),
    "0.8 quantile regression": Study(
        _quantile_regression, _fanning(0.8), (100 + 5 * ndtri(0.8), 0.5 + 0.1 * ndtri(0.8))
    ),
    "share below the mean": Study(_threshold, _sample("normal", 0.5), (0, 0.5)),
    "two-step GMM": Study(_instruments, _confounded, (1, 2), "two_step"),
}
_COMPILED: dict[Any, Any] = {}


def summary(name: str, replications: int) -> dict[str, Any]:
    """The results for the study's last parameter. A failed fit does not cover."""
    psi, draw, truth, weight_matrix = STUDIES[name]

    def fit(data: Any) -> jm.Fit:
        return jm.m_estimate(psi, np.zeros(len(truth)), data, weight_matrix=weight_matrix)

    data = draw(np.random.default_rng(0), (replications, ROWS))
    with jax.enable_x64(True):
        fits = jax.device_get(
            _COMPILED.setdefault(psi, jax.jit(jax.vmap(fit), compiler_options=xla_options(_OPTIONS)))(data)
        )
    error, se = fits.params[:, -1] - truth[-1], fits.se[:, -1]
    return {
        "study": name,
        "replications": replications,
        "failed": int((~fits.ok).sum()),
        "se_ratio": np.nanmean(se) / np.nanstd(error),
        "coverage": np.mean(np.abs(error) <= ndtri(0.975) * se),
        "j_rejects": np.nan if fits.j_pvalue is None else np.mean(fits.j_pvalue < 0.05),
    }


def run(quick: bool) -> list[dict[str, Any]]:
    return [summary(name, 400 if quick else 2000) for name in STUDIES]
