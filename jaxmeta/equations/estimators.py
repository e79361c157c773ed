"""`Estimator`, and the built-in estimators of the arms' means in a target population."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmeta.engine.sample import Outer
from jaxmeta.engine.stack import ArrayStage, Params, Term
from jaxmeta.engine.status import Status
from jaxmeta.equations.outcomes import Outcome
from jaxmeta.equations.target import SOURCE, TARGET, Patient, Setting
from jaxmeta.errors import InputError

MEANS = "means"


class Row(NamedTuple):
    """What an `Estimator` sees of one patient.

    `arm` is one-hot with the control first, and all zero for an arm that is not compared. `features` is
    φ(L) less the target's mean, in original units. `allocation` is each arm's share, taken as known.
    `basis` is a 1 followed by φ(L) made orthonormal in the source, with zeros for terms that drop out,
    and `target_basis` is its mean in the target: regress on these, and units cannot matter.
    """

    weight: Array
    arm: Array
    outcome: Array
    features: Array
    allocation: Array
    basis: Array
    target_basis: Array


@dataclass(frozen=True, eq=False)
class Estimator:
    """Estimating equations for the arms' means in a target: mean[psi(params, row)] = 0 over the source.

    `psi` is a pure JAX function whose result is shaped as the parameters are. `init(arms, features)` gives
    starting values from the numbers of arms and of features. `means` is a key of the parameters, or a
    function of them, that gives the arms' means; without it the parameters are the means.

    `linear=True` promises that `psi` is linear in the parameters, so that no fallback is compiled. The
    root is checked all the same.
    `target(params, row)` adds its mean over the target's rows to the equations. `weighted=False` fits no
    weights and needs no overlap.
    """

    psi: Callable[[Any, Row], Any]
    init: Callable[[int, int], Any]
    means: Callable[[Any], Any] | str | None = None
    linear: bool = False
    target: Callable[[Any, Row], Any] | None = None
    weighted: bool = True
    lacking: ClassVar[Status] = Status.SINGULAR  # of an arm whose mean the equations leave open

    def __post_init__(self) -> None:
        if not callable(self.psi) or not callable(self.init):
            raise InputError("An Estimator takes two functions: psi(params, row) and init(arms, features).")

    def arm_means(self, params: Any, arms: int | None = None) -> Any:
        """The means among the parameters, checked against the number of `arms`."""
        try:
            if self.means is not None:
                params = self.means(params) if callable(self.means) else params[self.means]
            means = jnp.asarray(params)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The Estimator needs means= to pick the arms' means out: {error}") from error
        if arms is not None and means.shape != (arms,):
            raise InputError(f"The Estimator's means have shape {means.shape}, but there are {arms} arms.")
        return means

    def stage(self, setting: Setting, weight: Term) -> ArrayStage:
        """A cell's last stage. `weight(params, patient)` is the weight of a patient of the source."""

        def term(psi: Callable[[Any, Row], Any], weight: Term) -> Term:
            def of_patient(params: Params, patient: Patient) -> Any:
                own, aim = patient.at, setting.population(params)
                seen = patient.arm, patient.outcome, own.features - aim.features, setting.allocation
                return psi(params[MEANS], Row(weight(params, patient), *seen, own.basis, aim.basis))

            return of_patient

        terms = {SOURCE: term(self.psi, weight)}
        if self.target:
            terms[TARGET] = term(self.target, lambda _, patient: jnp.ones_like(patient.eligible))
        return ArrayStage(
            terms,
            lambda params, _: self.init(len(setting.allocation), len(setting.population(params).features)),
            linear=self.linear,
            padded=True,
            label="The Estimator's psi",
            care="searched",
        )


class _BuiltIn(Estimator):
    """Equations that are known to be smooth, and need none of the checks on a user's."""

    def stage(self, setting: Setting, weight: Term) -> ArrayStage:
        return replace(super().stage(setting, weight), care="trusted")


def _zero_means(arms: int, features: int) -> Array:
    return jnp.zeros(arms)


def _zero_regression(arms: int, features: int) -> dict[str, Array]:
    return {"coefficients": jnp.zeros((arms, features + 1)), "means": jnp.zeros(arms)}


def _hajek(means: Array, row: Row) -> Array:
    """The weighted mean of each arm (Hájek, 1971)."""
    return row.weight * row.arm * (row.outcome - means)


def _ht(means: Array, row: Row) -> Array:
    """w Y averaged within each arm, which estimates the arms' shares (Horvitz and Thompson, 1952)."""
    return row.arm * (row.weight * row.outcome - means)


def _ht_known_shares(means: Array, row: Row) -> Array:
    return row.arm * row.weight * row.outcome - row.allocation * means


def _augmented(params: dict[str, Array], row: Row) -> dict[str, Any]:
    """Least squares in each arm, corrected by the weighted mean residual (Robins et al., 1994)."""
    residual = row.outcome - params["coefficients"] @ row.basis
    in_target = params["coefficients"] @ row.target_basis
    return {
        "coefficients": Outer(row.arm * residual, row.basis),
        "means": row.weight * row.arm * (in_target + residual - params["means"]),
    }


def _gcomp(inverse_link: Callable[[Array], Array], linear: bool = False) -> Estimator:
    """A GLM in each arm, with its predictions averaged over the target's rows (Robins, 1986)."""

    def predict(params: dict[str, Array], row: Row) -> Array:
        return inverse_link(params["coefficients"] @ row.basis)

    def score(params: dict[str, Array], row: Row) -> dict[str, Any]:
        residual = row.arm * (row.outcome - predict(params, row))
        return {"coefficients": Outer(residual, row.basis), "means": jnp.zeros_like(params["means"])}

    def average(params: dict[str, Array], row: Row) -> dict[str, Array]:
        gap = (row.allocation > 0) * (predict(params, row) - params["means"])
        return {"coefficients": jnp.zeros_like(params["coefficients"]), "means": gap}

    return _BuiltIn(score, _zero_regression, "means", linear, target=average, weighted=False)


_WEIGHTED = {
    "hajek": _BuiltIn(_hajek, _zero_means, linear=True),
    "ht": _BuiltIn(_ht, _zero_means, linear=True),
    "augmented": _BuiltIn(_augmented, _zero_regression, "means", linear=True),
}
_HT_KNOWN_SHARES = _BuiltIn(_ht_known_shares, _zero_means, linear=True)
_GCOMP = {
    "logit": _gcomp(jax.nn.sigmoid),
    "identity": _gcomp(lambda predictor: predictor, linear=True),
    "log": _gcomp(jnp.exp),
}


def find_estimator(estimator: str | Estimator, outcome: Outcome, known_shares: bool) -> Estimator:
    """A user's `Estimator` as it is, or the built-in one of that name."""
    if isinstance(estimator, Estimator):
        return estimator
    if estimator == "gcomp":
        return _GCOMP[outcome.link]
    return _HT_KNOWN_SHARES if estimator == "ht" and known_shares else _WEIGHTED[estimator]
