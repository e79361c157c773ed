"""The paper's first study in NumPy: its data, and two peers that analyse them. It imports no JAX.

python -m benchmarks.first_study_peers delicatessen 5000    # the paper's whole table, on every core
"""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits

Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # study, (1, L1, L2), arm, outcome
Answer = tuple[np.ndarray, np.ndarray]  # θ(1,2) and θ(1,3), and their covariance
TABLE = list(product((1, 2), (500, 1000, 2000)))


def generate(random: np.random.Generator, setting: int, n: int) -> Rows:
    first, (second, arm) = random.random(n), random.integers(0, 2, (2, n))
    linear, bend = 1 - first - second, 3 * (setting - 1) * first**2
    two, three = np.exp(linear - bend), np.exp(-linear - bend)
    draw = random.random(n) * (1 + two + three)
    study = 1 + (draw > 1) + (draw > 1 + two)
    predictor = -0.25 + np.array([1.75, 0.5, -0.25])[study - 1] * arm + (1 + 2 * arm) * (first - second)
    outcome = random.random(n) < 1 / (1 + np.exp(-predictor))
    return study, np.stack([np.ones(n), first, second]), arm, outcome


def by_hand(study: np.ndarray, phi: np.ndarray, arm: np.ndarray, outcome: np.ndarray) -> Answer:
    """Newton's method, and influence functions derived by hand. Trial 1 gives only its means and size."""
    target, signed = phi[:, study == 1], outcome * (4.0 * arm - 2)
    mean, estimates, own, slopes, spread = target.mean(1), np.zeros(2), np.zeros(2), np.zeros((2, 3)), 0.0
    for i, source in enumerate((study == 2, study == 3)):
        terms, beta, size = phi[:, source], np.zeros(3), source.sum()
        for _ in range(50):
            weighted = terms * np.exp(beta @ terms)
            hessian = weighted @ terms.T / size
            step = np.linalg.solve(hessian, weighted.sum(1) / size - mean)
            if (length := np.abs(step).max()) < 1e-9:
                break
            beta -= step / max(1, length / 2)
        estimates[i] = weighted[0] @ signed[source] / size
        slopes[i] = np.linalg.solve(hessian, weighted @ signed[source] / size)
        influence = weighted[0] * signed[source] - slopes[i] @ weighted - estimates[i] + slopes[i] @ mean
        own[i], spread = influence @ influence / size**2, spread + hessian / 2
    return estimates, np.diag(own) + slopes @ (spread - np.outer(mean, mean)) @ slopes.T / target.shape[1]


def by_delicatessen(study: np.ndarray, phi: np.ndarray, arm: np.ndarray, outcome: np.ndarray) -> Answer:
    """The stack of eight equations. It needs trial 1's rows, so its variance differs a little."""
    from delicatessen import MEstimator

    target, sources, signed = study == 1, np.stack([study == 2, study == 3]), outcome * (4.0 * arm - 2)
    share = sources.mean(1, keepdims=True) / target.mean()

    def psi(theta: np.ndarray) -> np.ndarray:
        weights = sources * np.exp(theta[2:].reshape(2, 3) @ phi) / share
        moments = (weights - target)[:, None] * phi
        return np.vstack([weights * signed - target * theta[:2, None], *moments])

    fit = MEstimator(psi, init=np.zeros(8))
    fit.estimate(solver="lm")
    return fit.theta[:2], fit.variance[:2, :2]


PEERS: dict[str, Callable[..., Answer]] = {"delicatessen": by_delicatessen, "NumPy": by_hand}


def replicate(peer: str, setting: int, n: int, count: int, seed: int) -> np.ndarray:
    """The estimates and variances of `count` replications on one core, with NaN where a solve fails."""
    random, results = np.random.default_rng([seed, setting, n]), np.full((count, 4), np.nan)
    with threadpool_limits(1), np.errstate(all="ignore"):
        for row in results:
            try:
                estimates, cov = PEERS[peer](*generate(random, setting, n))
            except (RuntimeError, ValueError):
                continue
            row[:] = *estimates, *np.diag(cov)
    return results


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(cores(), get_context("spawn"))


def on_every_core(pool: ProcessPoolExecutor, peer: str, setting: int, n: int, count: int) -> np.ndarray:
    shares = [len(range(seed, count, cores())) for seed in range(cores())]
    tasks = [pool.submit(replicate, peer, setting, n, share, seed) for seed, share in enumerate(shares)]
    return np.concatenate([task.result() for task in tasks])


if __name__ == "__main__":
    with workers() as pool:
        for setting, n in TABLE:
            results = on_every_core(pool, sys.argv[1], setting, n, int(sys.argv[2]))
            print(setting, n, *np.nanmean(results[:, :2], axis=0), *np.nanvar(results[:, :2], axis=0))
