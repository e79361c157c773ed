"""Causal meta-analysis of trials with patient data and trials with published summaries.

Names are imported on first use, so that importing the package does not wait for JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "JaxmetaWarning": "errors",
    "m_estimate": "engine.estimate",
    "Stage": "engine.estimate",
    "Stack": "engine.estimate",
    "Fit": "engine.fit",
    "Estimate": "engine.interval",
    "Estimator": "equations.estimators",
    "Row": "equations.estimators",
    "Measure": "equations.measures",
    "Trials": "data.trials",
    "TrialArrays": "data.trial_arrays",
    "read_trials": "data.reading",
    "summarize": "data.reading",
    "read_baseline_table": "data.journal.baseline_table",
    "demo_tables": "data.demo",
    "Effects": "transport.effects",
    "EffectArrays": "transport.effect_arrays",
    "standardize": "transport.standardize",
    "Pooled": "pooling.pooled",
    "pool": "pooling.pool",
    "leave_one_covariate_out": "pooling.covariate_sensitivity",
    "simulate": "simulation.simulate",
    "Simulation": "simulation.result",
    "plot_performance": "report.simulation_plots",
    "plot_estimates": "report.simulation_plots",
    "save": "report.saving",
    "load": "report.record",
    "plot_effects": "report.effect_plots",
    "plot_populations": "report.effect_plots",
    "plot_heterogeneity": "report.effect_plots",
    "plot_balance": "report.weight_plots",
    "plot_weights": "report.weight_plots",
    "plot_ess": "report.weight_plots",
    "plot_network": "report.network_plot",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmeta' has no attribute {name!r}")
    return getattr(import_module(f"jaxmeta.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
