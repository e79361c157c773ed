"""The contrasts to pool: reading them from effects, and what their labels allow to be estimated."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.equations.measures import Measure
from jaxmeta.errors import InputError
from jaxmeta.pooling.kernel.design import Label
from jaxmeta.transport.effect_arrays import EffectArrays
from jaxmeta.transport.effects import Effects


class Contrasts(NamedTuple):
    """What pooling reads of `Effects` or `EffectArrays`. `usable` are the labels not known to have failed.

    `cov` is sparse for `Effects`. `whole` holds the contrasts from which these were taken, if any.
    """

    labels: Sequence[Label]
    usable: Sequence[Label]
    estimate: Any
    cov: Any
    ok: Any
    treatments: tuple[str, ...]
    external: tuple[str, ...]
    measure: Measure
    outcome_sd: Any
    whole: "Contrasts | None" = None

    def block(self, rows: Any) -> np.ndarray:
        """The covariance of some contrasts of `Effects`."""
        return self.cov[rows][:, rows].toarray()

    @property
    def fitted(self) -> list[Label]:
        return [label for label in self.usable if label[0] not in self.external]

    def model(self, asked: str) -> str:
        """Unless some target or source has two cells, only the total heterogeneity shows."""
        cells = {label[:2] for label in self.fitted}
        split = any(len({cell[side] for cell in cells}) < len(cells) for side in (0, 1))
        return asked if split else "classical"

    def without(self, cells: Collection[tuple[str, ...]]) -> "Contrasts":
        """Mask these (target, source) pairs, or drop them if a treatment is lost with them."""
        ok = np.array([label[:2] not in cells for label in self.labels])
        usable = [label for label, kept in zip(self.labels, ok, strict=True) if kept]
        rest = self._replace(usable=usable, ok=ok)
        held = {arm for label in usable for arm in label[2:]}
        if held == set(self.treatments):
            return rest
        treatments = (self.treatments[0], *(name for name in self.treatments[1:] if name in held))
        cov = rest.cov[ok][:, ok]
        return rest._replace(
            labels=usable, estimate=rest.estimate[ok], cov=cov, ok=ok[ok], treatments=treatments, whole=self
        )


def read_contrasts(effects: Effects | EffectArrays) -> Contrasts:
    """The contrasts of `EffectArrays` as they are, or those of `Effects` that have an estimate."""
    if isinstance(effects, Effects):
        labels, *numbers = _estimated(effects)
    elif isinstance(effects, EffectArrays):
        labels, count = list(effects.labels), len(effects.labels)
        if np.shape(effects.estimate) != (count,) or np.shape(effects.cov) != (count, count):
            raise InputError(
                f"pool takes one set of {count} contrasts and their covariance. For many, use vmap."
            )
        numbers = [effects.estimate, effects.cov, effects.status == 0]
    else:
        raise InputError(
            f"pool takes the result of standardize or Effects.from_frame, not {type(effects).__name__}."
        )
    about = effects.treatments, effects.external, effects.measure, effects.outcome_sd
    return Contrasts._make((labels, labels, *numbers, *about, None))


def _estimated(effects: Effects) -> tuple[list[Label], np.ndarray, Any, np.ndarray]:
    """The estimated contrasts, in an order that depends on their numbers and not on their names."""
    cells = effects.to_frame().query("status == 'ok'")
    # Where nothing was matched, a source's other cells only repeat its own.
    kept = (cells["target"] == cells["source"]).to_numpy() | effects.adjusted
    cells, cov = cells[kept], effects._cov[kept][:, kept]
    if "treatment" not in cells:
        cells = cells.assign(treatment=effects.treatments[1], baseline=effects.treatments[0])
    labels = list(cells[["target", "source", "treatment", "baseline"]].itertuples(index=False, name=None))
    estimate = cells["estimate"].to_numpy(float)
    for label, value, variance in zip(labels, estimate, cov.diagonal(), strict=True):
        if not (np.isfinite(value) and 0 < variance < np.inf):
            raise InputError(f"The cell {label[:2]} needs a finite estimate and a variance above zero.")
    order = _order(labels, estimate, cov.diagonal(), effects.external)
    return [labels[i] for i in order], estimate[order], cov[order][:, order], np.ones(len(order), bool)


def _order(labels: list[Label], estimate: np.ndarray, variance: np.ndarray, external: Any) -> list[int]:
    """Random numbers are dealt to the studies in this order, so that renaming them changes no draw."""
    size: dict[tuple[int, str], float] = defaultdict(float)
    for label, value in zip(labels, estimate**2 + variance, strict=True):
        size[0, label[0]] += value
        size[1, label[1]] += value * (label[0] not in external)

    def key(i: int) -> tuple[Any, ...]:
        target, source = labels[i][:2]
        return target in external, size[0, target], target, size[1, source], *labels[i][1:]

    return sorted(range(len(labels)), key=key)


def connected_parts(pairs: Iterable[Sequence[str]], treatments: Iterable[str]) -> list[list[str]]:
    """The groups of treatments that the pairs link."""
    group = {name: frozenset([name]) for name in treatments}
    for one, other in pairs:
        if other not in group[one]:
            merged = group[one] | group[other]
            group.update(dict.fromkeys(merged, merged))
    return sorted(map(sorted, set(group.values())))


def listed(parts: list[list[str]]) -> str:
    return "; ".join("{" + ", ".join(part) + "}" for part in parts)


def grouped(labels: Iterable[Label], start: int, stop: int) -> dict[tuple[str, ...], list[Sequence[str]]]:
    groups: dict[tuple[str, ...], list[Sequence[str]]] = defaultdict(list)
    for label in labels:
        groups[label[start:stop]].append(label[2:])
    return groups


def _rank(pairs: list[Sequence[str]]) -> int:
    """How many of the contrasts are independent."""
    arms = {arm for pair in pairs for arm in pair}
    return len(arms) - len(connected_parts(pairs, arms))


def spare_contrasts(labels: Sequence[Label], treatments: Sequence[str]) -> int:
    """The degrees of freedom for heterogeneity: the sources' independent contrasts less the effects."""
    return sum(map(_rank, grouped(labels, 1, 2).values())) - (len(treatments) - 1)


def check_structure(model: str, labels: Sequence[Label], treatments: Sequence[str]) -> None:
    """Refuse the contrasts of a fit if no method could estimate the effects from them."""
    if not labels:
        raise InputError("There is nothing to pool: no cell in a trial's population has an estimate.")
    for (target, source), pairs in grouped(labels, 0, 2).items():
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
        raise InputError(
            f"{what} is disconnected: no estimated contrast links its {len(parts)} parts, {listed(parts)}. "
            "Add a trial that links them, or analyse each part apart."
        )


def unreplicated(model: str, labels: Sequence[Label], treatments: Sequence[str]) -> str | None:
    """Why the contrasts say nothing about one of the variances, if that is so."""
    between = [label for label in labels if model != "submodel" or label[0] == label[1]]
    if spare_contrasts(between, treatments) < 1:
        name = "beyond case mix (ξ²)" if model == "crossed" else "between trials (τ²)"
        return f"No comparison is made by more than one source, so the variance {name} cannot be estimated"
    cells = {label[:2] for label in labels}
    targets, sources = ({cell[side] for cell in cells} for side in (0, 1))
    if len(targets) == 1 or (model == "submodel" and len(sources) == len(cells)):
        return "No source has cells in two populations, so the case-mix variance (ω²) cannot be estimated"
    return None
