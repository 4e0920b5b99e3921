"""Bayesian estimation of dynamic discrete choice models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_dcdp.folders import redirect_unwritable_caches

__version__ = "0.1.0"

redirect_unwritable_caches()  # Before anything can import PyTensor or Numba.

# Names are imported on first use, so that `--help` and input errors need not wait for PyMC.
_HOMES = {
    "read": "data.read",
    "InputError": "errors",
    "FitWarning": "errors",
    "DynamicModel": "models.dynamic.model",
    "State": "models.dynamic.parts",
    "Shock": "models.dynamic.parts",
    "Offer": "models.dynamic.parts",
    "Outcome": "models.dynamic.parts",
    "Types": "models.dynamic.parts",
    "Markov": "models.dynamic.declared.markov",
    "AR1": "models.dynamic.declared.markov",
    "Foreseen": "models.dynamic.declared.foreseen",
    "NormalShocks": "models.dynamic.declared.normal",
    "SavingModel": "models.saving.model",
    "Income": "models.saving.parts",
    "Bequest": "models.saving.parts",
    "Parameter": "models.parameters",
    "Policy": "models.policy",
    "mle": "inference.classical.mle",
    "sample": "results.sample",
    "load": "results.fit",
    "compare": "checks.compare",
    "minimum_distance": "inference.classical.minimum_distance",
    "check": "checks.check",
    "compare_models": "checks.loo",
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
