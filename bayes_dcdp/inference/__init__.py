"""Estimation. Nothing here names a model."""

import sys
from importlib import import_module
from typing import Any

from bayes_dcdp.inference.moved import MOVED, MovedModules

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    if f"{__name__}.{name}" in MOVED:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
