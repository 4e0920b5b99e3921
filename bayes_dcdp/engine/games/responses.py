"""The pseudo-likelihood: that of best responses to given beliefs about everyone's behaviour.

A single agent is a game of one player, whose beliefs are about her own later choices.
"""

import numpy as np
from pytensor.tensor import TensorVariable
from scipy.special import ndtri
from scipy.stats import norm

from bayes_dcdp.core.abilities import HasFirstStep
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.declare.game import Cast, Player
from bayes_dcdp.engine.games.equilibria import LEAST_PROBABILITY, Equilibria, Target
from bayes_dcdp.engine.games.frequencies import Frequencies, observed
from bayes_dcdp.engine.games.graph import GameGraph
from bayes_dcdp.engine.games.solver import GameSolver, PlayLikelihood
from bayes_dcdp.engine.games.tables import Tabulator
from bayes_dcdp.engine.numbering import first_of_each
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.games import EQUILIBRIUM
from bayes_dcdp.solvers.games.arrays import NEWTON_ONLY, RESPOND

_INSTEAD = "Leave out `method`, for the full solution."


class Responses:
    """Beliefs are indices, as [groups, moves].

    Attributes:
        seen: The choices that the first step counts.
        is_complete: Whether those are all of the choices, each in a known state.
        frequencies: The first step, and `first_beliefs` its result.
    """

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem, DeclaredProblem):
            raise InputError(
                f"The model {problem.model.name!r} has no two-step estimator. {_INSTEAD}"
            )
        self.problem, solver, cells = problem, problem.solver, problem.likelihood.cells
        groups = np.unique(solver.group)
        self.game = game = solver.game if isinstance(solver, GameSolver) else _one_player(problem)
        self._place = game.place_of(cells, np.searchsorted(groups, cells.at.group))
        own_group = np.searchsorted(groups, problem.units.group[0])
        self.seen, self.is_complete = observed(problem.likelihood, game.graph, own_group)
        self._weight = problem.population.weights.to_numpy()[problem.panel.person[self.seen.row]]
        counts = np.zeros(game.is_open.shape)
        np.add.at(counts, self.seen.cell, self.seen.counts * self._weight[:, None])
        self.frequencies = Frequencies(game.cells, game.is_open, counts)
        self.first_beliefs = game.target(self.frequencies).indices

    def problem_at(self, beliefs: TensorVariable | np.ndarray) -> Problem:
        game, unused = self.game, np.zeros(self.first_beliefs.shape)
        _, *arguments = game.arguments(Target(unused, unused), RESPOND)

        def log_plays(params: Tensors) -> TensorVariable:
            return EQUILIBRIUM.result(*game.tables.build(params), beliefs, *arguments)

        pseudo = PlayLikelihood(game, log_plays, self._place)
        return self.problem.with_attributes(cell_likelihood=pseudo)

    def best_response(self, values: Values, beliefs: np.ndarray) -> np.ndarray:
        return self._solved(values, beliefs, RESPOND)

    def equilibrium_beside(self, values: Values, beliefs: np.ndarray) -> np.ndarray:
        return self._solved(values, beliefs, NEWTON_ONLY)

    def _solved(self, values: Values, beliefs: np.ndarray, searches: int) -> np.ndarray:
        target = Target(beliefs, np.zeros(beliefs.shape))
        return self.game.solve(self.game.tables.evaluate(values), target, searches).indices

    def influence(self, cotangents: np.ndarray) -> np.ndarray:
        """What each row of the panel adds, through the first step, to Σ cotangent · beliefs.

        `cotangents` is [groups × moves, quantities], and the result [rows, quantities].
        """
        game, is_open = self.game, self.game.is_open
        bar = np.zeros((*is_open.shape, cotangents.shape[1]))
        bar[is_open] = cotangents
        bar[np.arange(len(bar)), is_open.argmax(axis=1)] -= bar.sum(axis=1)
        probability = self.frequencies.at(game.cells, is_open)[0]
        probability = np.clip(probability, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
        bar /= (2 * norm.pdf(ndtri(probability)) if game.normal else probability)[:, :, None]
        by_observation = self.frequencies.influence(game.cells, is_open, self.seen, bar)
        by_row = np.zeros((len(self.problem.panel.person), cotangents.shape[1]))
        np.add.at(by_row, self.seen.row, by_observation * self._weight[:, None])
        return by_row


def _one_player(problem: DeclaredProblem) -> Equilibria:
    """On the states and groups of the model's own solver."""
    model, solver = problem.definition, problem.solver
    lacking = {
        "saving": model.saves,
        "normal shocks": model.normal_shocks,
        "nests": model.nests,
        "offers": model.offers,
        "present bias": model.agent != "exponential",
        "a continuous state": model.continuous,
        "misclassification": model.misclassification,
        "interpolation": model.interpolate,
        "a first step of its own": isinstance(problem, HasFirstStep) and problem.first_step(),
    }
    for feature in (name for name, is_there in lacking.items() if is_there):
        raise InputError(f"The two-step estimators do not take a model with {feature}. {_INSTEAD}")
    assert isinstance(solver.space, StateSpace)
    own_type, entrant = np.divmod(first_of_each(solver.group), solver.group.shape[1])
    traits = {k: v[entrant] for k, v in model.traits(problem.units.entrants.people).items()}
    traits["type"] = own_type
    graph = GameGraph(Cast({"the agent": Player(model.utility)}), solver.space, [(model, traits)])
    payoffs = {(0, j): utility for j, utility in enumerate(model.utility.values())}
    return Equilibria(graph, Tabulator(graph, model, payoffs, traits), traits, normal=False)
