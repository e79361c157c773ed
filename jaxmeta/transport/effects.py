"""`Effects`: the standardized effects and their joint covariance."""

from collections import UserDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from scipy.sparse import csr_array

from jaxmeta.data.display import Printable
from jaxmeta.equations.measures import Measure
from jaxmeta.errors import InputError
from jaxmeta.transport import anchored, imported
from jaxmeta.transport.cell_table import cell_index
from jaxmeta.transport.own_evidence import where_corrected


class Tables(UserDict[str, Any]):
    """Tables by name. One that is given as a function is computed when it is first read."""

    def __getitem__(self, name: str) -> pd.DataFrame:
        if callable(self.data[name]):
            self.data[name] = self.data[name]()
        return self.data[name]


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Printable):
    """The cells θ(target, source), made by `standardize` or `Effects.from_frame`.

    `treatments` starts with the control. `external` names the targets that stay out of the pooled fit.
    `outcome_sd` is the outcome's pooled within-arm SD, where known. `options` are the arguments of the
    analysis as plain values, `notes` its warnings, and `inputs` the SHA-256 of each input.
    """

    _cells: pd.DataFrame
    _cov: Any  # any matrix, kept as a sparse one: two cells covary only if they share a study
    measure: Measure
    level: float = 0.95
    treatments: tuple[str, ...] = ("control", "treated")
    network: bool = False
    external: tuple[str, ...] = ()
    outcome: str = "outcome"
    outcome_sd: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    inputs: Mapping[str, str] = field(default_factory=dict)
    _tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    _weights: Callable[[str, str], pd.Series] | None = None
    _curves: Callable[[str, str], pd.DataFrame] | None = None

    def __post_init__(self) -> None:
        cov = csr_array(self._cov)
        cov.sum_duplicates()
        object.__setattr__(self, "_cov", cov)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        cov: Any,
        measure: str | Measure = "md",
        *,
        level: float = 0.95,
        control: str | None = None,
        external: Sequence[str] = (),
    ) -> "Effects":
        """Cells estimated elsewhere, from the columns `target`, `source` and `estimate`.

        `cov` is a matrix in the order of the rows, or a DataFrame whose labels are followed: as
        `Effects.cov` has them, or by study where each has one cell. Rows with a `status` other than "ok"
        are kept as failed cells. Columns `treatment` and `baseline` make a network, whose
        reference is `control`.
        """
        return cls(**imported.read_cells(frame, cov, measure, level, control, external))

    def to_frame(self) -> pd.DataFrame:
        """One row per cell, or per contrast in a network. A failed cell has no numbers."""
        return self._cells.copy()

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the `ok` cells, in the order of `to_frame`. It is made at each call."""
        index = cell_index(self._cells[self._cells["status"] == "ok"])
        return pd.DataFrame(self._cov.toarray(), index=index, columns=index, copy=False)

    @property
    def adjusted(self) -> bool:
        """Whether any covariate was matched to another population. If not, only the own cells count."""
        if "balance" in self._tables and set(self._tables["balance"]["term"]) <= {"(mean weight)"}:
            return False
        return bool((self._cells["target"] != self._cells["source"]).any())

    def weights(self, target: str, source: str) -> pd.Series:
        """A weight for each row of the source, after any cap, indexed as the input was."""
        if self._weights is None:
            raise InputError("These effects hold no weights: they need standardize on patient rows.")
        return self._weights(str(target), str(source))

    def arms(self) -> pd.DataFrame:
        """Each arm's standardized mean or risk in each cell, with that arm's own effective size.

        The interval stays within the outcome's range. An arm that failed has no numbers, and a trial that
        reports only an effect has no rows. For times to an event it is the restricted mean or the survival at
        the horizon, and `log_hr` has no rows.
        """
        columns = ["target", "source", "arm", "estimate", "se", "lower", "upper", "ess"]
        return self._table("arm_means", columns)

    def curves(self, target: str, source: str) -> pd.DataFrame:
        """A cell's weighted Kaplan-Meier curves: `arm, time, survival, lower, upper, at_risk`.

        A trial in its own population has its unweighted curves. `at_risk` is the total weight just before
        that time. The band is pointwise, and takes the weights as known.
        """
        if self._curves is None:
            raise InputError("These effects hold no curves: they need standardize on times to an event.")
        return self._curves(str(target), str(source))

    def medians(self) -> pd.DataFrame:
        """Each curve's `median` with `lower` and `upper`, its number of `events`, and its `follow_up`.

        A median or a limit that the curve does not reach is missing.
        """
        return self._of_times("medians")

    def proportional_hazards(self) -> pd.DataFrame:
        """Each cell's test for a trend in the hazard ratio over time: a χ² `statistic`, and its `p`."""
        return self._of_times("proportional_hazards")

    def _of_times(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            raise InputError(f"{name}() needs standardize on times to an event.")
        return self._tables[name].copy()

    def balance(self) -> pd.DataFrame:
        """Each moment in the source `before` and `after` weighting, and `in_target`, for every cell.

        `smd_before` and `smd_after` are the gaps to the target in the source's SDs.
        """
        columns = ["target", "source", "term", "before", "after", "in_target", "smd_before", "smd_after"]
        return self._table("balance", columns)

    def omitted(self) -> pd.DataFrame:
        """The terms that `unreported="omit"` left out of each cell, and the study that lacks them."""
        return self._table("omitted", ["target", "source", "term", "unreported_by"])

    def studies(self) -> pd.DataFrame:
        """The studies that were analysed, as in `Trials.to_frame`."""
        return self._table("studies", ["study", "data", "role", "n", "arms"])

    def readings(self) -> pd.DataFrame:
        """What each published figure was read as, as in `Trials.readings`."""
        return self._table("readings", ["study", "arm", "given", "read_as"])

    def mantel_haenszel(self) -> pd.DataFrame:
        """The common effect of the trials' own events, unadjusted and with no 0.5 added.

        There is a row for each pair of treatments that trials compare directly. `trials` counts those, and
        `corrected` the ones whose own cell needed the 0.5. An estimate that does not exist is NaN.
        """
        if "mantel_haenszel" not in self._tables:
            raise InputError(
                "Mantel-Haenszel needs the events of trials' arms, and a built-in measure of them."
            )
        return self._tables["mantel_haenszel"].copy()

    def _where_corrected(self) -> pd.DataFrame:
        return where_corrected(self._table("mantel_haenszel", ["trials", "corrected"]))

    def _beside(self) -> list[str | pd.DataFrame]:
        """What is printed beside these effects and their pooled result."""
        table = self._where_corrected()
        return [] if table.empty else [f"Mantel-Haenszel ({self.measure.name}), with no 0.5 added:", table]

    def pseudo_patients(self) -> pd.DataFrame:
        """The synthetic rows behind `variance="pseudo_ipd"`: `study` and one column for each moment."""
        if "pseudo_patients" not in self._tables:
            raise InputError('Pseudo-patients need variance="pseudo_ipd" and a study of summaries.')
        return self._tables["pseudo_patients"].copy()

    def indirect(
        self, treatment: str, baseline: str, population: str, *, anchored_only: bool = True
    ) -> pd.DataFrame:
        """Compare two treatments in a population whose own trial holds one of them.

        There is one row for each source of the other treatment and each arm that it shares with that
        trial. With `anchored_only=False`, a source that shares none gives the difference of arm means, or
        the hazard ratio of the two arms.
        """
        return anchored.compare(
            self, self._tables, str(treatment), str(baseline), str(population), anchored_only
        )

    def _distinct_cells(self) -> pd.DataFrame:
        """The cells, less those that only repeat their source's own because nothing was adjusted for."""
        return self._cells[(self._cells["target"] == self._cells["source"]) | self.adjusted].copy()

    def _table(self, name: str, columns: list[str]) -> pd.DataFrame:
        return self._tables[name].copy() if name in self._tables else pd.DataFrame(columns=columns)

    def _sections(self) -> list[str | pd.DataFrame]:
        what = "contrasts" if self.network else f"{self.treatments[1]} against {self.treatments[0]}"
        kind = "Standardized effects" if self.adjusted else "The trials' own effects"
        title = f"{kind} ({self.measure.name}), {what}, with {100 * self.level:g}% intervals"
        alone = (
            "The studies have one arm each, so there is no contrast within a trial. arms() gives their "
            "means, and indirect(treatment, baseline, population, anchored_only=False) compares them."
        )
        cells = alone if self._cells.empty else self._distinct_cells()
        return [title, cells, *self._beside(), *(f"Warning: {note}" for note in self.notes)]
