"""Whether the evidence agrees with itself: direct with indirect, and standardized with the trials' own.

These checks are made by REML whatever the method of the fit. They use NumPy on the kernel's reduced model,
so that they compile nothing.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.special import chdtrc, chdtri, stdtr

from jaxmeta.pooling.contrasts import Contrasts, connected_parts, grouped, spare_contrasts
from jaxmeta.pooling.kernel.design import Label, Rows, build_design, corners, padded
from jaxmeta.pooling.kernel.likelihood import Reduced
from jaxmeta.transport.effects import Effects

SIGNIFICANT = 0.05
_FIGURES = ["direct", "indirect", "difference", "se", "p"]
_GRID, _MOST_NAMED = {1: 48, 2: 12}, 6


class _Shifted(NamedTuple):
    """The fit with one more fixed effect δ, for each of some shifts of the sources' effects."""

    deviance: np.ndarray
    delta: np.ndarray
    information: np.ndarray
    sources: np.ndarray


class _Marginal:
    """A reduced model at given variances, in its own unit. The sources' variance is the last."""

    def __init__(self, part: Reduced, variances: np.ndarray) -> None:
        self.part, self.variances, self.crossed = part, variances, len(variances) == 2
        self.growth = 1 + self.crossed * variances[0] * part.singular**2
        design = (
            np.vstack([part.coupled, part.rest]) if self.crossed else part.singular[:, None] * part.rotation
        )
        weights = np.append(1 / self.growth, np.ones(len(part.rest)))
        gram, score = design.T @ (weights[:, None] * design), design.T @ (weights * part.observed)
        precision = np.eye(len(gram)) + variances[-1] * gram
        self.root = cho_factor(precision, check_finite=False)
        self.gram, self.score = gram, cho_solve(self.root, score, check_finite=False)
        square = weights @ part.observed**2 - variances[-1] * score @ self.score
        self.deviance = np.log(self.growth).sum() + 2 * np.log(np.diag(self.root[0])).sum() + square

    def pull(self, shifts: np.ndarray) -> np.ndarray:
        """The shifts times the marginal precision of the sources' effects."""
        return cho_solve(self.root, self.gram @ shifts.T, check_finite=False).T

    def shifted(self, shifts: np.ndarray) -> _Shifted:
        """`shifts` has a row for each shift, and a column for each of the sources' effects."""
        pull = self.pull(shifts)
        information = (pull * shifts).sum(1)
        delta = shifts @ self.score / information
        sources = delta[:, None] * (shifts - self.variances[-1] * pull) + self.variances[-1] * self.score
        deviance = self.deviance + np.log(information) - delta**2 * information
        return _Shifted(deviance, delta, information, sources)

    def overall(self, sources: np.ndarray) -> np.ndarray:
        """The overall effects, given the sources'."""
        part, targets = self.part, np.zeros(0)
        if self.crossed:
            left = part.observed[: len(part.singular)] - part.coupled @ sources
            targets = part.rotation.T @ (self.variances[0] * part.singular * left / self.growth)
        return np.asarray(part.fixed) @ np.concatenate([-targets, -sources, [1]])


def _has_indirect(pair: set[str], labels: Sequence[Label], treatments: Sequence[str]) -> bool:
    """Whether the two are still linked when both arms are taken from each source that compares them."""
    links: list[Sequence[str]] = []
    for pairs in grouped(labels, 1, 2).values():
        arms = {arm for compared in pairs for arm in compared}
        links += combinations(arms - pair, 2) if pair <= arms else pairs
    return any(pair <= set(part) for part in connected_parts(links, treatments))


def _shift(edge: np.ndarray, cells: list[list[int]], rows: Rows, contrasts: Contrasts) -> np.ndarray:
    """How the sources' effects move when each direct comparison along `edge` moves by one.

    A trial's other contrasts move by their regression on that comparison, so they add nothing to the direct
    estimate and no choice of baseline matters. A source's first cell that makes the comparison gives this.
    """
    shifts: dict[int, np.ndarray] = {}
    for cell in cells:
        if (source := rows.source[cell[0]]) not in shifts:
            weights = np.linalg.lstsq(rows.contrast[cell].T, edge)[0]
            if np.allclose(weights @ rows.contrast[cell], edge):
                moved = contrasts.block(cell) @ weights
                shifts[source] = np.linalg.lstsq(rows.by_source[cell], moved / (weights @ moved))[0]
    return sum(shifts.values(), start=np.zeros(rows.by_source.shape[1]))


