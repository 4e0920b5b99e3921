"""Simulated lives, and how they are written down in the data's columns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine.laws.outcomes import OutcomeLaw
from bayes_dcdp.engine.laws.sites import state_columns
from bayes_dcdp.engine.records import Columns, Records
from bayes_dcdp.engine.solver import Situations, Solution, Solver
from bayes_dcdp.ops.evaluate import evaluate


@dataclass(frozen=True)
class Living(Records):
    """People at the start of a period. A *life* is one copy of one person."""

    life: np.ndarray
    type: np.ndarray
    time: np.ndarray
    at: Situations
    levels: Columns  # Of the continuous states.
    traits: Columns
    draw: np.ndarray  # Of the shocks that led here; -1 in her first period.

    def columns(self, solver: Solver) -> dict[str, np.ndarray]:
        """What the model's functions can read."""
        states = state_columns(solver.model, solver.space, self.at.state)
        return {**states, **self.levels, **self.traits, "type": self.type}


@dataclass(frozen=True)
class Rows(Records):
    """What the living did in a period."""

    who: Living
    choice: np.ndarray
    reported: np.ndarray
    recorded: Columns  # The wage, or consumption.


@dataclass(frozen=True)
class Recorder:
    """Writes the rows of these people down, and draws their outcomes."""

    solver: Solver
    people: pd.DataFrame
    solution: Solution
    params: Tensors

    def table(
        self, rows: Rows, rng: np.random.Generator, true: bool, outcomes: bool
    ) -> pd.DataFrame:
        """Indexed by the copy. If `true`, hidden states and types are shown."""
        model, who, columns = self.solver.model, rows.who, rows.who.columns(self.solver)
        copy, person = np.divmod(who.life, len(self.people))
        data = {"id": self.people["id"].array.take(person), model.time: who.time}
        if model.saves:
            data["wealth"] = who.at.wealth
        data[model.choice] = pd.Series(model.choice_codes).array.take(rows.reported)
        if model.saves:
            data |= rows.recorded
        for name, state in model.states.items():
            data[name] = columns[name]
            if name in model.named_states:
                data[name] = np.array(state.values, dtype=object)[columns[name]]
            if state.hidden and not true:
                is_shown = (who.draw < 0) & (len(state.origins) < 2)
                data[name] = np.where(is_shown, data[name], np.nan)
        for (name, shock), position in zip(model.shocks.items(), self.solver.space.draws.T):
            if shock.observed:
                drawn = np.array(shock.values)[position[who.draw]]
                data[name] = np.where(who.draw < 0, np.nan, drawn)
        for name in [*model.person_columns, *model.key_columns]:
            data[name] = self.people[name].to_numpy()[person]
        data |= {name: paths.at(columns[name], who.time) for name, paths in model.paths.items()}
        data |= rows.recorded
        for name in model.outcomes if outcomes else ():
            data[name] = self._outcome(name, rows, columns | {"choice": rows.choice}, rng)
        if true and model.types:
            data["type"] = model.heterogeneity.type_of(who.type) + 1
        return pd.DataFrame(data, index=copy, copy=False)

    def _outcome(
        self, name: str, rows: Rows, columns: Columns, rng: np.random.Generator
    ) -> np.ndarray:
        model, probabilities = self.solver.model, None
        law = OutcomeLaw(model, name, columns, rows.who.at)
        if law.asks_at is not None:
            probabilities = pt.constant(self.solution.probabilities(law.asks_at).T)
        mean, sd = evaluate(*law.moments(self.params, probabilities))
        level = law.draw(mean, sd, rng.standard_normal(len(rows.choice)))
        is_seen = model.among(model.outcomes[name].when or model.choices)[rows.reported]
        return np.where(is_seen, level, np.nan)
