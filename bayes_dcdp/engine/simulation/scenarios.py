"""One arm of a policy for a declared model: what it changes, and the lives that people then lead."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.policy import LIFETIME_MONEY, LIFETIME_UTILITY, Policy
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.scenario import Breakdown, Scenario
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.limits import TooLarge
from bayes_dcdp.engine.panels.people import check_people
from bayes_dcdp.engine.simulation.accuracy import accurate_simulator
from bayes_dcdp.engine.simulation.averages import ExactAverages, is_discrete, simulated_averages
from bayes_dcdp.engine.simulation.dated import Dated
from bayes_dcdp.engine.simulation.simulate import Simulator, World
from bayes_dcdp.engine.simulation.starts import Starts
from bayes_dcdp.errors import InputError


@dataclass(frozen=True)
class Presentation:
    """How a built-in model shows lives, where that is not as they are declared.

    Attributes:
        as_data: From lives in the declared columns to the data's.
        outcomes: A policy's default outcomes over whole lives, called as `Scenario.outcomes` is.
        last_time: After which nobody is followed, unless the policy says how long.
    """

    as_data: Callable[[pd.DataFrame], pd.DataFrame] = lambda lives: lives
    outcomes: Callable[["Solved", np.random.Generator, int, Breakdown], pd.DataFrame] | None = None
    last_time: float = np.inf


@dataclass(frozen=True)
class Followed:
    """Whom a policy follows."""

    starts: Starts  # Under the fitted model.
    people: pd.DataFrame  # The table of them that the policy changes, in any order.
    length: np.ndarray | int  # For how long.
    population: Population


class Arm:
    """`changed` is the model with the policy's options. A call solves it at some fitted values.

    Types are permanent, so they and the starting states are those of the baseline.
    """

    def __init__(
        self, policy: Policy, followed: Followed, changed: Declaration, presentation: Presentation
    ) -> None:
        self.policy, self.population, self.presentation = policy, followed.population, presentation
        starts, self._length = followed.starts, followed.length
        self.fitted, self.changed = starts.model, _with_paths(changed, policy)
        self._check()
        model, people = self.changed, _changed_people(self.changed, policy, followed.people)
        self.dated = None
        if policy.is_dated:
            earliest = int(starts.people[model.time].min())
            self.dated = Dated(self.fitted, model, policy, earliest)
            after = check_people(model, people)[0].finish()
            before = _with_lasting_states(self.fitted, policy, starts.people)
            model, people = self.dated.model, self.dated.people(before, after)
            if policy.welfare and self.dated.announced > earliest:
                raise InputError(
                    "Lifetime utility is what people expect in their first period, so it cannot "
                    "show a policy that they hear of later. Start them then, with people=."
                )
        self.starts = starts.moved_to(model, people)
        if policy.periods is None:
            left = presentation.last_time + 1 - self.starts.people[model.time].to_numpy()
            self._length = np.minimum(self._length, np.maximum(left, 1))
        last = (self.starts.people[model.time].to_numpy() + self._length - 1).max()
        if self.dated and self.dated.announced > last:
            raise InputError(
                f"Nobody is followed past {model.time} {last:g}, so nobody would hear of the policy. "
                "Give it earlier dates, or follow people for longer with periods=."
            )
        self._simulator: Simulator | None = None
        self._exact: dict[tuple[bytes, str | None], ExactAverages | None] = {}
        self._building = threading.Lock()

    def _check(self) -> None:
        before, after, policy = self.fitted, self.changed, self.policy
        if (before.normal_shocks is None) != (after.normal_shocks is None):
            raise InputError("A policy cannot change between Gumbel and normal shocks.")
        if before.type_count != after.type_count:
            raise InputError("Types are permanent, so a policy cannot change how many there are.")
        personal = before.heterogeneity.personal
        if personal and (callable(policy.money) or str(policy.money).lstrip("-") in personal):
            raise InputError("money must name a parameter that is the same for everyone of a type.")
        if policy.money is not None and before.saves:
            raise InputError(
                "With concave utility, money has no one value. Pass only welfare=True, and compare "
                "with a policy that adds to wealth."
            )

    def __call__(self, fitted: Values) -> "Solved":
        changed = self.policy.change_values(self.changed.all_parameters, fitted)
        # Only a policy that sets the types' shares itself asks about another population.
        shares = {name: changed[name] for name in ("type_shares", "type_logit") if name in fitted}
        starting = self.starts.probabilities(fitted | shares)
        values, earlier = self.dated.values(fitted, changed) if self.dated else (changed, None)
        with self._building:
            announced = self.dated.announced if self.dated else None
            self._simulator = self._simulator or accurate_simulator(
                self.starts, self._length, values, starting, announced
            )
        return Solved(self, self._simulator, fitted, values, earlier, starting)

    def exact(self, simulator: Simulator, by: Breakdown) -> ExactAverages | None:
        if not is_discrete(simulator.model):
            return None
        key = by.group.tobytes(), by.period
        with self._building:
            if key not in self._exact:
                try:
                    self._exact[key] = ExactAverages(simulator, by, self.dated)
                except TooLarge:
                    self._exact[key] = None
        return self._exact[key]


@dataclass
class Solved(Scenario):
    """An arm at one set of values. `World` explains `earlier` and `starting`."""

    arm: Arm
    simulator: Simulator
    fitted: Values
    values: Values  # Under the policy.
    earlier: Values | None
    starting: np.ndarray

    def __post_init__(self) -> None:
        self.population = self.arm.population

    @cached_property
    def _world(self) -> World:
        return World(self.simulator, self.values, self.starting, self.earlier)

    def copies(self, rng: np.random.Generator, count: int, outcomes: bool = True) -> pd.DataFrame:
        """So many lives of everyone, in the declared columns and indexed by the copy."""
        lives = self._world.lives(rng, true=True, copies=count, outcomes=outcomes)
        return self.arm.dated.shown(lives) if self.arm.dated else lives

    def lives(self, rng: np.random.Generator) -> pd.DataFrame:
        return next(self.samples(rng, 1))

    def samples(self, rng: np.random.Generator, copies: int) -> Iterator[pd.DataFrame]:
        for _, lives in self.arm.presentation.as_data(self.copies(rng, copies)).groupby(level=0):
            yield lives.reset_index(drop=True)

    def outcomes(self, rng: np.random.Generator, copies: int, by: Breakdown) -> pd.DataFrame:
        """The model's own if it has any, or else exact averages, or else simulated ones."""
        if self.arm.presentation.outcomes and not by.period:
            return self.arm.presentation.outcomes(self, rng, copies, by)
        exact = None if self.earlier else self.arm.exact(self.simulator, by)
        if exact is None:
            return simulated_averages(self.simulator.model, self.copies(rng, copies), by, copies)
        _ = self._world  # It refuses values at which the model makes no sense.
        return exact(self.values, self.starting)

    def welfare(self, by: Breakdown) -> pd.DataFrame:
        """The fitted value of money serves both arms."""
        policy = self.arm.policy
        if not policy.welfare:
            return pd.DataFrame()
        for name in {"discount", "risk_aversion"} & set(self.arm.fitted.solver_parameters):
            if not np.array_equal(self.fitted[name], self.values[name]):
                raise InputError(
                    f"Lifetime utilities under two values of {name} cannot be compared."
                )
        by_type = by.shares @ self._world.lifetime_utility().T
        table = pd.DataFrame({LIFETIME_UTILITY: by_type.sum(axis=1)})
        if policy.money is not None:
            money = policy.utility_of_money(self.arm.fitted.all_parameters, self.fitted)
            by_class = np.repeat(money, by_type.shape[1] // money.size)
            table[LIFETIME_MONEY] = (by_type / by_class).sum(axis=1)
        return table


def _with_paths(model: Declaration, policy: Policy) -> Declaration:
    changes = {name: change for name, change in policy.covariates.items() if name in model.paths}
    foreseen = {name: model.paths[name].changed(change) for name, change in changes.items()}
    return model.with_options(foreseen=foreseen) if foreseen else model


def _with_lasting_states(model: Declaration, policy: Policy, people: pd.DataFrame) -> pd.DataFrame:
    """A state that never changes counts as a covariate, so the policy needs its column."""
    changed = [name for name in model.lasting_states if name in policy.covariates]
    starts = {name: model.states[name].start for name in changed if model.states[name].origins}
    return people.reindex(columns=people.columns.union(list(starts), sort=False)).fillna(starts)


def _changed_people(model: Declaration, policy: Policy, people: pd.DataFrame) -> pd.DataFrame:
    personal = {name: new for name, new in policy.covariates.items() if name not in model.paths}
    allowed = [*model.person_columns, *model.key_columns, *model.lasting_states, *model.paths]
    allowed += [model.time, *model.wealth_columns]
    people = _with_lasting_states(model, policy, people)
    return replace(policy, covariates=personal).change_data(people, allowed)
