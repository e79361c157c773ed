"""Indirect comparisons of two treatments in one population."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxmeta.engine.interval import combined_df
from jaxmeta.equations.measures import SMD, Measure
from jaxmeta.errors import InputError, require_choice, warn
from jaxmeta.transport.cell_table import with_interval

UNANCHORED = ["target", "source", "moved", "local", "value", "variance", "df", "status"]


class Contrasts(Protocol):
    """What a comparison needs of `Effects`."""

    @property
    def level(self) -> float: ...
    @property
    def measure(self) -> Measure: ...
    @property
    def network(self) -> bool: ...
    @property
    def treatments(self) -> tuple[str, ...]: ...
    @property
    def options(self) -> Mapping[str, Any]: ...
    @property
    def _cov(self) -> Any: ...
    def to_frame(self) -> pd.DataFrame: ...


def compare(
    effects: Contrasts,
    tables: Mapping[str, pd.DataFrame],
    treatment: str,
    baseline: str,
    population: str,
    anchored_only: bool,
) -> pd.DataFrame:
    """θ(j,k; A, C) − θ(j,j; B, C) for each source k and common arm C, or the mirror image of it.

    Of the `tables`, "arms" has each arm's mean on the link scale: see `transport.labelling`.
    """
    arms = tables.get("arms")
    if not effects.network:
        raise InputError("Indirect comparisons need every arm: use read_trials(..., network=True).")
    cells = effects.to_frame()
    require_choice("treatment", treatment, effects.treatments)
    require_choice("baseline", baseline, effects.treatments)
    require_choice("population", population, list((cells if arms is None else arms)["target"].unique()))
    if treatment == baseline:
        raise InputError(f"Give two different treatments, not {treatment!r} twice.")
    here = cells[cells["target"] == population]
    ok = ((cells["target"] == population)[cells["status"] == "ok"]).to_numpy()
    fitted = here[here["status"] == "ok"]
    cov, estimate = effects._cov[ok][:, ok].toarray(), fitted["estimate"].to_numpy()
    held = {name: {*rows["treatment"], *rows["baseline"]} for name, rows in here.groupby("source")}
    if arms is not None:
        arms = arms[arms["target"] == population]
        held = {name: set(rows["treatment"]) for name, rows in arms.groupby("source")}
    own = held.pop(population, set())

    rows: list[tuple[Any, ...]] = []
    unshared = []
    for source, theirs in held.items():
        for moved, local, sign in ((treatment, baseline, 1), (baseline, treatment, -1)):
            if moved not in theirs or local not in own:
                continue
            for anchor in sorted(theirs & own - {treatment, baseline}):
                there = _contrast(fitted, source, moved, anchor)
                home = _contrast(fitted, population, local, anchor)
                weights = sign * (there - home)
                failures = here["status"][here["source"].isin([source, population])]
                status = "ok" if np.isfinite(weights).all() else _first_failure(failures)
                df = combined_df(
                    (there @ cov @ there, _freedom(arms, source, moved, anchor)),
                    (home @ cov @ home, _freedom(arms, population, local, anchor)),
                )
                rows.append((source, anchor, moved, weights @ estimate, weights @ cov @ weights, df, status))
            if not theirs & own:
                unshared.append((source, moved, local, sign))
    if unshared and not anchored_only and arms is not None:
        if effects.measure == SMD:
            raise InputError("Single arms have no standardized difference. Compare them with measure='md'.")
        warn(
            f"The comparison of {treatment} with {baseline} in {population} through "
            f"{', '.join(pair[0] for pair in unshared)} is unanchored. It assumes that every prognostic "
            "factor and every effect modifier is matched, and that the trials differ in nothing else. "
            "Randomisation does not protect it."
        )
        hazard_ratios = tables["unanchored"].set_index(UNANCHORED[:4]) if "unanchored" in tables else None
        for source, moved, local, sign in unshared:
            if hazard_ratios is not None and (population, source, moved, local) in hazard_ratios.index:
                value, *rest = hazard_ratios.loc[population, source, moved, local]
            else:
                value, *rest = difference_of_arms(arms, population, source, moved, local)
            rows.append((source, None, moved, sign * value, *rest))
    if not rows:
        remedy = (
            "They share no arm; anchored_only=False compares arm means, under far stronger assumptions."
            if unshared
            else f"{population} must hold one of them, and a trial with rows the other and a common arm."
        )
        raise InputError(f"No anchored comparison of {treatment} with {baseline} in {population}. {remedy}")
    table = pd.DataFrame(
        rows, columns=["source", "anchor", "transported", "value", "variance", "df", "status"]
    )
    if effects.options.get("variance") == "jackknife" and arms is not None and "ess" in arms:
        # A result saved by version 0.1.0 keeps the intervals that it had.
        sizes = arms.groupby("source")["ess"].min()
        table["df"] = sizes[table["source"]].clip(upper=sizes[population]).to_numpy() - 2
    numbers = with_interval(table["value"], table["variance"], effects.level, table["df"].to_numpy())
    return table[["source", "anchor", "transported"]].assign(**numbers, status=table["status"])


def _contrast(fitted: pd.DataFrame, source: str, treatment: str, baseline: str) -> np.ndarray:
    """The weights on a source's contrasts that give `treatment` against `baseline`; NaN if none do."""
    mine = (fitted["source"] == source).to_numpy()
    names = np.array(sorted({treatment, baseline, *fitted["treatment"][mine], *fitted["baseline"][mine]}))
    plus, minus = (names[:, None] == fitted[side].to_numpy(str) for side in ("treatment", "baseline"))
    incidence = (plus.astype(float) - minus) * mine
    wanted = (names == treatment).astype(float) - (names == baseline)
    weights = np.linalg.lstsq(incidence, wanted)[0]
    return weights if np.allclose(incidence @ weights, wanted) else np.full(max(len(mine), 1), np.nan)


def _first_failure(statuses: pd.Series) -> str:
    return next((status for status in statuses if status != "ok"), "not_estimable")


def _freedom(arms: pd.DataFrame | None, source: str, treatment: str, other: str) -> float:
    if arms is None or f"df:{other}" not in arms:
        return np.inf
    return _arm(arms, source, treatment)[f"df:{other}"]


def _arm(arms: pd.DataFrame, source: str, treatment: str) -> pd.Series:
    return arms[(arms["source"] == source) & (arms["treatment"] == treatment)].iloc[0]


def difference_of_arms(
    arms: pd.DataFrame, population: str, source: str, moved: str, local: str
) -> tuple[float, float, float, str]:
    """A source's arm less the population's own, from its `arms`: value, variance, df and status."""
    there, home = _arm(arms, source, moved), _arm(arms, population, local)
    if there["status"] != "ok" or home["status"] != "ok":
        return np.nan, np.nan, np.nan, _first_failure(pd.Series([there.status, home.status]))
    variance = there["variance"] + home["variance"] - 2 * there[f"covariance:{local}"]
    df = combined_df(
        (there["variance"], _freedom(arms, source, moved, moved)),
        (home["variance"], _freedom(arms, population, local, local)),
    )
    return there["estimate"] - home["estimate"], variance, df, "ok"
