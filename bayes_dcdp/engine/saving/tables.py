"""The solver's inputs, as symbolic functions of the parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.shape import SpecifyShape

from bayes_dcdp.core.parameters import Tensors, Values, as_tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.saving import GRID_POINTS
from bayes_dcdp.declare.saving_parts import Entry
from bayes_dcdp.engine.functions import (
    arguments,
    expected_bias,
    not_one_number,
    number,
    shock_distribution,
)
from bayes_dcdp.engine.normal.covariance import Covariance
from bayes_dcdp.engine.saving.grids import grid_size, saving_grid
from bayes_dcdp.engine.saving.probit import probit_factors
from bayes_dcdp.engine.saving.tree import Tree
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.solvers.saving.layout import Tables

Array = Any  # A tensor, or its value.
Columns = Mapping[str, Array]

NO_FLOOR = -1e300
WORST_SHOCK = -8.5  # A normal draw is lower once in 10¹⁷.
_LEAST_BIAS = 1e-9
_WINDOW = 0.5  # On the default grid, as a share of the `a` in `solvers.saving.foresight`.


class Moves(NamedTuple):
    """What the model's functions give for each move of the `Tree`."""

    probability: Array  # Of the discrete shocks' draw, if she lives.
    survival: Array
    log_mean: Array  # Of income; 0 where there is none.
    log_sd: Array
    floor: Array
    least_wealth: Array  # Before the floor, at the borrowing limit and with the worst income.


