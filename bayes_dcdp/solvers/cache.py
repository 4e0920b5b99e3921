"""Where compiled kernels are kept: in one folder, so that every installation shares them."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import platformdirs
from numba.core import caching


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        return numba.config.CACHE_DIR or str(platformdirs.user_cache_path("bayes_dcdp") / "kernels")


class _Files(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):
    _impl_class = _Files


def compile_cached(function: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # The folder cannot be written, so nothing is kept.
        compiled._cache = _Cache(function)
    compiled.compile(types)
    compiled.disable_compile()
    return compiled
