"""Which parameters a model has, what they are called, and whether the evidence can determine them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxmeta.data.text import listed
from jaxmeta.data.trials import Covariate
from jaxmeta.errors import InputError, require_choice, suggestion
from jaxmeta.pooling import contrasts as pooling
from jaxmeta.regression.kernel.model import Design
from jaxmeta.regression.options import Options

Kind = Literal["rows", "arm", "contrast"]


class Arm(NamedTuple):
    """An arm that is fitted, and whether its outcome is in patient rows, a summary or a reported effect."""

    study: str
    treatment: int
    kind: Kind


class Column(NamedTuple):
    """A number, a yes/no, or one level of a category."""

    covariate: str
    level: str | None

    @property
    def name(self) -> str:
        return self.covariate if self.level is None else f"{self.covariate}={self.level}"


def columns_for(covariates: Sequence[Covariate]) -> tuple[Column, ...]:
    return tuple(
        Column(one.name, level)
        for one in covariates
        for level in (one.levels[1:] if one.kind == "category" else (None,))
    )


@dataclass(frozen=True)
class Structure:
    """`arms` are in the order of `Design`. `prognostic` and `modifiers` are places in `columns`.

    `classes` has each treatment's class, and None for those of the control's. `split` is a pair of treatments
    whose direct evidence has an effect of its own, the last.
    """

    arms: tuple[Arm, ...]
    treatments: tuple[str, ...]
    columns: tuple[Column, ...]
    prognostic: tuple[int, ...]
    modifiers: tuple[int, ...]
    classes: tuple[str | None, ...]
    random: bool
    consistent: bool
    split: tuple[int, int] | None = None

    @classmethod
    def of(
        cls,
        arms: Sequence[Arm],
        treatments: tuple[str, ...],
        covariates: Sequence[Covariate],
        options: Options,
    ) -> "Structure":
        names, columns = [one.name for one in covariates], columns_for(covariates)
        for name in options.modifiers or ():
            if name not in names:
                raise InputError(
                    f"The modifier {name!r} is not among the covariates ({listed(names) or 'none'})."
                    f"{suggestion(name, names)}"
                )
        chosen = names if options.modifiers is None else options.modifiers
        modifiers = tuple(i for i, column in enumerate(columns) if column.covariate in chosen)
        classes = _classes(treatments, options) if modifiers else (None,) * len(treatments)
        every, random = tuple(range(len(columns))), options.effects == "random"
        modifiers = modifiers if any(one is not None for one in classes) else ()
        return cls(
            tuple(arms), treatments, columns, every, modifiers, classes, random, bool(options.consistency)
        )

    def where(self, *kinds: Kind) -> np.ndarray:
        """The places of the arms of these kinds."""
        return np.array([i for i, arm in enumerate(self.arms) if arm.kind in kinds], int)

    @cached_property
    def trials(self) -> dict[str, list[int]]:
        """Each trial's treatments, in order."""
        found: dict[str, list[int]] = {}
        for arm in self.arms:
            found.setdefault(arm.study, []).append(arm.treatment)
        return found

    @cached_property
    def baselines(self) -> list[str]:
        """The trials that have a μ."""
        return list(dict.fromkeys(arm.study for arm in self.arms if arm.kind != "contrast"))

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The baseline and the treatment of each d."""
        if self.consistent:
            return [(0, code) for code in range(1, len(self.treatments))]
        return sorted({(first, code) for first, *others in self.trials.values() for code in others})

    @cached_property
    def coefficients(self) -> list[tuple[int, str | None]]:
        """The column and the class of each β. A prognostic one has no class."""
        classes = [one for one in dict.fromkeys(self.classes) if one is not None]
        return [(i, None) for i in self.prognostic] + [(i, one) for i in self.modifiers for one in classes]

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """The parameters of each site of the model that has any, but for z."""
        treatments, columns = self.treatments, [column.name for column in self.columns]
        effects = [
            treatments[t] if self.consistent else f"{treatments[t]} vs {treatments[b]}" for b, t in self.pairs
        ]
        names = {
            "d": [f"d[{name}]" for name in effects] + ["direct - indirect"] * bool(self.split),
            "beta": [f"beta[{columns[i]}{'' if one is None else f':{one}'}]" for i, one in self.coefficients],
            "tau": ["tau"] * self.random,
            "mu": [f"mu[{study}]" for study in self.baselines],
            "sigma": [
                f"sigma[{arm.study}:{treatments[arm.treatment]}]" for arm in self.arms if arm.kind == "rows"
            ],
        }
        return {site: found for site, found in names.items() if found}

    @cached_property
    def slopes(self) -> np.ndarray:
        """Each treatment's slopes from β, on the axes (treatment, column, β)."""
        found = np.zeros((len(self.treatments), len(self.columns), len(self.coefficients)))
        for place, (column, label) in enumerate(self.coefficients):
            found[:, column, place] = [label in (None, one) for one in self.classes]
        return found

    @cached_property
    def design(self) -> Design:
        arms, trials = self.arms, self.trials
        baseline = np.array([[arm.study == name for name in self.baselines] for arm in arms], float)
        against = [0 if self.consistent else trials[arm.study][0] for arm in arms]
        effect = [
            [(base, arm.treatment) == pair for pair in self.pairs]
            for base, arm in zip(against, arms, strict=True)
        ]
        for row, arm in zip(effect, arms, strict=True) if self.split else ():
            row.append(
                self.split is not None
                and arm.treatment == self.split[1]
                and self.split[0] in trials[arm.study]
            )
        varies = [i for i, arm in enumerate(arms) if self.random and arm.treatment != against[i]]
        deviation, studies = np.zeros((len(arms), len(varies))), np.array([arms[i].study for i in varies])
        if varies:
            deviation[varies] = np.linalg.cholesky(
                (np.equal.outer(studies, studies) + np.eye(len(varies))) / 2
            )
        return Design(
            baseline, np.array(effect, float), self.slopes[[arm.treatment for arm in arms]], deviation
        )

    def by_treatment(self, sites: dict[str, Any], xp: Any) -> tuple[Any, Any]:
        """From a consistent model's draws: each treatment's d, and slopes on (draw, treatment, column)."""
        d = sites["d"][:, : len(self.pairs)]
        return xp.pad(d, ((0, 0), (1, 0))), self.slopes_of(sites, xp)

    def slopes_of(self, sites: dict[str, Any], xp: Any) -> Any:
        return xp.einsum("tkb,nb->ntk", self.slopes, sites.get("beta", sites["d"][:, :0]))

    def by_arm(self, sites: dict[str, Any], xp: Any) -> tuple[Any, Any]:
        """From draws: each published arm's intercept, and its slopes on the axes (draw, arm, column)."""
        places, design = self.where("arm"), self.design
        intercept = sites["mu"] @ design.baseline[places].T + sites["d"] @ design.effect[places].T
        if self.random:
            intercept += sites["tau"] * (sites["z"] @ design.deviation[places].T)
        return intercept, self.slopes_of(sites, xp)[:, np.array([self.arms[i].treatment for i in places])]

    def groups(self, without: Sequence[int] = ()) -> list[list[str]]:
        """The groups of linked treatments, leaving out the trials that have all of `without`."""
        kept = [held for held in self.trials.values() if not without or not set(without) <= set(held)]
        pairs = [[self.treatments[code] for code in pair] for held in kept for pair in combinations(held, 2)]
        return pooling.connected_parts(pairs, self.treatments)

    def splits(self) -> list["Structure"]:
        """A model for each pair that has direct evidence, and stays linked without it."""
        pairs = sorted({(a, b) for held in self.trials.values() for a, b in combinations(held, 2)})
        return [
            replace(self, consistent=True, split=pair)
            for pair in pairs
            if any({self.treatments[code] for code in pair} <= set(group) for group in self.groups(pair))
        ]

    def require_connected(self, why: str = "") -> None:
        if len(groups := self.groups()) > 1:
            raise InputError(
                "The network is disconnected: no trial links these groups of treatments: "
                f"{pooling.listed(groups)}. {why}Analyse each group apart, or add a trial that links them."
            )

    def undetermined(self, means: np.ndarray, roots: Sequence[np.ndarray]) -> list[str]:
        """The effects and coefficients that only the prior would decide.

        A published arm counts as one row, its `means`, as its points would hide a want of evidence. An arm
        with rows adds those of its `roots`, whose cross product is its covariates' covariance.
        """
        design, trial = self.design, np.array([arm.study for arm in self.arms])
        rows = np.hstack([design.effect, np.einsum("ak,akb->ab", means, design.slopes)])
        sizes = np.abs(rows).max(0)
        parts = [rows[trial == name][1:] - rows[trial == name][:1] for name in self.trials]
        parts += [
            np.pad(root @ design.slopes[i], ((0, 0), (design.effect.shape[1], 0)))
            for i, root in enumerate(roots)
        ]
        matrix = np.vstack(parts)
        sizes = np.maximum(sizes, np.abs(matrix).max(0))
        _, values, vectors = np.linalg.svd(np.linalg.qr(matrix / np.where(sizes > 0, sizes, 1), mode="r"))
        free = np.linalg.norm(vectors[(values > 1e-7).sum() :], axis=0) > 1e-5
        return [
            name
            for name, loose in zip(self.names["d"] + self.names.get("beta", []), free, strict=True)
            if loose
        ]

    def require_determined(self, means: np.ndarray, roots: Sequence[np.ndarray]) -> None:
        if not (loose := self.undetermined(means, roots)):
            return
        betas = [
            one for one, name in zip(self.coefficients, self.names["beta"], strict=True) if name in loose
        ]
        with_rows = {self.classes[arm.treatment] for arm in self.arms if arm.kind == "rows"}
        unseen = [
            label for label in dict.fromkeys(label for _, label in betas) if label not in {None, *with_rows}
        ]
        covariates = listed(dict.fromkeys(self.columns[column].covariate for column, _ in betas))
        if unseen:
            members = listed(
                name for name, one in zip(self.treatments, self.classes, strict=True) if one in unseen
            )
            cause = (
                f"No patient rows show how {covariates} modify the effect of {members}, and there are too "
                "few published trials to show it. Share the modifiers with a treatment that has rows, by "
                "classes=, or name fewer in modifiers=."
            )
        elif roots:
            cause = (
                f"Where it matters, {covariates} is constant in the patient rows, or collinear with other "
                "covariates, and the published arms do not make up for that. Leave it out of modifiers=, or "
                "of the covariates."
            )
        else:
            cause = (
                "Without patient rows, only differences between the arms' means show the part that "
                f"{covariates} plays, and they are too few. Give patient rows, or fewer covariates."
            )
        raise InputError(f"The data do not identify {listed(loose, 6)}: only the prior would. {cause}")


def _classes(treatments: tuple[str, ...], options: Options) -> tuple[str | None, ...]:
    control, *others = treatments
    if (given := options.classes) is None:
        return (None, *[others[0] if len(others) == 1 else "treated"] * len(others))
    for name in others:
        if name not in given:
            raise InputError(
                "classes has no class for the treatment "
                f"{name!r}.{suggestion(name, set(given) - set(treatments))} Give every treatment but the "
                "control one; a class of its own means modifiers of its own."
            )
    return tuple(None if given.get(name) == given.get(control) else given[name] for name in treatments)


def treatment_code(treatments: Sequence[str], option: str, name: object) -> int:
    require_choice(option, str(name), treatments)
    return treatments.index(str(name))
