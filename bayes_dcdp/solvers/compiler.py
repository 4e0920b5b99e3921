"""Numba, told to do less. It uses private hooks, which `tests/solvers/test_compiler.py` tries.

Left to itself, Numba optimises every function and makes machine code of it, does both again in
each caller, and starts afresh for every integer literal that the function is given. Only kernels
are ever run, so their helpers stop at LLVM's intermediate code.
"""

import contextlib
import gc
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

import numba
import platformdirs
from numba.core import caching, codegen, compiler, registry


def _closure_digest(function: Callable[..., Any]) -> str:
    """Tells apart the functions that one factory makes, and is the same in every process."""
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    named = [getattr(value, "__qualname__", value) for value in values]
    return hashlib.sha256(pickle.dumps(named)).hexdigest()[:16]


class _IntermediateCode(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Flags(compiler.Flags):
    def values(self) -> dict[str, Any]:
        """Only those that were set, since Numba compares them whenever it types an operator."""
        return self._values


class _HelperCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = _IntermediateCode(context.codegen(), function.__qualname__)
        self.state.flags = _Flags(self.state.flags)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # With no machine code to name it by, callers find it under its description.
        context.insert_user_function(result.fndesc, result.fndesc, [result.library])
        return result._replace(entry_point=result.fndesc)


class _Helper(registry.CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        if self.targetoptions.get("forceinline"):  # LLVM then sees the constants for itself.
            with contextlib.suppress(numba.TypingError):  # It needs one, as to index a tuple.
                return super().get_call_template([*map(numba.types.unliteral, args)], kws)
        return super().get_call_template(args, kws)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result


def compile_helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A function that is compiled into the kernels that call it, and that Python cannot call."""
    if function.__closure__:  # Or a kernel loaded from the cache could be linked to its sibling.
        function.__qualname__ += _closure_digest(function)
    options |= {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options["error_model"] = "numpy"
    return _Helper(function, targetoptions=options, pipeline_class=_HelperCompiler)


class _Locator(caching.InTreeCacheLocator):
    """One folder, so that every installation shares its kernels."""

    def get_cache_path(self) -> str:
        return numba.config.CACHE_DIR or str(platformdirs.user_cache_path("bayes_dcdp") / "kernels")


class _Files(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):
    _impl_class = _Files

    def _index_key(self, signature: Any, generator: Any) -> tuple[Any, ...]:
        """Numba's own key changes in every process if the kernel's closure holds a helper."""
        return signature, generator.magic_tuple(), _closure_digest(self._py_func)


def compile_cached(function: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with contextlib.suppress(RuntimeError):  # The folder cannot be written, so nothing is kept.
        compiled._cache = _Cache(function)
    with contextlib.ExitStack() as afterwards:
        if gc.isenabled():  # It would search the compiler's many live objects again and again.
            gc.disable()
            afterwards.callback(gc.enable)
        compiled.compile(types)
    compiled.disable_compile()
    return compiled
