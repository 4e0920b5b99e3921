"""Slow, obvious solutions of saving models, to test the compiled solver against."""

import numpy as np
from scipy.special import logsumexp, softmax


def crra(c, rho):
    return np.log(c) if rho == 1 else np.expm1((1 - rho) * np.log(c)) / (1 - rho)


class PlainSolver:
    """The kernel's twin, for one arrival to a branch and no present bias.

    It builds no envelope, but tries every piece at every point.
    """

    def __init__(self, tables, tree):
        self.tables, self.first_cell, self.nodes, self.least = tables, tree.links.first_cell, {}, {}
        for state in reversed(range(len(tables.states))):
            for cell in range(*tree.links.first_cell[state : state + 2]):
                self._step(
                    state,
                    cell,
                    np.arange(*tree.links.first_branch[cell : cell + 2]),
                    tree.links.target,
                )

    def _step(self, state, cell, branches, target):
        tables = self.tables
        (lowest, discount, rho, _), (taste, weight) = tables.states[state], tables.cells[cell]
        if not len(branches):
            self.least[cell] = taste, np.inf
            return
        probability, floor = tables.branches[branches].T
        below = tables.budget[branches] < floor[:, None]
        earns = ~below | below.all(axis=0) | (np.arange(len(tables.grid)) == 0)
        wealth = np.maximum(tables.budget[branches], floor[:, None])
        worth, marginal = np.stack([self.worth(*pair) for pair in zip(target[branches], wealth)], 1)
        expected, slope = (
            probability @ worth,
            probability @ (tables.returns[branches] * earns * marginal),
        )
        c = np.minimum(
            np.maximum(discount * slope / weight, 1e-300) ** (-1 / rho), 10 * tables.grid[-1]
        )
        wealth = lowest + tables.grid + c
        self.nodes[cell] = wealth, c, taste + weight * crra(c, rho) + discount * expected
        self.least[cell] = taste + discount * expected[0], np.inf if below.any() else wealth[0]

    def cell(self, state, cell, wealth):
        lowest, _, rho, _ = self.tables.states[state]
        base, reach = self.least[cell]
        c = np.maximum(wealth - lowest, 1e-13)[None]
        v = np.where(wealth <= reach, base + self.tables.cells[cell, 1] * crra(c, rho), -np.inf)
        if cell in self.nodes:
            at, spent, value = (column[:, None] for column in self.nodes[cell])
            share = (wealth - at[1:]) / (at[:-1] - at[1:])
            covers = (at[1:] > at[:-1]) & (share <= 1) & (share >= 0)
            covers[-1] |= wealth > at[-1]
            ratio = spent[:-1] / spent[1:]
            ratio = np.where(np.abs(np.log(ratio)) < 1e-5, np.exp(-1e-5), ratio)
            here = np.where(covers, 1 + share * (ratio - 1), 1)
            along = value[1:] + (value[:-1] - value[1:]) * crra(here, rho) / crra(ratio, rho)
            c, v = (
                np.vstack([c, spent[1:] * here]),
                np.vstack([v, np.where(covers, along, -np.inf)]),
            )
        best = v.argmax(axis=0), np.arange(len(wealth))
        return c[best], v[best]

    def choices(self, state, wealth):
        """Consumption, values and probabilities, each as [feasible choices, points]."""
        cells = range(*self.first_cell[state : state + 2])
        c, v = np.stack([self.cell(state, cell, wealth) for cell in cells], axis=1)
        return c, v, softmax(v / self.tables.states[state, 3], axis=0)

    def worth(self, state, wealth):
        _, _, rho, scale = self.tables.states[state]
        c, v, probability = self.choices(state, wealth)
        weight = self.tables.cells[slice(*self.first_cell[state : state + 2]), 1:]
        return scale * logsumexp(v / scale, axis=0), (probability * weight * c**-rho).sum(axis=0)


def retirement_without_shocks(wealth, years, discount, rho, disutility, pay, interest):
    """[k, points]: value and consumption if she works for the next k years, k from 0 to `years`.

    Each year she consumes the most that no later borrowing limit forbids.
    """
    gross, found = 1 + interest, []
    growth = (discount * gross) ** (1 / rho) / gross
    for k in range(years + 1):
        left, value, spent = wealth, 0, []
        for t in range(years):
            ahead = np.arange(years - t)
            earned = np.cumsum(pay * ((ahead > 0) & (t + ahead <= k)) / gross**ahead)
            spent.append(((left[:, None] + earned) / np.cumsum(growth**ahead)).min(axis=1))
            value = value + discount**t * (crra(spent[-1], rho) - disutility * (t < k))
            left = gross * (left - spent[-1]) + pay * (t < k)
        found.append((value, spent[0]))
    return np.stack(found, axis=1)


def search(wealth, saving, continuation, taste, weight, rho):
    """Value and consumption by trying every amount saved, with no Euler equation."""
    c = wealth[:, None] - saving
    values = np.where(c > 0, weight * crra(np.maximum(c, 1e-300), rho) + continuation, -np.inf)
    return taste + values.max(axis=1), wealth - saving[values.argmax(axis=1)]


def sophisticated_lives(wealth, years, bias, discount, rho, gross):
    """[people, years]: a sophisticate's exact consumption, with a certain income of 1 and no debt.

    On each piece of wealth from `start`, c = base + share × M and V = level + weight × u(c). A year
    earlier she aims at the best piece, and lands inside it by the Euler equation or on one of its ends.
    """

    def u(c):
        return np.maximum(c, 1e-12) ** (1 - rho) / (1 - rho)

    def earlier(pieces, wealth):
        start, base, share, level, weight = pieces
        ratio = (bias * discount * gross * weight * share) ** (-1 / rho)  # Of c to next year's.
        own_base, own_share = ratio * [base + share, share * gross] / (1 + ratio * share * gross)
        wanted = gross * ((1 - own_share) * wealth[:, None] - own_base) + 1
        end = np.r_[start[1:], np.inf]
        aim = np.clip(wanted, np.maximum(start, 1), np.maximum(end, 1))
        ahead, saved = level + weight * u(base + share * aim), (aim - 1) / gross
        worth = np.where(end > 1, u(wealth[:, None] - saved) + bias * discount * ahead, -np.inf)
        inside = own_base, own_share, discount * level, 1 + discount * weight * ratio ** (rho - 1)
        on_end = -saved, 1, discount * ahead, 1
        best = np.arange(len(wealth)), worth.argmax(axis=1)
        return np.array([np.where(aim == wanted, *pair)[best] for pair in zip(inside, on_end)])

    solution, grid = [np.array([[0.0], [0], [1], [0], [1]])], np.linspace(0.1, 20, 2000)
    for _ in range(years - 1):
        points = grid
        for _ in range(35):  # Halve each step across which the piece changes.
            parts = earlier(solution[0], points)
            changes = np.flatnonzero(np.diff(parts).any(axis=0))
            low, high = points[changes], points[changes + 1]
            points = np.unique([low, (low + high) / 2, high])
        solution.insert(0, np.vstack([np.r_[0, high], parts[:, np.r_[0, changes + 1]]]))
    spent = []
    for start, base, share, *_ in solution:
        piece = np.searchsorted(start, wealth + 1e-9) - 1
        spent.append(base[piece] + share[piece] * wealth)
        wealth = gross * (wealth - spent[-1]) + 1
    return np.transpose(spent)
