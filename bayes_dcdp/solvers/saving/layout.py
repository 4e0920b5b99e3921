"""The arrays of the DC-EGM solver (Iskhakov, Jørgensen, Rust and Schjerning 2017).

A *state* is a period's discrete state for one group of people. It has a *cell* for each feasible
choice, and a cell has a *branch* for each draw of what moves wealth, with next period's wealth
tabulated on the saving grid. A branch has an *arrival* in each later state to which the Markov
processes can take it. A cell without branches consumes all that it can.

The solution of a cell is a set of *pieces*, on each of which consumption is linear in wealth M and
the value is linear in u(c). Where consumption is in truth linear, as a retiree's is, both are exact.

    c = exp(LOG_C) × ratio,   v = VALUE + RISE × u(ratio),   ratio = 1 + SLOPE × (M − WEALTH)

An agent who misjudges her future selves has two solutions for each cell. The first block of cells
is then what she expects to do, and the second what she does.
"""

from typing import NamedTuple

from bayes_dcdp.solvers.kernel import Floats1, Floats2, Floats3, Ints1, Ints2, Ints3

LOWEST, DISCOUNT, RISK, SCALE, FIRST_MENU = range(5)
TASTE, WEIGHT = range(2)
BRANCH_PROBABILITY, FLOOR = range(2)
GAP, WINDOW = range(2)
WEALTH, LOG_C, VALUE, SLOPE, RISE = range(5)
PIECE_PARTS = 5
# The parts of a reader's `work`: what is read for each cell, cotangents, and three for `reading`.
LOG_CONSUMPTION, CHOICE_VALUE, PROBABILITY, LOG_PROBABILITY, MARGINAL = range(5)
LOG_CONSUMPTION_BAR, CHOICE_VALUE_BAR, LOG_PROBABILITY_BAR = range(5, 8)
WORK_PARTS = 11

LEAST_RATIO = 1e-13  # Keeps utility finite where nothing is left to consume.


class Tables(NamedTuple):
    """What depends on the parameters, or the cotangents of that."""

    # By state: the LOWEST saving, the DISCOUNT factor on which she expects to act, RISK aversion and
    # the SCALE of taste shocks. Then, from FIRST_MENU on, the probability of each of `Links.menus`,
    # and the nests' scales or the `factors` of `probit`.
    states: Floats2
    cells: Floats2  # [cells, 2]: utility is TASTE + WEIGHT × u(c).
    branches: Floats2  # [branches, 2]: the BRANCH_PROBABILITY, and the FLOOR under next wealth.
    transition: Floats1  # [arrivals]: the probability of each, given its branch.
    grid: Floats1  # [nodes]: saving less the lowest, rising from 0; a multiple of 8 nodes.
    budget: Floats2  # [branches, nodes]: next period's wealth before the floor.
    returns: Floats2  # [branches, nodes]: its derivative in saving.
    acting_discount: Floats1  # [states]: on which she does act; empty if it is what she expects.
    foresight: Floats2  # [states, 2]: GAP and WINDOW of `foresight`; empty if she foresees no bias.


class Links(NamedTuple):
    """What does not depend on the parameters."""

    first_cell: Ints1  # [states + 1]
    first_branch: Ints1  # [cells + 1]
    first_arrival: Ints1  # [branches + 1]
    target: Ints1  # [arrivals]: the state of each.
    # [states, patterns of offers]: the open choices as bit masks. A plain logit has no patterns.
    menus: Ints2
    nest_of: Ints1  # [choices]
    rule: Floats2  # The nodes of `probit`; none with Gumbel shocks.


class Solved(NamedTuple):
    """The solution, and from `nodes` on the working that its adjoint needs."""

    pieces: Floats3  # [cells, 5, 1 + nodes]: 0 saves the least; 1 + i runs from node i − 1 to i.
    edges: Floats2  # [cells, 2 + nodes]: where each stretch of the upper envelope starts.
    owners: Ints2  # [cells, 1 + nodes]: the piece that is best on that stretch.
    counts: Ints1  # [cells]: how many stretches there are.
    nodes: Floats3  # [cells, 4, nodes]: see `nodes`.
    located: Ints3  # [arrivals, choices, nodes]: the pieces in which each falls.
    excess: Floats3  # [states or 0, parts, nodes]: see `foresight`.
