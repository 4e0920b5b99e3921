"""The arrays of the DC-EGM solver (Iskhakov, Jørgensen, Rust and Schjerning 2017).

A *state* is a period's discrete state for one kind of person. It has a *cell* for each feasible
choice, and a cell has a *branch* for each combination of shocks. A branch leads to a later state,
with next period's wealth tabulated on the saving grid. A cell without branches consumes all it can.

    states    [states, 4]         LOWEST saving, DISCOUNT, RISK aversion and the taste shocks' SCALE
    cells     [cells, 2]          utility is TASTE + WEIGHT × u(c)
    branches  [branches, 2]       the CHANCE of the branch and the FLOOR under next period's wealth
    grid      [nodes]             saving less the lowest, rising from 0; a multiple of 8 nodes
    budget    [branches, nodes]   next period's wealth before the floor
    returns   [branches, nodes]   its derivative in saving
    first_cell [states + 1], first_branch [cells + 1], target [branches]

The solution of a cell is a set of *pieces*, on each of which consumption is linear in wealth M and
the value is linear in u(c). Where consumption is in truth linear, as a retiree's is, both are exact.

    c = exp(LOG_C) × ratio,   v = VALUE + RISE × u(ratio),   ratio = 1 + SLOPE × (M − WEALTH)

    pieces [cells, 5, 1 + nodes]  piece 0 saves the least; piece 1 + i runs from node i − 1 to node i
    edges  [cells, 2 + nodes]     where each stretch of the upper envelope starts
    owners [cells, 1 + nodes]     the piece that is best on that stretch
    counts [cells]                how many stretches there are
"""

LOWEST, DISCOUNT, RISK, SCALE = range(4)
TASTE, WEIGHT = range(2)
CHANCE, FLOOR = range(2)
WEALTH, LOG_C, VALUE, SLOPE, RISE = range(5)
PIECE_PARTS = 5

LEAST_RATIO = 1e-13  # Keeps utility finite where nothing is left to consume.
