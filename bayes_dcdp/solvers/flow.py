"""Pushing a distribution forward through a directed acyclic graph, and the adjoint of that.

A node holds a run of masses, one for each of its *lanes*: groups of people who share the graph but
not its probabilities. Along each arc, in order, and for each lane k,

    mass[target + k] += mass[source + k] · probability[site[source + k] + shift]

`site` says which situation a mass is in, and `shift` which of that situation's outcomes the arc is.
"""

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Ints1, Ints2, Kernel

SOURCE, TARGET, SHIFT, LANES = range(4)  # The columns of `arcs`.


@Kernel
def push_forward(
    initial: Floats1, probability: Floats1, site: Ints1, arcs: Ints2
) -> tuple[Floats1]:
    """Every mass. The first of them are `initial`, and a node is complete before it is a source."""
    mass = np.zeros(len(site))
    mass[: len(initial)] = initial
    for arc in range(len(arcs)):
        source, target, shift = arcs[arc, SOURCE], arcs[arc, TARGET], arcs[arc, SHIFT]
        for k in range(arcs[arc, LANES]):
            mass[target + k] += mass[source + k] * probability[site[source + k] + shift]
    return (mass,)


@Kernel
def pull_back_flow(
    initial: Floats1,
    probability: Floats1,
    site: Ints1,
    arcs: Ints2,
    mass: Floats1,
    cotangent: Floats1,
) -> tuple[Floats1, Floats1]:
    """The cotangents of the initial masses and of the probabilities."""
    mass_bar = cotangent.copy()
    probability_bar = np.zeros(len(probability))
    for arc in range(len(arcs) - 1, -1, -1):
        source, target, shift = arcs[arc, SOURCE], arcs[arc, TARGET], arcs[arc, SHIFT]
        for k in range(arcs[arc, LANES]):
            outcome = site[source + k] + shift
            mass_bar[source + k] += mass_bar[target + k] * probability[outcome]
            probability_bar[outcome] += mass_bar[target + k] * mass[source + k]
    return mass_bar[: len(initial)].copy(), probability_bar
