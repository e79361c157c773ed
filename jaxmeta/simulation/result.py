"""`Simulation`: the result of `simulate`."""

from dataclasses import dataclass

import pandas as pd

from jaxmeta.data.display import Printable
from jaxmeta.simulation.layout import Outcome
from jaxmeta.simulation.tables import failure_table, replication_table

_PRINTED = [
    "truth",
    "median_estimate",
    "bias",
    "variance",
    "median_variance",
    "coverage",
    "coverage_mcse",
    "failed",
]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Printable):
    """A finished study. `resumed` counts replications read from a checkpoint; `notes` are its warnings."""

    _outcomes: tuple[Outcome, ...]
    _summary: pd.DataFrame
    _average: tuple[str, ...]
    seed: int
    precision: str
    level: float
    resumed: int = 0
    notes: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """One row for each scenario, analysis and parameter, over the replications that did not fail."""
        return self._summary.copy()

    def to_frame(self) -> pd.DataFrame:
        """The same as `summary`."""
        return self.summary()

    def replications(self) -> pd.DataFrame:
        """One row for each replication of each estimate. A failed one has a status and no numbers."""
        return replication_table(self._outcomes)

    def failures(self) -> pd.DataFrame:
        """The `count` of failed replications by scenario, analysis, parameter and `status`."""
        return failure_table(self._outcomes, self._average)

    def _sections(self) -> list[str | pd.DataFrame]:
        labels = self._summary.columns[: list(self._summary).index("truth")]
        count = len(self._outcomes[0].values)
        sections = [
            f"Simulation with {count:,} replications of each scenario (seed {self.seed}, {self.precision})",
            self._summary[[*labels, *_PRINTED]],
        ]
        if self._summary["failed"].any():
            sections += ["Failed replications", self.failures()]
        return [*sections, *(f"Warning: {note}" for note in self.notes)]
