"""`standardize`: each trial's effect in each population, with their joint covariance."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

from jaxmeta.data.trials import Trials
from jaxmeta.equations.measures import Measure
from jaxmeta.errors import InputError
from jaxmeta.transport.columns import Columns
from jaxmeta.transport.effects import Effects
from jaxmeta.transport.options import Options

if TYPE_CHECKING:
    from jaxmeta.data.trial_arrays import TrialArrays
    from jaxmeta.equations.estimators import Estimator
    from jaxmeta.transport.effect_arrays import EffectArrays


@overload
def standardize(trials: Trials, **options: Any) -> Effects: ...
@overload
def standardize(trials: "TrialArrays", **options: Any) -> "EffectArrays": ...


def standardize(  # type: ignore[misc]
    trials: "Trials | TrialArrays",
    *,
    measure: str | Measure | None = None,
    estimator: "str | Estimator" = "hajek",
    weight_model: str | None = None,
    moments: str | None = None,
    weighting: str = "moments",
    metric: str = "standardized",
    truncate: float | None = None,
    allocation: float | Mapping[Any, Any] | None = None,
    target_covariance: str = "weighting",
    variance: str = "sandwich",
    imputations: int | None = None,
    unreported: str = "error",
    level: float = 0.95,
    seed: Any = 0,
    resamples: int = 500,
    targets: str | Sequence[str] | None = None,
) -> "Effects | EffectArrays":
    """Reweight each trial with rows to each study's population, and estimate its effect there.

    `Trials` give `Effects`. `TrialArrays` give `EffectArrays`, and work under `jit` and `vmap`. A cell
    that cannot be estimated has a status and no numbers, and the others stand.

    measure: "rd", "md", "log_rr", "log_or", "log_rom" or a `Measure`. Default: "rd" if binary, else "md".
    estimator: "hajek", "ht", "augmented", "gcomp" or an `Estimator`.
    weight_model: the formula of the log weights. Default: every covariate's main effect.
    moments: the formula of the means to match, and of any outcome model. Default: the weight model.
    weighting: "moments", or "likelihood" for logistic regression where the target has rows.
    metric: "standardized" or "identity", the norm to minimise where moments outnumber parameters.
    truncate: the quantile at which to cap each cell's weights, such as 0.95.
    allocation: for "ht", the treated share, or a mapping such as {"study": {"arm": share}}.
    target_covariance: "weighting", "correlation" or "fixed", for a target of summaries.
    variance: "sandwich", "pseudo_ipd", "jackknife" or "bootstrap".
    imputations: the number of sets of pseudo-patients that stand in for each study of summaries.
    unreported: "error", or "omit" to match in each cell the terms that both sides have.
    level: the intervals' confidence level.
    seed: a whole number or a JAX key, for the bootstrap and for pseudo-patients.
    resamples: the size of the bootstrap.
    targets: the studies whose populations are wanted. Default: all.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "trials"})
    if isinstance(trials, Trials):
        return standardize_trials(trials, options)
    from jaxmeta.data.trial_arrays import TrialArrays
    from jaxmeta.transport.from_arrays import standardize_arrays

    if not isinstance(trials, TrialArrays):
        raise InputError(f"standardize takes the result of read_trials, not a {type(trials).__name__}.")
    return standardize_arrays(trials, options)


def standardize_trials(trials: Trials, options: Options, left_out: Collection[str] = ()) -> Effects:
    """The covariates `left_out` are masked and not removed, so that leaving one out needs no compilation."""
    options.measure_for(trials.outcome_type)
    columns = Columns.of(trials, options, left_out)
    # JAX loads only now, so that bad input is refused at once.
    from jaxmeta.transport.assemble import assemble

    return assemble(columns, options)
