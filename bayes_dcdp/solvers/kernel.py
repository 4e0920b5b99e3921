"""Compilation of kernels: typed by their annotations, compiled on first use, cached on disk."""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

import numba
import numpy as np
from numpy.typing import NDArray

from bayes_dcdp.solvers.compiler import compile_cached, compile_helper

Floats1 = Annotated[NDArray[np.float64], "float64", 1]
Floats2 = Annotated[NDArray[np.float64], "float64", 2]
Floats3 = Annotated[NDArray[np.float64], "float64", 3]
Floats4 = Annotated[NDArray[np.float64], "float64", 4]
Ints1 = Annotated[NDArray[np.int32], "int32", 1]
Ints2 = Annotated[NDArray[np.int32], "int32", 2]
Ints3 = Annotated[NDArray[np.int32], "int32", 3]


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. If it allocates, a `loop` may still call it."""
    return compile_helper(function, _nrt=True)


def loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that allocates nothing, so its arrays need no atomic reference counts."""
    return compile_helper(function, _nrt=False, fastmath={"contract"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `loop` small enough to be pasted into its callers."""
    return compile_helper(function, _nrt=False, fastmath={"contract"}, forceinline=True)


def _imported_by(path: Path) -> set[Path]:
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    found = set()
    for module, names in re.findall(r"^from bayes_dcdp\.(\S+) import (\([^)]*\)|.*)", text, re.M):
        home = Path(__file__).parent.parent.joinpath(*module.split("."))
        found |= {home, *(home / name for name in re.findall(r"\w+", names))}
    return set(filter(Path.is_file, (stem.with_suffix(".py") for stem in found)))


class Kernel:
    """A compiled function from arrays to a tuple of arrays, which releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = function.__name__
        self.__module__ = function.__module__
        self.__doc__ = function.__doc__
        signature = inspect.signature(function)
        self.inputs = [get_args(item.annotation)[1:] for item in signature.parameters.values()]
        if get_origin(signature.return_annotation) is not tuple:
            raise TypeError(f"Kernel {self.name} must return a tuple of arrays.")
        self.outputs = [get_args(item)[1:] for item in get_args(signature.return_annotation)]

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever this kernel's file, or one of ours that it imports, is edited."""
        sources = [Path(inspect.getfile(self.function))]
        for path in sources:
            sources += sorted(_imported_by(path) - set(sources))
        text = b"".join(path.read_bytes() for path in sources if path.exists())
        return hashlib.sha256(f"{self.__module__}.{self.name}".encode() + text).hexdigest()[:16]

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        # Read-only types also accept writable arrays, so one compilation serves every caller.
        types = tuple(
            numba.types.Array(getattr(numba, dtype), ndim, "C", readonly=True)
            for dtype, ndim in self.inputs
        )
        # Numba names its cache file after the function and overlooks edits to helpers.
        self.function.__qualname__ = f"{self.name}_{self.fingerprint}"
        return compile_cached(self.function, types)

    def __call__(self, *arrays: Any) -> tuple[NDArray[Any], ...]:
        pairs = zip(arrays, self.inputs, strict=True)
        return self.compiled(*(np.ascontiguousarray(a, dtype=dtype) for a, (dtype, _) in pairs))

    def __reduce__(self) -> str:
        return self.name
