"""Simulating a model with normal shocks, which are drawn and so need no probabilities."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.normal.engine import NormalEngine
from bayes_dcdp.engine.simulate import Simulator
from bayes_dcdp.errors import InputError
from bayes_dcdp.solvers.normal_shocks.induction import solve_normal


class _Solution:
    def __init__(self, engine: NormalEngine, values: Values, arrays: list[np.ndarray]) -> None:
        self.engine, self._params = engine, values
        self.tables, self.error_sd, inputs = engine.checked(values)
        self._values = solve_normal(*inputs, *arrays)[1]
        if not np.isfinite(self._values).all():
            raise InputError("The model's values overflow at these parameters. Use smaller ones.")

    def value(self, time: int, code: np.ndarray, group: np.ndarray) -> np.ndarray:
        engine = self.engine
        t = engine.space.at(time)
        position, stages = engine.space.periods[t].find(code)
        solved = self._values[:, engine.layout.solved(t)].swapaxes(0, 1).reshape(-1, engine.width)
        added = np.zeros((sum(len(stage.targets) for stage in stages), engine.width))
        table = np.concatenate([solved, added])
        for stage in stages:
            table[stage.targets] = np.einsum("sk,skg->sg", stage.weights, table[stage.sources])
        return table[position, group]

    def prospects(self, time: int, code: np.ndarray, group: np.ndarray) -> list[np.ndarray]:
        """As [people, choices]: values less the shock or wage, mean log wages and next states."""
        engine = self.engine
        inverse, distinct = pd.factorize(code)
        feasible, targets = (part[inverse] for part in engine.laws.moves(time, distinct))
        columns = engine.laws.packing.values(code) | {engine.model.time: np.full(len(code), time)}
        columns |= {name: trait[group] for name, trait in engine.groups.items()}
        level, log_wage = np.full(feasible.shape, -np.inf), np.zeros(feasible.shape)
        for j, is_open in enumerate(feasible.T):
            if is_open.any():
                own = {name: column[is_open] for name, column in columns.items()}
                level[is_open, j], log_wage[is_open, j] = engine.rewards.numeric(
                    j, self._params, own
                )
        if not np.isfinite(level[feasible] + log_wage[feasible]).all():
            raise InputError(f"A reward is not finite in a state between knots at time {time}.")
        person, choice = np.nonzero(targets >= 0)
        if len(person):
            later = self.value(time + 1, targets[person, choice], group[person])
            level[person, choice] += self.tables.acting_rate[group[person]] * later
        return [level, log_wage, targets]


class NormalSimulator(Simulator):
    engine: Any

    def __init__(self, engine: Any, length: np.ndarray | int) -> None:
        super().__init__(engine, length)
        nothing = np.zeros(0, dtype=np.int64)
        self._arrays = engine.layout.arrays(nothing, nothing)

    @staticmethod
    def engine_for(
        model: Declaration, people: pd.DataFrame, digits: np.ndarray, length: np.ndarray
    ) -> Any:
        return NormalEngine(model, people, digits, int((people[model.time] + length).max()) - 1)

    def run(self, values: Values, rng: np.random.Generator, true: bool = False) -> pd.DataFrame:
        engine, model, count = self.engine, self.model, len(self.length)
        solution = _Solution(engine, values, self._arrays)
        kind = draw_categories(self.type_shares(values).T, rng.random(count))
        group, pays = engine.group[kind, np.arange(count)], engine.covariance.pays
        factor = np.linalg.cholesky(solution.tables.covariance)
        code, end, rows = engine.code.copy(), engine.time + self.length, []
        for time in range(engine.time.min(), end.max()):
            normals = rng.standard_normal((count, len(pays) + 1))
            person = np.flatnonzero((engine.time <= time) & (time < end) & (code >= 0))
            if len(person):
                level, log_wage, targets = solution.prospects(time, code[person], group[person])
                shocks = normals[person, :-1] @ factor.T
                wage = np.exp(np.where(pays, log_wage + shocks, np.nan))
                choice = (level + np.where(pays, wage, shocks)).argmax(axis=1)
                error = 0.0 if true else solution.error_sd[choice] * normals[person, -1]
                made = np.arange(len(person)), choice
                paid = wage[made] * np.exp(error)
                rows.append((person, np.full(len(person), time), code[person], choice, paid))
                code[person] = targets[made]
        stacked = [np.concatenate(part) for part in zip(*rows)]
        order = np.argsort(stacked[0], kind="stable")
        person, times, code, choice, paid = (part[order] for part in stacked)
        data = {"id": engine.people["id"].to_numpy()[person], model.time: times}
        data[model.choice] = np.array(model.choice_codes)[choice]
        data |= engine.laws.packing.values(code)
        data |= {name: engine.people[name].to_numpy()[person] for name in model.person_columns}
        data |= dict.fromkeys(model.wage_columns, paid)
        if true and model.types:
            data["type"] = kind[person] + 1
        return pd.DataFrame(data)

    def lifetime_utility(self, values: Values) -> np.ndarray:
        engine = self.engine
        if self.model.agent in ("naive", "partly_naive"):
            raise InputError(
                "With normal shocks, welfare is only for exponential and sophisticated agents: "
                "the solver has what a naive one expects, not what she gets."
            )
        solution, found = _Solution(engine, values, self._arrays), np.zeros(engine.group.shape)
        for time in np.unique(engine.time):
            here = engine.time == time
            for kind, group in enumerate(engine.group):
                found[kind, here] = solution.value(time, engine.code[here], group[here])
        return found

    def averages(self, lives: pd.DataFrame) -> dict[str, float]:
        wages = {f"mean {name}": lives[name].mean() for name in self.model.wage_columns}
        return super().averages(lives) | wages
