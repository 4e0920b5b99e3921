"""`Giving`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.arguments import check_count, check_option
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import unknown
from bayes_dcdp.models.base import Demo, Problem
from bayes_dcdp.models.giving.donors import as_table, check_gifts
from bayes_dcdp.models.giving.options import GivingOptions
from bayes_dcdp.models.giving.published import invented_donors, published
from bayes_dcdp.models.parameters import as_tensors, as_values
from bayes_dcdp.models.policy import Policy


@dataclass(frozen=True, kw_only=True, eq=False)
class Giving(GivingOptions):
    """On each of several occasions a donor picks one tier of one charity, or nothing.

    Attributes:
        tiers: A table or file with `charity`, `amount` in dollars and any perks. By default an
            invented menu of 76 tiers for the paper's ten charities.
        occasions: Choices a year, and so the most gifts that anyone can make.
        donors_only: Whether people who gave nothing could not have been sampled. By default
            true if the data hold none of them; false is the paper's likelihood.
        covariates: The donor's columns; by default all other columns.
        interactions: Covariates that also shift the utility of amount, perks and past giving.
        types: Unobserved types, which differ in generosity.
        free_discount: Whether to estimate `discount`, which the paper holds at 1.
        excess: `"largest"` keeps a donor's largest gifts if she has more than the occasions;
            `"error"` refuses her.
        recursion: Whether to solve by recursion even without discounting, as a check.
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
        from bayes_dcdp.models.giving.preferences import Preferences
        from bayes_dcdp.models.giving.problem import warn_of_runaway
        from bayes_dcdp.models.giving.simulate import Year

        check_count("n", n)
        rng = np.random.default_rng(seed)
        if people is None:
            donors = invented_donors(n, self.menu["charity"].nunique(), rng)
            wanted = self.covariate_names or list(pd.Series(params.get("donor", {})).index)
            for name in set(wanted) - set(donors.covariates):
                raise unknown(
                    "invented covariate (pass `people` for your own)", name, donors.covariates
                )
            seats = donors.boards * ("board_member" in params)
            donors = replace(donors, covariates=donors.covariates[wanted], boards=seats)
        else:
            table = Checker(
                people.assign(**{c: np.nan for c in ("charity", "amount") if c not in people}),
                "donor",
            )
            donors, _ = check_gifts(
                table, self.menu, self.covariate_names, self.occasions, "largest"
            )
        preferences = Preferences(self, donors)
        values = as_values(preferences.parameters, self.usable(params, preferences.parameters))
        warn_of_runaway(values, self.occasions)
        year = Year(preferences, as_tensors(preferences.parameters, values))
        return as_table(donors, year.gifts(rng, self.donors_only is not False), self.menu)

    def usable(self, params: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
        idle = {"board_member", "perks", "donor"} - set(parameters)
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
        """Table 14's simulated donors. Its menu and people are unprinted, so this is no test."""
        paper = {
            "ballet": 326, "symphony": 460, "city_theater": 376, "conservancy": 820, "opera": 360,
            "phipps": 606, "carnegie": 795, "childrens_museum": 110, "public_theater": 728, "zoo": 415,
        }  # fmt: skip
        model = Giving(donors_only=False)
        gifts = model.simulate(model.published(), n=35_120, seed=0).query("amount > 0")
        donors = gifts.groupby("charity")["id"].nunique() / 10
        note = "not replicable: our menu and donors are invented"
        rows = [
            (f"Table 14, simulated donors: {name}", count, donors[name], note)
            for name, count in paper.items()
        ]
        return pd.DataFrame(rows, columns=["target", "paper", "computed", "note"])
