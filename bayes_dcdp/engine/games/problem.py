"""A game bound to a panel of markets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.parameters import Parameter, Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.summaries import cell_means, statistics
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.engine.games.frequencies import Frequencies
from bayes_dcdp.engine.games.joint import Joint, before_policy
from bayes_dcdp.engine.games.responses import Responses
from bayes_dcdp.engine.games.solver import GameSolver
from bayes_dcdp.engine.panels.people import order_rows
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.engine.simulation.scenarios import Arm, Followed, Presentation, Solved
from bayes_dcdp.errors import Finding, InputError

THOROUGH = 24  # The searches for the nearest equilibrium, where one is not known to be enough.
_FOR_JUMPS = (
    "Two equilibria are about equally near the data there, or the nearest one ends. Fix a parameter, "
    "or fit apart the markets that may play different equilibria."
)
_WHEN_REFINED = (
    "One search from the data's frequencies did not always reach the nearest equilibrium, so "
    f"{THOROUGH} were made at each value."
)
_SEVERAL = (
    "The game has at least {} equilibria at {}. The fit is of the one nearest the data's choice "
    "frequencies, and takes markets that are alike to play the same one."
)


class DeclaredGame(Protocol):
    @property
    def definition(self) -> Joint: ...

    def defined_as(self, **changes: Any) -> Self: ...

    def with_options(self, **changes: Any) -> Self: ...

    def bind(self, data: pd.DataFrame) -> Problem: ...


def as_data(model: Joint, lives: pd.DataFrame) -> pd.DataFrame:
    """With the players' columns in place of the profile."""
    profile, place = lives[model.choice].to_numpy(int), list(lives.columns).index(model.choice)
    ours = [model.choice, *(name for name in lives if name.endswith(before_policy("")))]
    lives = lives.drop(columns=ours)
    for i, (name, by_profile) in enumerate(model.cast.columns.items()):
        lives.insert(place + i, name, by_profile[profile].astype(np.int64))
    return lives


def _reported(model: Joint, table: Checker) -> np.ndarray:
    """[rows, profiles]: those that agree with each row."""
    cast, optional = model.cast, model.gaps == "sum"
    reported = np.ones((len(table.person), len(cast.profiles)), dtype=bool)
    for name, by_profile in cast.columns.items():
        if name in cast.players:
            choices = cast.players[name].choices
            seen = table.label(name, range(len(choices)), optional=optional, names=choices)
        elif name in cast.variables or name in table:
            may_be_empty = optional or name not in cast.variables
            most = int(by_profile.max())
            seen = table.number(name, 0, most, integer=True, optional=may_be_empty)
        else:
            continue
        if name in cast.variables and name in table and not table.has_values(name):
            table.problems.append(f"Column {name!r} is empty in every row. Fill it in.")
        reported &= (seen[:, None] == by_profile) | ~(seen[:, None] >= 0)
    return reported


