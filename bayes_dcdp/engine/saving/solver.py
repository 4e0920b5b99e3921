"""The solver for models with wealth and consumption."""

from functools import partial

import numpy as np

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.functions import Evaluator
from bayes_dcdp.engine.saving import reliability, soundness
from bayes_dcdp.engine.saving.likelihood import SavingLikelihood
from bayes_dcdp.engine.saving.solution import Personal, SavingSolution
from bayes_dcdp.engine.saving.tables import Moves, TableBuilder
from bayes_dcdp.engine.saving.tree import Tree
from bayes_dcdp.engine.solver import Cells, Entrants, Solver
from bayes_dcdp.ops.saving import SOLVE_SAVING
from bayes_dcdp.solvers.saving.layout import Solved, Tables

# Small taste shocks hardly smooth the kinks and jumps that later choices leave in consumption, so
# decisions and simulations then start from so many times the points. By the largest such scale.
_SHARPER = {0.03: 4, 0.005: 16}
_MOST_SHARP_POINTS = 5_000_000  # Over all arrivals and cells.
# Without lognormal risk, a foreseen present bias leaves jumps too. In a life as short as this they
# are resolved by the first number of points, or failing that by no fewer than the second.
_SHORT_LIFE, _POINTS_FOR_JUMPS, _FEWEST_FOR_JUMPS = 6, 32_768, 8192


class SavingSolver(Solver):
    model: SavingDeclaration

    def __init__(self, model: Declaration, entrants: Entrants) -> None:
        assert isinstance(model, SavingDeclaration)
        self.model, self.tree = model, Tree(model, entrants)
        self.space, self.group = self.tree.space, self.tree.group
        self._evaluators: dict[int, Evaluator] = {}  # By the points of the grid.

    def likelihood(self, cells: Cells) -> SavingLikelihood:
        return SavingLikelihood(self.tree, cells)

    def solve(self, values: Values) -> SavingSolution:
        model, tree, points = self.model, self.tree, self._points(values)
        tables, moves, personal = self._tabulate(values, points)
        soundness.validate(tree, tables, moves, values)
        solved = Solved(*SOLVE_SAVING.forward(*tables, *tree.links))
        solution = SavingSolution(tree, values, tables, moves, personal, solved)
        reliability.check_precision(tree, tables, solved.pieces)
        reliability.check_reach(tree, tables, solved.pieces)
        if model.foresees_bias:
            short_and_fine = len(model.periods) <= _SHORT_LIFE and points >= _FEWEST_FOR_JUMPS
            reliability.check_smoothness(solution, short_and_fine)
        return solution

    def _points(self, values: Values) -> int:
        model, tree, scale = self.model, self.tree, np.min(values.get("taste_scale", np.inf))
        factor = max((factor for most, factor in _SHARPER.items() if scale <= most), default=1)
        wanted = factor * model.grid_points
        is_short, is_risky = len(model.periods) <= _SHORT_LIFE, tree.branch_shock.any()
        if model.foresees_bias and is_short and not is_risky:
            wanted = _POINTS_FOR_JUMPS
        affordable = _MOST_SHARP_POINTS // (len(tree.links.target) + len(tree.cell_state))
        return max(model.grid_points, min(wanted, affordable))

    def _tabulate(self, values: Values, points: int) -> tuple[Tables, Moves, Personal]:
        evaluator = Evaluator(self.model, partial(self._build, points))
        tables, moves, personal = self._evaluators.setdefault(points, evaluator)(values)
        return Tables(*tables), Moves(*moves), Personal(*personal)

    def _build(self, points: int, params: Tensors) -> tuple[Tables, Moves, Personal]:
        tables, moves = TableBuilder(self.tree, params).build(points)
        states = np.arange(self.tree.state_count)
        p = namespace.parameters(self.model, params, self.tree.traits(states))
        return tables, moves, Personal(p.discount + 0 * states, p.consumption_error_sd + 0 * states)
