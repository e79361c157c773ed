"""A published population's covariates: the shapes of their margins, their correlation, and their points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxmeta.data.text import listed
from jaxmeta.data.trials import Covariate
from jaxmeta.design.copula import QUANTILES, Margins, can_have
from jaxmeta.errors import InputError, require_choice
from jaxmeta.regression.kernel.points import (
    copula_correlation,
    integration_error,
    integration_points,
    positive_definite,
    rank_correlation,
)
from jaxmeta.regression.options import Options
from jaxmeta.regression.setup.structure import columns_for

FEWEST_POINTS, MOST_POINTS = 64, 8192
# The error of a mean outcome, in its posterior SDs.
SMALL_ERROR, LARGE_ERROR = 0.05, 0.1
_CLEARLY_NEARER = 0.7


def margins_of(covariates: Sequence[Covariate], means: Any, sds: Any, correlation: Any, xp: Any) -> Margins:
    """The margins of populations whose columns have these means and SDs, on the axes (population, column)."""
    owners = np.array([column.covariate for column in columns_for(covariates)])
    places = [np.flatnonzero(owners == one.name) for one in covariates]
    most, first = max(map(len, places)), np.array([place[0] for place in places])
    steps = [1 - xp.cumsum(means[:, place[::-1]], axis=1)[:, ::-1] for place in places]
    cumulative = [xp.pad(step, ((0, 0), (0, most - step.shape[1])), constant_values=2) for step in steps]
    return Margins(means[:, first], sds[:, first], xp.stack(cumulative, 1), correlation)


def given_correlation(covariates: Sequence[Covariate], given: Any) -> np.ndarray:
    """The user's correlations in the order of the covariates, with NaN for a pair that is not given."""
    names = [one.name for one in covariates]
    found = np.full((len(names),) * 2, np.nan)
    try:
        if isinstance(given, Mapping | pd.DataFrame):
            for one, other, value in _pairs(given):
                for name in (one, other):
                    require_choice("A covariate in correlation", name, names)
                found[names.index(one), names.index(other)] = value
        elif isinstance(given, Real):
            found = np.where(np.eye(len(names)), 1.0, float(given))
        elif given is not None:
            found = np.array(given, float).reshape(found.shape)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"correlation must be a number, a dict of dicts by covariate, or a matrix for {listed(names)}."
        ) from None
    found = np.where(np.isnan(found), found.T, found)
    unit = np.allclose(np.nan_to_num(np.diag(found), nan=1), 1)
    if not unit or (np.abs(found) > 1 + 1e-9).any() or not np.allclose(found, found.T, equal_nan=True):
        raise InputError(
            "correlation must be symmetric, between -1 and 1, and 1 for a covariate with itself."
        )
    np.fill_diagonal(found, 1)
    if names and not np.isnan(found).any() and np.linalg.eigvalsh(found)[0] < -1e-8:
        raise InputError(
            "correlation is not positive definite, so no covariates can have it. Check its signs."
        )
    return found


def _pairs(given: Any) -> list[tuple[str, str, float]]:
    return [
        (*key, value) if isinstance(key, tuple) else (key, other, value)
        for key, row in given.items()
        for other, value in ([(None, row)] if isinstance(key, tuple) else row.items())
    ]


def given_shapes(covariates: Sequence[Covariate], options: Options) -> Mapping[str, str]:
    numeric = [one.name for one in covariates if one.kind == "numeric"]
    for name in options.margins or ():
        if name not in numeric:
            raise InputError(
                f"margins names {name!r}, which is not a numeric covariate. Those are: "
                f"{listed(numeric) or 'none'}."
            )
    return options.margins or {}


