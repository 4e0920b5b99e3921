"""`Welfare`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Demo, Problem
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.welfare import experiments
from bayes_dcdp.models.welfare.options import WelfareOptions
from bayes_dcdp.models.welfare.parameters import parameters_of, published
from bayes_dcdp.models.welfare.women import check_first_rows, synthetic_women


@dataclass(frozen=True, kw_only=True)
class Welfare(WelfareOptions):
    """Each year through age 34 a mother chooses welfare, work or home.

    Attributes:
        agent: `"sophisticated"`, `"naive"`, `"partly_naive"` or `"time_consistent"`.
        max_children: No births follow this many; the paper names no cap.
        accuracy: `"fast"` takes 4 wage nodes and interpolates across benefits and schooling;
            `"fine"` takes 10 and `"finest"` 24, and both solve every group. By default fast
            when estimating, and fine for `loglik` and `simulate`.
        time_limit: Years of welfare allowed, for counterfactuals.
        workfare: The paper's version 1, 2 or 3, for counterfactuals; 0 is none.
        gaps: `"cut"` ends a history at its first missing year; `"error"` refuses it.
    """

    def columns(self) -> dict[str, str]:
        return {
            "id": "the woman",
            "age": "consecutive years, at most 34",
            "choice": "welfare, work or home",
            "wage": "1987 dollars a year; empty unless working, and may be missing then",
            "children": "1 up to max_children, before this year's birth; rises by 0 or 1",
            "experience": "years worked before this one; needed in her first row only",
            "previous_choice": "last year's; needed in her first row only",
            "schooling": "years; constant",
            "benefit_base": "dollars a year; constant",
            "benefit_per_child": "dollars a year; constant",
        }

    def bind(self, data: pd.DataFrame) -> Problem:
        from bayes_dcdp.models.welfare.problem import WelfareProblem

        return WelfareProblem(self, data)

    def published(self) -> dict[str, Any]:
        return published(self.agent)

    @staticmethod
    def benefit_schedule(benefits: pd.DataFrame) -> pd.DataFrame:
        """The first step: each state's least squares line through its benefits.

        `benefits` has the columns `state`, `children` and `benefit`. The result has `state`,
        `benefit_base` and `benefit_per_child`, to merge into the panel.
        """
        table = Checker(benefits, "state", key="state")
        table.number("children", 1, 20, integer=True)
        table.number("benefit", 0, 100_000)
        rows = []
        for state, part in table.finish().groupby("state"):
            if part["children"].nunique() < 2:
                raise InputError(f"State {state} needs benefits for at least two family sizes.")
            line = np.polynomial.polynomial.polyfit(part["children"], part["benefit"], 1)
            rows.append((state, *line))
        return pd.DataFrame(rows, columns=["state", "benefit_base", "benefit_per_child"])

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 483,
        seed: int | None = None,
        *,
        people: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """Simulated women, drawn to resemble the paper's.

        `people` replaces the draw with each woman's first row and, optionally, her `last_age`.
        """
        from bayes_dcdp.models.welfare.lives import Lives

        check_count("n", n)
        rng, values = np.random.default_rng(seed), as_values(parameters_of(self.agent), params)
        people = synthetic_women(n, rng) if people is None else people
        women = check_first_rows(people, self.max_children)
        return Lives(self.exact(), women).simulate(values, rng)

    def decision_rule(self, states: pd.DataFrame) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
        from bayes_dcdp.models.welfare.decisions import decision_rule

        return decision_rule(self.exact(), states)

    def demo(self, seed: int) -> Demo:
        # Two groups of three types fit one tile, and what so small a study cannot tell is held.
        women = synthetic_women(300, np.random.default_rng(seed))
        generous = women["benefit_base"] > 4200
        women["benefit_base"] = np.where(generous, 5005.98, 2979.62)
        women["benefit_per_child"] = np.where(generous, 1480.68, 1280.44)
        women["schooling"] = 11
        data = self.simulate(self.published(), seed=seed, people=women)
        held = ("wage", "skill", "home_persistence", "terminal_value", "type_logit")
        return Demo(self, data, self.published(), (*held, "shock_correlation", "home_by_children"))

    def policies(self) -> dict[str, Policy]:
        return experiments.policies(biased=self.agent != "time_consistent")

    def replication(self) -> pd.DataFrame:
        return experiments.replication(Welfare(accuracy="fine"))
