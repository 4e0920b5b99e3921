"""Refining a model's grids and nodes until its decisions stop changing, where they are asked for."""

import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values, as_values
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.panels.people import check_situations
from bayes_dcdp.engine.simulation.decisions import DecisionTable
from bayes_dcdp.engine.simulation.simulate import Simulator, World
from bayes_dcdp.engine.simulation.starts import Starts
from bayes_dcdp.errors import InputError

MOST_REFINEMENTS = 6
PROBABILITY, SHARE = 0.002, 0.005  # Errors allowed in a probability, and in consumption or a value.
MEAN_PROBABILITY = 0.005  # Allowed on average, over many situations.
NEARLY_ALL = 0.99  # Of the rows. Beside a jump in consumption, no grid that can be built may do.
# Up to so many levels of an AR(1) become points of its grid; fewer if points are costly.
MOST_OWN_POINTS, MOST_COSTLY_POINTS = 240, 20
PROBED_ROWS = 400  # Of simulated lives, at which a simulator's grids are tried.
_ALL_JUMPS = (
    " Someone who foresees her present bias needs risk to income at every age, or her consumption is "
    "all jumps."
)
Agreement = Callable[[pd.DataFrame, pd.DataFrame], float]  # The share of rows that agree.


def in_each_row(table: pd.DataFrame, finer: pd.DataFrame) -> float:
    close = (table["probability"] - finer["probability"]).abs() <= PROBABILITY
    scale = np.maximum(finer["value"].abs(), 1)
    close &= ~((table["value"] - finer["value"]).abs() > SHARE * scale)
    if "consumption" in table:
        close &= (table["consumption"] / finer["consumption"] - 1).abs() <= SHARE
    return float(close.mean())


def on_average(table: pd.DataFrame, finer: pd.DataFrame, rounded: bool) -> float:
    """If an AR(1) is `rounded` to its nearest point, errors in consumption are allowed to cancel."""
    close = (table["probability"] - finer["probability"]).abs().mean() <= MEAN_PROBABILITY
    if "consumption" in table:
        error = table["consumption"] / finer["consumption"] - 1
        close &= abs(error.mean()) <= SHARE if rounded else error.abs().mean() <= 2 * SHARE
    return float(close)


def covering(model: Declaration, values: Values, rows: pd.DataFrame) -> Declaration:
    """With each AR(1)'s points reaching as far as it can go from these rows."""
    wider = {}
    for name, process in model.continuous.items():
        levels = rows.reindex(columns=[name])[name].dropna().to_numpy(float)
        if len(levels) < len(rows):
            unseen = process.start if len(process.origins) == 1 else process.law(name, values)[0]
            levels = np.append(levels, unseen)
        steps = len(model.periods) if model.periods and len(process.origins) < 2 else 1_000
        wider[name] = process.covering(*process.reach(name, values, levels, steps))
    changed = any(wider[name] is not process for name, process in model.continuous.items())
    return model.with_options(states=wider) if changed else model


def refined(
    model: Declaration, params: Mapping[str, Any], states: pd.DataFrame, agreement: Agreement
) -> tuple[Declaration, DecisionTable]:
    """The first model whose decisions at these states agree with the next finer one's."""
    rule = DecisionTable(model, states)
    table, share, cause = rule(params), 0.0, f"It was refined {MOST_REFINEMENTS} times."
    for _ in range(MOST_REFINEMENTS):
        try:
            finer = model.finer()
            if finer is None:
                return model, rule
            finer_rule = DecisionTable(finer, states)
            finer_table = finer_rule(params)
        except InputError as error:
            cause = f"It cannot be refined further. {error}"
            break
        share = agreement(table, finer_table)
        # The nodes of normal shocks are few by default only to make estimation fast.
        if share == 1 and not model.normal_shocks:
            return model, rule
        model, rule, table = finer, finer_rule, finer_table
        if share == 1:
            break
    if share < NEARLY_ALL:
        foresees_bias = model.saves and model.agent in ("sophisticated", "partly_naive")
        raise InputError(
            f"The solver's error in these decisions cannot be shown to be small. {cause} If choices "
            f"are nearly certain, allow larger shocks to them.{_ALL_JUMPS if foresees_bias else ''}"
        )
    return model, rule


class AccurateDecisions:
    """`DecisionTable` on grids that are fine enough at the first values that it is called with."""

    def __init__(self, model: Declaration, states: pd.DataFrame) -> None:
        self._model, self._states = model, states
        self._rows = check_situations(model, states)[0].finish()
        self._rule: DecisionTable | None = None
        self._refining = threading.Lock()

    def __call__(self, params: Mapping[str, Any]) -> pd.DataFrame:
        with self._refining:
            self._rule = self._rule or self._refined(params)
        return self._rule(params)

    def _refined(self, params: Mapping[str, Any]) -> DecisionTable:
        model, agree = self._model, in_each_row
        if model.continuous:
            processes = model.processes.items()
            own = [key for name, process in processes for key in process.parameters(name)]
            known = {name: model.all_parameters[name] for name in own}
            values = as_values(known, {name: params[name] for name in known if name in params})
            model.check_processes(values)
            model = covering(model, values, self._rows)
        is_plain_logit = model.periods is not None and not (model.saves or model.normal_shocks)
        for name, process in model.continuous.items():
            levels = self._rows[name].unique()
            costly = process.has_nodes or len(model.continuous) > 1 or not is_plain_logit
            if len(levels) <= (MOST_COSTLY_POINTS if costly else MOST_OWN_POINTS):
                model = model.with_options(states={name: process.through(levels)})
            else:
                agree = partial(on_average, rounded=True)
        return refined(model, params, self._states, agree)[1]


def accurate_simulator(
    starts: Starts,
    length: np.ndarray | int,
    values: Values,
    starting: np.ndarray,
    announced: int | None = None,
) -> Simulator:
    """On grids that are fine enough for the states that these people reach at these values."""

    def on(model: Declaration) -> Simulator:
        moved = starts if model is starts.model else starts.moved_to(model, starts.people)
        return Simulator(moved, length, announced)

    model = starts.model.without_interpolation()
    model.check_values(values)
    model = covering(model, values, starts.people)
    simulator = on(model)
    if model.finer() is None:
        return simulator
    world = World(simulator, values, starting)
    lives = world.lives(np.random.default_rng(0), true=True, outcomes=False)
    visited = lives.sample(min(PROBED_ROWS, len(lives)), random_state=0).reset_index(drop=True)
    traits = ["id", "type", *model.person_columns, *model.key_columns]
    states = visited.filter(dict.fromkeys([*traits, model.time, "wealth", *model.states]))
    finer, _ = refined(model, values, states, partial(on_average, rounded=bool(model.continuous)))
    return simulator if finer is model else on(finer)
