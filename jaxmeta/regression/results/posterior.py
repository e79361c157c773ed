"""The draws of a fit, and what they imply in a population: conditional effects and mean outcomes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.data.text import listed
from jaxmeta.engine.numerics.dtypes import precise
from jaxmeta.engine.tracing.compiling import compiled
from jaxmeta.equations.measures import Measure
from jaxmeta.equations.outcomes import OUTCOMES
from jaxmeta.errors import InputError, suggestion, warn
from jaxmeta.regression.fitting import QUICK_TO_RUN
from jaxmeta.regression.kernel.families import link_of
from jaxmeta.regression.kernel.points import mean_outcome
from jaxmeta.regression.options import WRITTEN, require_distribution
from jaxmeta.regression.setup.evidence import Population
from jaxmeta.regression.setup.integration import LARGE_ERROR, MOST_POINTS, Integration
from jaxmeta.regression.setup.priors import distribution
from jaxmeta.regression.setup.scale import Scale
from jaxmeta.regression.setup.structure import Structure, treatment_code

_BLOCK, _WORTH_COMPILING, _MOST_SECANTS = 256, 5_000_000, 60


def _by_draw(link: str, intercept: Any, slopes: Any, x: Any, weights: Any) -> Any:
    return jax.lax.map(
        lambda draw: mean_outcome(link, draw[0], draw[1], x, weights, jnp), (intercept, slopes)
    )


_compiled_by_draw = precise(compiled(_by_draw, static_argnums=0, compiler_options=QUICK_TO_RUN))


def _averaged(link: str, intercept: np.ndarray, slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The mean outcome over the points `x`, on (draw, treatment). Blocks of points share a kernel."""
    x, counts = np.unique(x, axis=1, return_counts=True) if len(x) else (x[:, :1], np.ones(1))
    weights = counts / counts.sum()
    if intercept.size * len(weights) < _WORTH_COMPILING:
        with np.errstate(over="ignore"):
            return mean_outcome(link, intercept, slopes, x, weights, np)
    spare = -len(weights) % _BLOCK
    x, weights = np.pad(x, ((0, 0), (0, spare)), mode="edge"), np.pad(weights, (0, spare))
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(weights), _BLOCK)]
    return np.sum(
        [_compiled_by_draw(link, intercept, slopes, x[:, at], weights[at]) for at in blocks], axis=0
    )


