"""What the kernel takes: a static `Plan`, and the data in arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmeta.design.options import Options
from jaxmeta.design.terms import Design
from jaxmeta.engine.hardware import current_hardware
from jaxmeta.engine.sample import Sample
from jaxmeta.engine.tracing.branching import in_pieces
from jaxmeta.equations.estimators import Estimator
from jaxmeta.equations.measures import Measure
from jaxmeta.equations.outcomes import OUTCOMES, Outcome
from jaxmeta.equations.survival import TimeEstimator
from jaxmeta.equations.weights import Weights, find_weights
from jaxmeta.transport.kernel.covariance import Blocks, Covariance, Dense


def rounded_up(count: float, least: int = 1) -> int:
    """A power of two, so that data of many sizes share a compilation."""
    return max(least, 1 << (int(count) - 1).bit_length())


class AtOnce(NamedTuple):
    """The most studies, cells of each and blocks of rows that are worked on together."""

    studies: int = 1
    cells: int = 1
    blocks: int = 1


@dataclass(frozen=True)
class Plan:
    """Everything that a compilation depends on, apart from shapes.

    With `blocked`, a study's rows fill a run of blocks, at most `most_blocks`; otherwise they are one
    block. `ragged` says that cells differ in their terms, and `one_frame` that all the cells of a source have
    the same terms and eligible rows, so that a batch of them shares the work on those.
    `pseudo_rows` is the most pseudo-patients of one study. Without `search`, a user's
    equations get only Newton's method and its checks. Without a `measure`, the data name one of the
    built-in `LINKS`, so that the built-in measures share a kernel.
    """

    design: Design
    estimator: Estimator | TimeEstimator
    measure: Measure | None
    outcome: Outcome
    arms: int
    network: bool
    weighting: str | Weights
    metric: str
    truncate: float | None
    target_covariance: str
    variance: str
    resamples: int
    imputations: int | None
    ragged: bool
    blocked: bool
    most_blocks: int
    pseudo_rows: int
    search: bool = True
    at_once: AtOnce = AtOnce()
    one_frame: bool = False

    @classmethod
    def of(
        cls,
        options: Options,
        outcome_type: str,
        most_blocks: int,
        pseudo_rows: int,
        most_events: int,
        **rest: Any,
    ) -> "Plan":
        """Sizes are kept only where an option needs them, so that they cause no compilation otherwise."""
        outcome = OUTCOMES[outcome_type]
        return cls(
            estimator=outcome.estimator(options, most_events),
            measure=outcome.measure(options.measure),
            outcome=outcome,
            weighting=options.weighting,
            metric=options.metric,
            truncate=options.truncate,
            target_covariance=options.target_covariance,
            variance=options.variance,
            resamples=int(options.resamples),
            imputations=options.imputations and int(options.imputations),
            ragged=options.unreported == "omit",
            most_blocks=most_blocks if options.truncate else 1,
            pseudo_rows=pseudo_rows if options.variance == "pseudo_ipd" else 0,
            **rest,
        )

    @property
    def exact_targets(self) -> bool:
        """Whether the means of targets with rows are taken as known, like those of published ones."""
        return self.target_covariance == "fixed" and self.outcome.fixes_every_target

    @property
    def components(self) -> np.ndarray:
        """What a cell reports of its arms' means on the link scale: their difference; in a network, each."""
        return np.eye(self.arms) if self.network else np.array([[-1.0, 1.0]])

    def to_components(self, slope: Array, moves: Array) -> Array:
        """From changes in the arms' means, on the last axis but one, to changes in the components."""
        moves = slope[..., None] * moves
        return moves if self.network else moves[..., 1:, :] - moves[..., :1, :]

    def weights(self, target_has_rows: bool) -> Weights | None:
        if not self.estimator.weighted:
            return None
        return find_weights(self.weighting, self.design.square, target_has_rows)

    def cell_values(self, studies: "Studies") -> int:
        """A rough bound on the numbers in memory for one cell and one block."""
        width, size = studies.rows.arm.shape[1], len(self.design.terms) + self.arms + 1
        times = 0 if studies.spans is None else studies.spans[0].size * self.arms
        return 4 * size**2 * (width + times) + size * self.pseudo_rows + 4 * self.most_blocks * width

    def batched(self, studies: "Studies", on_cpu: AtOnce) -> "Plan":
        """The plan with batches for this hardware. An accelerator's memory goes first to a source's cells."""
        lanes, values, count = current_hardware().lanes, self.cell_values(studies), len(studies.n)
        cells = lanes(count, values, on_cpu.cells)
        together = lanes(count, cells * values, on_cpu.studies)
        blocks = len(studies.rows.arm) // len(studies.with_rows) if self.blocked else 1
        return replace(
            self, at_once=AtOnce(together, cells, lanes(blocks, together * cells * values, on_cpu.blocks))
        )

    def across(self, function: Callable[..., Any], *arrays: Any, outer: bool = False) -> Any:
        """Map over cells, or over studies if `outer`."""
        most = self.at_once.studies if outer else self.at_once.cells
        return in_pieces(lambda parts: function(*parts), arrays, most)

    def no_covariance(self, size: int) -> Covariance:
        return (
            Blocks(size) if self.blocked and self.variance != "bootstrap" else Dense(jnp.zeros((size, size)))
        )


class Rows(NamedTuple):
    """Blocks of patients: the design's columns, the arm's place in its trial or -1, and the outcome."""

    columns: Array
    arm: Array
    outcome: Array


class Studies(NamedTuple):
    """The data. From `first` to `allocation`, arrays have a row for each study.

    `size` counts a study's rows, and `n` its population. `mean` and `sd` are the reported ones, with NaN
    for an SD that is not. `threshold` holds medians, and `known` marks the columns that a study has.
    `allocation` is zero for an arm that a study lacks. The next four list studies by number. `origin`
    is what was subtracted from each centred covariate, at the column of its linear term. `spans` are those of
    `equations.survival`, and `link` is a place in `LINKS`.
    """

    rows: Rows
    first: Array
    size: Array
    n: Array
    status: Array
    mean: Array
    sd: Array
    threshold: Array
    known: Array
    allocation: Array
    sources: Array
    row_targets: Array
    summary_targets: Array
    with_rows: Array
    origin: Array
    spans: Any = None
    link: Any = None

    @property
    def targets(self) -> Array:
        return jnp.concatenate([self.row_targets, self.summary_targets])

    def sample(self, plan: Plan, study: Array) -> Sample:
        if plan.blocked:
            return Sample(
                self.rows, self.size[study], self.first[study], plan.most_blocks, plan.at_once.blocks
            )
        return Sample(jax.tree.map(lambda blocks: blocks[self.first[study]], self.rows), self.size[study])


class Published(NamedTuple):
    """The summaries of trials' arms, on the axes (trial, arm). An arm that a trial lacks has size 0.

    `level` and `variance` give a trial's reported effects where those stand in for its arms, and
    else are NaN.
    """

    size: Array
    mean: Array
    sd: Array
    exposure: Array
    level: Array
    variance: Array
    status: Array
    link: Any = None


class PublishedTimes(NamedTuple):
    """Each published trial's `spans`, and its table of patients, as in `equations.survival`."""

    spans: Array
    counts: Array
