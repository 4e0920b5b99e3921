"""Filling lanes from scattered places: eight states of one group, or two states of four.

A *pack* is the one or four consecutive numbers that a state has in a table. `index` holds positions
in packs, `WIDTH // pack` of them to a row, and `offset` counts numbers. Nothing is bounds-checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import inlined
from bayes_dcdp.solvers.lanes import WIDTH, Lanes
from bayes_dcdp.solvers.vector_type import VectorType, broadcast, shuffled

WIDE = 4
_PACK = VectorType(types.float64, WIDE)


def _pointers(context: Any, builder: Any, signature: Any, values: Any, pack: int) -> list[Any]:
    table, index = (
        context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 2)
    )
    offset, row = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 3))
    whole, count = row.type, WIDTH // pack
    kind, found = ir.VectorType(ir.DoubleType(), pack), []
    for k in range(count):
        entry = builder.add(builder.mul(row, whole(count)), whole(k))
        position = builder.sext(builder.load(builder.gep(index, [entry])), whole)
        place = builder.add(offset, builder.mul(position, whole(pack)))
        found.append(builder.bitcast(builder.gep(table, [place]), kind.as_pointer()))
    return found


def _movers(pack: int) -> tuple[Any, Any]:
    kind = ir.VectorType(ir.DoubleType(), pack)

    @intrinsic
    def read(typing: Any, table: Any, offset: Any, index: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = _pointers(context, builder, signature, values, pack)
            parts = [builder.load(pointer, typ=kind, align=8) for pointer in pointers]
            while len(parts) > 1:
                both = range(2 * parts[0].type.count)
                parts = [shuffled(builder, a, b, both) for a, b in zip(parts[::2], parts[1::2])]
            return parts[0]

        return lanes.LANES(table, offset, index, row), generate

    @intrinsic
    def add(typing: Any, table: Any, offset: Any, index: Any, row: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            # One pack after another, as two may share a place.
            for k, pointer in enumerate(_pointers(context, builder, signature, values, pack)):
                part = shuffled(builder, values[4], values[4], range(k * pack, (k + 1) * pack))
                total = builder.fadd(builder.load(pointer, typ=kind, align=8), part)
                builder.store(total, pointer, align=8)

        return types.void(table, offset, index, row, value), generate

    return read, add


gather_single, scatter_single = _movers(1)
_gather_wide, _scatter_wide = _movers(WIDE)


@inlined
def gather(table: Any, index: Any, row: int, pack: int) -> Lanes:
    if pack == WIDE:
        return _gather_wide(table, 0, index, row)
    return gather_single(table, 0, index, row)


@inlined
def scatter(table: Any, index: Any, row: int, pack: int, value: Lanes) -> None:
    """Add to the places that `gather` reads."""
    if pack == WIDE:
        _scatter_wide(table, 0, index, row, value)
    else:
        scatter_single(table, 0, index, row, value)


@intrinsic
def _add_wide(typing: Any, table: Any, target: Any, source: Any, weight: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.VectorType(ir.DoubleType(), WIDE)
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        packs = builder.bitcast(data, kind.as_pointer())
        to, origin = (builder.gep(packs, [values[i]], source_etype=kind) for i in (1, 2))
        factor = broadcast(context, builder, values[3], types.float64, _PACK)
        term = builder.fmul(factor, builder.load(origin, typ=kind, align=8))
        builder.store(builder.fadd(builder.load(to, typ=kind, align=8), term), to, align=8)

    return types.void(table, types.intp, types.intp, types.float64), generate


@inlined
def add_multiple(table: Any, target: int, source: int, weight: float) -> None:
    """table[target] += weight · table[source], for a table of [states, pack]."""
    if table.shape[1] == WIDE:
        _add_wide(table, target, source, weight)
    else:
        table[target, 0] += weight * table[source, 0]
