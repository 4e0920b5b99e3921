"""Replacing runs of NumPy calls on small arrays by single calls of `solvers.scalar_program`.

A call costs NumPy as much as hundreds of operations on single numbers. Here an array is held as
the positions of its elements among the program's numbers, so rearranging it costs nothing at all.
"""

import operator
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from scipy.special import expit

from bayes_dcdp.ops.traced import (
    Rearranging,
    Reducing,
    SummingInto,
    Traced,
    call,
    softplus,
    steps_behind,
)
from bayes_dcdp.solvers import scalar_program as scalar

SMALL = 256  # Elements, or products in a matrix product.

_ARITHMETIC: dict[Any, int] = {
    np.add: scalar.ADD, operator.add: scalar.ADD,
    np.subtract: scalar.SUBTRACT, operator.sub: scalar.SUBTRACT,
    np.multiply: scalar.MULTIPLY, operator.mul: scalar.MULTIPLY,
    np.divide: scalar.DIVIDE, operator.truediv: scalar.DIVIDE,
    np.negative: scalar.NEGATE, operator.neg: scalar.NEGATE,
    np.where: scalar.WHERE, np.power: scalar.POWER,
    np.maximum: scalar.MAXIMUM, np.minimum: scalar.MINIMUM,
    np.abs: scalar.ABSOLUTE, np.sign: scalar.SIGN, np.square: scalar.SQUARE, np.sqrt: scalar.ROOT,
    np.exp: scalar.EXP, np.log: scalar.LOG, np.log1p: scalar.LOG1P,
    expit: scalar.SIGMOID, softplus: scalar.SOFTPLUS, np.arctan: scalar.ARCTAN,
}  # fmt: skip
_LOGIC: dict[Any, int] = {
    np.less: scalar.LESS, np.less_equal: scalar.AT_MOST,
    np.greater: scalar.LESS, np.greater_equal: scalar.AT_MOST,
    np.equal: scalar.EQUAL, np.not_equal: scalar.UNEQUAL,
    np.bitwise_and: scalar.MINIMUM, np.bitwise_or: scalar.MAXIMUM, np.invert: scalar.NOT,
    np.isnan: scalar.IS_NAN, np.isinf: scalar.IS_INFINITE,
}  # fmt: skip
_OPERATIONS = {np.dtype(np.float64): _ARITHMETIC, np.dtype(bool): _LOGIC}  # By the result's type.
_OPERANDS_SWAPPED = (np.greater, np.greater_equal)
_ZERO = Traced(np.float64(0), known=True)


def _is_small(traced: Traced) -> bool:
    """Other types of number overflow or round in their own ways, so they may only be constants."""
    value = traced.value
    if not (traced.steady and isinstance(value, np.ndarray | np.generic)):
        return False
    exact = value.dtype in _OPERATIONS or (traced.known and value.dtype.kind in "iuf")
    return exact and 0 < value.size <= SMALL


def _can_fuse(step: Traced) -> bool:
    if not all(map(_is_small, (step, *step.sources))):
        return False
    function, operations = step.function, _OPERATIONS[step.value.dtype]
    if isinstance(function, Rearranging | SummingInto):
        return True
    if isinstance(function, Reducing):
        return function.ufunc in operations
    if function is np.matmul:
        left, right = (source.value for source in step.sources)
        return left.ndim == right.ndim == 2 and left.size * right.shape[1] <= SMALL
    return any(function is known for known in operations)


def _run(program: np.ndarray, constants: Any, count: int, earlier: Any, *given: Any) -> np.ndarray:
    numbers = np.concatenate((constants, *given), axis=None)
    if len(numbers) != count:
        raise ValueError("An op's result changed in size, though its type declares a fixed shape.")
    return scalar.run_program.compiled(program, earlier, numbers)[0]


