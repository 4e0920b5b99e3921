"""Released dotted paths of classes that live elsewhere, which must stay importable."""

from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "bayes_dcdp.inference.fit": "Fit",
    "bayes_dcdp.inference.estimate": "Estimate",
    "bayes_dcdp.inference.joint_prior": "JointPrior",
    "bayes_dcdp.inference.calibration": "Calibration",
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        name = MOVED[module.__name__]
        setattr(module, name, getattr(import_module("bayes_dcdp"), name))
