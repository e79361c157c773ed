"""Which studies are sources and targets, how they allocated their patients, and where their cells lie."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jaxmeta.data.limits import require_cells
from jaxmeta.data.text import fold
from jaxmeta.design.options import Options
from jaxmeta.errors import InputError, require_choice, require_fraction, suggestion


@dataclass(frozen=True)
class Roles:
    """Studies by number. `treatments` lists each study's arms, and `published` those whose own cell comes
    from summaries. `imputed` targets stand among the `row_targets`.
    """

    names: Sequence[str]
    treatments: Sequence[Sequence[int]]
    network: bool
    sources: Sequence[int]
    row_targets: Sequence[int]
    summary_targets: Sequence[int]
    imputed: Sequence[int]
    published: Sequence[int]

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        treatments: Sequence[Sequence[int]],
        summaries: Collection[int],
        network: bool,
        options: Options,
    ) -> "Roles":
        # In a network a single arm is kept, for unanchored comparisons.
        trials = [i for i, arms in enumerate(treatments) if len(arms) >= (1 if network else 2)]
        targets = chosen_targets(names, options.targets)
        sources = [i for i in trials if i not in summaries]
        published = [i for i in trials if i in summaries and i in targets]
        if not sources and not published:
            raise InputError("No study has an outcome in both arms, so there is no effect to estimate.")
        targets = targets if sources else []
        cells = len(published) + len(targets) * sum(max(len(treatments[k]) - 1, 1) for k in sources)
        require_cells(cells)
        given = [j for j in targets if j in summaries]
        imputed, given = (given, []) if options.imputations else ([], given)
        with_rows = [j for j in targets if j not in summaries]
        return cls(names, treatments, network, sources, with_rows + imputed, given, imputed, published)

    @property
    def targets(self) -> list[int]:
        return [*self.row_targets, *self.summary_targets]

    @property
    def with_rows(self) -> list[int]:
        return sorted({*self.sources, *self.row_targets})

    @property
    def arms(self) -> int:
        return max(2, *map(len, self.treatments))

    def places(self) -> dict[tuple[int, int], int]:
        """Where each (target, source) starts among the components, sorted by target and source."""
        cells = [(j, k) for j in self.targets for k in self.sources] + [(j, j) for j in self.published]
        return dict(sorted((cell, i * (self.arms if self.network else 1)) for i, cell in enumerate(cells)))

    def contrasts(self, baselines: Mapping[int, int]) -> np.ndarray:
        """Rows of (target, source, treatment, baseline, the treatment's place, the baseline's place).

        A source's baseline is its first arm, unless `baselines` gives the place of another.
        """
        rows = []
        for (j, k), start in self.places().items():
            base, held = baselines.get(k, 0), self.treatments[k]
            others = (arm for arm in range(len(held)) if arm != base)
            rows += [
                (j, k, held[arm], held[base], start + arm * self.network, start + base) for arm in others
            ]
        return np.array(rows, int).reshape(-1, 6)


def chosen_targets(names: Sequence[str], targets: object) -> list[int]:
    if targets is None:
        return list(range(len(names)))
    several = isinstance(targets, Iterable) and not isinstance(targets, str)
    wanted = [str(name) for name in targets] if several else [str(targets)]  # type: ignore[attr-defined]
    for name in wanted or [""]:
        require_choice("targets", name, names)
    return [i for i, name in enumerate(names) if name in wanted]


def given_allocation(options: Options, roles: Roles, treatments: Sequence[str]) -> np.ndarray | None:
    """Each source's share for each of its arms, on the axes (study, arm), or None if not given."""
    given = options.plain()["allocation"]
    if given is None:
        return None
    if isinstance(given, Mapping):
        for name in given:
            require_choice("A study in allocation", name, roles.names)
    shares = np.zeros((len(roles.names), roles.arms))
    for k in roles.sources:
        name, arms = roles.names[k], [treatments[code] for code in roles.treatments[k]]
        if isinstance(given, Mapping) and name not in given:
            raise InputError(
                f"allocation has no entry for study {name!r}. Give one for each trial with rows."
            )
        shares[k, : len(arms)] = _shares(name, arms, given[name] if isinstance(given, Mapping) else given)
    return shares


def _shares(study: str, arms: Sequence[str], given: Any) -> list[float]:
    if not isinstance(given, Mapping):
        require_fraction(f"The allocation of study {study!r}", given)
        if len(arms) != 2:
            raise InputError(f"Study {study!r} has {len(arms)} arms, so allocation needs a share for each.")
        return [1 - given, given]
    by_arm = {fold(arm): share for arm, share in given.items()}
    for arm in arms:
        if fold(arm) not in by_arm:
            raise InputError(
                f"allocation has no share for arm {arm!r} of study {study!r}.{suggestion(arm, given)}"
            )
    if not all(isinstance(share, Real) and 0 < float(share) <= 1 for share in by_arm.values()):
        raise InputError(f"The allocation of study {study!r} must be shares between 0 and 1, not {given}.")
    if sum(by_arm.values()) > 1.02:
        raise InputError(
            f"The allocation of study {study!r} adds up to {sum(by_arm.values()):g}, more than 1."
        )
    return [by_arm[fold(arm)] for arm in arms]