def _best_variances(part: Reduced, shifts: np.ndarray, spread: float) -> Iterator[np.ndarray]:
    """For each shift, the variances by REML: the best point of a grid, refined."""
    knee = 1 / np.where(part.visible, part.information, 1)
    reach = part.visible * np.log1p(4 * spread / knee)

    def deviance(t: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return _Marginal(part, knee * np.expm1(t)).shifted(shifts).deviance

    from scipy.optimize import minimize  # slow to import, and only a loop of trials needs it

    grid = reach * np.array(list(product(np.linspace(0, 1, _GRID[len(knee)]), repeat=len(knee))))
    starts = grid[np.argmin([deviance(t, shifts) for t in grid], axis=0)]
    for start, shift in zip(starts, shifts, strict=True):
        search = {"bounds": [(0, 2 * end) for end in reach], "jac": "3-point", "tol": 1e-13}
        yield knee * np.expm1(minimize(lambda t, one: deviance(t, one)[0], start, (shift[None],), **search).x)


def _splits(contrasts: Contrasts, used: list[Label]) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """Each pair with direct and indirect evidence among the `used` contrasts, with its edge and its shift."""
    treatments, wanted = contrasts.treatments, set(used)
    pairs = [(t, b) for b, t in combinations(treatments, 2) if _has_indirect({t, b}, used, treatments)]
    if not pairs:
        return
    rows = build_design(contrasts.labels, treatments, contrasts.external)[0].rows
    corner = dict(zip(treatments, corners(len(treatments)), strict=True))
    cells: dict[tuple[str, str], list[int]] = {}
    for i, label in sorted(enumerate(contrasts.labels), key=lambda row: row[1][0] != row[1][1]):
        if label in wanted:
            cells.setdefault(label[:2], []).append(i)
    for treatment, baseline in pairs:
        edge = corner[treatment] - corner[baseline]
        if (shift := _shift(edge, list(cells.values()), rows, contrasts)).any():
            yield treatment, baseline, edge, shift


def split_nodes(
    contrasts: Contrasts, model: str, part: Reduced, fitted: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `Pooled.consistency`, and any warning. A failed fit has NaN as its `fitted` variances.

    Each pair's direct comparisons get an effect of their own. The variances are estimated again, because the
    `fitted` ones have absorbed any conflict. Those stand in only if no degree of freedom would be left.
    """
    used = [label for label in contrasts.fitted if model != "submodel" or label[0] == label[1]]
    splits = list(_splits(contrasts, used)) if len(contrasts.treatments) > 2 else []
    table = pd.DataFrame([split[:2] for split in splits], columns=["treatment", "baseline"], dtype=str)
    figures = np.full((len(splits), len(_FIGURES)), np.nan)
    if not splits or np.isnan(fitted).any():
        return table.join(pd.DataFrame(figures, columns=_FIGURES)), []
    shifts, df = np.array([split[3] for split in splits]), spare_contrasts(used, contrasts.treatments) - 1
    shifts = padded(shifts, len(shifts), len(part.rest) or len(part.singular))
    spread = (contrasts.estimate**2 + contrasts.cov.diagonal()).max() / part.unit**2
    kept = fitted[-len(part.visible) :] / part.unit**2
    for i, variances in enumerate(_best_variances(part, shifts, spread) if df > 0 else [kept] * len(splits)):
        marginal = _Marginal(part, variances)
        _, delta, information, sources = (values[0] for values in marginal.shifted(shifts[i, None]))
        indirect, se = splits[i][2] @ marginal.overall(sources)[: len(splits[i][2])], information**-0.5
        figures[i, :4] = part.unit * np.array([indirect + delta, indirect, delta, se])
        figures[i, 4] = 2 * stdtr(max(df, 1), -abs(delta) / se)
    table = table.join(pd.DataFrame(figures, columns=_FIGURES))
    if df < 1:
        plain = _Marginal(part, 0 * kept).shifted(shifts)
        conflicts = table[plain.delta**2 * plain.information > chdtri(1, SIGNIFICANT)]
        meaning = (
            "No comparison is repeated, so this cannot be told from heterogeneity, and p cannot show it."
        )
    else:
        # The sides of a lone loop share one test, and count once in Bonferroni's correction.
        overlap = marginal.pull(shifts) @ shifts.T
        repeats = overlap**2 > (1 - 1e-6) * np.outer(np.diag(overlap), np.diag(overlap))
        conflicts = table[table["p"] * (1 / repeats.sum(1)).sum() < SIGNIFICANT]
        meaning = "The pooled effects average the two, and show the conflict as heterogeneity."
    if conflicts.empty:
        return table, []
    each = [
        f"{row.treatment} against {row.baseline} is {row.direct:.3g} directly and {row.indirect:.3g} "
        f"indirectly (p = {row.p:.2g})"
        for row in conflicts.iloc[np.argsort(conflicts["p"].to_numpy(np.float32), kind="stable")].itertuples()
    ]
    return table, [
        f"Direct and indirect evidence disagree ({contrasts.measure.name}): {first_few(each)}. {meaning} "
        "Check those trials for swapped arms or signs, and for an effect modifier that was not adjusted for."
    ]


def first_few(items: list[str]) -> str:
    more = f"; and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return "; ".join(items[:_MOST_NAMED]) + more


def shows_heterogeneity(part: Reduced, variances: np.ndarray) -> bool:
    """Whether the likelihood prefers the variances to none, by the rule of a profile interval."""
    gain = _Marginal(part, 0 * variances).deviance - _Marginal(part, variances / part.unit**2).deviance
    return bool(gain > chdtri(1, SIGNIFICANT))


def own_effects_agree(contrasts: Contrasts) -> str | None:
    """Cochran's Q of the trials' own effects, in words, if it gives no sign of heterogeneity."""
    own = [i for i, label in enumerate(contrasts.labels) if label[0] == label[1]]
    if not own:
        return None
    labels = [contrasts.labels[i] for i in own]
    design = build_design(labels, contrasts.treatments, ())[0].rows
    cov = np.where(design.source[:, None] == design.source[None], contrasts.block(own), 0)
    y, precision = contrasts.estimate[own], np.linalg.pinv(cov, hermitian=True)
    information = design.contrast.T @ precision @ design.contrast
    common, _, rank, _ = np.linalg.lstsq(information, design.contrast.T @ precision @ y, rcond=1e-12)
    residual, df = y - design.contrast @ common, len(own) - rank
    q = residual @ precision @ residual
    if df < 1 or chdtrc(df, q) < 2 * SIGNIFICANT:
        return None
    words = f"Q = {q:.3g} on {df} degrees of freedom"
    if len(contrasts.treatments) > 2:
        return words
    return f"{words}, around {common[0]:.4g} with the standard error {information[0, 0] ** -0.5:.3g}"


def far_cells(effects: Effects) -> set[tuple[str, str]]:
    """The (target, source) pairs that keep less than half of the source's largest effective size."""
    sizes = effects.to_frame().query("status == 'ok'").groupby(["target", "source"])["ess"].max()
    far = sizes < sizes.groupby("source").transform("max") / 2
    return {cell for cell in sizes.index[far] if cell[0] not in effects.external}


def unmodelled_error(contrasts: Contrasts) -> float:
    """For two treatments, the variance of ω²'s estimate that the model omits, as a share of the rest.

    ω² is about the mean square of the populations' deviations b, whose covariance is C. That gives it the
    variance 4 bᵀCb, where independent errors would give 4 bᵀb times the mean of C's diagonal.
    """
    labels = pd.DataFrame(contrasts.labels)
    labels = labels[~labels[0].isin(contrasts.external)]
    labels = labels[labels.duplicated(1, keep=False)]
    if labels.empty:
        return 0.0
    source, target = (pd.get_dummies(labels[side]).to_numpy(float).T for side in (1, 0))
    mean = target / target.sum(1)[:, None]
    deviation = mean - (mean @ source.T / source.sum(1)) @ source
    deviation *= np.where(labels[2] == contrasts.treatments[0], -1, 1)
    rows = labels.index.to_numpy()
    b = deviation @ contrasts.estimate[rows]
    cov = deviation @ contrasts.cov[rows][:, rows] @ deviation.T
    if not b.any():
        return 0.0
    return float(4 * (b @ cov @ b - b @ b * np.diag(cov).mean()) / (2 * (b @ b) ** 2 / (len(b) - 1)))
