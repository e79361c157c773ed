"""Coverage of the default 95% intervals where a few patients carry the weight. The trials are synthetic."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit, logit

import jaxmeta as jm
from benchmarks.calibration import summary
from jaxmeta.simulation.studies import standardization as first_study

TARGET_SIZE = 500
ANALYSES: dict[str, dict[str, Any]] = {
    "hajek": {},
    "augmented": {"estimator": "augmented"},
    "max_ess": {"weighting": "max_ess"},
}


@dataclass(frozen=True)
class Design:
    """`n` patients with `p` standard normal covariates, and a target `shift` SDs away in each.

    With u their sum over √p, the mean outcome, or its logit, is base + slope·u + X(effect + modifier·u +
    curve·u²). The noise of a continuous outcome has the SD exp(spread·u). `treated` is X's share.
    """

    n: int = 500
    p: int = 2
    shift: float = 1.0
    base: float = 0.0
    slope: float = 0.5
    effect: float = 0.5
    modifier: float = 0.5
    curve: float = 0.0
    spread: float = 0.0
    treated: float = 0.5
    fixed_arms: bool = False
    measure: str = "md"

    def predictor(self, arm: Any, u: Any) -> Any:
        return self.base + self.slope * u + arm * (self.effect + self.modifier * u + self.curve * u**2)


_LOGISTIC = Design(base=-1.0, effect=0.3, modifier=0.3, measure="rd")
DESIGNS = {
    "0.3 SD away": Design(shift=0.3),
    "n = 80, three covariates, 0.3 SD": Design(n=80, p=3, shift=0.3),
    "1 SD away": Design(),
    "n = 300, one covariate, 1.5 SD": Design(n=300, p=1, shift=1.5, slope=0.0, effect=1.0, modifier=0.0),
    "Mean 2u + X(1 + u)": Design(slope=2.0, effect=1.0, modifier=1.0),
    "Effect 0.5 + 0.4u²": Design(modifier=0.0, curve=0.4),
    "Noise SD exp(0.3u)": Design(spread=0.3),
    "Noise SD exp(−0.3u)": Design(spread=-0.3),
    "n = 400, eight covariates, 0.45 SD, 3:1": Design(n=400, p=8, shift=0.45, treated=0.75),
    "Logistic, rd": _LOGISTIC,
    "Logistic, log_or": replace(_LOGISTIC, measure="log_or"),
    "Rare events, 0.8 SD, log_rr": Design(
        shift=0.8, base=-2.5, slope=0.3, effect=0.4, modifier=0.0, measure="log_rr"
    ),
    "8 against 192, one covariate, 0.4 SD": Design(n=200, p=1, shift=0.4, treated=0.96, fixed_arms=True),
}
_TRACED = [name for name in asdict(Design()) if name != "measure"]


def _scenario(name: str) -> dict[str, Any]:
    """Designs share a compilation: unused covariates are zero, and a risk difference is a difference."""
    design = DESIGNS[name]
    values = {key: float(value) for key, value in asdict(design).items() if key in _TRACED}
    measure = "md" if design.measure == "rd" else design.measure
    return values | {"binary": float(design.measure != "md"), "columns": max(design.p, 3), "scale": measure}


def _generate(key: Array, columns: int, scale: str, binary: Any, **values: Any) -> jm.TrialArrays:
    """The source, and the target twice: as rows, and as summaries."""
    design, keys, shape = Design(**values), jax.random.split(key, 4), (2, TARGET_SIZE)
    draws = jax.random.normal(keys[0], (columns, *shape)) + design.shift * jnp.arange(2)[None, :, None]
    draws *= (jnp.arange(columns) < design.p)[:, None, None]
    u, order = draws.sum(0) / jnp.sqrt(design.p), jnp.broadcast_to(jnp.arange(TARGET_SIZE) + 0.5, shape)
    arm = jnp.where(design.fixed_arms, order / design.n, jax.random.uniform(keys[1], shape)) < design.treated
    mean = design.predictor(arm, u)
    y = mean + jnp.exp(design.spread * u) * jax.random.normal(keys[2], shape)
    y = jnp.where(binary, jax.random.uniform(keys[3], shape) < jax.nn.sigmoid(mean), y)
    studies, size = np.array([0, 1, 1]), jnp.array([design.n, TARGET_SIZE, TARGET_SIZE]).astype(int)
    return jm.TrialArrays(
        {f"x{i}": column[studies] for i, column in enumerate(draws)},
        arm[studies].astype(int),
        y[studies],
        size,
        "continuous" if scale == "md" else "binary",
        summaries=(3,),
        external=(2, 3),
    )


def _effect(scale: str, binary: float, columns: int, **values: Any) -> float:
    """By Gauss-Hermite quadrature over u."""
    design, (nodes, weights) = Design(**values), np.polynomial.hermite_e.hermegauss(60)
    means = design.predictor(np.arange(2)[:, None], design.shift * np.sqrt(design.p) + nodes)
    means = np.average(expit(means) if binary else means, axis=1, weights=weights)
    return float(np.diff({"md": np.asarray, "log_rr": np.log, "log_or": logit}[scale](means))[0])  # type: ignore[operator]


def _run(generate: Any, analyses: Any, names: Sequence[str], truth: Any, replications: int) -> pd.DataFrame:
    scenarios = [_scenario(name) for name in names]
    table = summary(
        generate, analyses, scenarios, truth=truth, traced=[*_TRACED, "binary"], replications=replications
    )
    keys = list(scenarios[0])
    named = table.merge(pd.DataFrame(scenarios).assign(design=list(names)), on=keys)
    return named[["design", *table.columns.drop(keys)]]


def cells(analyses: Mapping[str, dict[str, Any]], names: Sequence[str], replications: int) -> pd.DataFrame:
    """The source's effect in a target of rows, and in one of summaries."""

    def analysis(options: dict[str, Any]) -> Any:
        def analyse(data: jm.TrialArrays, scale: str) -> dict[str, jm.Estimate]:
            effects = jm.standardize(data, measure=scale, targets=["2", "3"], **options)
            return {"rows": effects.cell(2, 1), "summaries": effects.cell(3, 1)}

        return analyse

    def truth(**scenario: Any) -> dict[str, float]:
        return dict.fromkeys(("rows", "summaries"), _effect(**scenario))

    return _run(
        _generate, {name: analysis(one) for name, one in analyses.items()}, names, truth, replications
    )


