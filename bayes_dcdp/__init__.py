"""Bayesian estimation of dynamic discrete choice models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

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
    "Parameter": "models.parameters",
    "Policy": "models.policy",
    "mle": "inference.mle",
    "sample": "inference.sample",
    "load": "inference.storage",
    "compare": "inference.compare",
    "minimum_distance": "inference.minimum_distance",
    "check": "inference.check",
    "compare_models": "inference.loo",
    "profile": "inference.profile",
    "prior_predictive": "inference.predictive",
    "calibrate": "inference.calibration",
    "load_prior": "inference.prior_file",
    "paper_prior": "inference.paper_priors",
    "paper_priors": "inference.paper_priors",
    "write_report": "report.html",
}
_MODULES = {"models": "models", "plots": "report.plots"}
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
