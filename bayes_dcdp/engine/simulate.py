"""Simulating a declared model.

Every person draws the same random numbers in every period whatever she does, so two runs with
one seed differ only through the parameters and the environment.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core import mixture
from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Values, as_tensors
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine import outcomes
from bayes_dcdp.engine.logit.engine import Engine
from bayes_dcdp.engine.logit.solution import Solution
from bayes_dcdp.engine.panel import check_people, order_rows
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate


class _Rows(NamedTuple):
    person: np.ndarray
    step: np.ndarray
    state: np.ndarray
    choice: np.ndarray
    draw: np.ndarray  # That led to the row, or -1.
    odds: np.ndarray  # [rows, choices], if outcomes may need them.
    levels: np.ndarray  # [rows, continuous states]


class Simulator:
    def __init__(self, engine: Engine, length: np.ndarray | int) -> None:
        self.engine, self.model = engine, engine.model
        first, periods = engine.people[self.model.time].to_numpy(), self.model.periods
        left = np.inf if periods is None else periods[-1] + 1 - first
        self.length = np.broadcast_to(np.minimum(length, left), first.shape).astype(int)

    @classmethod
    def for_people(
        cls, model: Declaration, people: pd.DataFrame, length: Any, until: float = np.inf
    ) -> Self:
        """Follow each for `length` periods, but not past the time `until`."""
        people = as_frame(people, "people")
        given = Checker(people, key=None) if people.size else ()
        defaults = {"id": np.arange(1, len(people) + 1), model.time: (model.periods or [0])[0]}
        for name, default in defaults.items():
            if name not in given:
                people[name] = default
        table = Checker(people)
        absent = [name for name in model.person_columns if name not in table]
        if absent:
            raise InputError(f"Pass people=DataFrame with a column for {', '.join(absent)}.")
        table.report(~table.first, "id", "repeats; people needs one row per person")
        order_rows(model, table)
        digits = check_people(model, table)
        length = np.broadcast_to(length, len(people))[table.clean.index]
        people = table.finish()
        left = np.maximum(until - people[model.time].to_numpy() + 1, 1)
        length = np.minimum(length, left)
        return cls(cls.engine_for(model, people, digits, length), length)

    @staticmethod
    def engine_for(
        model: Declaration, people: pd.DataFrame, digits: np.ndarray, length: np.ndarray
    ) -> Any:
        return Engine(model, people, digits)

    def run(self, values: Values, rng: np.random.Generator, true: bool = False) -> pd.DataFrame:
        """Data as the analyst would see them or, if `true`, with nothing hidden or misreported."""
        solution = Solution(self.engine, values)
        uniforms = rng.random(len(self.length))
        kind = draw_categories(self.type_shares(values).T, uniforms)
        rows = self._live(solution, values, kind, rng)
        return self._as_data(values, rng, true, kind, rows)

    def type_shares(self, values: Values) -> np.ndarray:
        """[types, people or 1]."""
        if not self.model.types:
            return np.ones((1, 1))
        covariates = self.engine.people[list(self.model.types.covariates)].to_numpy(float)
        params = as_tensors(self.model.all_parameters, values)
        return np.exp(evaluate(mixture.log_shares(params, covariates))[0])

    def lifetime_utility(self, values: Values) -> np.ndarray:
        """[types, people], from each one's first period."""
        state, group = self.engine.space.entries, self.engine.group
        found = Solution(self.engine, values).lifetime_utility(state.ravel(), group.ravel())
        return found.reshape(group.shape)

    def _lookup(self, solution: Solution) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        engine, states = self.engine, len(self.engine.space)
        if states * engine.group_count >= self.length.sum():
            return solution.probabilities
        # Cheaper to tabulate them once.
        table, cells = (
            np.empty((states, engine.tables.width, len(self.model.utility))),
            engine.solved_cells(),
        )
        table[cells] = solution.probabilities(*cells)
        return lambda state, group: table[state, group]

    def _live(
        self, solution: Solution, values: Values, kind: np.ndarray, rng: np.random.Generator
    ) -> _Rows:
        engine, model, space = self.engine, self.model, self.engine.space
        probabilities, count, stops = self._lookup(solution), len(self.length), model.stops
        person, draw = np.arange(count), np.full(count, -1)
        group, state = engine.group[kind, person], space.entries[kind, person]
        levels = engine.people[list(model.continuous)].to_numpy(float)
        steps = []
        for step in range(self.length.max()):
            uniforms = rng.random((2, count))[:, person]
            odds = probabilities(state, group[person])
            choice = draw_categories(odds, uniforms[0])
            kept = odds if model.outcomes else odds[:, :0]
            steps.append(
                _Rows(person, np.full(len(person), step), state, choice, draw, kept, levels)
            )
            on = (step + 1 < self.length[person]) & ~stops[choice]
            if not on.any():
                break
            person, state, choice, levels = person[on], state[on], choice[on], levels[on]
            rows = engine.tables.chances.shock_row[state, choice][:, None] + np.arange(
                len(space.draws)
            )
            draw = draw_categories(solution.chance[rows, group[person, None]], uniforms[1, on])
            if levels.size:
                innovations = rng.standard_normal((count, levels.shape[1]))[person]
                draw, levels = self._move_continuous(values, draw, levels, innovations)
            state = space.target[state, choice, draw]
        stacked = [np.concatenate(part) for part in zip(*steps)]
        order = np.argsort(stacked[0], kind="stable")
        return _Rows(*(part[order] for part in stacked))

    def _move_continuous(
        self, values: Values, draw: np.ndarray, levels: np.ndarray, innovations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A continuous state follows its own law, and the draw is mended to its nearest point."""
        draws = self.engine.space.draws
        digits, moved = draws[draw], np.empty_like(levels)
        for i, (name, process) in enumerate(self.model.continuous.items()):
            mean, sd = process.forecast(name, values, levels[:, i])
            moved[:, i] = mean + sd * innovations[:, i]
            digits[:, self.model.draw_column(name)] = process.nearest(moved[:, i])
        return np.ravel_multi_index(tuple(digits.T), tuple(draws[-1] + 1)), moved

    def _as_data(
        self, values: Values, rng: np.random.Generator, true: bool, kind: np.ndarray, rows: _Rows
    ) -> pd.DataFrame:
        model, space, people, person = (
            self.model,
            self.engine.space,
            self.engine.people,
            rows.person,
        )
        params = as_tensors(model.all_parameters, values)
        reported, uniforms = rows.choice, rng.random(len(person))
        if model.misclassification and not true:
            (matrix,) = evaluate(self.engine.report_matrix(params))
            reported = draw_categories(matrix[rows.choice], uniforms)
        states = space.columns(rows.state) | dict(zip(model.continuous, rows.levels.T))
        traits = {name: trait[person] for name, trait in self.engine.traits.items()}
        data = {
            "id": people["id"].to_numpy()[person],
            model.time: people[model.time].to_numpy()[person] + rows.step,
            model.choice: np.array(model.choice_codes)[reported],
        }
        for name, declared in model.states.items():
            conceal = declared.hidden and not true
            data[name] = np.where(rows.step == 0, states[name], np.nan) if conceal else states[name]
        for i, (name, shock) in enumerate(model.shocks.items()):
            if shock.observed:
                drawn = np.array(shock.values)[space.draws[rows.draw, i]]
                data[name] = np.where(rows.draw < 0, np.nan, drawn)
        for name in [*model.person_columns, *model.key_columns]:
            data[name] = people[name].to_numpy()[person]
        for name, paths in model.paths.items():
            data[name] = paths.at(traits[name], data[model.time])
        columns = states | traits | {"choice": rows.choice, "type": kind[person]}
        for name, outcome in model.outcomes.items():
            moments = outcomes.moments(model, name, params, columns, pt.constant(rows.odds.T))
            mean, sd = evaluate(*moments)
            level = mean + sd * rng.standard_normal(len(person))
            seen = np.isin(reported, [model.index_of(c) for c in outcome.when or model.choices])
            level = np.exp(level) if outcome.distribution == "lognormal" else level
            data[name] = np.where(seen, level, np.nan)
        if true and model.types:
            data["type"] = kind[person] + 1
        return pd.DataFrame(data)

    def averages(self, lives: pd.DataFrame) -> dict[str, float]:
        """The default outcomes of a counterfactual, over all person-periods."""
        model = self.model
        shares = {
            f"share choosing {choice}": (lives[model.choice] == code).mean()
            for choice, code in zip(model.choices, model.choice_codes)
        }
        if model.terminal:
            stopped = lives[model.choice].isin(np.array(model.choice_codes)[model.stops])
            shares["share who stop"] = stopped.sum() / len(self.length)
            shares["periods per person"] = len(lives) / len(self.length)
        return shares | {
            f"mean {name}": lives[name].mean() for name in [*model.states, *model.outcomes]
        }
