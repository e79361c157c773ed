"""`Pooled`: the result of `pool`. Importing it does not import JAX."""

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmeta.data.display import Printable
from jaxmeta.errors import require_choice
from jaxmeta.options import is_key
from jaxmeta.pooling.options import Options
from jaxmeta.transport.effects import Effects

if TYPE_CHECKING:
    from jaxmeta.engine.interval import Estimate
    from jaxmeta.pooling.pooled_arrays import PooledArrays

_NUMBERS = ["estimate", "lower", "upper"]
_PREDICTION = ["prediction_lower", "prediction_upper"]


def _numbers(found: "Estimate") -> tuple[Any, Any, Any]:
    return found.estimate, found.lower, found.upper


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Printable):
    """The pooled `effects`.

    `status` is "ok", "flat_likelihood" or "not_converged", and a fit that is not ok has no numbers. `notes`
    are the warnings of the pooling, and `priors` is a sentence that states the priors.
    """

    effects: Effects
    status: str
    notes: tuple[str, ...]
    priors: str
    _options: Options
    _arrays: "PooledArrays"
    _diagnostics: pd.DataFrame
    _consistency: pd.DataFrame

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `pool`, as plain values."""
        return self._options.plain()

    @property
    def treatments(self) -> tuple[str, ...]:
        """The treatments, with the control first."""
        return self._arrays.treatments

    @property
    def split(self) -> bool:
        """Whether τ² is split into ω² and ξ², which needs trials standardized to other populations."""
        return self._arrays.model != "classical"

    @property
    def theta_se(self) -> float:
        """θ's standard error, or its posterior SD. In a network, use `contrasts(details=True)`."""
        if len(self.treatments) > 2:
            return np.nan
        return float(np.sqrt(self._arrays.parameter("theta").variance))

    def to_frame(self) -> pd.DataFrame:
        """The rows `theta`, `omega2`, `xi2`, `tau2` and `case_mix_share`.

        With more than two treatments, `theta[A]` is the effect of A against the control.
        """
        from jaxmeta.pooling.summaries import parameter_table

        return parameter_table(self._arrays)

    def populations(self) -> pd.DataFrame:
        """θ + β for each population that has a summary, and a prediction interval for a new trial there.

        With more than two treatments there is a row for each `treatment` against the control.
        """
        arrays, (control, *others) = self._arrays, self.treatments
        found = [[arrays.populations(name, new_trial=new) for new in (False, True)] for name in others]
        places = {name: i for i, name in enumerate(arrays.names)}
        rows = [
            (name, treatment, control, *(part[places[name]] for part in (*_numbers(mean), *new[2:4])))
            for name in self.effects.to_frame()["target"].unique()
            if name in places and arrays.population_status[places[name]] == arrays.status
            for treatment, (mean, new) in zip(others, found, strict=True)
        ]
        labels = ["population", "treatment", "baseline"]
        table = pd.DataFrame(rows, columns=[*labels, *_NUMBERS, *_PREDICTION])
        table = table.astype(dict.fromkeys(labels, str) | dict.fromkeys(_NUMBERS + _PREDICTION, float))
        return table if len(others) > 1 else table.drop(columns=labels[1:])

    def contrasts(self, population: object = None, *, details: bool = False) -> pd.DataFrame:
        """Every pair of treatments once, overall or in one population.

        `details=True` adds `se` and the prediction interval for a new trial.
        """
        rows = []
        for baseline, treatment in combinations(self.treatments, 2):
            mean = self._arrays.contrast(treatment, baseline, population)
            row = [treatment, baseline, *_numbers(mean)]
            if details:
                new = self._arrays.contrast(treatment, baseline, population, new_trial=True)
                row += [np.sqrt(mean.variance), new.lower, new.upper]
            rows.append(row)
        extra = ["se", *_PREDICTION] if details else []
        return pd.DataFrame(rows, columns=["treatment", "baseline", *_NUMBERS, *extra])

    def consistency(self) -> pd.DataFrame:
        """`direct` against `indirect` evidence, for each pair of treatments that has both.

        `se` and `p` are those of the `difference`. The test is by REML, whichever the method of the fit, and
        `p` is not corrected for the number of pairs.
        """
        return self._consistency.copy()

    def ranks(self, population: object = None, *, best: str = "highest") -> pd.DataFrame:
        """The `probability` of each `treatment` and `rank`.

        Rank 1 has the highest outcome. Where the outcome is a harm, give `best="lowest"`.
        """
        from jaxmeta.pooling.summaries import rank_table

        require_choice("best", best, ("highest", "lowest"))
        seed = 0 if is_key(self._options.seed) else self._options.seed
        return rank_table(self._arrays, self._arrays.place(population), best, seed)

    def diagnostics(self) -> pd.DataFrame:
        """By `parameter`: `r_hat`, `ess` and `divergences`; for REML `converged`, `iterations` and `df`."""
        return self._diagnostics.copy()

    def to_arviz(self) -> Any:
        """The draws as `InferenceData`, or a `DataTree` from ArviZ 1. It needs the extra `jaxmeta[arviz]`."""
        from jaxmeta.pooling.summaries import inference_data

        return inference_data(self._arrays)

    def leave_one_trial_out(self, population: object = None) -> pd.DataFrame:
        """The rows of `to_frame` with each trial `left_out` in turn, as a source and as a target.

        With a `population`, the `theta` rows are the effects there, and its own trial stays in. Each row
        has a `status`, and a `note` that holds the refit's new warnings.
        """
        from jaxmeta.pooling.sensitivity import leave_one_trial_out

        name = None if population is None else str(population)
        return leave_one_trial_out(self.effects, self._options, self._arrays, self.notes, name)

    def _sections(self) -> list[str | pd.DataFrame]:
        options, table = self._options, self.to_frame()
        if not self.split:
            table = table[~table["parameter"].isin(["omega2", "xi2", "case_mix_share"])]
        control, *others = self.treatments
        title = (
            f"Pooled effects ({self.effects.measure.name}), {', '.join(others)} against {control}: "
            f"{self._arrays.model} model by {options.method.upper()}, "
            f"{f'{options.residual} residuals, ' if self.split else ''}"
            f"{100 * options.level:g}% intervals"
        )
        checks = self._diagnostics
        if options.method == "nuts":
            table = table.merge(checks[["parameter", "r_hat", "ess"]], how="left")
            how = f"{options.chains} chains of {options.draws} draws, {checks['divergences'][0]} divergences"
            how = f"{how}. {self.priors}"
        else:
            how = (
                f"{checks['iterations'][0]} iterations, t intervals on {checks['df'][0]} degrees of freedom."
            )
        populations = self.populations()
        return [
            title,
            table,
            f"Status: {self.status}; {how}",
            *([] if populations.empty else [populations]),
            *self.effects._beside(),
            *(f"Warning: {note}" for note in self.notes),
        ]