class _Programs:
    """Each program begins with all the numbers of the one before."""

    def __init__(self) -> None:
        self.numbers = Traced(np.empty(0), known=True)
        self.positions: dict[Traced, np.ndarray] = {}
        self._count = 0
        self._zero = np.zeros((), int)
        self._rows: list[np.ndarray] = []

    def add(self, steps: list[Traced], current: Callable[[Traced], Traced]) -> None:
        """`current` gives what now computes a source that is outside the programs."""
        inside = self.positions.keys() | set(steps)
        sources = dict.fromkeys(s for step in steps for s in step.sources if s not in inside)
        constants, given = [s for s in sources if s.known], [s for s in sources if not s.known]
        self._zero, self._rows = self._new(()), [np.empty((0, 4), np.int32)]
        for source in (*constants, *given):
            self.positions[source] = self._new(source.value.shape)
        for step in steps:
            self.positions[step] = np.reshape(self._translate(step), step.value.shape)
        values = np.concatenate([0.0, *(s.value for s in constants)], axis=None, dtype=float)
        count = len(values) + sum(source.value.size for source in given)
        run = partial(_run, np.concatenate(self._rows), values, count)
        self.numbers = Traced(None, False, run, (self.numbers, *map(current, given)))

    def read(self, step: Traced) -> Traced:
        """A step's result, as an array again."""
        take = itemgetter(self.positions[step])
        found = Traced(step.value, False, take, (self.numbers,))
        return found if step.value.dtype == np.float64 else call(np.not_equal, found, _ZERO)

    def _new(self, shape: tuple[int, ...]) -> np.ndarray:
        first, self._count = self._count, self._count + int(np.prod(shape))
        return np.arange(first, self._count).reshape(shape)

    def _emit(self, operation: int, *operands: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, operands))
        rows = np.zeros((*shape, 4), np.int32)
        rows[..., 0] = operation
        for column, operand in enumerate(operands, 1):
            rows[..., column] = operand
        self._rows.append(rows.reshape(-1, 4))
        return self._new(shape)

    def _fold(self, operation: int, terms: np.ndarray) -> np.ndarray:
        """Over the first axis, by halves, so that few operations wait for each other."""
        while len(terms) > 1:
            half = len(terms) // 2
            pairs = self._emit(operation, terms[:half], terms[half : 2 * half])
            terms = np.concatenate([pairs, terms[2 * half :]])
        return terms[0]

    def _translate(self, step: Traced) -> Any:
        function: Any = step.function
        operations = _OPERATIONS[step.value.dtype]
        at = [self.positions[source] for source in step.sources]
        if isinstance(function, Rearranging):
            return function.function(*at)
        if isinstance(function, SummingInto):
            groups = (at[0][function.places == place] for place in range(function.size))
            return [self._fold(scalar.ADD, terms) if len(terms) else self._zero for terms in groups]
        if isinstance(function, Reducing):
            terms = np.moveaxis(at[0], function.axes, range(len(function.axes)))
            return self._fold(operations[function.ufunc], terms.reshape(-1, step.value.size))
        if function is np.matmul:
            products = self._emit(scalar.MULTIPLY, at[0].T[:, :, None], at[1][:, None])
            return self._fold(scalar.ADD, products)
        return self._emit(
            operations[function], *(at[::-1] if function in _OPERANDS_SWAPPED else at)
        )


def _in_stages(steps: list[Traced]) -> dict[int, list[Traced]]:
    """Even stages are fused and odd ones are not. Each step goes in the first that it can."""
    stage_of: dict[Traced, int] = {}
    stages = defaultdict(list)
    for step in steps:
        ready = max((stage_of.get(source, 0) for source in step.sources), default=0)
        stage_of[step] = ready + (ready % 2 == _can_fuse(step))
        stages[stage_of[step]].append(step)
    return dict(sorted(stages.items()))


def fused(results: list[Traced]) -> list[Traced]:
    """The same results, to within rounding, by fewer steps."""
    programs, rewritten = _Programs(), {}

    def current(traced: Traced) -> Traced:
        if traced.function and traced not in rewritten:
            rewritten[traced] = programs.read(traced)
        return rewritten.get(traced, traced)

    for stage, steps in _in_stages(steps_behind(results)).items():
        if stage % 2 == 0:
            programs.add(steps, current)
            continue
        for step in steps:
            sources = tuple(map(current, step.sources))
            rewritten[step] = Traced(step.value, False, step.function, sources)
    return [current(result) for result in results]