class GameProblem(DeclaredProblem):
    """Its `model` and `definition` play the equilibrium that is nearest these data."""

    definition: Joint
    solver: GameSolver

    def __init__(self, game: DeclaredGame, table: Checker) -> None:
        order_rows(game.definition, table)
        super().__init__(game.definition, table, _reported(game.definition, table))
        self._play(game, Responses(self).frequencies)
        self.presentation = Presentation(as_data=partial(as_data, self.definition))
        self.hints = replace(self.hints, remedy_for_jumps=_FOR_JUMPS, when_refined=_WHEN_REFINED)

    def _play(self, game: DeclaredGame, near: Frequencies | None) -> None:
        self._game = game.defined_as(near=near)
        assert isinstance(self._game, Model)
        self.model, self.definition = self._game, self._game.definition
        self.solver = self.solver.for_model(self.definition)
        self.cell_likelihood = self.solver.likelihood(self.likelihood.cells)

    def as_fitted_to(self, fitted: Problem | None) -> Problem:
        """New markets play the fitted equilibrium, whichever is nearest their own choices."""
        if not isinstance(fitted, GameProblem):
            raise InputError(
                "New markets play the equilibrium that the fitted data chose, and this result was "
                "loaded without those. Keep its microdata file beside it, or pass data= to dc.load."
            )
        twin = self.with_attributes()
        twin._play(self._game, fitted.definition.near)
        return twin

    def refined(self) -> Problem | None:
        """One that searches from many starts, in case the first does not reach the nearest."""
        if self.definition.searches >= THOROUGH:
            return None
        return self._game.defined_as(searches=THOROUGH).bind(self.data)

    def guide(self) -> Problem:
        """Hotz and Miller's pseudo-likelihood, which has no equilibria to choose among."""
        responses = Responses(self)
        return responses.problem_at(responses.first_beliefs)

    def doubts(self, values: Values) -> list[str]:
        count = self.solver.solve(values).count_equilibria()
        return [_SEVERAL.format(count, "the estimate")] if count > 1 else []

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        if not draws:
            return []
        count = max(self.solver.solve(draws[i]).count_equilibria() for i in (0, -1))
        only = "Searches from many starts find one equilibrium, which is no proof that it is alone."
        return [
            Finding("Equilibria", True, _SEVERAL.format(count, "a draw") if count > 1 else only)
        ]

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        """Each player's choices by period, or else by a process; and by its previous choice."""
        model, tables = self.definition, {}
        by = next((name for name in model.processes if name in self.data), model.time)
        axis = data[model.time if model.periods else by]
        follows = data["id"].duplicated() & (data[model.time].diff() == 1)
        for name in model.cast.variables:
            choice = data[name].astype(float)
            previous = choice.shift().where(follows).astype("Int64").rename("previous choice")
            columns = {f"mean {name}": choice}
            if name in model.cast.players:
                columns = {
                    f"share choosing {label}: {name}": (choice == code).where(choice.notna())
                    for code, label in list(enumerate(model.cast.players[name].choices))[1:]
                }
            for title, column in columns.items():
                tables[title] = cell_means(self.population, data, column, axis)
                tables[f"{title}, next"] = cell_means(self.population, data, column, previous)
        return statistics(tables)

    def arm(self, policy: Policy, followed: Followed) -> Arm:
        """A changed game keeps the fitted one as its origin, so that it can follow from there."""
        fitted = changed = self.definition
        if policy.options:
            changed = self._game.with_options(**policy.options).definition
        is_alike = changed.cast.outline == fitted.cast.outline and changed.normal == fitted.normal
        if policy.is_dated and not is_alike:
            raise InputError(
                "A policy with dates cannot change the players, their choices or their shocks. "
                "Leave out the dates, or change payoffs instead."
            )
        if policy.parameters or policy.covariates or policy.options:
            parameters = fitted.all_parameters.items()
            changed = changed.with_options(
                origin=fitted,
                near=None,
                parameters={before_policy(n): Parameter(labels=p.labels) for n, p in parameters},
                covariates=[*changed.covariates, *map(before_policy, fitted.covariates)],
            )
            people = followed.people
            checked = people if policy.people is None else self._in_order(people)
            before = {before_policy(name): checked[name].to_numpy() for name in fitted.covariates}
            followed = replace(followed, people=people.assign(**before))
        presentation = Presentation(as_data=partial(as_data, changed))
        return _GameArm(policy, followed, changed, presentation)

    def _in_order(self, people: pd.DataFrame) -> pd.DataFrame:
        """The covariates of a user's table, checked, in its own rows."""
        table = Checker(people, "market", key=None)
        for name in self.definition.covariates:
            table.number(name)
        return table.clean.reindex(range(len(people)))


class _GameArm(Arm):
    def __call__(self, fitted: Values) -> Solved:
        return super().__call__(fitted | {before_policy(name): v for name, v in fitted.items()})