class TableBuilder:
    """Calls the model's functions at one set of parameters."""

    def __init__(self, tree: Tree, params: Tensors) -> None:
        self.tree, self.model, self.params = tree, tree.model, params

    def _entry(
        self, what: str, entry: Entry, columns: Columns, shape: tuple[int, ...] | None = None
    ) -> Array:
        """A function's result, with one number for each row of the columns."""
        shape = shape or columns["type"].shape
        if 0 in shape:
            return pt.constant(np.zeros(shape))
        x, p = arguments(self.model, self.params, columns)
        return _broadcast(what, number(what, entry, x, p), shape)

    def _by_choice(self, part: str, default: float) -> Array:
        tree, entries = self.tree, getattr(self.model, part)
        blocks = []
        for j, choice in enumerate(self.model.choices):
            columns = tree.state_columns(tree.cell_state[tree.cell_choice == j])
            what = f"the {part} of {choice!r}"
            blocks.append(self._entry(what, entries.get(choice, default), columns))
        return pt.concatenate(blocks)[np.argsort(np.argsort(tree.cell_choice, kind="stable"))]

    def _lowest(self) -> Array:
        """Nobody may borrow in the last period, so the limit is not asked for there."""
        earlier = np.flatnonzero(~self.tree.is_last)
        columns = self.tree.state_columns(earlier)
        limit = self._entry("borrowing_limit", self.model.borrowing_limit, columns)
        return pt.constant(np.zeros(self.tree.state_count))[earlier].set(-limit)

    def _draw_probability(self) -> Array:
        tree = self.tree
        joint = pt.constant(np.ones(len(tree.move_cell)))
        for i, name in enumerate(self.model.shocks if len(tree.move_cell) else ()):
            x, p = arguments(self.model, self.params, tree.cell_columns(tree.move_cell))
            what, drawn = f"the probabilities of {name!r}", tree.space.draws[tree.move_draw, i]
            distribution = shock_distribution(self.model, name, x, p)
            zeros = _broadcast(what, pt.zeros_like(distribution[..., 0]), drawn.shape)
            joint *= (distribution + zeros[:, None])[np.arange(len(drawn)), drawn]
        return joint

    def _transition(self) -> Array:
        """By step: the probability of the processes' moves."""
        tree = self.tree
        joint = pt.constant(np.ones(len(tree.step_move)))
        for i, (name, process) in enumerate(self.model.processes.items()):
            matrix = process.transitions(name, self.params)
            joint *= matrix[tree.step_from[:, i], tree.step_to[:, i]]
        return joint

    def _income(self, part: str) -> Array:
        earning, zeros = np.flatnonzero(self.tree.move_earns), np.zeros(len(self.tree.move_cell))
        if not len(earning):
            return pt.constant(zeros)
        entry, columns = getattr(self.model.income, part), self.tree.move_columns(earning)
        return pt.constant(zeros)[earning].set(self._entry(f"income's {part}", entry, columns))

    def _budget(self, moves: np.ndarray, saving: Array, income: Array, nodes: int) -> Array:
        """[moves, nodes], from saving and income that broadcast to that."""
        columns = {name: column[:, None] for name, column in self.tree.move_columns(moves).items()}
        columns |= {"saving": saving, "income": income}
        return self._entry("the budget", self.model.budget, columns, (len(moves), nodes))

    def _moves_and_grid(self, lowest: Array, points: int) -> tuple[Moves, Array]:
        tree, model = self.tree, self.model
        every, span = np.arange(len(tree.move_cell)), tree.richest - lowest.mean()
        probability = self._draw_probability()
        log_mean, log_sd = self._income("log_mean"), self._income("log_sd")
        alive = 1.0 if model.survival is None else model.survival
        survival = self._entry("survival", alive, tree.cell_columns(tree.move_cell))
        floor = NO_FLOOR if model.floor is None else model.floor
        floor = self._entry("floor", floor, tree.move_columns(every))

        # Next period's wealth: at the limit with the median and the worst income, and when rich.
        saving = lowest[tree.move_state][:, None] + span * np.array([0.0, 0.0, 1.0])
        log_income = log_mean[:, None] + log_sd[:, None] * np.array([0.0, WORST_SHOCK, 0.0])
        wealth = self._budget(every, saving, pt.exp(log_income) * tree.move_earns[:, None], 3)
        usual, least, rich = (wealth[:, i] for i in range(3))

        # A typical income is weighted by size, so that years without one do not count.
        left = pt.maximum(pt.maximum(usual, floor) - lowest[tree.step_target[tree.first_step]], 0.0)
        income = (left * left).sum() / (left.sum() + 1e-9 * tree.richest)
        returns = (probability * (rich - usual)).reshape((-1, len(tree.space.draws))).sum(axis=1)
        growth = pt.concatenate([returns / span, np.ones(1)]).max()
        grid = saving_grid(points, span, income, growth, len(model.periods))
        return Moves(probability, survival, log_mean, log_sd, floor, least), grid

    def _menu_probabilities(self) -> Array:
        """[states and heirs, patterns of offers]. An offer that is not needed is sure to arrive."""
        tree, rows = self.tree, len(self.tree.owner)
        joint = pt.constant(np.ones((rows, 1)))
        for i, offer in enumerate(self.model.offers):
            what, needed = f"the probability of offer {i + 1}", tree.needs_offer(i)
            given = self._entry(what, offer.probability, tree.state_columns(needed))
            arrives = pt.constant(np.ones(rows))[needed].set(given)[:, None]
            joint = pt.stack([joint * arrives, joint * (1 - arrives)], axis=2)
            joint = joint.reshape((rows, 2 ** (i + 1)))
        return joint

    def _shocks_to_choices(self, p: namespace.Namespace) -> Array:
        """[states and heirs, parameters]: the normal shocks' factors, or the nests' scales."""
        model, zeros = self.model, np.zeros(len(self.tree.owner))
        if model.normal_shocks:
            covariance = Covariance(model, model.normal_shocks).matrix(self.params)
            return probit_factors(covariance, len(model.choices)) + zeros[:, None]
        # The choices that are in no nest share a last one, whose scale is 1.
        return pt.stack([*(p[name] + zeros for name in model.nesting), 1 + zeros], axis=1)

    def _preferences(self, lowest: Array, points: int) -> tuple[Array, Array, Array]:
        """The tables `states`, `acting_discount` and `foresight`, with rows for the heirs."""
        tree, model = self.tree, self.model
        p = namespace.parameters(model, self.params, tree.traits(tree.owner))
        zeros = np.zeros(len(tree.owner))
        discount, acting_discount, foresight = p.discount, np.zeros(0), np.zeros((0, 2))
        if model.misjudges:
            acting_discount = p.present_bias * p.discount + zeros
        if model.foresees_bias:
            bias = pt.maximum(expected_bias(model, p), _LEAST_BIAS)
            discount = bias * p.discount
            window = _WINDOW * GRID_POINTS / points * abs(1 - bias) / p.risk_aversion
            foresight = pt.stack([1 / bias - 1 + zeros, window + zeros], axis=1)
        scale = p.taste_scale if model.has_gumbel_shocks else 1.0
        columns = lowest, discount + zeros, p.risk_aversion + zeros, scale + zeros
        states = pt.specify_shape(pt.stack(columns, axis=1), (len(zeros), len(columns)))
        if tree.links.menus.size:
            parts = states, self._menu_probabilities(), self._shocks_to_choices(p)
            states = pt.concatenate(parts, axis=1)
        return states, acting_discount, foresight

    def build(self, points: int) -> tuple[Tables, Moves]:
        tree, size, lowest = self.tree, grid_size(points), self._lowest()
        moves, grid = self._moves_and_grid(lowest, points)

        move = tree.branch_move
        log_income = moves.log_mean[move] + moves.log_sd[move] * tree.branch_shock
        income = pt.exp(log_income) * tree.move_earns[move]
        saving = lowest[tree.move_state[move]][:, None] + grid
        # A node of its own, so that a budget that is split into its terms still depends on it.
        saving = SpecifyShape()(saving, len(move), size)
        budget = self._budget(move, saving, income[:, None], size)
        returns = pt.grad(budget.sum(), saving, disconnected_inputs="ignore")
        probability = (moves.probability * moves.survival)[move] * tree.branch_weight
        branches = pt.stack([probability, moves.floor[move]], axis=1)
        transition = self._transition()[tree.arrival_step]
        cells = pt.stack([self._by_choice("utility", 0), self._by_choice("multiplier", 1)], axis=1)

        if bequest := self.model.bequest:
            # An heir consumes what is left and the shift, which she is allowed to borrow.
            dying, ones = tree.bequeathing, np.ones(len(tree.bequeathing))
            weight = self._entry("the bequest's weight", bequest.weight, tree.cell_columns(dying))
            shift = self._entry("the bequest's shift", bequest.shift, tree.cell_columns(dying))
            survival = pt.constant(np.zeros(len(tree.cell_state)))[tree.going_on]
            survival = survival.set(moves.survival[tree.first_move(tree.going_on)])
            death = pt.stack([1 - survival[dying], NO_FLOOR * ones], axis=1)
            left = lowest[tree.cell_state[dying]][:, None] + grid
            lowest = pt.concatenate([lowest, -shift])
            cells = pt.concatenate([cells, pt.stack([0 * ones, weight], axis=1)])
            branches = _merged(branches, death, tree.branch_order)
            transition = _merged(transition, ones, tree.arrival_order)
            budget = _merged(budget, left, tree.branch_order)
            returns = _merged(returns, np.ones((len(dying), size)), tree.branch_order)

        states, acting_discount, foresight = self._preferences(lowest, points)
        tables = Tables(
            states=states,
            cells=pt.specify_shape(cells, (int(tree.links.first_cell[-1]), 2)),
            branches=pt.specify_shape(branches, (len(tree.branch_cell), 2)),
            transition=pt.specify_shape(transition, (len(tree.arrival_branch),)),
            grid=pt.specify_shape(grid, (size,)),
            budget=pt.specify_shape(budget, (len(tree.branch_cell), size)),
            returns=pt.specify_shape(returns, (len(tree.branch_cell), size)),
            acting_discount=pt.as_tensor_variable(acting_discount),
            foresight=pt.as_tensor_variable(foresight),
        )
        return tables, moves


