"""What a result records about where it came from."""

import hashlib
import math
import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import pandas as pd

from bayes_dcdp import __version__
from bayes_dcdp.core.base import Model
from bayes_dcdp.data.arguments import plain

_PACKAGES = ["pymc", "pytensor", "nutpie", "numba", "arviz", "numpy", "scipy", "pandas"]


def data_hash(data: pd.DataFrame) -> str:
    """Of checked data, so that row order and file format do not matter."""
    text = data[sorted(data.columns)].to_csv(index=False, float_format="%.12g", lineterminator="\n")
    return hashlib.sha256(text.encode()).hexdigest()


def versions() -> dict[str, str]:
    ours = {"bayes_dcdp": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _PACKAGES}


def portable(value: Any) -> Any:
    """As strict JSON can hold it: a table becomes its columns, and NaN becomes null."""
    if isinstance(value, pd.DataFrame):
        return portable(value.to_dict("list"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): portable(item) for key, item in value.items()}
    value = plain(value)
    if isinstance(value, tuple | range):
        return [portable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else type(value).__name__


def portable_options(model: Model) -> dict[str, Any]:
    return portable(model.options())
