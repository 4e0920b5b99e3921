"""Bayesian estimation of dynamic discrete choice models."""

from importlib import import_module

import lazy_loader

from bayes_dcdp.runtime.folders import redirect_unwritable_caches

__version__ = "0.1.0"

redirect_unwritable_caches()  # Before anything else can import PyTensor.

# The names in __init__.pyi are imported on first use, so that `--help` need not wait for PyMC.
_exported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_MODULES = {"models": "models", "plots": "report.plots", "datasets": "data.datasets"}


def __getattr__(name: str) -> object:
    """lazy_loader would not import a module from within a subpackage."""
    return import_module(f".{_MODULES[name]}", __name__) if name in _MODULES else _exported(name)
