"""Simulating a declared model.

Every person draws the same random numbers in every period whatever she does, so two runs with one
seed differ only through the parameters and the environment. Income is drawn from its lognormal
distribution, not from the solver's nodes.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core import mixture
from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Values, as_tensors
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.panel import check_people, order_rows
from bayes_dcdp.engine.saving.engine import WIDER, Engine, Points, Solution
from bayes_dcdp.engine.saving.panel import check_wealth, report_below_limit
from bayes_dcdp.engine.saving.tables import budget_at
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.solvers.saving.layout import SCALE


class Simulator:
    """Follows each of `people` for `length` periods, or to the horizon."""

    def __init__(self, model: SavingDeclaration, people: Any, length: Any) -> None:
        people = as_frame(people, "people")
        given = Checker(people, key=None)
        if absent := [name for name in ("wealth", *model.person_columns) if name not in given]:
            raise InputError(f"Pass people=DataFrame with a column for {', '.join(absent)}.")
        defaults = {"id": np.arange(1, len(people) + 1), model.time: model.times[0]}
        people = people.assign(**{k: v for k, v in defaults.items() if k not in given})
        self.model, self.table = model, Checker(people.assign(length_of_history=length))
        self.table.report(~self.table.first, "id", "repeats; people needs one row per person")
        order_rows(model.discrete, self.table)
        self.wealth = check_wealth(model, self.table)
        digits = check_people(model.discrete, self.table)
        self.people = self.table.finish()
        left = model.times[-1] + 1 - self.people[model.time].to_numpy()
        self.length = np.minimum(self.table.table["length_of_history"].to_numpy(), left)
        self.engine = Engine(model, self.people, digits, self.wealth)

    def run(self, values: Values, rng: np.random.Generator, true: bool = False) -> pd.DataFrame:
        """Data as the analyst would see them or, if `true`, without error and with the type."""
        tree, count = self.engine.tree, len(self.length)
        solution = self.engine.solution(values)
        person, wealth = np.arange(count), self.wealth
        kind = draw_categories(self._type_shares(values).T, rng.random(count))
        state = tree.state(tree.entry, tree.group[kind, person])
        report_below_limit(self.table, person, wealth, solution.lowest(state))
        solution.check_reach(state, wealth)
        rows = []
        for step in range(self.length.max()):
            uniforms = rng.random((2, count))[:, person]
            normals = rng.standard_normal((2, count))[:, person]
            choice, consumption = self._decide(solution, state, wealth, uniforms[0])
            rows.append((person, state, wealth, choice, consumption, normals[0]))
            on = step + 1 < self.length[person]
            if not on.any():
                break
            person, cell, saving = (
                person[on],
                tree.cell_of[state, choice][on],
                (wealth - consumption)[on],
            )
            state, wealth = self._move(
                solution, values, cell, saving, uniforms[1, on], normals[1, on]
            )
        stacked = [np.concatenate(part) for part in zip(*rows)]
        order = np.argsort(stacked[0], kind="stable")
        return self._as_data(values, true, *(part[order] for part in stacked))

    def lifetime_utility(self, values: Values) -> float:
        """The expected sum of utilities and shocks from each person's first period, on average."""
        tree, solution = self.engine.tree, self.engine.solution(values)
        state = tree.state(tree.entry, tree.group).ravel()
        wealth = np.tile(self.wealth, len(tree.group))
        at, option = np.nonzero(tree.cell_of[state] >= 0)
        log_probability, _, value = solution.decide(Points(tree, state[at], wealth[at], option))
        # Shocks have mean 0, so what she expects is the best value plus the scale times -log P.
        likeliest = np.lexsort((-value, at))[np.searchsorted(at, np.arange(len(state)))]
        worth = value[likeliest] - solution.tables.states[state, SCALE] * log_probability[likeliest]
        return float(
            (self._type_shares(values) * worth.reshape(tree.group.shape)).sum(axis=0).mean()
        )

    def _type_shares(self, values: Values) -> np.ndarray:
        """[types, people or 1]."""
        if not self.model.types:
            return np.ones((1, 1))
        covariates = self.people[list(self.model.types.covariates)].to_numpy(float)
        params = as_tensors(self.model.all_parameters, values)
        return np.exp(evaluate(mixture.log_shares(params, covariates))[0])

    def _decide(
        self, solution: Solution, state: np.ndarray, wealth: np.ndarray, uniforms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        tree, available = solution.tree, wealth - solution.lowest(state)
        for i in np.flatnonzero(~((available > 0) & (available <= solution.tables.grid[-1])))[:1]:
            where = f"A simulated wealth of {wealth[i]:.6g} at ({tree.describe_state(state[i])})"
            if available[i] > 0:
                raise InputError(f"{where} is beyond the grid. {WIDER}")
            raise InputError(
                f"{where} is not above the borrowing limit. Income can fall below the solver's "
                "lowest node, so lower borrowing_limit or give a `floor`."
            )
        feasible = tree.cell_of[state] >= 0
        at, option = np.nonzero(feasible)
        found = solution.decide(Points(tree, state[at], wealth[at], option))
        probability, consumption = np.zeros((2, *feasible.shape))
        probability[feasible], consumption[feasible] = np.exp(found[0]), found[1]
        choice = draw_categories(probability, uniforms)
        return choice, np.minimum(consumption[np.arange(len(state)), choice], available)

    def _move(
        self,
        solution: Solution,
        values: Values,
        cell: np.ndarray,
        saving: np.ndarray,
        uniforms: np.ndarray,
        normals: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        tree, tables, draws = solution.tree, solution.tables, len(solution.tree.space.draws)
        move = cell * draws + draw_categories(tables.chance.reshape(-1, draws)[cell], uniforms)
        income = (
            np.exp(tables.log_mean[move] + tables.log_sd[move] * normals) * tree.move_earns[move]
        )
        wealth = budget_at(tree, values, move, saving, income)
        return tree.move_target[move], np.maximum(wealth, tables.floor[move])

    def _as_data(self, values: Values, true: bool, *rows: np.ndarray) -> pd.DataFrame:
        person, state, wealth, choice, consumption, normals = rows
        model, columns = self.model, self.engine.tree.state_columns(state)
        if not true:
            sd = np.broadcast_to(values["consumption_error_sd"], model.discrete.type_count)
            error = sd[columns["type"]] * normals
            in_logs = model.consumption_error == "logs"
            consumption = consumption * np.exp(error) if in_logs else consumption + error
        data = {
            "id": self.people["id"].to_numpy()[person],
            model.time: columns[model.time],
            "wealth": wealth,
            model.choice: np.array(model.choice_codes)[choice],
            "consumption": consumption,
        }
        data |= {name: columns[name] for name in model.states}
        data |= {name: self.people[name].to_numpy()[person] for name in model.person_columns}
        if true and model.types:
            data["type"] = columns["type"] + 1
        return pd.DataFrame(data)


def averages(model: SavingDeclaration, lives: pd.DataFrame) -> dict[str, float]:
    """The default outcomes of a counterfactual, over all person-periods."""
    found = {name: shares.mean() for name, shares in choice_indicators(model, lives).items()}
    return found | {f"mean {n}": lives[n].mean() for n in ("consumption", "wealth", *model.states)}


def choice_indicators(model: SavingDeclaration, data: pd.DataFrame) -> dict[str, pd.Series]:
    if len(model.utility) == 1:
        return {}
    chosen = data[model.choice]
    return {
        f"share choosing {choice}": (chosen == code).astype(float).where(chosen.notna())
        for choice, code in zip(model.choices, model.choice_codes)
    }
