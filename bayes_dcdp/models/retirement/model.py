"""`Retirement`, written with nothing but the interface that users have."""

import math
from dataclasses import FrozenInstanceError, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Demo
from bayes_dcdp.core.parameters import Parameter, discount_parameter
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count, is_finite_number, plain
from bayes_dcdp.declare.fields import MAX_PERIODS
from bayes_dcdp.declare.parts import State
from bayes_dcdp.declare.saving import GRID_POINTS, INCOME_NODES
from bayes_dcdp.declare.saving_parts import Income
from bayes_dcdp.engine.saving_model import SavingModel
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.retirement import known_answers

if TYPE_CHECKING:
    from bayes_dcdp.engine.problems.declared import DeclaredProblem

_INCOME_TERMS = ["constant", "age", "age_squared"]
_PARAMETERS = {
    "discount": discount_parameter(1.0).prior,
    "risk_aversion": "LogNormal(0.5, 0.75)",
    # It trades off with risk aversion along a curve that is straight in its logarithm, which a
    # positive prior makes the sampler use. Any value is allowed.
    "disutility": Parameter(
        "HalfNormal(2)", lower=-math.inf, start=1.0, description="Utility lost in a year of work"
    ),
    "taste_scale": "HalfNormal(1)",
    "income": Parameter(
        ["Normal(0, 3)", "Normal(0, 0.1)", "Normal(0, 0.001)"],
        labels=_INCOME_TERMS,
        widen=False,
        description="Mean of log pay, by her age when it arrives",
    ),
    "income_sd": Parameter("HalfNormal(0.5)", start=0.25, description="S.d. of log pay"),
}


def _number(name: str, value: Any) -> float:
    value = plain(value)
    if not is_finite_number(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return value


class Retirement(SavingModel):
    """Each year she consumes out of her wealth, and works or retires for good.

    Attributes:
        periods: The years of life, counted from 0.
        first_age: Her age in period 0.
        interest: The yearly return on saving.
        floor: Next year's wealth is topped up to this.
        consumption_error: Whether the error of measurement is in `"levels"` or `"logs"`.
        gaps: `"sum"` sums over missing years; `"cut"` ends a history at the first; `"error"`
            refuses it.
        grid_points: The points of the saving grid.
        income_nodes: The nodes of the shock to pay.
        quadrature: `"even"` for a true normal; `"legendre"` for the rule of the `dcegm` package.
        max_wealth: Makes the grid for this much wealth, if the data hold less.
    """

    name: str = "retirement"  # type: ignore[misc]
    title = "Consumption and retirement"
    citation = (
        "Iskhakov, F., T. H. Jørgensen, J. Rust and B. Schjerning (2017). The endogenous grid "
        "method for discrete-continuous dynamic choice models with (or without) taste shocks. "
        "Quantitative Economics 8(2), 317–365."
    )
    period_years: float = 1.0  # type: ignore[misc]
    first_age: float
    interest: float

    def __init__(
        self,
        *,
        periods: int = 25,
        first_age: float = 20,
        interest: float = 0.05,
        floor: float = 0.001,
        consumption_error: str = "levels",
        gaps: str = "sum",
        grid_points: int = GRID_POINTS,
        income_nodes: int = INCOME_NODES,
        quadrature: str = "even",
        max_wealth: float | None = None,
    ) -> None:
        check_count("periods", periods, 1, MAX_PERIODS)
        first_age, interest = _number("first_age", first_age), _number("interest", interest)
        if interest <= -1:
            raise InputError(
                f"interest must be above -1 for the budget to rise with saving, not {interest}."
            )
        for option, value in (("first_age", first_age), ("floor", _number("floor", floor))):
            if value < 0:
                raise InputError(f"{option} must not be negative, as {value} is.")
        vars(self).update(first_age=first_age, interest=interest)

        def log_pay(x: Any, p: Any) -> Any:
            age = first_age + x.period + 1
            return p.income[0] + p.income[1] * age + p.income[2] * age**2

        super().__init__(
            name=self.name,
            period_years=self.period_years,
            periods=range(periods),
            utility={"work": lambda x, p: -p.disutility, "retire": 0},
            states={"retired": State([0, 1], start=0, next=lambda x: x.chose("retire"))},
            feasible={"work": lambda x: x.retired == 0},
            income=Income(log_pay, lambda x, p: p.income_sd, when=["work"]),
            budget=lambda x, p: (1 + interest) * x.saving + x.income,
            floor=floor,
            parameters=_PARAMETERS,
            start_at_entry=True,
            consumption_error=consumption_error,
            gaps=gaps,
            grid_points=grid_points,
            income_nodes=income_nodes,
            quadrature=quadrature,
            max_wealth=max_wealth,
        )

    def options(self) -> dict[str, Any]:
        return super().options() | {"periods": len(self.periods)}

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"cannot assign to {name!r}; use with_options")

    def check_first_rows(self, rows: pd.DataFrame) -> None:
        first = rows.reindex(columns=["period", "choice", "retired"])
        unsure = (first["period"] > 0) & (first["choice"] != "work") & first["retired"].isna()
        if unsure.any():
            raise InputError(
                f"{unsure.sum():,} people are first seen after period 0 and not known to work, and "
                "may have retired earlier. Add the column 'retired', with 1 where it was earlier."
            )

    def bind(self, data: pd.DataFrame) -> "DeclaredProblem":
        problem = super().bind(data)
        # Searches start from a level pay in the data's units: a guess from their average wealth.
        pay = problem.data["wealth"].mean() / math.sqrt(len(self.periods))
        income = replace(problem.parameters["income"], start=[math.log(pay), 0.0, 0.0])
        problem.parameters = {**problem.parameters, "income": income}
        return problem

    def published(self) -> dict[str, Any]:
        """The values in the tests of the `dcegm` package. They are not estimates."""
        return {
            "discount": 1 / 1.05,
            "risk_aversion": 1.95,
            "disutility": 0.35,
            "taste_scale": 0.2,
            "income": pd.Series([0.75, 0.04, -0.0002], index=_INCOME_TERMS),
            "income_sd": 0.35,
            "consumption_error_sd": 0.5,
        }

    def default_people(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Workers in period 0, with wealth spread evenly from 1 to 50."""
        return pd.DataFrame({"wealth": rng.uniform(1, 50, n)})

    def demo(self, seed: int) -> Demo:
        # Pay is not among the data, so a small sample says little about its profile and risk.
        data = self.simulate(self.published(), n=200, seed=seed)
        # It also cannot tell this solver from the default one, which is slower.
        rough = self
        if (self.grid_points, self.income_nodes) == (GRID_POINTS, INCOME_NODES):
            rough = self.with_options(grid_points=128, income_nodes=11)
        return Demo(rough, data, self.published(), fixed=("income", "income_sd"))

    def replication(self) -> pd.DataFrame:
        return known_answers.replication(self)

    def policies(self) -> dict[str, Policy]:
        higher_pay = {"income[constant]": lambda constant: constant + math.log(1.1)}
        return {
            "higher_pay": Policy(parameters=higher_pay),
            "lower_interest": Policy(options={"interest": self.interest - 0.02}),
            "no_income_risk": Policy(parameters={"income_sd": 0.0}),
            "windfall": Policy(covariates={"wealth": lambda wealth: wealth + 10}),
        }
