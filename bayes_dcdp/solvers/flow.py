"""Pushing a distribution forward through a directed acyclic graph, and the adjoint of that.

A node holds a run of masses, one for each of its *lanes*: groups of people who share the graph but
not its probabilities. Along each arc, in order, and for each lane k,

    mass[target + k] += mass[source + k] · probability[entry + k]
"""

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Ints1, Ints2, Kernel, inlined
from bayes_dcdp.solvers.lanes import WIDTH, add_to, load

SOURCE, TARGET, ENTRY, LANES = range(4)  # The columns of `arcs`.


@inlined
def _add_products(
    total: Floats1, start: int, left: Floats1, i: int, right: Floats1, j: int, count: int
) -> None:
    """total[start + k] += left[i + k] · right[j + k] for k under `count`, eight at a time."""
    total, left, right = total[start:], left[i:], right[j:]
    whole = count // WIDTH
    for row in range(whole):
        add_to(total, row, load(left, row) * load(right, row))
    for k in range(np.uint32(whole * WIDTH), np.uint32(count)):
        total[k] += left[k] * right[k]


@Kernel
def push_forward(
    initial: Floats1, probability: Floats1, arcs: Ints2, size: Ints1
) -> tuple[Floats1]:
    """All `size[0]` masses. The first are `initial`, and a node is complete before it is a source."""
    mass = np.zeros(size[0])
    mass[: len(initial)] = initial
    for arc in range(len(arcs)):
        source, target, entry = arcs[arc, SOURCE], arcs[arc, TARGET], arcs[arc, ENTRY]
        _add_products(mass, target, mass, source, probability, entry, arcs[arc, LANES])
    return (mass,)


@Kernel
def pull_back_flow(
    initial: Floats1,
    probability: Floats1,
    arcs: Ints2,
    size: Ints1,
    mass: Floats1,
    cotangent: Floats1,
) -> tuple[Floats1, Floats1]:
    """The cotangents of the initial masses and of the probabilities."""
    mass_bar = cotangent.copy()
    probability_bar = np.zeros(len(probability))
    for arc in range(len(arcs) - 1, -1, -1):
        source, target, entry = arcs[arc, SOURCE], arcs[arc, TARGET], arcs[arc, ENTRY]
        _add_products(mass_bar, source, mass_bar, target, probability, entry, arcs[arc, LANES])
        _add_products(probability_bar, entry, mass_bar, target, mass, source, arcs[arc, LANES])
    return mass_bar[: len(initial)].copy(), probability_bar