@dataclass(frozen=True, eq=False)
class Posterior:
    """`sites` have the axes (draw, parameter), and are NaN if the fit failed.

    `kept` holds the mean outcomes of populations at their own baselines, once they are known.
    """

    structure: Structure
    scale: Scale
    integration: Integration
    centre: np.ndarray
    populations: Mapping[str, Population]
    sites: dict[str, np.ndarray]
    seed: int
    kept: dict[str, np.ndarray] = field(default_factory=dict)

    def name(self, population: object) -> str:
        if str(population) not in self.populations:
            raise InputError(
                f"There is no population {population!r}.{suggestion(population, self.populations)} The "
                f"populations are {listed(self.populations)}."
            )
        return str(population)

    def modification(self, population: object, sites: dict[str, np.ndarray] | None = None) -> np.ndarray:
        """E[x]ᵀβ_t on the axes (draw, treatment), from the fit's draws or from others."""
        modifiers, slopes = list(self.structure.modifiers), self.structure.slopes_of(sites or self.sites, np)
        if population is None:
            if modifiers:
                raise InputError(
                    "The effects depend on the covariates, so name a population: one of "
                    f"{listed(self.populations)}. Only a model with modifiers=[] needs none."
                )
            return np.zeros(slopes.shape[:2])
        means = self._known(self.name(population), modifiers, spread=False).means
        return (slopes - slopes[:, :1])[..., modifiers] @ (means - self.centre)[modifiers]

    def conditional(self, population: object) -> np.ndarray:
        """Each treatment's average effect against the control, on the link's scale."""
        self.require_consistent()
        return self.structure.by_treatment(self.sites, np)[0] + self.modification(population)

    def marginal(self, population: object, measure: Measure, baseline: Any) -> np.ndarray:
        """Each treatment's mean outcome on the scale of the measure, up to a term that all share."""
        own = self.scale.is_own(measure)
        collapses = self.scale.linear or not self.structure.columns
        if own and (collapses or (self.scale.link == "log" and not self.structure.modifiers)):
            return self.conditional(population)
        if population is None:
            raise InputError(
                f"A marginal {measure.label or measure.name} depends on the population, so name one: "
                f"{listed(self.populations)}."
            )
        if own and self.scale.link == "log" and self.name(population) not in self.structure.baselines:
            # A ratio of means is the same at every baseline.
            means = self._at(self.name(population), np.zeros(len(self.sites["d"])))
        else:
            means = self.outcomes(population, baseline)
        values = precise(jax.vmap(measure.link))(means.ravel()).reshape(means.shape)
        if not np.isfinite(values[np.isfinite(means)]).all():
            raise InputError(
                f"The measure {measure.name!r} is not defined for some plausible mean outcomes in "
                f"{population!r}, which run from {np.nanmin(means):.3g} to {np.nanmax(means):.3g}. Use "
                "another measure."
            )
        return values

    def outcomes(self, population: object, baseline: Any = None) -> np.ndarray:
        """Each treatment's mean outcome, on the axes (draw, treatment)."""
        self.require_consistent()
        name = self.name(population)
        if self.scale.link is None:
            raise InputError(
                f"The trials report only effects, as {self.scale.measure_name!r}, which give no mean outcome."
            )
        if baseline is not None:
            return self._at(name, *self._baseline(name, baseline))
        if name not in self.structure.baselines:
            raise InputError(
                f"No arm of {name!r} was fitted, so its mean outcomes need a baseline. Give one arm's mean "
                f"outcome there, as in baseline={{{self.structure.treatments[0]!r}: 0.2}}; a trial whose "
                "baseline it shares; or a distribution for μ."
            )
        if name not in self.kept:
            self.kept[name] = self._at(name, *self._baseline(name, name))
        return self.kept[name]

    def require_consistent(self) -> None:
        if not self.structure.consistent:
            raise InputError(
                "With unrelated mean effects, only the pairs that trials compare have an effect, and it is "
                "conditional. Outcomes, marginal effects and ranks need consistency=True."
            )

    def _known(self, name: str, columns: list[int], spread: bool) -> Population:
        found = self.populations[name]
        lacks = np.isnan(found.means + found.sds if spread else found.means)
        if problems := [found.problems[i] for i in columns if lacks[i]]:
            raise InputError(
                f"The population {name!r} lacks figures that this needs. {' '.join(dict.fromkeys(problems))}"
            )
        return found

    def _at(self, name: str, mu: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        d, slopes = self.structure.by_treatment(self.sites, np)
        return _averaged(self._link, mu[:, None] + d, slopes, self._points(name, mu) if x is None else x)

    @property
    def _link(self) -> str:
        return self.scale.link or "identity"

    def _points(self, name: str, mu: np.ndarray) -> np.ndarray:
        """The population's centred columns: its rows, or enough points for the outcomes at this baseline."""
        found = self._known(name, list(range(len(self.centre))), spread=not self.scale.linear)
        if self.scale.linear or not len(self.centre) or np.isnan(self.sites["d"]).any():
            return (found.means - self.centre)[:, None]
        if found.rows is not None:
            return found.rows - self.centre[:, None]
        if found.by_rows:
            raise InputError(
                f"This needs the patient rows of {name!r}, which a saved result does not hold. Fit the model "
                "again."
            )
        step = max(1, len(mu) // 100)
        d, slopes = self.structure.by_treatment({site: x[::step] for site, x in self.sites.items()}, np)
        draws, columns = (mu[::step, None] + d, slopes), ([name], found.means[None], found.sds[None])
        count, error = self.integration.enough_points(
            self._link, columns, self.centre, draws, 2 * _BLOCK, MOST_POINTS
        )
        if error > LARGE_ERROR:
            warn(
                f"With {count:,} points, the integration error of a mean outcome in {name!r} is {error:.2f} "
                "of its posterior SD. Try other margins."
            )
        return self.integration.points(*columns, count)[0] - self.centre[:, None]

    def _baseline(self, name: str, given: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """Draws of μ: a trial's, a distribution's, or solved from an arm's outcome, with the points used."""
        structure = self.structure
        if isinstance(given, str) and (given in self.populations or not WRITTEN.fullmatch(given)):
            if given not in structure.baselines:
                raise InputError(
                    f"baseline={given!r} is not a trial whose arms were "
                    f"fitted.{suggestion(given, structure.baselines)}"
                )
            return self.sites["mu"][:, structure.baselines.index(given)], None
        if isinstance(given, Real):
            given = {structure.treatments[0]: given}
        if isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str):
            given = dict([given])
        if not isinstance(given, Mapping):
            return self._draw(given), None
        if len(given) != 1:
            raise InputError(f"baseline takes the mean outcome of one arm, and has {len(given)}.")
        [(arm, value)] = given.items()
        code = treatment_code(structure.treatments, "The arm of baseline", arm)
        means = np.full(len(self.sites["d"]), float(value)) if isinstance(value, Real) else self._draw(value)
        outcome = OUTCOMES[self.scale.outcome]
        lowest = 0 if self.scale.link == "log" else outcome.lowest
        if not ((means > lowest) & (means < outcome.highest)).all():
            raise InputError(
                f"The mean outcome of {arm!r} in baseline must lie strictly between {lowest:g} and "
                f"{outcome.highest:g}."
            )
        return self._solved(name, code, link_of(self._link, means, np))

    def _draw(self, given: Any) -> np.ndarray:
        require_distribution("A baseline that is no number, trial or arm's outcome", given)
        key = jax.random.fold_in(jax.random.key(self.seed), 2**20)
        return precise(partial(distribution(given).sample, key))((len(self.sites["d"]),)).astype(float)

    def _solved(self, name: str, code: int, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """μ for each draw, by the secant method on the link's scale, where the equation is nearly linear."""
        d, slopes = (part[:, code : code + 1] for part in self.structure.by_treatment(self.sites, np))
        means = self._known(name, list(range(len(self.centre))), spread=False).means
        mu = target - (d + slopes @ (means - self.centre))[:, 0]
        x = self._points(name, mu)

        def gap(mu: np.ndarray) -> np.ndarray:
            return link_of(self._link, _averaged(self._link, mu[:, None] + d, slopes, x)[:, 0], np) - target

        missed, slope = gap(mu), np.ones(len(mu))
        for _ in range(_MOST_SECANTS):
            if not (np.abs(missed) > 1e-9 * (1 + np.abs(target))).any():
                return mu, x
            step = np.clip(-missed / slope, -5, 5)
            mu, before, missed = mu + step, missed, gap(mu + step)
            slope = np.clip(
                np.divide(missed - before, step, out=slope, where=np.abs(step) > 1e-12), 0.01, 100
            )
        raise InputError(
            f"No baseline could be found that gives that mean outcome in {name!r}. Give μ itself."
        )
