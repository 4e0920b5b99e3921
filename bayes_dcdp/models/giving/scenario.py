"""A year of giving under a policy: each charity's donors and revenue."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Parameters, Values, as_tensors
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.scenario import Breakdown, Scenario
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.giving.donors import as_table
from bayes_dcdp.models.giving.preferences import Preferences, Tastes, runaway
from bayes_dcdp.models.giving.simulate import Year, solve_year
from bayes_dcdp.ops.evaluate import interpret_named

_CLOSED = 200.0  # Taken off the utility of a charity's tiers, it leaves nobody giving there.
_STEP = 1e-4  # In utility, for a central difference.


def _by_label(values: Values, fitted: Parameters, changed: Parameters) -> Values:
    """A policy's perks and round sums may be fewer or reordered. With new ones it must set all."""
    carried = dict(values)
    for name in fitted.keys() & changed.keys():
        old, new = list(fitted[name].labels), changed[name].labels
        if old and not set(new) <= set(old):
            del carried[name]
        elif old and new:
            carried[name] = values[name][[old.index(label) for label in new]]
    return carried


class Arm:
    """The donors and the menu under a policy. Called with fitted values, it gives their scenario.

    In a sample of donors, each stands for 1 / P(any gift) people like her, who may all respond.
    """

    def __init__(
        self, fitted: Preferences, population: Population, donors_only: bool, policy: Policy
    ) -> None:
        policy.refuse_dates(fitted.model.name)
        if policy.people is not None:
            raise InputError(
                "Giving's counterfactuals are for the people in the data; leave out `people`."
            )
        self.fitted, self.sample, self.donors_only = fitted, population, donors_only
        self.policy = policy
        model = fitted.model.with_options(**policy.options)
        largest, largest_before = (
            m.menu.groupby("charity", sort=False)["amount"].max() for m in (model, fitted.model)
        )
        if not largest.index.equals(largest_before.index):
            raise InputError("A policy's tiers must keep the same charities, in the same order.")
        self.charities = list(largest.index)
        self._extends_menu = bool((largest > largest_before).any())
        names = list(fitted.donors.covariates)
        people = fitted.donors.covariates.assign(id=fitted.donors.ids)
        covariates = policy.change_data(people, names)[names]
        self.changed = Preferences(model, replace(fitted.donors, covariates=covariates))

    def changed_values(self, values: Values) -> Values:
        carried = _by_label(values, self.fitted.parameters, self.changed.parameters)
        return self.policy.change_values(self.changed.parameters, carried)

    def __call__(self, values: Values) -> Scenario:
        changed = self.changed_values(values)
        if self._extends_menu and (why := runaway(self.changed.model, changed)):
            raise InputError(
                f"{why} The policy's effect would depend only on where its menu ends. Keep each "
                "charity's tiers within those that were fitted."
            )
        year = solve_year(self.changed, as_tensors(self.changed.parameters, changed))
        if not self.donors_only:
            return _GivingScenario(self, year, self.sample)
        fitted = solve_year(self.fitted, as_tensors(self.fitted.parameters, values))
        stands_for = self.sample.weights / fitted.giving.sum(axis=0)
        scale = float(stands_for.mean())
        return _GivingScenario(self, year, Population(stands_for / scale, scale))

    @cached_property
    def log_odds(self) -> Callable[[Values], list[np.ndarray]]:
        """Each copy's log odds of any gift, without discounting, from the arrays of `Tastes`."""
        changed = self.changed
        groups = int(changed.group.max()) + 1

        def build(given: dict[str, Any]) -> list[Any]:
            tastes, occasions = Tastes(**given, discount=1.0, shares=None), changed.model.occasions
            return [changed.log_odds_of_giving(tastes, tastes.shift, changed.group, occasions)]

        shapes = {
            "utility": (groups, len(changed.amount)),
            "carry": (groups,),
            "shift": changed.group.shape,
        }
        return interpret_named(shapes, build)


class _GivingScenario(Scenario):
    def __init__(self, arm: Arm, year: Year, population: Population) -> None:
        self.arm, self.year, self.population = arm, year, population

    def lives(self, rng: np.random.Generator) -> pd.DataFrame:
        changed = self.arm.changed
        return as_table(changed.donors, self.year.gifts(rng, donors_only=False), changed.model.menu)

    def outcomes(self, rng: np.random.Generator, copies: int, by: Breakdown) -> pd.DataFrame:
        if self.year.discount == 1:
            by_person = self._expected()
        else:
            by_person = np.mean([self._simulated(rng) for _ in range(copies)], axis=0)
        names = [f"{what}: {name}" for what in ("donors", "revenue") for name in self.arm.charities]
        people = self.population.scale * self.population.weights.to_numpy()
        by_person = by_person.reshape(len(names), -1) * people
        return pd.DataFrame(by_person.T, columns=names).groupby(by.group).sum()

    def _simulated(self, rng: np.random.Generator) -> np.ndarray:
        """[2, charities, people]: whether she gives to each charity, and how many dollars."""
        changed, gifts = self.arm.changed, self.year.gifts(rng, donors_only=False)
        dollars = np.zeros((len(self.arm.charities), len(changed.donors.ids)))
        where = changed.charity[gifts.tier], gifts.donor
        np.add.at(dollars, where, 1000 * changed.amount[gifts.tier])
        return np.stack([dollars > 0, dollars])

    def _expected(self) -> np.ndarray:
        """The expectation of `_simulated`, where nobody discounts.

        A year's gifts then have probability exp(their total utility) / Z. So she gives nothing to a
        charity with probability Z(without it) / Z, and her expected dollars there are the
        derivative of log Z in a utility for each of those dollars.
        """
        changed, year = self.arm.changed, self.year

        def log_z(added: np.ndarray | float) -> np.ndarray:
            tastes = {"utility": year.utility + added, "carry": year.carry, "shift": year.shift}
            return np.logaddexp(0, self.arm.log_odds(tastes)[0]).reshape(len(year.shares), -1)

        everything, gives, dollars = log_z(0.0), [], []
        for charity in range(len(self.arm.charities)):
            own = changed.charity == charity
            gives.append(year.shares @ -np.expm1(log_z(-_CLOSED * own) - everything))
            per_dollar = _STEP / (1000 * changed.amount[own].max())
            step = per_dollar * 1000 * changed.amount * own
            dollars.append(year.shares @ (log_z(step) - log_z(-step)) / (2 * per_dollar))
        return np.array([gives, dollars])
