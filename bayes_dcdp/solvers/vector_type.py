"""An LLVM vector as a Numba value, with arithmetic and comparisons lane by lane.

LLVM lowers it to whatever vector width the processor has. A plain number among the operands counts
as the same number in every lane, and a comparison gives 1 or 0 in each.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

Emit = Callable[..., Any]  # From an LLVM builder and its operands to the result.


class VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Vector({dtype}, {width})")

    @property
    def llvm(self) -> Any:
        number = ir.FloatType() if self.dtype == types.float32 else ir.DoubleType()
        return ir.VectorType(number, self.width)


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, kind.llvm)


def vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, VectorType)), None)


def filled(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


def shuffled(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    """The lanes in this order, where the second vector's are counted on from the first's."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return builder.shuffle_vector(first, second, mask)


def broadcast(context: Any, builder: Any, value: Any, its_kind: Any, wanted: VectorType) -> Any:
    if its_kind == wanted:
        return value
    scalar = context.cast(builder, value, its_kind, wanted.dtype)
    first = builder.insert_element(wanted.llvm(None), scalar, ir.IntType(32)(0))
    return shuffled(builder, first, first, [0] * wanted.width)


def lowering(emit: Emit) -> Callable[..., Any]:
    """`emit` gets every operand as a vector, of the type that the signature has."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = vector_among(signature.return_type, *signature.args)
        pairs = zip(values, signature.args)
        return emit(builder, *(broadcast(context, builder, *pair, wanted) for pair in pairs))

    return generate


def _arithmetic(instruction: str, builder: Any, x: Any, y: Any) -> Any:
    return getattr(builder, instruction)(x, y, flags=("contract",))


def fused(builder: Any, x: Any, y: Any, z: Any) -> Any:
    """x y + z, in one instruction where the processor has it."""
    return _arithmetic("fadd", builder, _arithmetic("fmul", builder, x, y), z)


def compared(sign: str, builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(sign, x, y), filled(x, 1.0), filled(x, 0.0))


def larger(builder: Any, x: Any, y: Any) -> Any:
    """A NaN in `x` is kept."""
    return builder.select(builder.fcmp_ordered("<", x, y), y, x)


def smaller(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), y, x)


def _result_of(x: Any, y: Any) -> Any:
    numeric = all(isinstance(kind, VectorType | types.Number | types.Boolean) for kind in (x, y))
    return vector_among(x, y) if numeric else None


def _register(function: Callable[..., Any], emit: Emit) -> None:
    type_callable(function)(lambda context: _result_of)
    lower_builtin(function, VectorType, VectorType)(lowering(emit))
    for scalar in (types.Number, types.Boolean):
        lower_builtin(function, VectorType, scalar)(lowering(emit))
        lower_builtin(function, scalar, VectorType)(lowering(emit))


_register(operator.lt, partial(compared, "<"))
_register(operator.gt, partial(compared, ">"))
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _register(getattr(operator, _name), partial(_arithmetic, _instruction))
    _register(getattr(operator, "i" + _name), partial(_arithmetic, _instruction))
