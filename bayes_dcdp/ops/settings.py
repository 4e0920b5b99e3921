"""The PyTensor settings that this package's graphs are built under, whatever the user's are.

With `floatX=float32`, PyTensor rounds constants, zeros and PyMC's distributions to single precision
as a graph is built, and our graphs are built lazily, in threads, from many entry points. Changing
the setting would change it for the user's other work too. So each setting below answers according
to who asks: code that this package is running gets our value, and all other code the user's.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import pytensor

OURS = {
    "floatX": "float64",
    "cast_policy": "numpy+floatX",
    "warn_float64": "ignore",
    "cxx": "",  # Or the body of a scan would wait for a C compiler.
    "traceback__limit": 0,  # Noting where each variable was made is a third of building a graph.
}


_certain = ContextVar("certain", default=False)


@contextmanager
def ours() -> Iterator[None]:
    """Only saves time: a deep recursion, such as `pt.grad`, need not be searched for who asks."""
    token = _certain.set(True)
    try:
        yield
    finally:
        _certain.reset(token)


def _asked_by_this_package() -> bool:
    if _certain.get():
        return True
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        if str(frame.f_globals.get("__name__")).startswith("bayes_dcdp."):
            return True
        if frame.f_code.co_name == "<module>":  # A library that we import is the user's too.
            return False
        frame = frame.f_back
    return False


def _by_asker(setting: Any, value: Any) -> property:
    def read(config: Any) -> Any:
        theirs = setting.__get__(config, type(config))
        return value if theirs != value and _asked_by_this_package() else theirs

    return property(read, setting.__set__)


def keep_apart() -> None:
    for name, value in OURS.items():
        setting = pytensor.config._config_var_dict[name]
        setattr(type(pytensor.config), name, _by_asker(setting, value))
