"""Refuse cells that cannot be pooled, and say what the user must know about those that can."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from jaxmeta.errors import InputError
from jaxmeta.pooling.design import Label

ILL_CONDITIONED = 1e4


def connected_parts(pairs: Iterable[Sequence[str]], treatments: Iterable[str]) -> list[list[str]]:
    """The groups of treatments that the pairs link."""
    group = {name: frozenset([name]) for name in treatments}
    for one, other in pairs:
        if other not in group[one]:
            merged = group[one] | group[other]
            group.update(dict.fromkeys(merged, merged))
    return sorted(map(sorted, set(group.values())))


def _grouped(labels: Iterable[Label], start: int, stop: int) -> dict[tuple[str, ...], list[Sequence[str]]]:
    groups: dict[tuple[str, ...], list[Sequence[str]]] = defaultdict(list)
    for label in labels:
        groups[label[start:stop]].append(label[2:])
    return groups


def _rank(pairs: list[Sequence[str]]) -> int:
    """How many of the contrasts are independent."""
    arms = {arm for pair in pairs for arm in pair}
    return len(arms) - len(connected_parts(pairs, arms))


def check_structure(model: str, labels: Sequence[Label], treatments: Sequence[str]) -> None:
    """Refuse the contrasts of a fit if no method could estimate the effects from them."""
    if not labels:
        raise InputError("There is nothing to pool: no cell in a trial's population has an estimate.")
    for (target, source), pairs in _grouped(labels, 0, 2).items():
        if len(pairs) > 1 and _rank(pairs) < len(pairs):
            raise InputError(
                f"Some contrasts of source {source!r} in target {target!r} follow from the others. "
                "Give each arm against one baseline arm only."
            )
    _require_connected(labels, treatments, "The network")
    if len({label[:2] for label in labels}) == 1:
        raise InputError(
            f"Only trial {labels[0][1]!r} has an effect to pool, and heterogeneity cannot be estimated "
            "from one trial. Its standardized effects are the result."
        )
    if model == "submodel":
        own = [label for label in labels if label[0] == label[1]]
        if not own:
            raise InputError("The submodel needs the trials' own cells, and has none. Use model='crossed'.")
        _require_connected(own, treatments, "The network of the trials' own cells")


def _require_connected(labels: Sequence[Label], treatments: Sequence[str], what: str) -> None:
    parts = connected_parts((label[2:] for label in labels), treatments)
    if len(parts) > 1:
        listed = "; ".join("{" + ", ".join(part) + "}" for part in parts)
        raise InputError(
            f"{what} is disconnected: no estimated contrast links its {len(parts)} parts, {listed}. "
            "Add a trial that links them, or analyse each part apart."
        )


def unreplicated(model: str, labels: Sequence[Label], treatments: Sequence[str]) -> str | None:
    """Why the contrasts say nothing about one of the variances, if that is so."""
    between = [label for label in labels if model != "submodel" or label[0] == label[1]]
    if sum(map(_rank, _grouped(between, 1, 2).values())) < len(treatments):
        name = "beyond case mix (ξ²)" if model == "crossed" else "between trials (τ²)"
        return f"No comparison is made by more than one source, so the variance {name} cannot be estimated"
    cells = {label[:2] for label in labels}
    targets, sources = ({cell[side] for cell in cells} for side in (0, 1))
    if len(targets) == 1 or (model == "submodel" and len(sources) == len(cells)):
        return "No source has cells in two populations, so the case-mix variance (ω²) cannot be estimated"
    return None


def condition_number(cov: np.ndarray) -> float:
    """LAPACK's estimate for the correlation matrix, and infinity if that is singular."""
    sd = np.sqrt(np.diag(cov))
    correlation = cov / np.outer(sd, sd)
    root, failed = lapack.dpotrf(correlation)
    inverse = 0 if failed else lapack.dpocon(root, np.abs(correlation).sum(0).max())[0]
    return 1 / inverse if inverse > 0 else np.inf


def conditioning_notes(cov: np.ndarray) -> Iterator[str]:
    condition = condition_number(cov)
    if condition > ILL_CONDITIONED:
        size = "it is singular" if condition > 1e14 else f"condition number {condition:.0e}"
        yield (
            f"The cells' covariance is ill-conditioned ({size}). With residual='full', an estimated "
            "covariance like this pushes ω² toward zero and makes the populations' intervals too narrow. "
            "Use residual='exchangeable' unless the covariance is known."
        )


def external_notes(
    labels: Sequence[Label], external: Sequence[str], treatments: Sequence[str]
) -> Iterator[str]:
    """Say where an external population's contrasts are not all measured there."""
    for (name,), pairs in _grouped(labels, 0, 1).items():
        parts = connected_parts(pairs, treatments)
        if name in external and len(parts) > 1:
            listed = "; ".join("{" + ", ".join(part) + "}" for part in parts)
            yield (
                f"No source links these groups of treatments in the external population {name!r}: {listed}. "
                "Contrasts between them assume that it is no further from the trials than they are from "
                "one another."
            )
