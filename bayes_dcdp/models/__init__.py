"""The built-in models. Each subpackage named after a model holds its class and all else of it."""

from importlib import import_module
from typing import Any

from bayes_dcdp.errors import unknown

BUILT_IN = {
    "work_marriage": "WorkMarriage",
    "giving": "Giving",
    "welfare": "Welfare",
    "volunteering": "Volunteering",
    "labour_supply": "LabourSupply",
    "replacement": "Replacement",
    "careers": "Careers",
    "retirement": "Retirement",
    "entry": "Entry",
}
__all__ = list(BUILT_IN.values())


def by_name(name: str) -> Any:
    if name not in BUILT_IN:
        raise unknown("model", name, BUILT_IN)
    return getattr(import_module(f"{__name__}.{name}.model"), BUILT_IN[name])


def __getattr__(name: str) -> Any:
    for command_name, class_name in BUILT_IN.items():
        if name == class_name:
            return by_name(command_name)
    raise AttributeError(f"There is no model {name!r}. Known: {', '.join(__all__)}.")


def __dir__() -> list[str]:
    return __all__
