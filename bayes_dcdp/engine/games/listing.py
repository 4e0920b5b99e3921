"""A game's behaviour as tidy tables: decisions, equilibria and the long run."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.engine.games.frequencies import Frequencies
from bayes_dcdp.engine.games.graph import ROLE, state_moves
from bayes_dcdp.engine.games.joint import Joint
from bayes_dcdp.engine.games.solver import GameSolver
from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.numbering import every_combination
from bayes_dcdp.engine.panels.people import check_situations
from bayes_dcdp.engine.simulation.decisions import Questions
from bayes_dcdp.engine.solver import Entrants
from bayes_dcdp.engine.states import MAX_STATIONARY_STATES
from bayes_dcdp.errors import InputError

LISTED = ("equilibrium", "player", "before", "choice", "probability", "value")  # Our own columns.
_PATIENCE = 1 - 1e-11  # The long run is the average over a life that ends this slowly.
_SURE = 1e6  # The observations that a listed equilibrium counts for, in each cell.


def solver_from_every_start(model: Joint, markets: pd.DataFrame | None) -> GameSolver:
    """A state begins at its `start` or, if it has none, at each of its values."""
    if markets is None and model.covariates:
        raise InputError(f"Pass markets=DataFrame with a column for {', '.join(model.covariates)}.")
    options = {
        name: [state.values[i] for i in state.origins] or state.values
        for name, state in model.states.items()
    }
    sizes = [len(values) for values in options.values()]
    remedy = "Use fewer states, or declare identical players together."
    check_size(math.prod(sizes), 10 * MAX_STATIONARY_STATES, "starting states", remedy)
    grid = every_combination(sizes)
    columns = {name: np.array(options[name])[grid[:, i]] for i, name in enumerate(options)}
    states = pd.DataFrame(columns, range(len(grid))).assign(**{model.time: model.first_time})
    for size in model.cast.sizes(states):
        states = states[pd.Series(size, states.index) >= 0]
    if markets is not None and model.covariates:
        markets = as_frame(markets, "markets").rename(columns=tidy_name)
        covariates = markets.filter([tidy_name(name) for name in model.covariates])
        states = states.merge(covariates.drop_duplicates(), how="cross")
    # Only the types' shares depend on these.
    unused = [name for name in model.person_columns if name not in model.covariates]
    table, positions = check_situations(model, states.assign(**dict.fromkeys(unused, 0.0)))
    starts = table.finish()
    return GameSolver(model, Entrants.of(model, starts, positions, starts))


def _situations(solver: GameSolver, group: np.ndarray, state: np.ndarray) -> pd.DataFrame:
    model, traits = solver.model, solver.game.traits
    columns = {name: traits[name][group] for name in model.covariates}
    if model.types:
        columns["type"] = traits["type"][group] + 1
    return pd.DataFrame(columns | model.with_names(solver.space.columns(state)), range(len(state)))


def _moves(solver: GameSolver, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """The moves in these states: whose state it is, its number, and who makes which choice."""
    graph, cast = solver.game.graph, solver.model.cast
    node = graph.node_at[state]
    row, role, choice = np.nonzero(graph.is_move[node] & (node >= 0)[:, :, None])
    labels = pd.DataFrame(
        [
            (player, None if before is None else names[before], name)
            for r, (player, before) in enumerate(cast.roles)
            for names in [cast.choices_of(r)]
            for name in [*names, *[None] * (cast.width - len(names))]
        ],
        columns=["player", "before", "choice"],
        dtype=object,
    )
    labels = labels.dropna(axis=1, how="all").iloc[role * cast.width + choice].infer_objects()
    return row, graph.move_at[node[row, role], choice], labels.reset_index(drop=True)


class Decisions:
    """Rows follow the states', then types, players and choices in their order."""

    def __init__(self, model: Joint, states: pd.DataFrame) -> None:
        asked = Questions(model, states)
        assert isinstance(asked.solver, GameSolver)
        self._solver, entrant = asked.solver, (asked.type, asked.row)
        question, move, labels = _moves(asked.solver, asked.solver.space.entries[entrant])
        self._place = asked.solver.group[entrant][question], move
        shown = asked.shown(question, [*LISTED, *model.cast.columns])
        self._rows = pd.concat([shown, labels], axis=1)

    def __call__(self, params: Mapping[str, Any]) -> pd.DataFrame:
        solver = self._solver
        solved = solver.solve(as_values(solver.model.all_parameters, params)).equilibrium
        probability = solver.game.probabilities(solved.indices)
        return self._rows.assign(
            probability=probability[self._place], value=solved.move_value[self._place]
        )


