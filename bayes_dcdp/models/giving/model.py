"""`Giving`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Demo, Problem
from bayes_dcdp.core.parameters import as_tensors, as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count, check_option
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError, unknown, warn
from bayes_dcdp.models.giving.donors import as_table, check_gifts
from bayes_dcdp.models.giving.options import ONCE_EACH_IS_UNDISCOUNTED, GivingOptions
from bayes_dcdp.models.giving.published import invented_donors, published


def _covariates_in(params: Mapping[str, Any]) -> list[str]:
    """The labels of `donor`, whether it is given whole or by element."""
    elements = [re.fullmatch(r"donor\[(.*)\]", str(name)) for name in dict(params)]
    labels = [*pd.Series(params.get("donor", {})).index, *(m[1] for m in elements if m)]
    return list(dict.fromkeys(labels))


@dataclass(frozen=True, kw_only=True, eq=False)
class Giving(GivingOptions):
    """On each of several occasions a donor picks one tier of one charity, or nothing.

    Attributes:
        tiers: A table or file with `charity`, `amount` in dollars and any perks. By default an
            invented menu of 76 tiers for the paper's ten charities.
        occasions: Choices a year, and so the most gifts that anyone can make.
        donors_only: Whether people who gave nothing could not have been sampled. By default
            true if the data hold none of them, and false, which is the paper's likelihood, if
            they are a tenth of the people or more. In between you must say.
        covariates: The donor's columns; by default all other columns, none of which may then
            look like a survey weight.
        interactions: Covariates that also shift the utility of amount, perks and past giving.
        types: Unobserved types, which differ in generosity.
        free_discount: Whether to estimate `discount`, which the paper holds at 1.
        excess: `"largest"` keeps a donor's largest gifts if she has more than the occasions;
            `"error"` refuses her.
        recursion: Whether to solve by recursion even without discounting, as a check.
        log_amount: Whether the log of a gift has a utility, beside the gift itself. This option
            and those below are not in the paper.
        by_charity: Which of `"amount"` and `"log_amount"` have a coefficient for each charity.
        heaping: Round sums in dollars, such as `[100, 1000]`. Each has a utility of its own.
        repeat_gifts: Whether a donor may give to one charity twice. False suits data with one
            total for each charity, and rules out discounting.
        random_generosity: Whether people differ in the utility of any gift by an unobserved
            normal term. It takes the place of `types`.
        generosity_nodes: The Gauss-Hermite nodes that stand for that normal at first. More are
            used wherever these prove too few.
    """

    def columns(self) -> dict[str, str]:
        return {
            "id": "the donor; one row per gift",
            "charity": "as named in the tiers; empty in the one row of someone who gave nothing",
            "amount": "in dollars, one of that charity's tiers; 0 for a seat without a gift",
            "board_member": "optional; 1 if she is on this charity's board",
            "any others": "numeric covariates, constant for a donor",
        }

    def bind(self, data: pd.DataFrame) -> Problem:
        from bayes_dcdp.models.giving.problem import GivingProblem

        return GivingProblem(self, data)

    def published(self, table: int | None = None) -> dict[str, Any]:
        """Table 12 or, by default if the menu has a charity `united_way`, Table 13."""
        check_option("table", table, [None, 12, 13])
        return published(table or 12 + ("united_way" in set(self.menu["charity"])))

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 500,
        seed: int | None = None,
        *,
        people: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """Simulated gifts. Everyone gives unless `donors_only` is false.

        `people` is a table in the model's columns, of which covariates and seats are used.
        Without it the people are invented, with the paper's covariates.
        """
        from bayes_dcdp.models.giving.preferences import Preferences, runaway
        from bayes_dcdp.models.giving.simulate import solve_year, with_enough_nodes

        check_count("n", n)
        rng = np.random.default_rng(seed)
        if people is None:
            donors = invented_donors(n, self.menu["charity"].nunique(), rng)
            wanted = self.covariate_names or _covariates_in(params)
            for name in set(wanted) - set(donors.covariates):
                raise unknown(
                    "invented covariate (pass `people` for your own)", name, donors.covariates
                )
            seats = donors.boards * ("board_member" in params)
            donors = replace(donors, covariates=donors.covariates[wanted], boards=seats)
        else:
            people = as_frame(people, "people")
            absent = {"charity", "amount"} - set(map(tidy_name, people.columns))
            table = Checker(people.assign(**dict.fromkeys(absent, np.nan)), "donor")
            donors, _ = check_gifts(
                table, self.menu, self.covariate_names, self.occasions, "largest"
            )
        preferences = Preferences(self, donors)
        values = as_values(preferences.parameters, self.usable(params, preferences.parameters))
        if message := runaway(self, values):
            warn(message)
        preferences = with_enough_nodes(preferences, values)
        year = solve_year(preferences, as_tensors(preferences.parameters, values))
        return as_table(donors, year.gifts(rng, self.donors_only is not False), self.menu)

    def usable(self, params: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
        idle = {"board_member", "perks", "donor", "discount"} - set(parameters)
        discount = params.get("discount", 1)
        if "discount" in idle and not (np.array_equal(discount, 1)):
            raise InputError(ONCE_EACH_IS_UNDISCOUNTED)
        return {name: value for name, value in params.items() if name not in idle}

    def demo(self, seed: int) -> Demo:
        return Demo(self, self.simulate(self.published(), n=3512, seed=seed), self.published())

    def policies(self) -> dict[str, Policy]:
        """`"CHARITY_drops_PERK"`, for each perk that a charity offers."""
        found = {}
        for charity, tiers in self.menu.groupby("charity", sort=False):
            for perk in self.menu.columns[2:][tiers.iloc[:, 2:].any()]:
                without = self.menu.assign(
                    **{perk: self.menu[perk].mask(self.menu["charity"] == charity, 0)}
                )
                found[f"{charity}_drops_{perk}"] = Policy(options={"tiers": without})
        return found

    def replication(self) -> pd.DataFrame:
        from bayes_dcdp.models.giving.replication import replication

        return replication(Giving(donors_only=False))
