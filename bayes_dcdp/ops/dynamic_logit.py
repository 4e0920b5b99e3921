"""The ops of the dynamic logit, which share a large problem's tiles among threads.

The tiles are cut into *blocks*, each a problem of its own. The cuts depend on the problem alone,
and the blocks' cotangents are added in order, so results are the same on any number of cores.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.runtime.parallel import cores, run_all
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.logit import induction
from bayes_dcdp.solvers.logit.arrays import Span, Tables

MOST_BLOCKS = 16
LEAST_STATES = 50_000  # In a block, over its tiles. That is about a millisecond's work.
_FIRST_ROW = Span._fields.index("first_row")
_BY_GROUP = [name not in ("state_utility", "moves") for name in Tables._fields]


class _Block(NamedTuple):
    tiles: slice
    cells: slice
    values: slice


def _blocks(spans: np.ndarray) -> list[_Block]:
    """Equal in their numbers of tiles, and a power of two of them; none if one would do."""
    states = spans.item(-1, -1, _FIRST_ROW)
    most = min(len(spans) // 2, states // LEAST_STATES, MOST_BLOCKS)
    if most < 2:
        return []
    count, blocks = 2 ** (most.bit_length() - 1), []
    for start, stop in pairwise(len(spans) * i // count for i in range(count + 1)):
        first, last = Span(*spans[start, 0].tolist()), Span(*spans[stop - 1, -1].tolist())
        values = slice(first.first_row * WIDTH, (last.first_row + last.states) * WIDTH)
        blocks.append(_Block(slice(start, stop), slice(first.first_cell, last.end_cell), values))
    return blocks


def _arguments(block: _Block, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The forward kernel's, for one block. A table of eight columns serves every tile."""
    *shared, spans, cells = arrays
    groups = slice(block.tiles.start * WIDTH, block.tiles.stop * WIDTH)
    for i, by_group in enumerate(_BY_GROUP):
        if by_group and shared[i].shape[-1] > WIDTH:
            shared[i] = shared[i][..., groups]
    return [*shared, spans[block.tiles], cells[block.cells]]


class _PullBack(KernelOp):
    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        *inputs, log_probability, values, cotangent = arrays
        if not (blocks := _blocks(inputs[-2])):
            return self.forward(*arrays)

        def pull_back(block: _Block) -> Sequence[np.ndarray]:
            solved = log_probability[block.cells], values[block.values]
            return self.forward(*_arguments(block, inputs), *solved, cotangent[block.cells])

        return [
            np.concatenate(bars, axis=-1)
            if by_group and table.shape[-1] > WIDTH
            else reduce(np.add, bars)
            for table, by_group, bars in zip(inputs, _BY_GROUP, zip(*run_all(pull_back, blocks)))
        ]


class _Solve(KernelOp):
    adjoint_op = _PullBack

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        blocks = _blocks(arrays[-2])
        if not blocks or cores() == 1:  # Nothing is summed over tiles, so the cuts do not matter.
            return self.forward(*arrays)
        log_probability, size = np.empty(len(arrays[-1])), blocks[-1].values.stop
        room = np.empty(size + WIDTH)
        values = room[-room.ctypes.data % 64 // 8 :][:size]  # Each row within one cache line.

        def solve(block: _Block) -> None:
            solved = self.forward(*_arguments(block, arrays))
            log_probability[block.cells], values[block.values] = solved

        run_all(solve, blocks)
        return log_probability, values


def logit_op(nested: bool, endless: bool) -> KernelOp:
    if nested and endless:
        return _Solve(induction.solve_nested_endless, induction.pull_back_nested_endless)
    if nested:
        return _Solve(induction.solve_nested, induction.pull_back_nested)
    if endless:
        return _Solve(induction.solve_endless, induction.pull_back_endless)
    return _Solve(induction.solve_finite, induction.pull_back_finite)
