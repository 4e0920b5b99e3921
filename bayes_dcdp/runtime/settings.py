"""The PyTensor settings that this package's graphs are built under, whatever the user's are.

PyTensor rounds constants, zeros and PyMC's distributions as a graph is built: to single precision
if `floatX` says so, and by default even the logarithm of a small integer. So every public function
that builds a graph is an `entry_point`, which changes the settings while it runs.
"""

import inspect
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps

OURS = {
    "floatX": "float64",
    "cast_policy": "numpy+floatX",
    "warn_float64": "ignore",
    "cxx": "",  # Or the body of a scan would wait for a C compiler.
    "traceback__limit": 0,  # Noting where each variable was made is a third of building a graph.
}

# Threads share the settings, so the first call to start changes them and the last restores them.
_calls: list[None] = []
_changed = ExitStack()
_counting = threading.Lock()


def entry_point[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def under_our_settings(*arguments: P.args, **named: P.kwargs) -> T:
        import pytensor

        with _counting:
            if not _calls:
                _changed.enter_context(pytensor.config.change_flags(**OURS))
            _calls.append(None)
        try:
            return function(*arguments, **named)
        finally:
            with _counting:
                _calls.pop()
                if not _calls:
                    _changed.close()

    return under_our_settings


def entry_points[C: type](cls: C) -> C:
    """Make an `entry_point` of each public method that the class defines, and of its set-up."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and (name[0] != "_" or name.endswith("init__")):
            setattr(cls, name, entry_point(member))
    return cls
