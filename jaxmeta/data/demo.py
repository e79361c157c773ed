"""The demo's tables: published psoriasis summaries, and synthetic patients that match three of them.

The figures are those of the last table of Vo, Le, Afach and Vansteelandt, "Integration of aggregated data in
causally interpretable meta-analysis by inverse weighting". The real patient rows are not public.
"""

import numpy as np
import pandas as pd
from scipy.special import betaincinv

SYNTHETIC = (
    "The patients of studies 3, 4 and 5 are synthetic. They were made up to match the published counts, "
    "means and SDs, so this analysis shows how jaxmeta works and is no evidence about the drugs."
)

_MEASURED = [f"{name}_{each}" for name in ("age", "bmi", "pasi", "pasi12") for each in ("mean", "sd")]
_COLUMNS = ["study", "arm", "n", "pasi75_events", "male_count", *_MEASURED]
_PUBLISHED = [
    ("1", "risankizumab", 52, 49, 41, 46.3, 12.0, 27.9, 5.8, 23.0, 9.7, 1.6, 2.2),
    ("1", "ustekinumab", 20, 15, 17, 49.1, 12.8, 28.3, 6.3, 21.3, 7.5, 3.2, 2.5),
    ("2", "risankizumab", 91, 82, 68, 46.7, 13.3, 29.6, 7.0, 18.7, 5.8, 1.9, 2.6),
    ("2", "ustekinumab", 25, 21, 18, 43.8, 14.3, 30.3, 7.1, 18.7, 7.0, 2.6, 2.5),
    ("3", "risankizumab", 118, 100, 73, 50.4, 14.2, 31.2, 7.3, 21.3, 7.9, 2.9, 5.0),
    ("3", "ustekinumab", 43, 25, 26, 49.1, 12.8, 31.1, 7.2, 20.4, 6.8, 4.8, 6.3),
    ("4", "risankizumab", 85, 80, 58, 47.3, 13.4, 31.7, 7.4, 20.0, 7.2, 2.0, 2.7),
    ("4", "ustekinumab", 27, 19, 18, 48.9, 15.2, 31.8, 7.0, 18.6, 5.1, 3.3, 3.9),
    ("5", "risankizumab", 133, 116, 96, 47.3, 13.4, 31.7, 6.8, 20.3, 8.9, 2.3, 3.5),
    ("5", "ustekinumab", 42, 29, 28, 53.1, 14.4, 33.1, 6.9, 18.3, 6.5, 3.4, 4.1),
]
_RANGES = {"age": (18.0, 85.0), "bmi": (17.0, 60.0), "pasi": (12.0, 72.0)}


def demo_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Synthetic patient rows for studies 3 to 5, and the published summaries of studies 1 and 2.

    Risankizumab is compared with ustekinumab. The covariates are `male`, `age`, `bmi` and the baseline
    score `pasi`. The outcomes are the score at week 12, `pasi12`, and its fall by 75% or more, `pasi75`.
    Every arm has exactly its published counts, means and SDs; all else about its patients is invented.
    """
    published = pd.DataFrame(_PUBLISHED, columns=_COLUMNS)
    as_summaries = published["study"].isin(["1", "2"])
    random = np.random.RandomState(0)  # the one generator whose stream NumPy keeps fixed
    arms = [_patients(arm, random) for _, arm in published[~as_summaries].iterrows()]
    return pd.concat(arms, ignore_index=True), published[as_summaries].copy()


def _patients(arm: pd.Series, random: np.random.RandomState) -> pd.DataFrame:
    size = arm["n"]
    values = {
        name: random.permutation(_spread(size, arm[f"{name}_mean"], arm[f"{name}_sd"], *limits))
        for name, limits in _RANGES.items()
    }
    responds = random.permutation(size) < arm["pasi75_events"]
    return pd.DataFrame(
        {
            "study": arm["study"],
            "arm": arm["arm"],
            "pasi75": responds.astype(int),
            "male": (random.permutation(size) < arm["male_count"]).astype(int),
            **values,
            "pasi12": _week_12(values["pasi"], responds, arm["pasi12_mean"], arm["pasi12_sd"], random),
        }
    )


def _ranks(size: int) -> np.ndarray:
    return (np.arange(size) + 0.5) / size


def _spread(size: int, mean: float, sd: float, low: float, high: float) -> np.ndarray:
    """Quantiles of a beta law between two limits, adjusted to have this mean and SD exactly."""
    centre = (mean - low) / (high - low)
    total = centre * (1 - centre) * ((high - low) / sd) ** 2 - 1
    values = betaincinv(centre * total, (1 - centre) * total, _ranks(size))
    return mean + sd * (values - values.mean()) / values.std(ddof=1)


def _week_12(
    baseline: np.ndarray, responds: np.ndarray, mean: float, sd: float, random: np.random.RandomState
) -> np.ndarray:
    """Scores with this mean and SD that are at most a quarter of the baseline for responders alone."""
    rank = np.empty(len(baseline))
    for group in (responds, ~responds):
        rank[group] = random.permutation(_ranks(group.sum()))

    def scores(log_powers: np.ndarray) -> np.ndarray:
        first, second = np.exp(log_powers)
        return baseline * np.where(responds, 0.25 * rank**first, 0.26 + rank**second)

    def gaps(log_powers: np.ndarray) -> list[float]:
        return [scores(log_powers).mean() - mean, scores(log_powers).std(ddof=1) - sd]

    from scipy.optimize import fsolve  # slow to import, and every report reads this module

    return scores(fsolve(gaps, np.ones(2), xtol=1e-12))