@dataclass(frozen=True, eq=False)
class Integration:
    """`shapes` has each numeric covariate's margin. `correlation` is NaN for a pair that is not known."""

    covariates: tuple[Covariate, ...]
    shapes: Mapping[str, str]
    correlation: np.ndarray

    @classmethod
    def of(
        cls,
        covariates: tuple[Covariate, ...],
        rows: Sequence[np.ndarray],
        means: np.ndarray,
        sds: np.ndarray,
        options: Options,
    ) -> "Integration":
        """From each trial's `rows`, on (covariate, patient), for the published arms with these columns."""
        correlation, shapes = (
            given_correlation(covariates, options.correlation),
            given_shapes(covariates, options),
        )
        if rows and covariates:
            ranks = np.array([rank_correlation(one, np.ones(one.shape[1], bool), np) for one in rows])
            seen = copula_correlation(covariates, ranks, np.array([one.shape[1] for one in rows]), np)
            correlation = np.where(np.isnan(correlation), seen, correlation)
        columns = [column.covariate for column in columns_for(covariates)]
        chosen = {
            one.name: shapes.get(one.name)
            or _nearest_shape(
                [trial[i] for trial in rows], *(x[:, columns.index(one.name)] for x in (means, sds))
            )
            for i, one in enumerate(covariates)
            if one.kind == "numeric"
        }
        return cls(covariates, chosen, correlation)

    def points(self, studies: Sequence[str], means: np.ndarray, sds: np.ndarray, count: int) -> np.ndarray:
        """The points of some populations, on the axes (population, column, point)."""
        covariates, columns = self.covariates, columns_for(self.covariates)
        for i, column in enumerate(columns):
            shape = self.shapes.get(column.covariate, "normal")
            for study, mean, sd in zip(studies, means[:, i], sds[:, i], strict=True):
                if not can_have(shape, mean, sd):
                    needs = (
                        "a positive mean"
                        if shape == "gamma"
                        else "a share from 0 to 1, with SD² < mean(1 − mean)"
                    )
                    raise InputError(
                        f"In study {study!r}, {column.name!r} has the mean {mean:.4g} and the SD {sd:.4g}, "
                        f"but a {shape} margin needs {needs}. Rescale the covariate, or choose another in "
                        "margins=."
                    )
        numeric = np.array([column.covariate in self.shapes for column in columns])
        spread: Any = np.where(numeric, sds > 0, (means > 0) & (means < 1)).any(0)
        names = [one.name for one in covariates]
        varies = np.isin(
            names, [column.covariate for column, has in zip(columns, spread, strict=True) if has]
        )
        for one, other in np.argwhere(np.isnan(self.correlation) & np.outer(varies, varies))[:1]:
            raise InputError(
                f"No patient rows show the correlation of {names[one]!r} and {names[other]!r}, which is "
                "needed to integrate over a published population. Give it in correlation=, from other data; "
                "correlation=0 takes all covariates as independent."
            )
        correlation = positive_definite(np.nan_to_num(self.correlation), np)
        return integration_points(
            covariates, margins_of(covariates, means, sds, correlation, np), self.shapes, count, np
        )

    def enough_points(
        self,
        link: str,
        populations: tuple[Sequence[str], np.ndarray, np.ndarray],
        centre: np.ndarray,
        draws: tuple[np.ndarray, np.ndarray],
        count: int,
        most: int,
    ) -> tuple[int, float]:
        """Double `count`, up to `most`, until the error is small. Give it and its error.

        `draws` are those of each population's intercept and slopes. The error is the largest among them.
        """
        while True:
            x = self.points(*populations, max(4 * count, 1024)) - centre[None, :, None]
            error = float(integration_error(link, *draws, x, count, np))
            if not error > SMALL_ERROR or 2 * count > most:
                return count, error
            count *= 2


def _nearest_shape(trials: Sequence[np.ndarray], means: np.ndarray, sds: np.ndarray) -> str:
    """The margin whose quantiles are nearest those of the rows. It is normal unless another is clearly so."""
    trials = [values for values in trials if len(values) >= 10 and np.ptp(values) > 0]
    if not trials:
        return "normal"
    levels, gaps = (np.arange(100) + 0.5) / 100, {}
    own = np.array([(values.mean(), values.std()) for values in trials])
    quantiles = np.array([np.quantile(values, levels) for values in trials])
    lowest, highest = min(map(np.min, trials)), max(map(np.max, trials))
    for shape, inside in {
        "normal": True,
        "gamma": lowest >= 0,
        "logit_normal": 0 <= lowest <= highest <= 1,
    }.items():
        possible = can_have(shape, means, np.nan_to_num(sds)).all() and can_have(shape, *own.T).all()
        if inside and possible:
            errors = (QUANTILES[shape](own[:, :1], own[:, 1:], ndtri(levels)[None]) - quantiles) / own[:, 1:]
            gaps[shape] = (
                (errors**2).mean(1) @ list(map(len, trials)) * (_CLEARLY_NEARER if shape == "normal" else 1)
            )
    return min(gaps, key=gaps.__getitem__)
