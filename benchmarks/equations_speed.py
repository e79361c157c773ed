"""Logistic regression with its sandwich, by `m_estimate` once compiled and by delicatessen, in float64."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from delicatessen import MEstimator
from delicatessen.estimating_equations import ee_regression
from scipy.special import expit

import jaxmeta as jm

_TURNS = 7


def _score(beta: Any, row: Any) -> Any:
    return (row["y"] - jax.nn.sigmoid(row["x"] @ beta)) * row["x"]


def _ours(x: Any, y: Any) -> Any:
    fit = jm.m_estimate(_score, np.zeros(x.shape[-1]), {"x": x, "y": y})
    return fit.params, fit.se


def _theirs(x: Any, y: Any) -> Any:
    peer = MEstimator(lambda theta: ee_regression(theta, x, y, "logistic"), np.zeros(x.shape[-1]))
    peer.estimate()
    return peer.theta, np.sqrt(np.diag(peer.variance))


def _timed(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the time on the clock and on the processors."""
    clock, processor = time.perf_counter(), time.process_time()
    result = np.array(jax.device_get(function()))
    return result, time.perf_counter() - clock, time.process_time() - processor


def compare(fits: int, rows: int, parameters: int, copied: bool = False) -> dict[str, Any]:
    """One fit is a plain call, and many are one call under `jit` and `vmap`.

    Unless the data are `copied` beforehand, our time includes JAX's copy of the NumPy arrays.
    """
    random = np.random.default_rng(0)
    x = random.normal(size=(fits, rows, parameters))
    x[..., 0] = 1
    y = 1.0 * (random.random((fits, rows)) < expit(x @ np.linspace(-1, 1, parameters) / parameters**0.5))
    batched = jax.jit(jax.vmap(_ours))
    with jax.enable_x64(True):
        data = jax.device_put((x, y)) if copied else (x, y)

    def ours() -> Any:
        if fits == 1:
            return [part[None] for part in _ours(x[0], y[0])]
        with jax.enable_x64(True):
            return batched(*data)

    def theirs() -> Any:
        return np.swapaxes(list(map(_theirs, x, y)), 0, 1)

    (found, first, _), expected = _timed(ours), theirs()
    # The sides take turns, since a shared machine's speed drifts.
    turns = np.array([[_timed(side)[1:] for side in (ours, theirs)] for _ in range(_TURNS)])
    (clock, processor), (peer_clock, peer_processor) = np.median(turns, axis=0)
    ratios = turns[:, 1, 0] / turns[:, 0, 0]
    return {
        "task": f"{fits:,} × {rows:,} rows × {parameters} parameters{', as JAX arrays' * copied}",
        "first call, s": first,
        "compiled, s": clock,
        "delicatessen, s": peer_clock,
        "times as fast": peer_clock / clock,
        "turns": f"{ratios.min():.3g} to {ratios.max():.3g}",
        "by CPU time": peer_processor / processor,
        "answers": "agree" if np.allclose(found, expected, rtol=1e-3, atol=1e-6) else "DISAGREES",
    }


def run(quick: bool) -> list[dict[str, Any]]:
    many = [compare(100 if quick else 1000, 500, 5, copied) for copied in (False, True)]
    return [compare(1, 10_000 if quick else 100_000, 20), *many]
