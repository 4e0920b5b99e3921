"""Eight doubles as one Numba value, so that kernels are vectorised by construction.

Numba's own vectoriser gives up on loops with indirect indices and calls scalar libm for `exp`
and `log`. `load`, `store` and `add_to` address any C-contiguous float64 array, or a pointer into
one, as consecutive rows of eight, without bounds checks.
"""

import math
import sys
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from bayes_dcdp.solvers.kernel import Floats1, helper, inlined
from bayes_dcdp.solvers.vector_type import VectorType, fused, larger, lowering, shuffled, smaller

WIDTH = 8
# These exist only inside compiled code.
Lanes = Any
Pointer = Any

LANES, _pointer = VectorType(types.float64, WIDTH), types.CPointer(types.float64)
_DOUBLES = LANES.llvm
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_HUGE_PAGE, _MADV_HUGEPAGE = 2**21, 14
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.


def _doubles(value: float) -> Any:
    return ir.Constant(_DOUBLES, [value] * WIDTH)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * WIDTH)


def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def _row_pointer(
    context: Any, builder: Any, signature: Any, values: Any, kind: Any = _DOUBLES
) -> Any:
    data = values[0]
    if signature.args[0] != _pointer:
        data = context.make_array(signature.args[0])(context, builder, data).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(
        builder.gep(data, [builder.mul(row, row.type(kind.count))]), kind.as_pointer()
    )


def _is_table(array: Any) -> bool:
    contiguous = isinstance(array, types.Array) and array.layout == "C"
    return array == _pointer or (contiguous and array.dtype == types.float64)


@intrinsic
def from_row(typing: Any, array: Any, row: Any) -> Any:
    """The array with its rows counted from this one, which saves a loop from adding it to each."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _row_pointer(context, builder, signature, values)
        return builder.bitcast(pointer, ir.DoubleType().as_pointer())

    return (_pointer(array, row), generate) if _is_table(array) else None


@intrinsic
def local_rows(typing: Any) -> Any:
    """32 uninitialised rows on the stack. LLVM keeps them in registers if it knows each index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            block = builder.alloca(ir.ArrayType(_DOUBLES, 32))
        return builder.bitcast(block, ir.DoubleType().as_pointer())

    return _pointer(), generate


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _row_pointer(context, builder, signature, values)
        return builder.load(pointer, typ=_DOUBLES, align=8)

    return (LANES(array, row), generate) if _is_table(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, signature, values), align=8)

    valid = _is_table(array) and (array == _pointer or array.mutable) and value == LANES
    return (types.void(array, row, value), generate) if valid else None


@inlined
def add_to(array: Any, row: int, value: Lanes) -> None:
    store(array, row, load(array, row) + value)


def padded(count: int) -> np.ndarray:
    """Positions 0 to count − 1, with the last repeated until they fill whole rows."""
    return np.minimum(np.arange(count + -count % WIDTH), count - 1)


@intrinsic
def _ask_for_huge_pages(typing: Any, address: Any, size: Any) -> Any:
    """As NumPy does for its own large arrays. Small pages can cost more to map than to fill."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if sys.platform == "linux":
            word, number = ir.IntType(64), ir.IntType(32)
            kind = ir.FunctionType(number, [word, word, number])
            madvise = cgutils.get_or_insert_function(builder.module, kind, "madvise")
            builder.call(madvise, [*values, number(_MADV_HUGEPAGE)])

    return types.void(types.int64, types.int64), generate


@helper
def rows(count: int) -> Floats1:
    """Uninitialised rows of eight, each within one cache line."""
    block = np.empty((count + 1) * WIDTH)
    address = np.int64(block.ctypes.data)
    if block.nbytes >= 2 * _HUGE_PAGE:
        _ask_for_huge_pages(address + -address % _HUGE_PAGE, block.nbytes - _HUGE_PAGE)
    skip = (-address % 64) // 8
    return block[skip : skip + count * WIDTH]


@intrinsic
def barrier(typing: Any) -> Any:
    """Emits nothing, but stops LLVM unrolling a loop that runs only a few times."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        empty = builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        empty.attributes.add("convergent")

    return types.void(), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The same number in every lane."""
    return LANES(value), lowering(lambda builder, vector: vector)


@intrinsic
def maximum(typing: Any, x: Any, y: Any) -> Any:
    """Lane by lane; a NaN in `x` is kept."""
    return LANES(x, y), lowering(larger)


@intrinsic
def minimum(typing: Any, x: Any, y: Any) -> Any:
    return LANES(x, y), lowering(smaller)


@intrinsic
def absolute(typing: Any, x: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        bits = builder.and_(builder.bitcast(x, _INTEGERS), _integers(2**63 - 1))
        return builder.bitcast(bits, _DOUBLES)

    return LANES(x), lowering(emit)


@intrinsic
def where_negative(typing: Any, test: Any, negative: Any, otherwise: Any) -> Any:
    def emit(builder: Any, test: Any, negative: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", test, _doubles(0.0)), negative, otherwise)

    return LANES(test, negative, otherwise), lowering(emit)


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum over lanes."""

    def emit(builder: Any, vector: Any) -> Any:
        for stride in (4, 2, 1):
            partner = shuffled(builder, vector, vector, [lane ^ stride for lane in range(WIDTH)])
            vector = builder.fadd(vector, partner)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(x), lowering(emit)