def _broadcast(what: str, result: Array, shape: tuple[int, ...]) -> Array:
    sizes = zip(result.type.shape, shape)
    if result.ndim not in (0, len(shape)) or any(a not in (None, 1, b) for a, b in sizes):
        raise not_one_number(what)
    return result + np.zeros(shape)


def _merged(living: Array, heirs: Array, order: np.ndarray) -> Array:
    rows = pt.concatenate([living, heirs])
    return rows if (np.diff(order) > 0).all() else rows[order]


def next_wealth(
    tree: Tree,
    values: Values,
    moves: Moves,
    move: np.ndarray,
    saving: np.ndarray,
    shock: np.ndarray,
) -> np.ndarray:
    """Before the floor, given the standard normal shock to income.

    Most budgets run on NumPy arrays as they are, which saves building a graph for each call.
    """
    model, columns = tree.model, tree.move_columns(move)
    income = np.exp(moves.log_mean[move] + moves.log_sd[move] * shock) * tree.move_earns[move]
    try:
        x, p = arguments(model, values, columns | {"saving": saving, "income": income})
        wealth = namespace.call("the budget", model.budget, x, p)
    except AttributeError:  # It uses a method that only tensors have.
        money = {"saving": pt.constant(saving), "income": pt.constant(income)}
        x, p = arguments(model, as_tensors(model.all_parameters, values), columns | money)
        wealth = namespace.call("the budget", model.budget, x, p)
    return wealth if isinstance(wealth, np.ndarray) else evaluate(wealth)[0]
