"""`ml_nmr` fits one outcome model to patient rows, published arms and reported effects together."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Protocol, cast, overload

from jaxmeta.errors import InputError, warn
from jaxmeta.options import takes
from jaxmeta.regression.options import Options

if TYPE_CHECKING:
    from jaxmeta.data.trial_arrays import TrialArrays
    from jaxmeta.data.trials import Trials
    from jaxmeta.regression.results.regression import Regression
    from jaxmeta.regression.results.regression_arrays import RegressionArrays

P = ParamSpec("P")


class _MlNmr(Protocol[P]):
    """For type checkers: the result follows from the kind of trials, and the options are the same."""

    @overload
    def __call__(self, trials: "Trials", *args: P.args, **options: P.kwargs) -> "Regression": ...
    @overload
    def __call__(self, trials: "TrialArrays", *args: P.args, **options: P.kwargs) -> "RegressionArrays": ...


def _overloaded(function: Callable[Concatenate[Any, P], Any]) -> _MlNmr[P]:
    return cast(Any, function)


@_overloaded
@takes(Options)
def ml_nmr(
    trials: "Trials | TrialArrays",
    *,
    modifiers: str | Iterable[str] | None = None,
    classes: Mapping[Any, Any] | None = None,
    link: str | None = None,
    effects: str = "fixed",
    consistency: bool = True,
    margins: Mapping[str, str] | None = None,
    correlation: Any = None,
    points: int | None = None,
    likelihood: str = "one_parameter",
    priors: Mapping[str, Any] | None = None,
    level: float = 0.95,
    seed: Any = 0,
    chains: int = Options.chains,
    draws: int | None = None,
    warmup: int = Options.warmup,
) -> "Regression | RegressionArrays":
    """Multilevel network meta-regression: g(θ) = μ_j + xᵀβ + d_t + xᵀβ_t + u_jt for each patient.

    A published arm has the mean of θ over its own covariates' distribution. Every covariate is prognostic.
    Without covariates this is the standard Bayesian network meta-analysis. `Trials` are fitted by NUTS.
    `TrialArrays` give `RegressionArrays`, under `jit` and `vmap` too, from `draws` weighted draws of a
    Laplace fit.
    """
    options = Options.of(locals())
    from jaxmeta.data.trial_arrays import TrialArrays
    from jaxmeta.data.trials import Trials

    if isinstance(trials, TrialArrays):
        from jaxmeta.regression.from_arrays import fit_arrays

        return fit_arrays(trials, options)
    if not isinstance(trials, Trials):
        raise InputError(
            f"ml_nmr takes the result of read_trials, or TrialArrays, not {type(trials).__name__}."
        )
    from jaxmeta.regression.fitting import fit_evidence, whole_seed
    from jaxmeta.regression.results.posterior import Posterior
    from jaxmeta.regression.results.regression import Regression
    from jaxmeta.regression.setup.evidence import read_evidence

    evidence = read_evidence(trials, options)
    fit = fit_evidence(evidence, options.points)
    notes = (*trials.notes, *map(warn, (*evidence.notes, *fit.notes)))
    posterior = Posterior(
        evidence.structure,
        evidence.scale,
        evidence.integration,
        evidence.summaries.centre,
        evidence.populations,
        fit.draws(),
        whole_seed(options.seed),
    )
    return Regression(
        trials.outcome, notes, trials.inputs, options.plain(), trials.to_frame(), fit, posterior, evidence
    )
