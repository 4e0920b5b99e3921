"""`LabourSupply`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.base import Demo, Problem
from bayes_dcdp.models.labour_supply import survey, targets
from bayes_dcdp.models.labour_supply.elasticities import intensive
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import (
    CURVATURES,
    curvatures,
    parameters_of,
    published,
)
from bayes_dcdp.models.parameters import Values, as_values
from bayes_dcdp.models.policy import Policy


@dataclass(frozen=True, kw_only=True, eq=False)
class LabourSupply(LabourSupplyOptions):
    """A couple chooses consumption, saving, and whether and how much the wife works.

    Attributes:
        steps: Any of 1 (the MRS equation), 2 (the Euler equation) and 3 (the life cycle). By
            default 1 and 2, and 3 as well if there are `moments`. For step 3 alone, the table of
            moments is the data.
        moments: For step 3: a table or file with `moment`, `value` and `se`, or `"paper"`.
        utility: `"flexible"`; `"ces"`, with one curvature; or `"separable"`, with no step 2.
        experience: Whether wages grow with years worked, rather than with age.
        utility_shifters: Whether Table 4's demographic terms multiply the life cycle's utility.
        selection: Whether step 1 corrects for who works.
        trend_degree: Of each cohort and education's trend, which are step 1's instruments.
        instruments: Columns to use in their place.
        estimator: For `dc.mle`: `"fuller"`, `"liml"`, `"2sls"` or `"ols"`.
        grid: The life cycle's: `"rough"`, `"coarse"`, `"default"`, `"fine"` or `"finest"`. By
            default the default, or fine with experience.
        surrogate: For step 3 alone, whether NUTS runs on a quadratic that exact solves correct.
    """

    def columns(self) -> dict[str, str]:
        if self.run == (3,):
            return {
                "moment": ", ".join(targets.MOMENTS),
                "value": "in your data",
                "se": "its standard error",
            }
        return survey.COLUMNS | dict.fromkeys(self.instruments, "an instrument")

    def bind(self, data: pd.DataFrame) -> Problem:
        from bayes_dcdp.models.labour_supply.problem import LabourSupplyProblem

        return LabourSupplyProblem(self, data)

    def published(self) -> dict[str, Any]:
        return published(self)

    def _values(self, params: Mapping[str, Any]) -> Values:
        from bayes_dcdp.models.labour_supply.life_cycle import validate

        values = as_values(parameters_of(self), params)
        validate(values)
        return values

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 79_000,
        seed: int | None = None,
        *,
        strength: float = 1.0,
    ) -> pd.DataFrame:
        """A survey of `n` simulated households or, for step 3 alone, moments with sampling error.

        `strength` scales the variation that the instruments draw on.
        """
        from bayes_dcdp.models.labour_supply import life_cycle, simulate

        check_count("n", n)
        values, rng = self._values(params), np.random.default_rng(seed)
        if self.run == (3,):
            table = self.moment_table
            return table.assign(
                value=rng.multivariate_normal(
                    life_cycle.moments(self, values), targets.covariance_of(table)
                )
            )
        if values["intertemporal_curvature"] < 0 or not 0 <= strength <= 20:
            raise InputError(
                "Simulating needs intertemporal_curvature of at least 0, and strength from 0 to 20."
            )
        return simulate.draw_survey(
            np.array(life_cycle.inputs(self, values)), values["taste_shifters"], n, strength, rng
        )

    def elasticities(self, params: Any, households: pd.DataFrame) -> pd.DataFrame:
        """Of hours and consumption, for working women's `consumption`, `hours` and `wage`.

        `params` needs only the three curvatures. Given a fit in its place, the result has a row
        for each household and elasticity, with a 90% credible interval.
        """
        table = Checker(households, "household", key=None)
        survey.check_choices(table)
        rows = table.finish().set_axis(households.index[table.table.index])
        needed = {
            n: p
            for n, p in parameters_of(self).items()
            if n in (*CURVATURES, "intertemporal_curvature")
        }

        def at(params: Mapping[str, Any]) -> pd.DataFrame:
            values = as_values(needed, {name: params[name] for name in needed if name in params})
            if min(curvatures(values)) <= 0:
                raise InputError("leisure_curvature and consumption_curvature must be positive.")
            theta, phi = map(float, curvatures(values))
            return intensive(theta, phi, float(values["intertemporal_curvature"]), rows)

        if hasattr(params, "derive"):
            rows = rows if rows.index.is_unique else rows.reset_index(drop=True)
            return params.derive(lambda draw: at(draw).iloc[:, 3:], draws=400)
        return at(params)

    def responses(self, params: Any, households: int = 8192) -> pd.DataFrame:
        """The life cycle's extensive, intensive and aggregate responses to wages: Tables 8 to 11.

        Given a fit in place of `params`, they come with 90% credible intervals from 100 draws.
        """
        from bayes_dcdp.models.labour_supply import life_cycle, responses

        check_count("households", households, 256, 1_000_000)
        if hasattr(params, "derive"):
            return params.derive(lambda draw: self.responses(draw, households), draws=100)
        return responses.responses(
            np.array(life_cycle.inputs(self, self._values(params))),
            self.life_cycle_grid,
            households,
        )

    def demo(self, seed: int) -> Demo:
        small, truth = self.with_options(grid=self.grid or "coarse"), self.published()
        if small.steps is None and small.moments is None:
            small = small.with_options(
                moments=small.with_options(steps=3).simulate(truth, seed=seed)
            )
        return Demo(small, small.simulate(truth, seed=seed), truth)

    def policies(self) -> dict[str, Policy]:
        return {
            "wage_rise": Policy(parameters={"offered_gap": lambda gap: 1.1 * gap}),
            "free_childcare": Policy(parameters={"childcare_cost": 0}),
        }

    def replication(self) -> pd.DataFrame:
        from bayes_dcdp.models.labour_supply.replication import replication

        return replication(LabourSupply(grid="fine"))
