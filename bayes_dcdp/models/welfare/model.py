"""`Welfare`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Demo, Problem
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.read import MAX_ROWS
from bayes_dcdp.engine.panels.people import check_people
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.welfare import experiments
from bayes_dcdp.models.welfare.options import WelfareOptions
from bayes_dcdp.models.welfare.parameters import published
from bayes_dcdp.models.welfare.women import AGES, LAGS, first_rows, in_data_columns, synthetic_women


@dataclass(frozen=True, kw_only=True)
class Welfare(WelfareOptions):
    """Each year through age 34 a mother chooses welfare, work or home.

    Attributes:
        agent: `"sophisticated"`, `"naive"`, `"partly_naive"` or `"exponential"`.
        max_children: No births follow this many; the paper names no cap.
        accuracy: Where the solver begins. `"fast"` takes 4 wage nodes and interpolates across
            benefits and schooling; `"fine"` takes 10 and `"finest"` 24, and both solve every
            group. By default fast, and fine for `loglik`. Fits, simulations, decisions and
            policies go on to finer ones as they need to.
        time_limit: Years of welfare allowed, for counterfactuals.
        workfare: The paper's version 1, 2 or 3, for counterfactuals; 0 is none.
        gaps: `"sum"` sums over what may have happened in a missing year or an empty cell. `"cut"`
            ends a history at its first missing year, and `"error"` refuses it.
    """

    def columns(self) -> dict[str, str]:
        return {
            "id": "the woman",
            "age": "at most 34; years may be missing",
            "choice": "welfare, work or home; may be empty",
            "wage": "1987 dollars a year; empty unless working, and may be missing then",
            "children": "1 up to max_children, before this year's birth; rises by 2 at most",
            "experience": "years worked before this one; needed in her first row only",
            "previous_choice": "last year's; needed in her first row only",
            "schooling": "years; constant",
            "benefit_base": "dollars a year; constant",
            "benefit_per_child": "dollars a year; constant",
        }

    def bind(self, data: pd.DataFrame) -> Problem:
        from bayes_dcdp.models.welfare.problem import WelfareProblem

        return WelfareProblem(self, data)

    @classmethod
    def restore(cls, options: Mapping[str, Any]) -> Self:
        """Earlier fits and study files call the exponential agent time-consistent."""
        renamed = {"agent": "exponential"} if options.get("agent") == "time_consistent" else {}
        return cls(**{**options, **renamed})

    def exact(self) -> Self:
        return self.with_options(accuracy=self.accuracy or "fine")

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
        from bayes_dcdp.engine.simulation.accuracy import accurate_simulator
        from bayes_dcdp.engine.simulation.starts import starts_at_first_rows
        from bayes_dcdp.models.welfare.definition import declare

        check_count("n", n, 1, MAX_ROWS)
        if seed is not None:
            check_count("seed", seed, 0)
        rng, model = np.random.default_rng(seed), declare(self)
        values = as_values(model.all_parameters, params)
        women = first_rows(synthetic_women(n, rng) if people is None else people, self.max_children)
        table, seen = check_people(model, women)
        last_age = np.full(len(seen), AGES[-1])
        if "last_age" in table:
            last_age = table.number("last_age", AGES[0], AGES[-1], integer=True)
        starts = starts_at_first_rows(model, table, seen)
        length = np.maximum(last_age - starts.people["age"].to_numpy() + 1, 1)
        simulator = accurate_simulator(starts, length, values, starts.probabilities(values))
        return in_data_columns(simulator.run(values, rng))

    def decision_rule(self, states: pd.DataFrame) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
        from bayes_dcdp.models.welfare.definition import declare

        rule = declare(self).decision_rule(first_rows(states, self.max_children, key=None))
        return lambda params: rule(params).drop(columns=LAGS)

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
        return experiments.policies(biased=self.agent != "exponential")

    def replication(self) -> pd.DataFrame:
        from bayes_dcdp.models.welfare.replication import published_targets

        return published_targets(Welfare())

    def estimated_targets(self, dc: ModuleType) -> pd.DataFrame:
        """The rows that `bayes-dcdp replicate` adds to `replication`, by fitting the model."""
        from bayes_dcdp.models.welfare.replication import estimated_targets

        return estimated_targets(Welfare(), dc)
