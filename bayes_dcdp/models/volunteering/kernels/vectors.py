"""Sixteen numbers, in single or double precision, as one Numba value.

A kernel that is written in these is vectorised by construction, and takes its precision from its
arrays. `Rows` views an array as consecutive vectors, without bounds checks: `rows[i]` reads or
writes one, and `rows + i` counts from there.
"""

import math
import operator
import platform
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from bayes_dcdp.solvers.kernel import helper, inlined
from bayes_dcdp.solvers.vector_type import (
    Emit,
    VectorType,
    broadcast,
    compared,
    filled,
    fused,
    larger,
    lowering,
    smaller,
    vector_among,
)

WIDTH = 16
# These exist only inside compiled code.
Vector = Any
Rows = Any


class _Rows(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.vector = dtype, VectorType(dtype, WIDTH)
        super().__init__(name=f"Rows({dtype})")


@register_model(_Rows)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, rows: _Rows) -> None:
        super().__init__(manager, rows, rows.vector.llvm.as_pointer())


type_callable(operator.add)(
    lambda context: lambda rows, i: rows if isinstance(rows, _Rows) else None
)
type_callable(operator.getitem)(
    lambda context: lambda rows, i: rows.vector if isinstance(rows, _Rows) else None
)
type_callable(operator.setitem)(
    lambda context: lambda rows, i, value: types.none if isinstance(rows, _Rows) else None
)


@lower_builtin(operator.add, _Rows, types.Integer)
def _from_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(values[0], [row], source_etype=signature.args[0].vector.llvm)


