"""Running a list of operations on single numbers. It is compiled once, whatever the list.

Truths are held as 0 and 1.
"""

import math

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Ints2, Kernel, inlined

(
    ADD, MULTIPLY, SUBTRACT, DIVIDE, NEGATE, WHERE, POWER, MAXIMUM, MINIMUM,
    LESS, AT_MOST, EQUAL, UNEQUAL, NOT, IS_NAN, IS_INFINITE,
    ABSOLUTE, SIGN, SQUARE, ROOT, EXP, LOG, LOG1P, SIGMOID, SOFTPLUS, ARCTAN,
) = range(26)  # fmt: skip


@inlined
def _operate(operation: int, a: float, b: float, c: float) -> float:
    if operation == ADD:
        return a + b
    if operation == MULTIPLY:
        return a * b
    if operation == SUBTRACT:
        return a - b
    if operation == DIVIDE:
        return a / b
    if operation == NEGATE:
        return -a
    if operation == WHERE:
        return b if a != 0.0 else c
    if operation == POWER:
        return a**b
    if operation == MAXIMUM:
        return a if a >= b or math.isnan(a) else b
    if operation == MINIMUM:
        return a if a <= b or math.isnan(a) else b
    if operation == LESS:
        return 1.0 * (a < b)
    if operation == AT_MOST:
        return 1.0 * (a <= b)
    if operation == EQUAL:
        return 1.0 * (a == b)
    if operation == UNEQUAL:
        return 1.0 * (a != b)
    if operation == NOT:
        return 1.0 * (a == 0.0)
    if operation == IS_NAN:
        return 1.0 * math.isnan(a)
    if operation == IS_INFINITE:
        return 1.0 * math.isinf(a)
    if operation == ABSOLUTE:
        return abs(a)
    if operation == SIGN:
        return a if math.isnan(a) else 1.0 * (a > 0.0) - 1.0 * (a < 0.0)
    if operation == SQUARE:
        return a * a
    if operation == ROOT:
        return math.sqrt(a)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == LOG1P:
        return math.log1p(a)
    if operation == SIGMOID:
        return 1.0 / (1.0 + math.exp(-a))
    if operation == SOFTPLUS:
        return (a if a > 0.0 else 0.0) + math.log1p(math.exp(-abs(a)))
    return math.atan(a)


@Kernel
def run_program(program: Ints2, earlier: Floats1, given: Floats1) -> tuple[Floats1]:
    """The numbers `earlier`, then those `given`, then a result for each row of `program`.

    A row is an operation and the positions of three operands, all before its own result's.
    """
    known = len(earlier) + len(given)
    numbers = np.empty(known + len(program))
    for i in range(len(earlier)):
        numbers[i] = earlier[i]
    for i in range(len(given)):
        numbers[np.uint64(len(earlier) + i)] = given[i]
    for i in range(len(program)):
        a, b, c = np.uint32(program[i, 1]), np.uint32(program[i, 2]), np.uint32(program[i, 3])
        numbers[np.uint64(known + i)] = _operate(program[i, 0], numbers[a], numbers[b], numbers[c])
    return (numbers,)
