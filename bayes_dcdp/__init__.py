"""Bayesian estimation of dynamic discrete choice models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_dcdp.runtime.folders import redirect_unwritable_caches

__version__ = "0.1.0"

redirect_unwritable_caches()  # Before anything can import PyTensor or Numba.

# Names are imported on first use, so that `--help` and input errors need not wait for PyMC.
_HOMES = {
    "read": "data.read",
    "InputError": "errors",
    "FitWarning": "errors",
    "DynamicModel": "engine.dynamic_model",
    "State": "declare.parts",
    "Shock": "declare.parts",
    "Offer": "declare.parts",
    "Outcome": "declare.parts",
    "Types": "declare.parts",
    "Markov": "declare.markov",
    "AR1": "declare.markov",
    "Foreseen": "declare.foreseen",
    "NormalShocks": "declare.normal",
    "SavingModel": "engine.saving_model",
    "Income": "declare.saving_parts",
    "Bequest": "declare.saving_parts",
    "Parameter": "core.parameters",
    "Policy": "core.policy",
    "mle": "inference.classical.mle",
    "sample": "results.sample",
    "load": "results.fit",
    "compare": "checks.compare",
    "minimum_distance": "inference.classical.minimum_distance",
    "check": "checks.check",
    "compare_models": "checks.ranking",
    "influence": "checks.loo",
    "profile": "checks.profile",
    "prior_predictive": "results.predictive",
    "calibrate": "checks.calibration",
    "load_prior": "priors.reading",
    "paper_prior": "priors.papers",
    "paper_priors": "priors.papers",
    "Fit": "results.fit",
    "Estimate": "inference.classical.estimate",
    "JointPrior": "priors.carried",
    "Calibration": "checks.calibration",
    "table": "report.tables",
    "write_report": "report.html",
}
_MODULES = {"models": "models", "plots": "report.plots", "datasets": "data.datasets"}
__all__ = [*_HOMES, *_MODULES]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f"{__name__}.{_MODULES[name]}")
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