@lower_builtin(operator.getitem, _Rows, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    row = _from_row(context, builder, signature, values)
    return builder.load(row, typ=signature.args[0].vector.llvm, align=4)


@lower_builtin(operator.setitem, _Rows, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = broadcast(context, builder, values[2], signature.args[2], signature.args[0].vector)
    builder.store(vector, _from_row(context, builder, signature, values), align=4)
    return context.get_dummy_value()


@intrinsic
def rows_of(typing: Any, array: Any) -> Any:
    """The array must outlive them, as it does if it is an argument of the function."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, signature.return_type.vector.llvm.as_pointer())

    return (_Rows(array.dtype)(array), generate) if array.layout == "C" else None


@helper
def aligned(count: int, like: np.ndarray) -> np.ndarray:
    """Zeros [count, WIDTH] of the same precision, with no row across two cache lines."""
    block = np.zeros((count + 1) * WIDTH, like.dtype)
    skip = (-np.int64(block.ctypes.data) % 64) // block.itemsize
    return block[skip : skip + count * WIDTH].reshape(count, WIDTH)


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """The same number in every lane, in the precision of these rows or this vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return broadcast(context, builder, values[1], value, signature.return_type)

    return VectorType(like.dtype, WIDTH)(like, value), generate


def _binary(emit: Emit) -> Any:
    return intrinsic(lambda typing, x, y: (vector_among(x, y)(x, y), lowering(emit)))


def _unary(emit: Emit) -> Any:
    return intrinsic(lambda typing, x: (x(x), lowering(emit)))


equals = _binary(partial(compared, "=="))
maximum = _binary(larger)
minimum = _binary(smaller)


def _is_set(builder: Any, flag: Any) -> Any:
    return builder.fcmp_ordered("!=", flag, filled(flag, 0.0))


@intrinsic
def where(typing: Any, flag: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(builder: Any, flag: Any, chosen: Any, otherwise: Any) -> Any:
        return builder.select(_is_set(builder, flag), chosen, otherwise)

    return flag(flag, chosen, otherwise), lowering(emit)


@intrinsic
def anywhere(typing: Any, flag: Any) -> Any:
    def emit(builder: Any, flag: Any) -> Any:
        bits = builder.bitcast(_is_set(builder, flag), ir.IntType(WIDTH))
        return cgutils.is_not_null(builder, bits)

    return types.boolean(flag), lowering(emit)


def _is_single(x: Any) -> bool:
    return isinstance(x.type.element, ir.FloatType)


def _polynomial(
    function: Callable[..., Any], ends: list[float], single_degree: int, double_degree: int
) -> Emit:
    """One that interpolates the function between the ends, to about 1e-6 or 1e-13."""

    def emit(builder: Any, x: Any) -> Any:
        degree = single_degree if _is_single(x) else double_degree
        series = Chebyshev.interpolate(function, degree, ends).convert(kind=Polynomial)
        terms = [filled(x, float(coefficient)) for coefficient in series.coef[::-1]]
        return reduce(lambda total, term: fused(builder, total, x, term), terms)

    return emit


def _as_bits(builder: Any, x: Any) -> tuple[Any, int]:
    """As integers, and how many of their bits are the mantissa's."""
    size, mantissa = (32, 23) if _is_single(x) else (64, 52)
    return builder.bitcast(x, ir.VectorType(ir.IntType(size), WIDTH)), mantissa


_EXP_SERIES = _polynomial(lambda r: np.expm1(r * math.log(2)) / r, [-0.5, 0.5], 3, 9)
_LOG_SERIES = _polynomial(
    lambda t: np.log1p(t) / t / math.log(2), [0.5**0.5 - 1, 2**0.5 - 1], 5, 16
)


@_unary
def exp2(builder: Any, x: Any) -> Any:
    """For x from −125 to 125. Adding the rounder leaves the nearest integer in the low bits."""
    mantissa = _as_bits(builder, x)[1]
    rounder = filled(x, 1.5 * 2.0**mantissa)
    rounded = builder.fadd(x, rounder)
    rest = builder.fsub(x, builder.fsub(rounded, rounder))
    series = fused(builder, _EXP_SERIES(builder, rest), rest, filled(x, 1.0))
    whole = _as_bits(builder, rounded)[0]
    exponent = builder.shl(whole, filled(whole, mantissa))
    return builder.bitcast(builder.add(_as_bits(builder, series)[0], exponent), x.type)


@_unary
def log2(builder: Any, x: Any) -> Any:
    """For positive normal numbers, each of which is 2^power (1 + t) with 1 + t from √½ to √2."""
    bits, mantissa = _as_bits(builder, x)
    shift, root = filled(bits, mantissa), _as_bits(builder, filled(x, 0.5**0.5))[0]
    power = builder.ashr(builder.sub(bits, root), shift)
    reduced = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), x.type)
    t = builder.fsub(reduced, filled(x, 1.0))
    return fused(builder, _LOG_SERIES(builder, t), t, builder.sitofp(power, x.type))


@inlined
def exp(x: Vector) -> Vector:
    """The argument is clamped to lie from −85 to 41, where products do not overflow."""
    return exp2(minimum(maximum(x, -85.0), 41.0) * (1 / math.log(2)))


@inlined
def log(x: Vector) -> Vector:
    return log2(x) * math.log(2)


@inlined
def absolute(x: Vector) -> Vector:
    return maximum(x, 0.0 - x)


def _scaled_mills_ratio(u: np.ndarray) -> np.ndarray:
    """(x + 4) Φ(−x) / φ(x), which is smooth in u = (x − 4) / (x + 4) for all x ≥ 0."""
    x = 4 * (1 + u) / (1 - u)
    return (x + 4) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))


_mills_series = _unary(_polynomial(_scaled_mills_ratio, [-1, 0.6], 7, 17))


@inlined
def normal_tail(x: Vector) -> tuple[Vector, Vector]:
    """Φ(−|x|) and φ(x)."""
    size = minimum(absolute(x), 13.0)
    inverse = 1.0 / (size + 4.0)
    density = exp(-0.5 * size * size) * (1 / math.sqrt(2 * math.pi))
    return density * inverse * _mills_series((size - 4.0) * inverse), density


FLUSH_TO_ZERO = 0x9FC0


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set x86's control register and return what it held. Elsewhere it does nothing.

    Tiny probabilities underflow in single precision, and unless they are flushed to zero each
    costs an Intel processor over a hundred cycles.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return values[0]
        before, after = (cgutils.alloca_once_value(builder, values[0]) for _ in range(2))
        for name, slot in (("stmxcsr", before), ("ldmxcsr", after)):
            prototype = ir.FunctionType(ir.VoidType(), [slot.type])
            name = f"llvm.x86.sse.{name}"
            builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), [slot])
        return builder.load(before)

    return types.int32(types.int32), generate
