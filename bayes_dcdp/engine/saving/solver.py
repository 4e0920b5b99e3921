"""The solver for models with wealth and consumption."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayes_dcdp.core.parameters import Tensors, Values, shapes_of
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.functions import failure
from bayes_dcdp.engine.saving import soundness
from bayes_dcdp.engine.saving.likelihood import SavingLikelihood
from bayes_dcdp.engine.saving.solution import Personal, SavingSolution
from bayes_dcdp.engine.saving.tables import Array, Moves, TableBuilder
from bayes_dcdp.engine.saving.tree import Tree
from bayes_dcdp.engine.solver import Cells, Entrants, Solver
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.ops.saving import SOLVE_SAVING
from bayes_dcdp.solvers.saving.layout import Solved, Tables

# Small taste shocks hardly smooth the kinks and jumps that later choices leave in consumption, so
# decisions and simulations then start from so many times the points. By the largest such scale.
_SHARPER = {0.03: 4, 0.005: 16}
_MOST_SHARP_POINTS = 5_000_000  # Over all arrivals and cells.


class SavingSolver(Solver):
    model: SavingDeclaration

    def __init__(self, model: Declaration, entrants: Entrants) -> None:
        assert isinstance(model, SavingDeclaration)
        self.model, self.tree = model, Tree(model, entrants)
        self.space, self.group = self.tree.space, self.tree.group
        self._tabulators: dict[int, Callable[[Values], list[np.ndarray]]] = {}

    def likelihood(self, cells: Cells) -> SavingLikelihood:
        return SavingLikelihood(self.tree, cells)

    def solve(self, values: Values) -> SavingSolution:
        tree, scale = self.tree, np.min(values.get("taste_scale", np.inf))
        factor = max((factor for most, factor in _SHARPER.items() if scale <= most), default=1)
        affordable = _MOST_SHARP_POINTS // (len(tree.links.target) + len(tree.cell_state))
        points = self.model.grid_points
        tables, moves, personal = self._tabulate(
            values, max(points, min(factor * points, affordable))
        )
        soundness.validate(tree, tables, moves, values)
        solved = Solved(*SOLVE_SAVING.forward(*tables, *tree.links))
        soundness.check_precision(tree, tables, solved.pieces)
        soundness.check_reach(tree, tables, solved.pieces)
        return SavingSolution(tree, values, tables, moves, personal, solved)

    def _tabulate(self, values: Values, points: int) -> tuple[Tables, Moves, Personal]:
        try:
            if points not in self._tabulators:
                shapes = shapes_of(self.model.all_parameters)
                self._tabulators[points] = interpret_named(shapes, partial(self._build, points))
            arrays = self._tabulators[points](values)
        except InputError:
            raise
        except (IndexError, ValueError, AssertionError) as error:
            raise failure(error) from error
        count = len(Tables._fields)
        return Tables(*arrays[:count]), Moves(*arrays[count:-2]), Personal(*arrays[-2:])

    def _build(self, points: int, params: Tensors) -> list[Array]:
        tables, moves = TableBuilder(self.tree, params).build(points)
        states = np.arange(self.tree.state_count)
        p = namespace.parameters(self.model, params, self.tree.traits(states))
        return [*tables, *moves, p.discount + 0 * states, p.consumption_error_sd + 0 * states]