def _in_order(solver: GameSolver) -> np.ndarray:
    return np.lexsort([solver.space.code, solver.space.period])


def equilibria(solver: GameSolver, params: Mapping[str, Any], starts: int) -> pd.DataFrame:
    game, state = solver.game, _in_order(solver)
    values = as_values(solver.model.all_parameters, params)
    nearest = solver.nearest(values)
    at, move, labels = _moves(solver, state)
    parts = []
    for group in range(game.groups):
        rows = pd.concat([_situations(solver, np.full(len(at), group), state[at]), labels], axis=1)
        indices = game.distinct(nearest.tables, group, starts, [nearest.equilibrium.indices[group]])
        tables = [game.probabilities(index)[move] for index in indices]
        tables.sort(key=lambda probability: probability.round(8).tolist())
        for number, probability in enumerate(tables, start=1):
            parts.append(rows.assign(probability=probability))
            parts[-1].insert(0, "equilibrium", number)
    return pd.concat(parts, ignore_index=True)


def frequencies_of(model: Joint, rows: pd.DataFrame) -> Frequencies:
    """What selects the equilibrium that these rows of `equilibria` describe."""
    rows, cast = as_frame(rows, "equilibrium").reset_index(drop=True), model.cast
    keys = [*model.states, *([model.time] if model.periods else []), *model.covariates]
    who = ["player", *(["before"] if any(p.count for p in cast.players.values()) else []), "choice"]
    if absent := [name for name in [*keys, *who, "probability"] if name not in rows]:
        raise InputError(
            f"equilibrium must be rows of `equilibria`, and lacks {', '.join(absent)}."
        )
    if rows.duplicated([*keys, *who, *(["type"] if "type" in rows else [])]).any():
        raise InputError(
            "equilibrium must be the rows of just one, as in table[table['equilibrium'] == 2]."
        )
    cells = rows[keys].copy()
    for name, process in model.named_states.items():
        cells[name] = pd.Index(process.values).get_indexer(cells[name])
    cells[ROLE], counts = -1, np.zeros((len(rows), cast.width))
    is_open = np.zeros(counts.shape, dtype=bool)
    for r, (player, before) in enumerate(cast.roles):
        names = cast.choices_of(r)
        own = (rows["player"] == player) & (before is None or rows["before"] == names[before])
        cells.loc[own, ROLE], is_open[own, : len(names)] = r, True
        for j, name in enumerate(names):
            counts[:, j] += _SURE * rows["probability"] * (own & (rows["choice"] == name))
    return Frequencies(cells.astype(float), is_open, counts)


def long_run(solver: GameSolver, params: Mapping[str, Any]) -> pd.DataFrame:
    """π = (1 − δ) π₀ (I − δ M)⁻¹ as δ nears 1, with M the moves between states and π₀ the starts."""
    graph, state, count = solver.game.graph, _in_order(solver), len(solver.space)
    solution = solver.solve(as_values(solver.model.all_parameters, params))
    start, parts = np.isin(np.arange(count), solver.space.entries).astype(float), []
    for group, by_arc in enumerate(solution.tables.transition):
        by_play = np.exp(solution.equilibrium.log_play[group])
        moves = state_moves(count, graph.plays, graph.play_class, graph.arcs, by_play, by_arc)
        mass = np.maximum(spsolve((sparse.eye_array(count) - _PATIENCE * moves).T, start), 0)
        rows = _situations(solver, np.full(count, group), state)
        parts.append(rows.assign(probability=mass[state] / mass.sum()))
    return pd.concat(parts, ignore_index=True)