@intrinsic
def add_totals(typing: Any, array: Any, row: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Add four sums over lanes to a row of a four-column array, for the price of two."""

    def fold(builder: Any, x: Any, y: Any, order: Sequence[int], stride: int) -> Any:
        partners = [lane + stride for lane in order]
        return builder.fadd(shuffled(builder, x, y, order), shuffled(builder, x, y, partners))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pairs = [
            fold(builder, x, y, [0, 8, 2, 10, 4, 12, 6, 14], 1)
            for x, y in (values[2:4], values[4:])
        ]
        halves = fold(builder, pairs[0], pairs[1], [0, 1, 8, 9, 4, 5, 12, 13], 2)
        sums = fold(builder, halves, halves, [0, 1, 2, 3], 4)
        pointer = _row_pointer(context, builder, signature, values, sums.type)
        builder.store(
            builder.fadd(builder.load(pointer, typ=sums.type, align=8), sums), pointer, align=8
        )

    return (types.void(array, row, a, b, c, d), generate) if _is_table(array) else None


@intrinsic
def any_below(typing: Any, x: Any, bound: Any) -> Any:
    def emit(builder: Any, x: Any, bound: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", x, bound), ir.IntType(WIDTH))
        return cgutils.is_not_null(builder, bits)

    return types.boolean(x, bound), lowering(emit)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    """Two rounds of Estrin's scheme, for a short dependency chain, then Horner's, for few steps."""
    terms = [_doubles(float(coefficient)) for coefficient in coefficients]
    for _ in range(2):
        pairs = [fused(builder, high, x, low) for low, high in zip(terms[::2], terms[1::2])]
        terms = pairs + terms[2 * len(pairs) :]
        x = builder.fmul(x, x)
    return reduce(lambda total, term: fused(builder, total, x, term), terms[::-1])


def _economised(series: Sequence[float], domain: Sequence[float], count: int) -> list[float]:
    """Fewer coefficients that are as accurate within the domain."""
    shorter = Polynomial(series).convert(domain, Chebyshev).truncate(count)
    return shorter.convert(kind=Polynomial).coef.tolist()


_EXP = _economised([1 / math.factorial(k) for k in range(18)], np.log([0.5, 2]) / 2, 12)
_ATANH = _economised([2 / (2 * k + 1) for k in range(14)], [0, (3 - math.sqrt(8)) ** 2], 8)


def polynomial(coefficients: Sequence[float]) -> Any:
    """A compiled function of lanes, from coefficients in increasing order."""

    def typed(typing: Any, x: Any) -> Any:
        return LANES(x), lowering(lambda builder, x: _polynomial(builder, x, coefficients))

    return intrinsic(typed)


@intrinsic
def exp(typing: Any, x: Any) -> Any:
    """Within a few units in the last place; the argument is clamped to ±708."""

    def emit(builder: Any, x: Any) -> Any:
        x = smaller(builder, larger(builder, x, _doubles(-708.0)), _doubles(708.0))
        shifted = fused(builder, x, _doubles(1 / math.log(2)), _doubles(_ROUNDER))
        power = builder.fsub(shifted, _doubles(_ROUNDER))
        rest = fused(builder, power, _doubles(-_LN2_HIGH), x)
        rest = fused(builder, power, _doubles(-_LN2_LOW), rest)
        series = _polynomial(builder, rest, _EXP)
        exponent = builder.add(builder.bitcast(shifted, _INTEGERS), _integers(1023))
        scale = builder.bitcast(builder.shl(exponent, _integers(52)), _DOUBLES)
        return builder.fmul(series, scale)

    return LANES(x), lowering(emit)


@intrinsic
def log(typing: Any, x: Any) -> Any:
    """For positive normal numbers; NaN and infinity give NaN."""

    def emit(builder: Any, x: Any) -> Any:
        # x = 2^power · m with m in [√½, √2), and log m = 2 atanh((m − 1) / (m + 1)).
        # Only AVX-512 can shift signed 64-bit integers or convert them, so neither is done.
        bits = builder.add(builder.bitcast(x, _INTEGERS), _integers(_bits(1) - _bits(0.5**0.5)))
        fraction = builder.and_(bits, _integers(2**52 - 1))
        m = builder.bitcast(builder.add(fraction, _integers(_bits(0.5**0.5))), _DOUBLES)
        exponent = builder.or_(builder.lshr(bits, _integers(52)), _integers(_bits(_ROUNDER)))
        power = builder.fsub(builder.bitcast(exponent, _DOUBLES), _doubles(_ROUNDER + 1023))
        ratio = builder.fdiv(builder.fsub(m, _doubles(1.0)), builder.fadd(m, _doubles(1.0)))
        square = builder.fmul(ratio, ratio)
        series = _polynomial(builder, square, _ATANH)
        nan_or_zero = builder.fsub(x, x)
        whole = fused(builder, power, _doubles(math.log(2)), nan_or_zero)
        return fused(builder, ratio, series, whole)

    return LANES(x), lowering(emit)
