"""The log of a sum over paths through a directed acyclic graph, and its adjoint.

    reach[slot] = log Σ_{arcs into slot} exp(reach[source] + weight[arc])

A person whose states and choices are all seen is a single path; misclassified choices and
unseen states make it branch. Arcs are sorted by target slot, and sources precede targets. Slot 0
is the start, `first_arc[slot]` indexes the arcs, and `ends` holds each person's last slot.
"""

import numpy as np

from bayes_dcdp.solvers.kernel import Floats2, Ints1, Kernel


@Kernel
def sum_paths(
    weight: Floats2, source: Ints1, first_arc: Ints1, ends: Ints1
) -> tuple[Floats2, Floats2]:
    """From log weights [types, arcs] to log-likelihoods [types, people] and reach."""
    reach = np.zeros((len(weight), len(first_arc) - 1))
    out = np.empty((len(weight), len(ends)))
    for kind in range(len(weight)):
        for slot in range(1, reach.shape[1]):
            start, stop = first_arc[slot], first_arc[slot + 1]
            top = reach[kind, source[start]] + weight[kind, start]
            for arc in range(start + 1, stop):
                top = max(top, reach[kind, source[arc]] + weight[kind, arc])
            if stop > start + 1 and top != -np.inf:
                mass = 0.0
                for arc in range(start, stop):
                    mass += np.exp(reach[kind, source[arc]] + weight[kind, arc] - top)
                top += np.log(mass)
            reach[kind, slot] = top
        for person in range(len(ends)):
            out[kind, person] = reach[kind, ends[person]]
    return out, reach


@Kernel
def pull_back_paths(
    weight: Floats2,
    source: Ints1,
    first_arc: Ints1,
    ends: Ints1,
    out: Floats2,
    reach: Floats2,
    cotangent: Floats2,
) -> tuple[Floats2]:
    """The cotangent of the weights: each arc's posterior probability times its person's."""
    weight_bar = np.zeros(weight.shape)
    for kind in range(len(weight)):
        reach_bar = np.zeros(reach.shape[1])
        for person in range(len(ends)):
            reach_bar[ends[person]] += cotangent[kind, person]
        for slot in range(reach.shape[1] - 1, 0, -1):
            start, stop = first_arc[slot], first_arc[slot + 1]
            if reach_bar[slot] == 0.0:
                continue
            for arc in range(start, stop):
                share = reach_bar[slot]
                if stop > start + 1:
                    arriving = reach[kind, source[arc]] + weight[kind, arc]
                    share *= np.exp(arriving - reach[kind, slot])
                weight_bar[kind, arc] = share
                reach_bar[source[arc]] += share
    return (weight_bar,)
