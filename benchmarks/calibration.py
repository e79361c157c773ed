"""Do the standard errors and intervals of `standardize` mean what they say? Simulations with known truth."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

import jaxmeta as jm
from benchmarks import designs
from jaxmeta.simulation.studies import standardization as first_study

_COLUMNS = ["bias", "bias_mcse", "variance", "se_ratio", "coverage", "failed", "replications"]


def study(analyses: Mapping[str, dict[str, Any]], scenarios: Any, replications: int) -> pd.DataFrame:
    """The summary of some analyses, given as options of `standardize`, on `designs.generate`.

    These studies are of the equations, so the variance is the sandwich unless stated.
    """
    first = scenarios if isinstance(scenarios, dict) else scenarios[0]
    return summary(
        designs.generate,
        {name: designs.analysis(**{"variance": "sandwich"} | options) for name, options in analyses.items()},
        scenarios,
        truth=designs.truth,
        traced=[name for name in ("shift", "spread", "modification", "curve") if name in first],
        replications=replications,
    )


def in_first_study(analyses: Mapping[str, dict[str, Any]], scenarios: Any, replications: int) -> pd.DataFrame:
    return summary(
        first_study.generate,
        {name: partial(first_study.analysis, **options) for name, options in analyses.items()},
        scenarios,
        truth=first_study.truth,
        traced=["setting"],
        replications=replications,
    )


def summary(*arguments: Any, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmetaWarning)  # failures have a column
        table = jm.simulate(*arguments, seed=1, progress=False, **options).summary()
    return table[[*table.columns[: list(table).index("truth")], *_COLUMNS]]


def standard_errors(replications: int) -> pd.DataFrame:
    """Each variant of the weights under good overlap."""
    analyses: dict[str, dict[str, Any]] = {
        "over-identified": {"moments": designs.SQUARES},
        "identity metric": {"moments": designs.SQUARES, "metric": "identity"},
        "truncated": {"truncate": 0.95},
        "likelihood": {"weighting": "likelihood"},
        "correlation": {"target_covariance": "correlation"},
    }
    rows = {name: analyses[name] for name in ("over-identified", "likelihood")}
    del analyses["likelihood"]
    parts = [
        study(analyses, {"target": ["summaries"]}, replications),
        study(rows, {"target": ["rows"]}, replications),
    ]
    return pd.concat(parts, ignore_index=True)


def wrong_weight_model(replications: int) -> pd.DataFrame:
    """An over-identified fit that cannot meet its moments: the target has 0.7 of the source's SD."""
    scenarios = {"target": ["rows", "summaries"], "spread": [0.7]}
    return study({"over-identified": {"moments": designs.SQUARES}}, scenarios, replications)


def precision(replications: int) -> pd.DataFrame:
    """The three weighting estimators in the paper's first study."""
    analyses: dict[str, dict[str, Any]] = {name: {"estimator": name} for name in ("ht", "hajek", "augmented")}
    scenarios = [
        {"setting": s, "n": n} for s in (1, 2) for n in (500, 1000, 2000, 5000) if (s, n) != (2, 5000)
    ]
    return in_first_study(analyses, scenarios, replications)


def double_robustness(replications: int) -> pd.DataFrame:
    """`augmented` with both models right, with one wrong, and with both wrong."""
    scenarios = {"spread": [1.0, 0.7], "curve": [0.0, 0.5]}
    return study({"augmented": {"estimator": "augmented"}}, scenarios, replications)


def small_target(replications: int, resampling: bool = False) -> pd.DataFrame:
    """Strong effect modification, and a published target of 50 patients."""
    analyses: dict[str, dict[str, Any]] = {"default": {}, "fixed": {"target_covariance": "fixed"}}
    if resampling:
        analyses = {f"bootstrap, {name}": more | {"variance": "bootstrap"} for name, more in analyses.items()}
        analyses["imputations"] = {"imputations": 20}
        analyses["gcomp, imputations"] = {"imputations": 20, "estimator": "gcomp"}
    return study(analyses, {"modification": [1.5], "target_n": [50]}, replications)


def outcomes(replications: int) -> pd.DataFrame:
    """Each kind of outcome, by weighting and by a right outcome model."""
    analyses: dict[str, dict[str, Any]] = {"hajek": {}, "gcomp": {"estimator": "gcomp"}}
    return study(analyses, {"outcome": ["binary", "continuous", "count"], "target": ["rows"]}, replications)


def run(quick: bool) -> list[dict[str, Any]]:
    studies = {
        "standard errors": (standard_errors, 4000),
        "wrong weight model": (wrong_weight_model, 4000),
        "precision": (precision, 5000),
        "double robustness": (double_robustness, 4000),
        "small target": (small_target, 4000),
        "small target, resampling": (partial(small_target, resampling=True), 1000),
        "outcomes": (outcomes, 4000),
    }
    rows = []
    for name, (function, replications) in studies.items():
        for row in function(replications // 20 if quick else replications).to_dict("records"):  # type: ignore[operator]
            numbers = {column: row.pop(column) for column in ("analysis", "parameter", *_COLUMNS)}
            rows.append({"study": name, "scenario": ", ".join(f"{k}={v}" for k, v in row.items()), **numbers})
    return rows


if __name__ == "__main__":
    print(pd.DataFrame(run(False)).to_string(index=False))
