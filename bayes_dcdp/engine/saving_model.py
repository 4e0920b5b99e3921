"""`SavingModel`: consumption, saving and discrete choices, declared in a page of Python."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.errors import InputError, unknown


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SavingModel(SavingDeclaration):
    """Each period she sees Gumbel shocks, makes a discrete choice and consumes out of her wealth.

    Utility is `utility[choice] + multiplier[choice] × u(c)`, where u(c) = (c^(1−ρ) − 1) / (1 − ρ),
    or log c at ρ = 1. Unless said otherwise, an entry is a number or a function of `x` and `p`.

    Attributes:
        utility: What each choice adds to utility. The keys name the choices; one is enough.
        budget: `budget(x, p)` is next period's wealth, from `x.saving` and `x.income`. It must be
            continuous and rise with saving.
        periods: How many periods, counted from 0, or the periods, such as `range(25, 90)`.
        parameters: A `Parameter`, or just its prior, by name. `discount`, `risk_aversion`,
            `taste_scale`, `consumption_error_sd` and the types' shares are added unless given here.
        multiplier: What some choices multiply u(c) by; positive, and by default 1.
        income: An `Income`. Without one, `x.income` is 0.
        borrowing_limit: The most she may owe at the end of a period. After the last it is 0.
        floor: Next period's wealth is topped up to this.
        bequest: A `Bequest`.
        states: The discrete states by name.
        shocks: Discrete draws that the laws of motion, income and the budget use, by name.
        feasible: For some choices, `feasible(x)`, from the discrete states and time.
        covariates: Data columns that are constant for a person.
        types: Unobserved types.
        consumption_error: Whether the normal error of measurement is in `"levels"` or `"logs"`.
        time: The name of the period, in `x` and in the data.
        choice: The data column of choices.
        codes: The values that stand for the choices in that column; by default their names.
        start_at_entry: Whether the states' `start` values hold in a person's first row even if
            that row comes after the first period.
        gaps: `"cut"` ends a history at its first gap; `"error"` refuses it.
        grid_points: The points of the saving grid, rounded up to a multiple of 8.
        income_nodes: The nodes of the income shock.
        quadrature: `"even"` spaces them evenly. `"legendre"` takes the normal quantiles of
            Gauss–Legendre points, as some papers do, which understates the variance.
        max_wealth: The most wealth that the grid is made for; by default the data's.
        period_years: A period's length, so that carried discount factors can be converted.
        name: Shown in results.
    """

    def options(self) -> dict[str, Any]:
        return {} if type(self) is SavingModel else super().options()

    def with_options(self, **changes: Any) -> Self:
        if type(self) is not SavingModel and set(changes) <= set(self.options()):
            return super().with_options(**changes)
        own = {name: change for name, change in changes.items() if name in self.options()}
        source = super().with_options(**own) if own else self
        parts = {part.name: getattr(source, part.name) for part in fields(SavingModel)}
        for name in changes.keys() - own.keys():
            if name not in parts:
                raise unknown(f"option of {self.name}", name, {**self.options(), **parts})
            merged = isinstance(parts[name], Mapping) and isinstance(changes[name], Mapping)
            parts[name] = {**parts[name], **changes[name]} if merged else changes[name]
        return SavingModel(**parts)  # type: ignore[return-value]

    def columns(self) -> dict[str, str]:
        discrete = self.discrete.columns()
        columns = {name: discrete[name] for name in ("id", self.time)} | {
            "wealth": "at the start of the period, income included; may be empty",
            self.choice: f"{', '.join(map(str, self.choice_codes))}; may be empty",
            "consumption": f"measured with error in {self.consumption_error}; may be empty",
        }
        return columns | {name: text for name, text in discrete.items() if name not in columns}

    def bind(self, data: pd.DataFrame) -> Problem:
        from bayes_dcdp.data.checks import Checker
        from bayes_dcdp.engine.saving.problem import SavingProblem

        return SavingProblem(self, Checker(data))

    def decision_rule(self, states: pd.DataFrame) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
        from bayes_dcdp.engine.saving.decisions import DecisionRule

        return DecisionRule(self, states)

    def decisions(self, params: Mapping[str, Any], states: pd.DataFrame) -> pd.DataFrame:
        """A row for each state and feasible choice: its `probability`, `value` and `consumption`.

        `states` has the period, `wealth`, and a column for each state and covariate. A warning says
        so if a finer solver gives other answers.
        """
        from bayes_dcdp.engine.saving.decisions import warn_if_finer_differs

        table, settings = self.decision_rule(states)(params), self.finer_settings
        if self.quadrature == "legendre":  # These nodes are chosen as part of the model.
            del settings["income_nodes"]
        warn_if_finer_differs(table, self.with_options(**settings), params, states)
        return table

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 500,
        seed: int | None = None,
        *,
        people: pd.DataFrame | None = None,
        periods: int | None = None,
    ) -> pd.DataFrame:
        """Simulated histories in the model's columns.

        Args:
            params: A value for every parameter.
            n: How many people, for models that have a default for `people`.
            seed: The same seed gives the same data.
            people: One row per person, with `wealth`, covariates and any starting states or period.
            periods: How long each is followed; by default to the horizon.
        """
        from bayes_dcdp.engine.saving.simulate import Simulator

        check_count("n", n)
        if seed is not None:
            check_count("seed", seed, 0)
        length = len(self.times) if periods is None else periods
        check_count("periods", length)
        rng = np.random.default_rng(seed)
        people = self.default_people(n, rng) if people is None else people
        return Simulator(self, people, length).run(as_values(self.all_parameters, params), rng)

    def default_people(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Whom `simulate` follows if it is not told."""
        raise InputError("Pass people=DataFrame with each person's starting wealth.")
