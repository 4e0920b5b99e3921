"""A policy with dates, declared as one model that holds both the world without it and the one with it.

That model has a further state, the `CLOCK`, which waits until she hears of the policy and then runs.
She hears by a shock, `HEARS`, to which she gives no probability, and which the simulation forces on
her in the period of the announcement. So she follows the baseline until then, and afterwards solves
again from where she is. Each of the model's functions is the policy's while the clock stands between
its start and end, and the baseline's otherwise.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Parameter, Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace, names_read
from bayes_dcdp.declare.parts import Shock, State
from bayes_dcdp.engine.normal.covariance import parameters_read
from bayes_dcdp.engine.simulation.blending import Choose, blended_fields, either
from bayes_dcdp.errors import InputError

CLOCK, HEARS = "policy clock", "hears of the policy"
WAITING = -1
_FIXED = ("periods", "terminal", "nests", "agent", "types", "random_coefficients", "varies")


def under_policy(name: str) -> str:
    return f"{name} under the policy"


def _without_policy(name: str) -> str:
    return f"{name} without the policy"


class Dated:
    """The two worlds of a policy with dates.

    Attributes:
        model: With both. A covariate or parameter that changes is there twice.
        announced: The period in which everyone hears; anyone who starts later knows already.
    """

    def __init__(
        self, before: Declaration, after: Declaration, policy: Policy, earliest: int
    ) -> None:
        self._before, self._after, self.end = before, after, policy.end
        self.start = earliest if policy.start is None else policy.start
        self.announced = self.start if policy.announced is None else policy.announced
        self._check_dates(policy)
        last_change = self.start if self.end is None else self.end + 1
        self._ticks = 0 if before.periods else max(last_change - self.announced, 0)
        self._covariates = [name for name in policy.covariates if name not in before.key_columns]
        self._covariates += [
            name
            for name in before.paths
            if name not in policy.covariates and not _same_paths(before, after, name)
        ]
        named = _parameters_named(policy).intersection(before.all_parameters)
        # A solver reads some parameters by itself, and they are the same in all of its periods.
        self._lasting = named & {*before.solver_parameters, *parameters_read(before)}
        self._parameters = sorted(named - self._lasting)
        self._personal = set(before.heterogeneity.personal).intersection(self._parameters)
        if self._lasting and (self.end is not None or self.announced < self.start):
            raise InputError(
                f"{min(self._lasting)} holds for all the periods that she looks ahead to, so a change "
                "in it must be a permanent surprise. Leave out announced and end."
            )
        self.model = self._both_worlds()

    def _check_dates(self, policy: Policy) -> None:
        model = self._before
        for name in ("start", "announced", "end"):
            date = getattr(policy, name)
            if date is not None and model.periods and date not in model.periods:
                raise InputError(
                    f"The policy's {name}, {date}, lies outside the model's periods, which run from "
                    f"{model.periods[0]} to {model.periods[-1]}."
                )
        columns = model.time, "wealth", *model.key_columns, *model.varying_columns
        undatable = [name for name in columns if name in policy.covariates]
        undatable += sorted(_parameters_named(policy) & {"type_shares", "type_logit"})
        undatable += [name for name in _FIXED if getattr(model, name) != getattr(self._after, name)]
        if undatable:
            raise InputError(
                f"A policy with dates cannot change {undatable[0]!r}. Leave out the dates."
            )

    def in_force(self, time: np.ndarray) -> np.ndarray:
        return (time >= self.start) & (time <= (np.inf if self.end is None else self.end))

    def _applies(self, x: Namespace) -> Any:
        model = self._before
        if model.periods is None:
            return self.in_force(self.announced + x[CLOCK]) & (x[CLOCK] != WAITING)
        return self.in_force(np.minimum(x[model.time], model.periods[-1])) & (x[CLOCK] != WAITING)

    def _tick(self, x: Namespace) -> Any:
        model = self._before
        hears = x[HEARS] * (x[model.time] + 1 == self.announced) if model.periods else x[HEARS]
        return np.minimum(x[CLOCK] + np.where(x[CLOCK] == WAITING, hears, 1), self._ticks)

    def _both_worlds(self) -> Declaration:
        before, after = self._before, self._after
        parts = blended_fields(before, after, self._switch)
        for choice in set(after.choices).difference(before.choices):
            rule = after.feasible.get(choice, True)
            parts["feasible"][choice] = self._switch(False, rule, either)
        parts["states"][CLOCK] = State(range(WAITING, self._ticks + 1), next=self._tick)
        parts["shocks"][HEARS] = Shock([0, 1], lambda x, p: [1.0, p[HEARS]])
        parameters = {HEARS: Parameter("Uniform(0, 1)")}
        for name in self._parameters:
            twin = after.all_parameters[name]
            parameters[under_policy(name)] = replace(twin, labels=()) if twin.by_type else twin
            if name in self._personal:
                parameters[_without_policy(name)] = parameters[under_policy(name)]
        personal = [name for name in self._covariates if name not in before.paths]
        foreseen = dict(before.foreseen)
        for name in set(self._covariates).intersection(before.paths):
            foreseen[under_policy(name)] = after.paths[name].named(under_policy(name))
        return after.with_options(
            **parts,
            parameters=parameters,
            covariates=[*after.covariates, *map(under_policy, personal)],
            foreseen=foreseen,
        )

    def _switch(self, old: Any, new: Any, choose: Choose) -> Callable[..., Any] | Any:
        if old is None or new is None:
            raise InputError(
                "A policy with dates cannot give a law of motion to a state, or take one away."
            )
        if not (callable(old) or callable(new)) and old == new:
            return new

        wage = {"wage", *self._before.wage_columns} if self._before.wage_columns else set()

        def function(x: Namespace, *p: Namespace) -> Any:
            old_x, new_x = Namespace(x.__getitem__), Namespace(partial(self._variable, x))
            new_p = [Namespace(partial(self._parameter, entries)) for entries in p]
            without = old(old_x, *p) if callable(old) else old
            within = new(new_x, *new_p) if callable(new) else new
            # A utility that does not read its wage has the wage added, which the blend must keep.
            old_wage, new_wage = wage & names_read(old_x), wage & names_read(new_x)
            if old_wage and not new_wage:
                within = within + x[min(old_wage)]
            elif new_wage and not old_wage:
                without = without + x[min(new_wage)]
            return choose(self._applies(x), within, without)

        return function

    def _variable(self, x: Namespace, name: str) -> Any:
        """As it is under the policy."""
        return x[under_policy(name) if name in self._covariates else name]

    def _parameter(self, p: Namespace, name: str) -> TensorVariable:
        """Under the policy. If it differs between people, each keeps her shift from its centre."""
        if name not in self._personal:
            return p[under_policy(name) if name in self._parameters else name]
        own, old, new = p[name], p[_without_policy(name)], p[under_policy(name)]
        parameter = self._before.all_parameters[name]
        return self._before.heterogeneity.recentred(name, parameter, own, old, new)

    def values(self, before: Values, after: Values) -> tuple[Values, Values | None]:
        """The model's values and, if they differ, those in force before the announcement."""
        shared = after | before | {under_policy(name): after[name] for name in self._parameters}
        for name in self._personal:
            poles = self._before.heterogeneity.poles(name, self._before.all_parameters[name])
            if np.isin(before[name], poles).any():
                raise InputError(
                    f"{name} is on its bound, where people do not differ in it, so a policy with "
                    "dates cannot change it. Leave out the dates."
                )
            shared[_without_policy(name)] = before[name]
        shared[HEARS] = np.array(0.0)
        if not self._lasting:
            return shared, None
        return shared | {name: after[name] for name in self._lasting}, shared

    def people(self, before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
        """From the same people's rows without and with the policy."""
        since = before[self._before.time] - self.announced
        changed = {under_policy(name): after[name] for name in self._covariates if name in after}
        people = after.assign(**{name: before[name] for name in self._covariates if name in before})
        return people.assign(**changed, **{CLOCK: since.clip(WAITING, self._ticks)})

    def shown(self, lives: pd.DataFrame) -> pd.DataFrame:
        """With each covariate as it was in force, and none of the columns that are ours."""
        in_force = self.in_force(lives[self._before.time].to_numpy())
        for name in self._covariates:
            changed = lives.pop(under_policy(name))
            lives[name] = np.where(in_force, changed, lives[name]) if name in lives else changed
        return lives.drop(columns=CLOCK, errors="ignore")


def _parameters_named(policy: Policy) -> set[str]:
    return {name.partition("[")[0] for name in policy.parameters}


def _same_paths(before: Declaration, after: Declaration, name: str) -> bool:
    old, new = (model.paths.get(name, before.paths[name]).named(name) for model in (before, after))
    return old.hold_last == new.hold_last and bool(old.values.equals(new.values))
