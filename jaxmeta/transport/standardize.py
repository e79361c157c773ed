"""`standardize`: each trial's effect in each population, with their joint covariance."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Protocol, cast, overload

from jaxmeta.data.trials import Trials
from jaxmeta.design.options import Options
from jaxmeta.design.roles import chosen_targets
from jaxmeta.design.study_columns import Columns
from jaxmeta.equations.measures import Measure
from jaxmeta.errors import InputError, warn
from jaxmeta.options import takes
from jaxmeta.transport.effects import Effects
from jaxmeta.transport.own_evidence import require_measure

if TYPE_CHECKING:
    from jaxmeta.data.trial_arrays import TrialArrays
    from jaxmeta.equations.estimators import Estimator
    from jaxmeta.equations.weights import Weights
    from jaxmeta.transport.effect_arrays import EffectArrays

P = ParamSpec("P")


class _Standardize(Protocol[P]):
    """For type checkers: the result follows from the kind of trials, and the options are the same."""

    @overload
    def __call__(self, trials: Trials, *args: P.args, **options: P.kwargs) -> Effects: ...
    @overload
    def __call__(self, trials: "TrialArrays", *args: P.args, **options: P.kwargs) -> "EffectArrays": ...


def _overloaded(function: Callable[Concatenate[Any, P], Any]) -> _Standardize[P]:
    return cast(Any, function)


@_overloaded
@takes(Options)
def standardize(
    trials: "Trials | TrialArrays",
    *,
    measure: str | Measure | None = None,
    estimator: "str | Estimator" = "hajek",
    weight_model: str | None = None,
    moments: str | None = None,
    weighting: "str | Weights" = "moments",
    metric: str = "standardized",
    truncate: float | None = None,
    allocation: float | Mapping[Any, Any] | None = None,
    target_covariance: str = "weighting",
    variance: str = "jackknife",
    imputations: int | None = None,
    unreported: str = "error",
    level: float = 0.95,
    seed: Any = 0,
    resamples: int = 500,
    targets: str | Sequence[str] | None = None,
    horizon: float | None = None,
    ties: str = "efron",
) -> "Effects | EffectArrays":
    """Reweight each trial with rows to each study's population, and estimate its effect there.

    `Trials` give `Effects`. `TrialArrays` give `EffectArrays`, and work under `jit` and `vmap`. A cell
    that cannot be estimated has a status and no numbers, and the others stand.
    """
    options = Options.of(locals())
    if isinstance(trials, Trials):
        return standardize_trials(trials, options)
    from jaxmeta.data.trial_arrays import TrialArrays
    from jaxmeta.transport.from_arrays import standardize_arrays

    if not isinstance(trials, TrialArrays):
        raise InputError(f"standardize takes the result of read_trials, not a {type(trials).__name__}.")
    return standardize_arrays(trials, options)


def standardize_trials(trials: Trials, options: Options, left_out: Collection[str] = ()) -> Effects:
    """The covariates `left_out` are masked and not removed, so that leaving one out needs no compilation."""
    names = [study.name for study in trials.studies]
    targets = [names[i] for i in chosen_targets(names, options.targets)]
    require_measure(trials, options.measure_for(trials.analysed_as), targets)
    columns = Columns.of(trials, options, left_out)
    # JAX loads only now, so that bad input is refused at once.
    from jaxmeta.transport.labelling import labelled_effects

    effects = labelled_effects(columns, options)
    for note in effects.notes[len(trials.notes) :]:
        warn(note)
    return effects
