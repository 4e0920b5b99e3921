"""The solver's inputs, as symbolic functions of the parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors, Values, as_tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.engine.dependence import shock_probabilities, tensor
from bayes_dcdp.engine.saving.grids import grid_size, saving_grid
from bayes_dcdp.engine.saving.tree import Tree
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate

NO_FLOOR = -1e300
Columns = Mapping[str, Any]


class Tables(NamedTuple):
    """Tensors, or their values. The first six are as in `solvers.saving.layout`."""

    states: Any
    cells: Any
    branches: Any
    grid: Any
    budget: Any
    returns: Any
    chance: Any  # This and the rest are by move. Of the discrete shocks' draw.
    log_mean: Any  # Of income; 0 where there is none.
    log_sd: Any
    floor: Any


class TableBuilder:
    """Calls the model's functions at one set of parameters."""

    def __init__(self, tree: Tree, params: Tensors) -> None:
        self.tree, self.model, self.params = tree, tree.model, params

    def arguments(self, columns: Columns) -> tuple[Any, Any]:
        discrete = self.model.discrete
        p = namespace.parameters(discrete, self.params, columns["type"])
        return namespace.variables(discrete, columns), p

    def _entry(self, what: str, function: Any, columns: Columns, shape: Any = None) -> Any:
        """A function's result, with one number for each row of the columns."""
        shape = shape or columns["type"].shape
        if 0 in shape:
            return pt.constant(np.zeros(shape))
        found = namespace.call(what, function, *self.arguments(columns))
        if found is None:
            raise InputError(f"Expected numbers from {what} and found None.")
        return self._spread(what, tensor(what, found), shape)

    def _spread(self, what: str, found: Any, shape: tuple[int, ...]) -> Any:
        sizes = zip(found.type.shape, shape)
        if found.ndim not in (0, len(shape)) or any(a not in (None, 1, b) for a, b in sizes):
            raise InputError(
                f"Expected one number for each state from {what}. Take single elements of a "
                "vector parameter, as in p.cost[0] or p.cost[x.health]."
            )
        return found + np.zeros(shape)

    def parameter(self, name: str, kind: np.ndarray) -> Any:
        """Its value for each of these types."""
        return self._entry(name, lambda x, p: p[name], {"type": kind})

    def _by_choice(self, part: str, default: float) -> Any:
        tree, entries = self.tree, getattr(self.model, part)
        blocks = []
        for j, choice in enumerate(self.model.choices):
            columns = tree.state_columns(tree.cell_state[tree.cell_choice == j])
            what = f"the {part} of {choice!r}"
            blocks.append(self._entry(what, entries.get(choice, default), columns))
        return pt.concatenate(blocks)[np.argsort(np.argsort(tree.cell_choice, kind="stable"))]

    def _states(self, states: np.ndarray, lowest: Any) -> Any:
        kind = self.tree.state_columns(states)["type"]
        rates = [self.parameter(name, kind) for name in ("discount", "risk_aversion")]
        has_shocks = len(self.model.utility) > 1
        scale = self.parameter("taste_scale", kind) if has_shocks else np.ones(len(kind))
        return pt.stack([lowest, *rates, scale], axis=1)

    def _lowest(self) -> Any:
        """Nobody may die in debt, so the limit is not asked for in the last period."""
        alive = np.flatnonzero(~self.tree.is_last)
        columns = self.tree.state_columns(alive)
        limit = self._entry("borrowing_limit", self.model.borrowing_limit, columns)
        return pt.concatenate([-limit, np.zeros(self.tree.is_last.sum())])

    def _chance(self) -> Any:
        tree = self.tree
        chance = pt.constant(np.ones(len(tree.move_cell)))
        for i, name in enumerate(self.model.shocks if len(tree.move_cell) else ()):
            x, p = self.arguments(tree.cell_columns(tree.move_cell))
            what, drawn = f"the probabilities of {name!r}", tree.space.draws[tree.move_draw, i]
            listed = shock_probabilities(self.model.discrete, name, x, p)
            stacked = pt.stack([self._spread(what, item, drawn.shape) for item in listed])
            chance *= stacked[drawn, np.arange(len(drawn))]
        return chance

    def _income(self, part: str) -> Any:
        earning, zeros = np.flatnonzero(self.tree.move_earns), np.zeros(len(self.tree.move_cell))
        if not len(earning):
            return pt.constant(zeros)
        function, columns = getattr(self.model.income, part), self.tree.move_columns(earning)
        return pt.constant(zeros)[earning].set(self._entry(f"income's {part}", function, columns))

    def _budget(self, moves: np.ndarray, saving: Any, income: Any, nodes: int) -> Any:
        """[moves, nodes]."""
        columns = {name: column[:, None] for name, column in self.tree.move_columns(moves).items()}
        columns |= {"saving": saving, "income": income[:, None]}
        return self._entry("the budget", self.model.budget, columns, (len(moves), nodes))

    def _grid(self, points: int, richest: float, lowest: Any, log_mean: Any, floor: Any) -> Any:
        """A typical income is what she has next period at the limit, with the median shock."""
        tree = self.tree
        moves, at_limit = np.arange(len(tree.move_cell)), lowest[tree.cell_state[tree.move_cell]]
        left = self._budget(moves, at_limit[:, None], pt.exp(log_mean) * tree.move_earns, 1)[:, 0]
        left = pt.maximum(pt.maximum(left, floor) - lowest[tree.move_target], 0.0)
        # Weighted by size, so that years without income do not count.
        income = (left * left).sum() / (left.sum() + 1e-9 * richest)
        reach = richest - lowest.mean()
        return saving_grid(points, reach, income, len(self.model.times))

    def build(self, points: int, richest: float) -> Tables:
        """`richest` is the most wealth, or debt, at which decisions will be read."""
        tree, model = self.tree, self.model
        lowest, chance = self._lowest(), self._chance()
        log_mean, log_sd = self._income("log_mean"), self._income("log_sd")
        moves = tree.move_columns(np.arange(len(tree.move_cell)))
        floor = self._entry("floor", NO_FLOOR if model.floor is None else model.floor, moves)
        grid, size = self._grid(points, richest, lowest, log_mean, floor), grid_size(points)

        move = tree.branch_move
        income = pt.exp(log_mean[move] + log_sd[move] * tree.branch_shock) * tree.move_earns[move]
        saving = lowest[tree.cell_state[tree.move_cell[move]]][:, None] + grid
        budget = self._budget(move, pt.specify_shape(saving, (len(move), size)), income, size)
        returns = pt.grad(budget.sum(), saving, disconnected_inputs="ignore")
        solver = [
            self._states(np.arange(tree.state_count), lowest),
            pt.stack([self._by_choice("utility", 0.0), self._by_choice("multiplier", 1.0)], axis=1),
            pt.stack([chance[move] * tree.branch_weight, floor[move]], axis=1),
            budget,
            returns,
        ]
        if model.bequest:
            solver = [pt.concatenate(pair) for pair in zip(solver, self._heirs(grid, size))]
        states, cells, branches, budget, returns = solver
        return Tables(
            states=pt.specify_shape(states, (len(tree.first_cell) - 1, None)),
            cells=pt.specify_shape(cells, (int(tree.first_cell[-1]), None)),
            branches=pt.specify_shape(branches, (len(tree.target), None)),
            grid=pt.specify_shape(grid, (size,)),
            budget=pt.specify_shape(budget, (len(tree.target), size)),
            returns=pt.specify_shape(returns, (len(tree.target), size)),
            chance=chance,
            log_mean=log_mean,
            log_sd=log_sd,
            floor=floor,
        )

    def _heirs(self, grid: Any, size: int) -> list[Any]:
        """An heir consumes the bequest and the shift, which she is allowed to borrow."""
        tree, count = self.tree, self.tree.heirs
        columns = tree.cell_columns(tree.dying)
        weight, shift = (
            self._entry(f"the bequest's {part}", getattr(self.model.bequest, part), columns)
            for part in ("weight", "shift")
        )
        return [
            self._states(tree.cell_state[tree.dying], -shift),
            pt.stack([np.zeros(count), weight], axis=1),
            np.tile([1.0, NO_FLOOR], (count, 1)),
            grid + np.zeros((count, size)),
            np.ones((count, size)),
        ]


def budget_at(
    tree: Tree, values: Values, moves: np.ndarray, saving: np.ndarray, income: np.ndarray
) -> np.ndarray:
    """Most budgets run on NumPy arrays as they are, which saves building a graph for each call."""
    model, money = tree.model, {"saving": saving, "income": income}
    columns = tree.move_columns(moves)
    try:
        arguments = TableBuilder(tree, values).arguments(columns | money)
        found = namespace.call("the budget", model.budget, *arguments)
    except AttributeError:  # It uses a method that only tensors have.
        columns |= {name: pt.constant(amounts) for name, amounts in money.items()}
        params = as_tensors(model.all_parameters, values)
        found = model.budget(*TableBuilder(tree, params).arguments(columns))
    return found if isinstance(found, np.ndarray) else evaluate(found)[0]
