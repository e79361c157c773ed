"""`TrialArrays`: trials in arrays of fixed shape, for use under `jit` and `vmap`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.engine.numerics.dtypes import precise
from jaxmeta.engine.tracing.fusion import in_memory
from jaxmeta.errors import InputError, require_choice

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TrialArrays:
    """Studies named "1", "2", ..., with a row of each array for each study and a column for each patient.

    A study's patients are its first `size` columns, or all of them. `arm` holds treatment numbers, and 0
    is the control. `arms` lists each study's treatments, which makes a network; without it every study
    has 0 and 1. `binary` names the covariates that are 0 or 1.

    The analysis sees the studies numbered in `summaries` only as a paper would report them. Those in
    `external` give a population and no outcome. `unreported` pairs a study with a covariate that it lacks.
    Give tuples for these four.

    With `event`, which is 1 for an event and 0 for censoring, `outcome` is the time to it. A study among the
    `summaries` then gives its times too, as if rebuilt from its curves.
    """

    covariates: Mapping[str, Any]
    arm: Any
    outcome: Any
    size: Any = None
    outcome_type: str = field(default="continuous", metadata=_STATIC)
    binary: tuple[str, ...] = field(default=(), metadata=_STATIC)
    summaries: tuple[int, ...] = field(default=(), metadata=_STATIC)
    external: tuple[int, ...] = field(default=(), metadata=_STATIC)
    unreported: tuple[tuple[int, str], ...] = field(default=(), metadata=_STATIC)
    arms: tuple[tuple[int, ...], ...] | None = field(default=None, metadata=_STATIC)
    event: Any = None

    @property
    def analysed_as(self) -> str:
        """The outcome's name in `equations.outcomes`."""
        return self.outcome_type if self.event is None else "survival"

    def checked_shape(self) -> tuple[int, int]:
        """The numbers of studies and of columns, if the arrays and their description fit together."""
        shape = jnp.shape(self.arm)
        shapes = {name: jnp.shape(array) for name, array in self.covariates.items()}
        shapes |= {"arm": shape, "outcome": jnp.shape(self.outcome)}
        shapes |= {} if self.event is None else {"event": jnp.shape(self.event)}
        if len(shape) != 2 or 0 in shape or set(shapes.values()) != {shape}:
            raise InputError(f"TrialArrays need one shape (studies, patients) throughout, not {shapes}.")
        if self.size is not None and jnp.shape(self.size) != shape[:1]:
            raise InputError(f"size needs one number for each of the {shape[0]} studies.")
        if self.arms is not None and len(self.arms) != shape[0]:
            raise InputError(f"arms needs the treatments of each of the {shape[0]} studies.")
        require_choice("outcome_type", self.outcome_type, ("binary", "continuous", "count", "survival"))
        if self.outcome_type != "continuous" and (self.outcome_type == "survival") == (self.event is None):
            raise InputError(
                f"event= goes with times to an event and with no other outcome, but outcome_type is "
                f"{self.outcome_type!r} and event is {'not ' * (self.event is None)}given."
            )
        for name in (*self.binary, *(name for _, name in self.unreported)):
            require_choice("A covariate in binary or unreported", name, self.covariates)
        for number in (*self.summaries, *self.external, *(number for number, _ in self.unreported)):
            if number not in range(1, shape[0] + 1):
                raise InputError(
                    f"Studies are numbered from 1 to {shape[0]}, so there is no study {number!r}."
                )
        return shape[0], shape[1]

    @classmethod
    @precise
    def from_rows(
        cls,
        study: Any,
        covariates: Mapping[str, Any],
        arm: Any,
        outcome: Any,
        *,
        studies: int,
        width: int | None = None,
        event: Any = None,
        **description: Any,
    ) -> "TrialArrays":
        """Sort patients into studies by `study`, which runs from 1 to `studies`.

        `width` is the most patients that a study can hold; a larger study has the status
        `too_many_rows`. A narrow width is faster. Other arguments are those of `TrialArrays`.
        """
        if jnp.ndim(study) != 1:
            raise InputError("study must have one number for each patient.")
        study, count = in_memory(jnp.asarray(study, jnp.int32)), len(study)
        width = count if width is None else width
        rank, size = _ranks(study - 1, studies)
        place = jnp.where((rank >= 0) & (rank < width), (study - 1) * width + rank, studies * width)
        index = (
            jnp.zeros(studies * width, jnp.int32)
            .at[place]
            .set(jnp.arange(count, dtype=jnp.int32), mode="drop")
        )
        parts = jax.tree.map(
            lambda column: (
                jnp.asarray(column)
                .at[index]
                .get(mode="promise_in_bounds", wrap_negative_indices=False)
                .reshape(studies, width)
            ),
            [dict(covariates), arm, outcome, event],
        )
        return cls(parts[0], parts[1], parts[2], size, event=parts[3], **description)


def _ranks(group: Any, groups: int) -> tuple[Any, Any]:
    """Each row's place within its group, or -1, and each group's size.

    A running sum is slow on a CPU, so 32 rows are packed in a word, whose bits are counted.
    """
    rows = jnp.pad(group, (0, -len(group) % 32), constant_values=-1).reshape(1, -1, 32)
    member = rows == jnp.arange(groups, dtype=jnp.int32)[:, None, None]
    bit = np.uint32(1) << np.arange(32, dtype=np.uint32)[None, None]
    words = jnp.where(member, bit, 0).sum(-1, jnp.uint32, keepdims=True)
    counts, within = (jax.lax.population_count(part).astype(jnp.int32) for part in (words, words & (bit - 1)))
    totals = jnp.cumsum(counts, axis=1, dtype=jnp.int32)
    rank = jnp.where(member, totals - counts + within, -1).max(0)
    return in_memory(rank).ravel()[: len(group)], totals[:, -1, 0]
