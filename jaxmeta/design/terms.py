"""The terms of the weight model and of the moments, as products of covariates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from math import comb, prod
from operator import mul
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxmeta.data.limits import MAX_TERMS
from jaxmeta.errors import InputError

if TYPE_CHECKING:  # the kernel reads a Design, and imports no pandas
    from jaxmeta.data.trials import Covariate


@dataclass(frozen=True, order=True)
class Factor:
    """A power of a number, a yes/no, one level of a category, a median split, or a computed column.

    `code` is the level's place, and `reads` names the covariates behind a computed column.
    """

    name: str
    kind: Literal["numeric", "binary", "level", "median", "computed"]
    power: int = 1
    code: int = 0
    level: str = ""
    reads: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.kind in ("level", "median"):
            return f"{self.name}[{self.level}]" if self.kind == "level" else f"median({self.name})"
        return self.name if self.power == 1 else f"I({self.name}**{self.power})"


Term = tuple[Factor, ...]


def label(term: Term) -> str:
    return ":".join(map(str, term))


def covariates_of(term: Term) -> set[str]:
    return {name for factor in term for name in factor.reads or (factor.name,)}


def is_linear(term: Term) -> bool:
    return len(term) == 1 and term[0].power == 1


def factors_of(covariate: Covariate) -> list[Factor]:
    """A covariate's factor, or one for each level of a category."""
    if covariate.kind == "category":
        return [Factor(covariate.name, "level", 1, *level) for level in enumerate(covariate.levels)]
    return [Factor(covariate.name, covariate.kind)]


def _with_powers(term: Term, powers: Mapping[str, int]) -> Term:
    changed = (replace(f, power=powers.get(f.name, f.power)) if f.kind == "numeric" else f for f in term)
    return tuple(factor for factor in changed if factor.power)


@dataclass(frozen=True)
class Design:
    """The columns that the kernel reads: φ, then the other terms of h, then the levels that φ leaves out.

    The first `moments` columns are φ, and `model` lists those of h. Covariates named in `centred` have an
    origin subtracted before they are multiplied, which keeps squares of large numbers exact. That is done
    only where the lower-order terms are present, so that it changes no model.
    """

    covariates: tuple[Covariate, ...]
    terms: tuple[Term, ...]
    moments: int
    model: tuple[int, ...]
    centred: tuple[str, ...]

    @classmethod
    def of(cls, covariates: Sequence[Covariate], model: Sequence[Term], moments: Sequence[Term]) -> Design:
        terms = dict.fromkeys([*moments, *model])
        require_terms(len(terms))
        if len(moments) < len(model):
            raise InputError(
                f"The weight model has {len(model)} terms ({', '.join(map(label, model))}), but only "
                f"{len(moments)} moments determine them. Add to moments, or shorten weight_model."
            )
        split = {term[0].name for term in moments if is_linear(term) and term[0].kind == "level"}
        levels = [(f,) for covariate in covariates if covariate.name in split for f in factors_of(covariate)]
        columns = tuple(dict.fromkeys([*terms, *levels]))
        centred = tuple(
            term[0].name
            for term in moments
            if is_linear(term) and term[0].kind == "numeric" and _closed(term[0].name, model, moments)
        )
        return cls(
            tuple(covariates), columns, len(moments), tuple(sorted(map(columns.index, model))), centred
        )

    @property
    def square(self) -> bool:
        """Whether φ is h."""
        return self.model == tuple(range(self.moments))

    @cached_property
    def gate(self) -> tuple[int, ...]:
        """The moments that must lie inside the source's convex hull, even where the others cannot be met."""
        return tuple(i for i in range(self.moments) if i in self.model or is_linear(self.terms[i]))

    @cached_property
    def indicator(self) -> np.ndarray:
        """The columns of zeros and ones whose mean in the target is known."""
        matched = [i < self.moments or i not in self.model for i in range(len(self.terms))]
        binary = [all(factor.kind in ("binary", "level") for factor in term) for term in self.terms]
        return np.array(matched, bool) & np.array(binary, bool)

    @cached_property
    def median(self) -> np.ndarray:
        return np.array([term[0].kind == "median" for term in self.terms], bool)

    @staticmethod
    def linear_term(name: str) -> Term:
        return (Factor(name, "numeric"),)

    def at_linear_terms(self, values: Mapping[str, Any], fill: Any) -> list[Any]:
        """A value for each moment: that of its covariate where it is a number's linear term, else `fill`."""
        return [
            values.get(term[0].name, fill) if is_linear(term) and term[0].kind == "numeric" else fill
            for term in self.terms[: self.moments]
        ]

    def column(self, term: Term, values: Mapping[str, Any], origin: Mapping[str, Any]) -> Any:
        """A term from NumPy or JAX arrays. A median split is left uncut, since each target has its own."""

        def factor_values(factor: Factor) -> Any:
            value = values[factor.name]
            if factor.kind == "level":
                return (value == factor.code).astype(value.dtype)
            if factor.kind == "numeric" and factor.name in self.centred:
                value = value - origin[factor.name]
            return value**factor.power

        return reduce(mul, map(factor_values, term))

    @cached_property
    def binomials(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns, coefficients and powers of the shifts, in the expansion of φ(L + shift)."""
        moments, entries = [(), *self.terms[: self.moments]], []
        for row, term in enumerate(moments[1:]):
            own = {f.name: f.power for f in term if f.kind == "numeric" and f.name in self.centred}
            for kept in product(*(range(power + 1) for power in own.values())):
                lower = dict(zip(own, kept, strict=True))
                powers = self.at_linear_terms({name: own[name] - lower[name] for name in own}, 0)
                coefficient = prod(comb(own[name], lower[name]) for name in own)
                entries.append([row, moments.index(_with_powers(term, lower)), coefficient, *powers])
        table = np.array(entries, int).reshape(len(entries), 3 + self.moments)
        return table[:, 0], table[:, 1], table[:, 2], table[:, 3:]


def _closed(name: str, *models: Sequence[Term]) -> bool:
    return all(
        _with_powers(term, {name: factor.power - 1}) in (*terms, ())
        for terms in models
        for term in terms
        for factor in term
        if (factor.name, factor.kind) == (name, "numeric")
    )


def require_terms(count: int) -> None:
    if count > MAX_TERMS:
        raise InputError(
            f"The model has {count:,} terms or more, and the limit is {MAX_TERMS}. Use fewer covariates or "
            "interactions, or merge the levels of a category."
        )
