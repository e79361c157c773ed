"""`Regression`: the result of `ml_nmr`."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.data.display import Printable
from jaxmeta.equations.measures import Measure
from jaxmeta.errors import InputError, require_choice, warn
from jaxmeta.pooling.summaries import as_arviz, ranked
from jaxmeta.regression.fitting import Fit, split_nodes
from jaxmeta.regression.results.posterior import Posterior
from jaxmeta.regression.setup.evidence import Evidence

FIGURES = ["estimate", "mean", "sd", "lower", "upper"]
_SPLIT = ["direct", "indirect", "difference", "se", "p"]


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Printable):
    """A multilevel network meta-regression of `outcome`.

    In every table `estimate` is the posterior median, and `lower` to `upper` is an equal-tailed interval.
    `notes` are the warnings of the reading and of the fit. `inputs` maps each input's name to its SHA-256.
    """

    outcome: str
    notes: tuple[str, ...]
    inputs: Mapping[str, str]
    _options: Mapping[str, Any]
    _studies: pd.DataFrame
    _fit: Fit
    _posterior: Posterior
    _evidence: Evidence | None = None
    _splits: dict[str, Any] = field(default_factory=dict)
    _best: str = "highest"

    @property
    def status(self) -> str:
        """ "ok" or "not_converged". A fit that is not ok has no numbers."""
        return self._fit.status

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `ml_nmr`, as plain values."""
        return deepcopy(dict(self._options))

    @property
    def priors(self) -> str:
        """A sentence that states the priors."""
        return self._fit.priors

    @property
    def treatments(self) -> tuple[str, ...]:
        """The treatments, with the control first."""
        return self._posterior.structure.treatments

    @property
    def populations(self) -> tuple[str, ...]:
        """The studies, any of which is a population to report in."""
        return tuple(self._posterior.populations)

    @property
    def link(self) -> str | None:
        """The link. There is none where reported effects alone are in a measure that is no link's."""
        return self._posterior.scale.link

    @property
    def measure(self) -> Measure:
        """The measure of the conditional effects."""
        return self._posterior.scale.measure

    @property
    def margins(self) -> dict[str, str]:
        """The shape that each numeric covariate is given in a published population."""
        return dict(self._posterior.integration.shapes)

    @property
    def correlation(self) -> pd.DataFrame:
        """The copula's correlations, with NaN for a pair that nothing shows."""
        integration = self._posterior.integration
        names = [one.name for one in integration.covariates]
        return pd.DataFrame(integration.correlation, index=names, columns=names, copy=True)

    @property
    def points(self) -> int:
        """The integration points of each published arm, or 0 where the model needs none."""
        return self._fit.points

    @property
    def integration_error(self) -> float:
        """The largest error of a published arm's mean outcome, in its posterior SDs."""
        return self._fit.integration_error

    def to_frame(self) -> pd.DataFrame:
        """The parameters, the fit, the centre, and the results in each population.

        `d[A]` is the effect of A at the centre, `beta[age]` is prognostic and `beta[age:class]` a modifier.
        `effect[population:A]` is conditional, against the control. `probability[population:A]` is a mean
        outcome, which is called `mean` or `rate` for other outcomes. A constant has an `sd` of 0.
        """
        posterior, dic = self._posterior, self.dic()
        structure = posterior.structure
        rows = [*self._parameters(), *((str(name), np.full(2, value)) for name, value in dic.items())]
        centre = posterior.centre if self.status == "ok" else posterior.centre * np.nan
        rows += [
            (f"centre[{one.name}]", np.full(2, x)) for one, x in zip(structure.columns, centre, strict=True)
        ]
        for name in self.populations if structure.consistent and structure.modifiers else ():
            with suppress(InputError):  # an external population need not give every modifier
                effects = zip(self.treatments, posterior.conditional(name).T, strict=True)
                rows += [(f"effect[{name}:{treatment}]", draws) for treatment, draws in effects][1:]
        for name in sorted(structure.baselines) if structure.consistent else ():
            with suppress(InputError):
                means = zip(self.treatments, posterior.outcomes(name).T, strict=True)
                rows += [
                    (f"{posterior.scale.quantity}[{name}:{treatment}]", draws) for treatment, draws in means
                ]
        return self._table(["parameter"], rows)

    def contrasts(
        self, population: object = None, measure: Any = None, *, baseline: Any = None
    ) -> pd.DataFrame:
        """Every pair of treatments once, in a population.

        Without a `measure` the effects are conditional, on the link's scale. With one they are marginal: they
        compare the mean `outcomes`, which may need a `baseline`. With unrelated mean effects, the pairs are
        those that trials compare.
        """
        posterior, names = self._posterior, self.treatments
        if measure is None and baseline is not None:
            raise InputError(
                "A conditional effect has no use for a baseline. Give a measure for a marginal one."
            )
        if measure is None and not posterior.structure.consistent:
            shift, pairs = posterior.modification(population), posterior.structure.pairs
            draws = [
                d + shift[:, t] - shift[:, b] for (b, t), d in zip(pairs, posterior.sites["d"].T, strict=True)
            ]
        else:
            if measure is None:
                values = posterior.conditional(population)
            else:
                posterior.require_consistent()
                values = posterior.marginal(population, posterior.scale.marginal(measure), baseline)
            pairs = list(combinations(range(len(names)), 2))
            draws = [values[:, t] - values[:, b] for b, t in pairs]
        rows = [(names[t], names[b], one) for (b, t), one in zip(pairs, draws, strict=True)]
        return self._table(["treatment", "baseline"], rows)

    def outcomes(self, population: object, baseline: Any = None) -> pd.DataFrame:
        """Each treatment's mean outcome in a population.

        A trial whose arms were fitted has its own baseline. Any other population needs one of these:

        - one arm's mean outcome there, a number or a NumPyro distribution, as in `{"placebo": 0.2}`; a number
          alone is the control's;
        - a NumPyro distribution for μ, the control's outcome at the centre on the link's scale;
        - the name of a trial whose μ it shares.
        """
        means = self._posterior.outcomes(population, baseline)
        return self._table(["treatment"], zip(self.treatments, means.T, strict=True))

    def ranks(self, population: object = None, *, best: str = "highest") -> pd.DataFrame:
        """The `probability` of each `treatment` and `rank`, by the conditional effects.

        Rank 1 has the highest outcome. Where the outcome is a harm, give `best="lowest"`.
        """
        require_choice("best", best, ("highest", "lowest"))
        effects = self._posterior.conditional(population)[:, np.argsort(self.treatments)]
        return ranked(self.treatments, effects if self.status == "ok" else None, best)

    def dic(self) -> pd.Series:
        """The posterior mean `residual_deviance`, the effective parameters `pD`, and their sum `DIC`."""
        deviance, effective = self._fit.deviances[["residual_deviance", "pD"]].sum(skipna=False)
        return pd.Series({"residual_deviance": deviance, "pD": effective, "DIC": deviance + effective})

    def deviances(self) -> pd.DataFrame:
        """Each arm's part of `dic`, with its `observations`. A trial's reported effects have one row."""
        return self._fit.deviances.copy()

    def consistency(self, population: object = None) -> pd.DataFrame:
        """`direct` against `indirect` evidence, for each pair of treatments that has both.

        The first call fits the model again for each pair. The figures are posterior means of conditional
        effects, in a population or else at the centre. `se` and `p` are those of the `difference`, and `p` is
        not corrected for the number of pairs.
        """
        name = None if population is None else self._posterior.name(population)
        if not self._splits:
            self._splits.update(self._split())
        for note in self._splits["notes"]:
            warn(note)
        rows = []
        for (base, code), split in zip(self._splits["pairs"], self._splits["means"], strict=True):
            figures = [np.nan] * len(_SPLIT)
            if split is not None:
                sites = {site: np.array([split[site]]) for site in ("d", "beta")}
                effects = np.append(0, split["d"][:-1]) + (
                    0 if name is None else self._posterior.modification(name, sites)[0]
                )
                indirect, difference = effects[code] - effects[base], split["d"][-1]
                figures = [indirect + difference, indirect, difference, split["se"], split["p"]]
            rows.append([self.treatments[code], self.treatments[base], *figures])
        table = pd.DataFrame(rows, columns=["treatment", "baseline", *_SPLIT])
        return table.astype(dict.fromkeys(["treatment", "baseline"], str) | dict.fromkeys(_SPLIT, float))

    def diagnostics(self) -> pd.DataFrame:
        """By `parameter`: `r_hat`, `ess` and `divergences`."""
        return self._fit.diagnostics.copy()

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, even of a failed fit. It needs the extra `jaxmeta[arviz]`."""
        names, sites = self._posterior.structure.names, self._fit.sites
        axes = {"d": "treatment", "beta": "coefficient", "mu": "study", "sigma": "arm"}
        axes = {site: axis for site, axis in axes.items() if site in sites}
        return as_arviz(
            posterior={
                site: (draws if site in axes else draws[..., 0]).copy() for site, draws in sites.items()
            },
            sample_stats={"diverging": self._fit.diverging.copy()},
            coords={axis: [name[len(site) + 1 : -1] for name in names[site]] for site, axis in axes.items()},
            dims={site: [axis] for site, axis in axes.items()},
        )

    def _split(self) -> dict[str, Any]:
        """What `consistency` needs of each split model, as plain values."""
        structures = self._posterior.structure.splits()
        fits: list[Any] = [None] * len(structures)
        notes: list[str] = []
        if structures and self.status == "ok":
            if self._evidence is None:
                raise InputError(
                    "The nodes were not split before this result was saved, and a saved result does not "
                    "hold the data. Fit the model again, and call consistency() before saving."
                )
            fits, notes = split_nodes(self._evidence, self.points)
        means = [
            sites
            and {
                "d": sites["d"].mean(0).tolist(),
                "beta": sites["beta"].mean(0).tolist() if "beta" in sites else [],
                "se": float(sites["d"][:, -1].std(ddof=1)),
                "p": float(2 * min((sites["d"][:, -1] > 0).mean(), (sites["d"][:, -1] < 0).mean())),
            }
            for sites in fits
        ]
        return {"pairs": [one.split for one in structures], "means": means, "notes": notes}

    def _parameters(self) -> Iterator[tuple[str, np.ndarray]]:
        for site, names in self._posterior.structure.names.items():
            if site in self._posterior.sites:
                yield from zip(names, self._posterior.sites[site].T, strict=True)

    def _table(self, labels: list[str], rows: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
        """Rows of labels and draws, with the draws' figures in their place."""
        tail, found = (1 - self._options["level"]) / 2, []
        for *names, draws in rows:
            median, lower, upper = np.quantile(draws, [0.5, tail, 1 - tail])
            found.append([*names, median, draws.mean(), draws.std(ddof=1), lower, upper])
        return pd.DataFrame(found, columns=[*labels, *FIGURES])

    def _model(self) -> str:
        """The model in a few sentences."""
        structure = self._posterior.structure
        scale = f"{self.link} link" if self.link else f"reported {self.measure.name}"
        parts = [f"{'Random' if structure.random else 'Fixed'} effects, {scale}"]
        parts[0] += "." if structure.consistent else ", unrelated mean effects."
        if structure.modifiers:
            modifiers = dict.fromkeys(structure.columns[i].covariate for i in structure.modifiers)
            pairs = list(zip(self.treatments, structure.classes, strict=True))
            members = {
                label: [name for name, one in pairs if one == label]
                for _, label in pairs
                if label is not None
            }
            classes = "; ".join(f"{label} ({', '.join(names)})" for label, names in members.items())
            parts.append(f"Modifiers: {', '.join(modifiers)}, shared within each class: {classes}.")
        if self.margins and not self._posterior.scale.linear:
            parts.append(f"Margins: {', '.join(f'{name} {shape}' for name, shape in self.margins.items())}.")
        if self.points:
            error = f", with an error of {self.integration_error:.2g} posterior SDs" * (self.status == "ok")
            parts.append(f"Each published arm has {self.points:,} integration points{error}.")
        return " ".join(parts)

    def _sections(self) -> list[str | pd.DataFrame]:
        options, (control, *others), checks = self._options, self.treatments, self._fit.diagnostics
        shown = [row for row in self._parameters() if not row[0].startswith(("mu[", "sigma["))]
        table = self._table(["parameter"], shown).merge(checks[["parameter", "r_hat", "ess"]], how="left")
        fit = ", ".join(
            f"{name.replace('_', ' ')} {value:.1f}" for name, value in self.dic().dropna().items()
        )
        centre = "d is the effect at the covariates' overall mean: use contrasts(population) for a named one."
        return [
            f"Network meta-regression of {self.outcome} ({self.measure.name}), {', '.join(others)} against "
            f"{control}, {100 * options['level']:g}% intervals. {self._model()}",
            table,
            *([centre] if self._posterior.structure.modifiers else []),
            f"Status: {self.status}; {options['chains']} chains of {self._fit.diverging.shape[1]} draws, "
            f"{checks['divergences'][0]} divergences{f'; {fit}' if fit else ''}. {self.priors}",
            *(f"Warning: {note}" for note in self.notes),
        ]
