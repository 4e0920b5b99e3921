"""Simulating a declared model.

Every person draws the same random numbers in every period whatever she does, so two runs with
one seed differ only through the parameters and the environment.
"""

from typing import Any, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.errors import InputError
from bayes_dcdp.models import mixture
from bayes_dcdp.models.dynamic import outcomes
from bayes_dcdp.models.dynamic.declaration import Declaration
from bayes_dcdp.models.dynamic.engine import Engine
from bayes_dcdp.models.dynamic.panel import check_people, order_rows
from bayes_dcdp.models.mixture import draw_categories
from bayes_dcdp.models.parameters import Values, as_tensors
from bayes_dcdp.ops.evaluate import evaluate


class Simulator:
    def __init__(self, engine: Engine, length: np.ndarray | int) -> None:
        self.engine, self.model = engine, engine.model
        space = engine.space
        left = np.inf if space.stationary else len(space.times) - space.period[space.entry]
        self.length = np.broadcast_to(np.minimum(length, left), space.entry.shape).astype(int)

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
        return cls(Engine(model, people, digits), np.minimum(length, left))

    def run(self, values: Values, rng: np.random.Generator, true: bool = False) -> pd.DataFrame:
        """Data as the analyst would see them or, if `true`, with nothing hidden or misreported."""
        engine, model, space = self.engine, self.model, self.engine.space
        tables = engine.evaluate_tables(values)
        engine.tables.validate(tables)
        probabilities, count = engine.solve(tables), len(self.length)
        if len(space) * engine.group_count < self.length.sum():  # Cheaper to tabulate them once.
            cells = np.indices((len(space), engine.group_count))
            table = probabilities(*cells.reshape(2, -1)).reshape(*cells.shape[1:], -1)
            probabilities = lambda state, group: table[state, group]  # noqa: E731
        kind = self._draw_types(values, rng.random(count))
        group = engine.group[kind, np.arange(count)]
        person, state, draw = np.arange(count), space.entry, np.full(count, -1)
        rows = []
        for step in range(self.length.max()):
            uniforms = rng.random((2, count))[:, person]
            odds = probabilities(state, group[person])
            choice = draw_categories(odds, uniforms[0])
            kept = odds if model.outcomes else odds[:, :0]
            rows.append((person, np.full(len(person), step), state, choice, draw, kept))
            on = step + 1 < self.length[person]
            person, state, choice = person[on], state[on], choice[on]
            chances = engine.tables.shock_row[state, choice][:, None] + np.arange(len(space.draws))
            draw = draw_categories(tables[2][chances, group[person, None]], uniforms[1, on])
            state = space.target[state, choice, draw]
        stacked = [np.concatenate(part) for part in zip(*rows)]
        order = np.argsort(stacked[0], kind="stable")
        return self._as_data(values, rng, true, kind, *(part[order] for part in stacked))

    def _draw_types(self, values: Values, uniforms: np.ndarray) -> np.ndarray:
        if not self.model.types:
            return np.zeros(len(uniforms), dtype=int)
        covariates = self.engine.people[list(self.model.types.covariates)].to_numpy(float)
        params = as_tensors(self.model.all_parameters, values)
        (logs,) = evaluate(mixture.log_shares(params, covariates))
        return draw_categories(np.exp(logs.T), uniforms)

    def _as_data(
        self, values: Values, rng: np.random.Generator, true: bool, kind: np.ndarray, *rows: Any
    ) -> pd.DataFrame:
        person, step, state, choice, draw, odds = rows
        model, space, people = self.model, self.engine.space, self.engine.people
        params = as_tensors(model.all_parameters, values)
        reported, uniforms = choice, rng.random(len(person))
        if model.misclassification and not true:
            (matrix,) = evaluate(self.engine.report_matrix(params))
            reported = draw_categories(matrix[choice], uniforms)
        states = space.columns(state)
        covariates = {name: people[name].to_numpy()[person] for name in model.person_columns}
        data = {
            "id": people["id"].to_numpy()[person],
            model.time: people[model.time].to_numpy()[person] + step,
            model.choice: np.array(model.choice_codes)[reported],
        }
        for name, declared in model.states.items():
            conceal = declared.hidden and not true
            data[name] = np.where(step == 0, states[name], np.nan) if conceal else states[name]
        for i, (name, shock) in enumerate(model.shocks.items()):
            if shock.observed:
                data[name] = np.where(
                    draw < 0, np.nan, np.array(shock.values)[space.draws[draw, i]]
                )
        data |= covariates
        columns = states | {name: column.astype(float) for name, column in covariates.items()}
        columns |= {"choice": choice, "type": kind[person]}
        for name, outcome in model.outcomes.items():
            moments = outcomes.moments(model, name, params, columns, pt.constant(odds.T))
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
        return shares | {
            f"mean {name}": lives[name].mean() for name in [*model.states, *model.outcomes]
        }
