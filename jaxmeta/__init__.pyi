# The public names. Type checkers read this file, and `__init__.py` imports each name from it on first use.
from .data.demo import demo_tables as demo_tables
from .data.journal.baseline_table import read_baseline_table as read_baseline_table
from .data.reading import read_trials as read_trials
from .data.reading import summarize as summarize
from .data.survival.reconstruct import reconstruct as reconstruct
from .data.trial_arrays import TrialArrays as TrialArrays
from .data.trials import Trials as Trials
from .engine.fitting.estimate import Stack as Stack
from .engine.fitting.estimate import Stage as Stage
from .engine.fitting.estimate import m_estimate as m_estimate
from .engine.fitting.fit import Fit as Fit
from .engine.interval import Estimate as Estimate
from .equations.estimators import Estimator as Estimator
from .equations.estimators import Row as Row
from .equations.measures import Measure as Measure
from .equations.weights import WeightRow as WeightRow
from .equations.weights import Weights as Weights
from .errors import InputError as InputError
from .errors import JaxmetaWarning as JaxmetaWarning
from .pooling.pool import pool as pool
from .pooling.pool import pooling_model as pooling_model
from .pooling.pooled import Pooled as Pooled
from .pooling.pooled_arrays import PooledArrays as PooledArrays
from .pooling.sensitivity import leave_one_covariate_out as leave_one_covariate_out
from .regression.ml_nmr import ml_nmr as ml_nmr
from .regression.results.regression import Regression as Regression
from .regression.results.regression_arrays import RegressionArrays as RegressionArrays
from .report.plots.effects import plot_effects as plot_effects
from .report.plots.effects import plot_heterogeneity as plot_heterogeneity
from .report.plots.effects import plot_populations as plot_populations
from .report.plots.network import plot_network as plot_network
from .report.plots.simulation import plot_estimates as plot_estimates
from .report.plots.simulation import plot_performance as plot_performance
from .report.plots.survival import plot_survival as plot_survival
from .report.plots.weights import plot_balance as plot_balance
from .report.plots.weights import plot_ess as plot_ess
from .report.plots.weights import plot_weights as plot_weights
from .report.record import load as load
from .report.saving import save as save
from .simulation.result import Simulation as Simulation
from .simulation.simulate import simulate as simulate
from .transport.effect_arrays import EffectArrays as EffectArrays
from .transport.effects import Effects as Effects
from .transport.standardize import standardize as standardize

__version__: str
_IMPORTED_AT: float
