"""A year of giving under a policy: each charity's donors and revenue, and each tier's donors."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Parameters, Values, as_tensors
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.scenario import Breakdown, Scenario
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.giving.donors import as_table
from bayes_dcdp.models.giving.expectations import Totals, expected_giving
from bayes_dcdp.models.giving.menu import tier_names
from bayes_dcdp.models.giving.preferences import Preferences, runaway
from bayes_dcdp.models.giving.simulate import Year, solve_year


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
        self.tiers = tier_names(model.menu)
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


class _GivingScenario(Scenario):
    def __init__(self, arm: Arm, year: Year, population: Population) -> None:
        self.arm, self.year, self.population = arm, year, population

    def lives(self, rng: np.random.Generator) -> pd.DataFrame:
        changed = self.arm.changed
        return as_table(changed.donors, self.year.gifts(rng, donors_only=False), changed.model.menu)

    def outcomes(self, rng: np.random.Generator, copies: int, by: Breakdown) -> pd.DataFrame:
        people = self.population.scale * self.population.weights.to_numpy()
        if self.year.discount == 1:
            totals = np.hstack(expected_giving(self.year, by.group, people))
        else:
            years = [np.hstack(self._simulated(rng, by.group, people)) for _ in range(copies)]
            totals = np.mean(years, axis=0)
        names = [f"{what}: {name}" for what in ("donors", "revenue") for name in self.arm.charities]
        names += [f"donors choosing {tier}" for tier in self.arm.tiers]
        return pd.DataFrame(totals, columns=names).iloc[np.unique(by.group)]

    def _simulated(self, rng: np.random.Generator, cell: np.ndarray, people: np.ndarray) -> Totals:
        """As `expected_giving`, in one simulated year."""
        changed, gifts = self.arm.changed, self.year.gifts(rng, donors_only=False)

        def total(column: np.ndarray, each: np.ndarray, columns: int) -> np.ndarray:
            table = np.zeros((cell.max() + 1, columns))
            np.add.at(table, (cell[gifts.donor], column), each * people[gifts.donor])
            return table

        def is_first(column: np.ndarray) -> np.ndarray:
            return ~pd.MultiIndex.from_arrays([gifts.donor, column]).duplicated()

        charity, charities = changed.charity[gifts.tier], len(self.arm.charities)
        return Totals(
            donors_by_charity=total(charity, is_first(charity), charities),
            dollars_by_charity=total(charity, 1000 * changed.amount[gifts.tier], charities),
            donors_by_tier=total(gifts.tier, is_first(gifts.tier), len(changed.amount)),
        )
