"""Log choice probabilities at requested cells of a solved dynamic logit, and their adjoint.

    v[j] = utility[j] + actual · W[node(j)]
    P(j) = Σ_{menus holding j} chance · exp v[j] / Σ_{k in menu} exp v[k]

A row of `cells` is (state, group, choice, the row of V at which the next period starts).
"""

import numpy as np

from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.bellman import (
    END_MENU,
    FIRST_MENU,
    FIRST_NODE,
    GROUP_ROW,
    STATE_ROW,
    SURE,
    Space,
    Tables,
)
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Ints2, helper, inlined, loop
from bayes_dcdp.solvers.lanes import WIDTH

STATE, GROUP, CHOICE, AHEAD = range(4)
VALUE, CONTINUATION, WEIGHT, VALUE_BAR = range(4)  # Rows of the per-choice scratch array.


@inlined
def _choice_values(
    tables: Tables, space: Space, values: Floats1, cells: Ints2, cell: int, work: Floats2
) -> None:
    state, group = np.uint32(cells[cell, STATE]), np.uint32(cells[cell, GROUP])
    start = cells[cell, AHEAD] * WIDTH + group % WIDTH
    rate = tables.rates[len(tables.rates) - 1, group]
    for j in range(tables.state_utility.shape[1]):
        node, expected = space.states[state, FIRST_NODE + j], 0.0
        if node >= 0:
            for e in range(np.uint32(space.nodes[node]), np.uint32(space.nodes[node + 1])):
                chance = tables.chance[np.uint32(space.edges[e, 1]), group]
                expected += chance * values[np.uint64(start + space.edges[e, 0] * WIDTH)]
                lanes.barrier()
        work[CONTINUATION, j] = expected
        work[VALUE, j] = (
            tables.group_utility[np.uint32(space.states[state, GROUP_ROW]), j, group]
            + tables.state_utility[np.uint32(space.states[state, STATE_ROW]), j]
            + rate * expected
        )


@helper
def cell_scratch(tables: Tables) -> Floats2:
    """Rows are padded to whole vectors, so that a menu's exponentials are taken together."""
    vectors = (tables.state_utility.shape[1] - 1) // WIDTH + 1
    return np.zeros((4, vectors * WIDTH))


@inlined
def _menu_weights(work: Floats2, mask: int, choices: int) -> tuple[float, float]:
    top, mass, vectors = -np.inf, 0.0, work.shape[1] // WIDTH
    for j in range(choices):
        top = max(top, work[VALUE, j] if mask >> j & 1 else -np.inf)
        lanes.barrier()
    for k in range(vectors):
        weights = lanes.exp(lanes.load(work, VALUE * vectors + k) - top)
        lanes.store(work, WEIGHT * vectors + k, weights)
        lanes.barrier()
    for j in range(choices):
        mass += work[WEIGHT, j] if mask >> j & 1 else 0.0
        lanes.barrier()
    return top, mass


@loop
def _fill(
    tables: Tables, space: Space, values: Floats1, cells: Ints2, work: Floats2, out: Floats1
) -> None:
    for cell in range(len(cells)):
        state, group, choice = cells[cell, STATE], cells[cell, GROUP], cells[cell, CHOICE]
        _choice_values(tables, space, values, cells, cell, work)
        # P = exp(scale) · share, kept apart so that tiny probabilities do not underflow.
        scale, share = -np.inf, 0.0
        for menu in range(space.states[state, FIRST_MENU], space.states[state, END_MENU]):
            mask, chance = space.menus[menu, 0], tables.chance[space.menus[menu, 1], group]
            if mask >> choice & 1 and chance != 0.0:
                top, mass = _menu_weights(work, mask, tables.state_utility.shape[1])
                level = work[VALUE, choice] - top
                if share == 0.0:
                    scale, share = level, chance / mass
                elif level > scale:
                    scale, share = level, share * np.exp(scale - level) + chance / mass
                else:
                    share += np.exp(level - scale) * chance / mass
        out[cell] = scale + np.log(share)


@helper
def log_probabilities(tables: Tables, space: Space, values: Floats1, cells: Ints2) -> Floats1:
    out = np.empty(len(cells))
    _fill(tables, space, values, cells, cell_scratch(tables), out)
    return out


@loop
def pull_back_cells(
    tables: Tables,
    space: Space,
    values: Floats1,
    cells: Ints2,
    start: int,
    stop: int,
    log_probability: Floats1,
    cotangent: Floats1,
    work: Floats2,
    ahead_bar: Floats1,
    bar: Tables,
) -> None:
    """Carry the cotangents of cells that share a tile and period into `bar` and `ahead_bar`."""
    choices, actual = tables.state_utility.shape[1], len(tables.rates) - 1
    for cell in range(start, stop):
        if cotangent[cell] == 0.0:
            continue
        state, group = np.uint32(cells[cell, STATE]), np.uint32(cells[cell, GROUP])
        choice, lane = cells[cell, CHOICE], group % WIDTH
        _choice_values(tables, space, values, cells, cell, work)
        for j in range(choices):
            work[VALUE_BAR, j] = 0.0
        for menu in range(space.states[state, FIRST_MENU], space.states[state, END_MENU]):
            mask, chance_row = space.menus[menu, 0], space.menus[menu, 1]
            if mask >> choice & 1:
                top, mass = _menu_weights(work, mask, tables.state_utility.shape[1])
                share = cotangent[cell]
                if chance_row != SURE:
                    share *= np.exp(work[VALUE, choice] - top - log_probability[cell]) / mass
                    bar.chance[chance_row, group] += share
                    share *= tables.chance[chance_row, group]
                work[VALUE_BAR, choice] += share
                share /= mass
                for j in range(choices):
                    work[VALUE_BAR, j] -= share * work[WEIGHT, j] if mask >> j & 1 else 0.0
                    lanes.barrier()

        for j in range(choices):
            node, value_bar = space.states[state, FIRST_NODE + j], work[VALUE_BAR, j]
            if node < 0:
                continue
            bar.group_utility[np.uint32(space.states[state, GROUP_ROW]), j, group] += value_bar
            bar.state_utility[np.uint32(space.states[state, STATE_ROW]), j] += value_bar
            bar.rates[actual, group] += value_bar * work[CONTINUATION, j]
            node_bar = value_bar * tables.rates[actual, group]
            for e in range(np.uint32(space.nodes[node]), np.uint32(space.nodes[node + 1])):
                target = np.uint64(space.edges[e, 0] * WIDTH + lane)
                chance_row = np.uint32(space.edges[e, 1])
                ahead_bar[target] += node_bar * tables.chance[chance_row, group]
                value = values[np.uint64(cells[cell, AHEAD] * WIDTH) + target]
                bar.chance[chance_row, group] += node_bar * value
                lanes.barrier()
