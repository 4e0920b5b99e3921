"""Newton's method for y = Ψ(y) in one block.

A step solves (I − Ψ′) d = Ψ(y) − y by GMRES, so the Jacobian is never formed. It takes few
iterations, as Ψ′ holds only the players' effects on each other: it is 0 for a player alone.
"""

import math

import numba
import numpy as np

from bayes_dcdp.solvers.elimination import System
from bayes_dcdp.solvers.games.arrays import Block, Graph, Market, Valuation
from bayes_dcdp.solvers.games.response import pull, push, respond
from bayes_dcdp.solvers.kernel import Floats1, helper, loop

MOST_STEPS, MOST_HALVINGS, MOST_DIRECTIONS = 40, 8, 300
# Residuals, relative to the values: the one aimed at, and the one accepted if rounding prevents it.
TOLERANCE, ROUNDING, MOST_RESIDUAL = 1e-13, 1e-10, 1e-6


@numba.njit(fastmath={"reassoc", "contract"})
def _dot(first: Floats1, second: Floats1) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@loop
def add_multiple(target: Floats1, factor: float, vector: Floats1) -> None:
    for i in range(len(target)):
        target[i] += factor * vector[i]


@loop
def assign(target: Floats1, factor: float, vector: Floats1) -> None:
    for i in range(len(target)):
        target[i] = factor * vector[i]


@loop
def _largest(vector: Floats1) -> float:
    largest = 0.0
    for element in vector:
        largest = max(largest, abs(element))
    return largest


@helper
def gmres(
    graph: Graph,
    market: Market,
    block: Block,
    systems: list[System],
    at: Valuation,
    vector: Floats1,
    tolerance: float,
    transposed: bool,
) -> bool:
    """Multiply `vector` by (I − Ψ′)⁻¹ or its transpose. Says whether the tolerance was met.

    Arnoldi's process on Ψ′ builds the basis, and Givens rotations keep the least squares problem
    triangular (Saad and Schultz, 1986).
    """
    norm = math.sqrt(_dot(vector, vector))
    if not norm > 0:
        return norm == 0
    most = min(len(vector), MOST_DIRECTIONS)
    basis, columns = np.empty((most + 1, len(vector))), np.empty((most, most + 1))
    cosine, sine, right = np.empty(most), np.empty(most), np.empty(most + 1)
    assign(basis[0], 1 / norm, vector)
    right[0], used = norm, 0
    while used < most and abs(right[used]) > tolerance * norm:
        new, column = basis[used + 1], columns[used]
        if transposed:
            at.d_value[block.nodes[0] : block.nodes[1]] = 0.0
            pull(graph, market, block, systems, at, basis[used], new)
        else:
            push(graph, market, block, systems, at, basis[used], new)
        for i in range(used + 1):
            column[i] = -_dot(new, basis[i])
            add_multiple(new, column[i], basis[i])
        column[used] += 1.0
        length = math.sqrt(_dot(new, new))
        assign(new, -1 / length, new)
        for i in range(used):
            upper, lower = column[i], column[i + 1]
            column[i] = cosine[i] * upper + sine[i] * lower
            column[i + 1] = cosine[i] * lower - sine[i] * upper
        diagonal = math.hypot(column[used], length)
        cosine[used], sine[used] = column[used] / diagonal, length / diagonal
        column[used] = diagonal
        right[used + 1] = -sine[used] * right[used]
        right[used] *= cosine[used]
        used += 1
    vector[:] = 0.0
    for j in range(used - 1, -1, -1):
        coefficient = right[j] / columns[j, j]
        add_multiple(right[:j], -coefficient, columns[j])
        add_multiple(vector, coefficient, basis[j])
    return abs(right[used]) <= max(tolerance, 1e-8) * norm


@helper
def newton(
    graph: Graph,
    market: Market,
    block: Block,
    systems: list[System],
    index: Floats1,
    at: Valuation,
    responses: int,
) -> bool:
    """Move `index` to an equilibrium, and say whether one was reached.

    Each step is halved until the residual falls. That can stall where there is no equilibrium
    nearby, so some damped best `responses`, which lead towards a stable one, may come first.
    """
    own = index[block.moves[0] : block.moves[1]]
    residual = at.residual[block.moves[0] : block.moves[1]]
    respond(graph, market, block, systems, index, at)
    for done in range(responses):
        add_multiple(own, 0.5 / (1 + done / 10), residual)
        respond(graph, market, block, systems, index, at)
    step, scale = np.empty(len(own)), 1.0
    for _ in range(MOST_STEPS):
        norm = math.sqrt(_dot(residual, residual))
        if not math.isfinite(norm):
            return False
        largest = _largest(residual)
        scale = 1 + _largest(at.move_value[block.moves[0] : block.moves[1]])
        if largest <= min(TOLERANCE * scale, MOST_RESIDUAL):
            return True
        assign(step, 1.0, residual)
        accuracy = min(0.01, max(largest, 0.1 * TOLERANCE * scale / largest))
        gmres(graph, market, block, systems, at, step, accuracy, np.bool_(False))
        add_multiple(own, 1.0, step)
        length = 1.0
        while True:
            respond(graph, market, block, systems, index, at)
            if math.sqrt(_dot(residual, residual)) <= (1 - 0.1 * length) * norm:
                break
            if length <= 0.5**MOST_HALVINGS or largest <= ROUNDING * scale:
                accepted = min(ROUNDING * scale, MOST_RESIDUAL)
                return math.sqrt(_dot(residual, residual) / len(own)) <= accepted
            length /= 2
            add_multiple(own, -length, step)
    return False