def anchored(names: Sequence[str], replications: int) -> pd.DataFrame:
    """The source's treatment against one of the same effect, which a published trial tests in the target."""

    def generate(key: Array, **scenario: Any) -> jm.TrialArrays:
        data = _generate(key, **scenario)
        data = jax.tree.map(lambda array: array[:2], data)
        arm = data.arm * jnp.array([[1], [2]])
        return replace(data, arm=arm, arms=((0, 1), (0, 2)), summaries=(2,), external=())

    def analyse(data: jm.TrialArrays, scale: str) -> dict[str, jm.Estimate]:
        return {"summaries": jm.standardize(data, measure=scale, targets="2").indirect(1, 2, 2)}

    return _run(generate, {"anchored": analyse}, names, {"summaries": 0.0}, replications)


def paper(analyses: Mapping[str, dict[str, Any]], replications: int) -> pd.DataFrame:
    """The paper's setting 2 with 500 patients in all."""
    parts = []
    for target, summaries in (("summaries", (1,)), ("rows", ())):
        options = {
            name: {"estimator": "hajek", "variance": "jackknife"} | one for name, one in analyses.items()
        }
        table = summary(
            lambda key, kept=summaries: replace(first_study.generate(key, 2, 500), summaries=kept),
            {name: partial(first_study.analysis, **one) for name, one in options.items()},
            truth=first_study.truth(2),
            replications=replications,
        )
        parts.append(table.assign(design="Setting 2, " + table["parameter"], parameter=target))
    return pd.concat(parts)


def second_order(replications: int) -> pd.DataFrame:
    """`max_ess` under a curved effect, with the terms matched that make it linear. That needs rows."""

    def analyse(data: jm.TrialArrays) -> dict[str, jm.Estimate]:
        moments = "x0 * x1 + I(x0**2) + I(x1**2)"
        return {"rows": jm.standardize(data, weighting="max_ess", moments=moments, targets="2").cell(2, 1)}

    def truth(**scenario: Any) -> dict[str, float]:
        return {"rows": _effect(**scenario)}

    return _run(_generate, {"max_ess, second order": analyse}, ["Effect 0.5 + 0.4u²"], truth, replications)


def parts(quick: bool) -> Iterator[pd.DataFrame]:
    many, fewer = (500, 200) if quick else (10_000, 3000)
    for name, options in ANALYSES.items():
        yield cells({name: options}, list(DESIGNS), fewer if options else many)
        yield paper({name: options}, fewer if options else many)
    yield cells(
        {"sandwich": {"variance": "sandwich"}}, ["0.3 SD away", "1 SD away", "Mean 2u + X(1 + u)"], many
    )
    # A published arm of 20 would test its own normal interval, and not the cell.
    yield anchored([name for name, design in DESIGNS.items() if not design.fixed_arms], fewer)
    yield second_order(fewer)


def run(quick: bool) -> list[dict[str, Any]]:
    table = pd.concat(parts(quick)).rename(columns={"parameter": "target"})
    columns = ["design", "analysis", "target", "coverage", "se_ratio", "bias", "failed", "replications"]
    return table[columns].to_dict("records")


if __name__ == "__main__":
    print(pd.DataFrame(run("--quick" in sys.argv)).to_string(index=False))
