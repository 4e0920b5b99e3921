"""`WorkMarriage`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Demo, Problem
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count, check_option
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.work_marriage import experiments, histories
from bayes_dcdp.models.work_marriage.heterogeneity import dependence_of_tastes
from bayes_dcdp.models.work_marriage.options import WorkMarriageOptions
from bayes_dcdp.models.work_marriage.published import MEAN_MANUFACTURING_WAGE, published
from bayes_dcdp.models.work_marriage.terms import EQUATIONS, PERSON, TASTES, Regressors
from bayes_dcdp.models.work_marriage.women import draw_women


@dataclass(frozen=True, kw_only=True)
class WorkMarriage(WorkMarriageOptions):
    """A woman chooses work and marriage each year from leaving school through age 44.

    Attributes:
        form: `"reduced"` fits choices alone (equation 10). `"structural"` fits choices and
            earnings together (equation 9).
        types: 1, or Section 6's 4 unobserved types.
        births: `"first_step"` estimates the birth probit first and holds it fixed; `"joint"`
            estimates it with the rest.
        offer_scale: Multiplies the offer probability, for counterfactuals.
        wage_nodes: Women who differ only in the manufacturing wage are solved at this many of
            its values and interpolated. By default 3 when estimating from data with over 150
            covariate groups, and otherwise 0, which solves every group exactly.
        gaps: `"sum"` sums over what may have happened in a missing year or an empty cell. `"cut"`
            ends a history at its first missing year, and `"error"` refuses it.
        type_earnings: Whether the four types also differ in their own earnings, which makes those
            persistent. It is not in the paper, so `published` makes up the differences.
        covariates: Further columns of yours, constant for a woman. Each enters her tastes, the
            earnings equations and the offer rate, and `published` gives it no effect.
    """

    def columns(self) -> dict[str, str]:
        return {
            "id": "the woman",
            "age": "at most 44; years may be missing",
            "work": "1 if she works this year",
            "married": "1 if she is married this year",
            "child": "1 if she has had a child by the start of this year",
            "education": "years of schooling; constant",
            "nonwhite": "0 or 1; constant",
            "south": "0 or 1; constant",
            "manufacturing_wage": "optional; thousands of 1983 dollars a year; constant",
            "earnings": "for form=structural; the same units; empty unless working",
            "husband_earnings": "optional, for form=structural; empty unless married",
            "experience, marriage_duration, worked_last_year": "optional; at the start of the "
            "year, for women first seen after leaving school",
            "first_age": "optional; her age in her first year out of school, for the same women",
        } | dict.fromkeys(self.covariates, "constant")

    def bind(self, data: pd.DataFrame) -> Problem:
        from bayes_dcdp.models.work_marriage.problem import WorkMarriageProblem

        return WorkMarriageProblem(self, data)

    def exact(self) -> "WorkMarriage":
        return self.with_options(wage_nodes=self.wage_nodes or 0)

    def elasticities(
        self,
        params: Any,
        data: pd.DataFrame | None = None,
        *,
        age: int | None = None,
        draws: int = 200,
    ) -> pd.DataFrame:
        """Wage elasticities of the probability of working, direct and through marriage.

        They are for a lasting rise of $2,000 in her own or her husband's earnings, and need
        `form="structural"`. Each is given as the mean of the women's own elasticities, and as a
        `ratio of means`, which is the elasticity of the share who work.

        Args:
            params: Values of the parameters, or a fit or an estimate, which adds 90% intervals.
            data: The women; by default those who were fitted, with their weights.
            age: Takes the women who are seen at this age. By default each is at her last row.
            draws: How many draws make the intervals.
        """
        from bayes_dcdp.models.work_marriage.elasticities import wage_elasticities

        if self.form != "structural":
            raise InputError("Wage elasticities need WorkMarriage(form='structural').")
        return wage_elasticities(self.with_options(wage_nodes=0), params, data, age, draws)

    def restrictions(self) -> dict[str, Any]:
        """The paper's hypotheses by name, as `dc.distance_test`, `dc.lr_test` or `dc.wald_test` take them.

        `"no_direct_effects"` is Section 6's restricted model, in which education, age, race and
        region leave her tastes alone. `"independent_tastes"`, for `dc.wald_test`, says that the
        types' tastes for work and for marriage are independent.
        """
        named: dict[str, Any] = {}
        if self.form == "structural":
            named["no_direct_effects"] = {
                f"{taste}[{term}]": 0.0 for taste in TASTES for term in PERSON[1:]
            }
        if self.types == 4 and not self.type_earnings:
            named["independent_tastes"] = dependence_of_tastes
        return named

    def published(self, discount: float = 0.85) -> dict[str, Any]:
        """Table 4's dynamic model or, with `discount=0`, its static one."""
        check_option("discount", discount, [0.85, 0] if self.types == 1 else [0.85])
        params = published(self.form, self.types, self.type_earnings, float(discount))
        for name in set(params).intersection(EQUATIONS):
            params[name] = params[name].reindex(
                Regressors(True, self.covariates).of(name), fill_value=0.0
            )
        return params

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 500,
        seed: int | None = None,
        *,
        people: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """Simulated women, drawn to resemble Table 1 and last seen between 29 and 36.

        `people` replaces the draw with one row per woman: first `age`, covariates and, if she
        is not to be followed to 44, `last_age`.
        """
        from bayes_dcdp.engine.simulation.simulate import Simulator
        from bayes_dcdp.models.work_marriage.definition import AGES
        from bayes_dcdp.models.work_marriage.problem import check_women, starts_of

        check_count("n", n)
        rng = np.random.default_rng(seed)
        women = draw_women(n, rng) if people is None else as_frame(people, "people")
        regional_wage = self.has_regional_wage(params) and "manufacturing_wage" in women
        table = Checker(women.assign(id=women.get("id", np.arange(1, len(women) + 1))), "woman")
        check_women(table, regional_wage)
        table.number("age", AGES[0], AGES[-1], integer=True)
        table.finish()
        model = self.specification(regional_wage, "husband_earnings" in params).build()
        length = np.maximum(women.get("last_age", AGES[-1]) - women["age"] + 1, 1)
        values = as_values(model.all_parameters, params)
        lives = Simulator(starts_of(model, women), length.to_numpy()[table.clean.index]).run(
            values, rng
        )
        states = ["experience", "marriage_duration", "worked_last_year"]
        return histories.in_data_columns(lives).drop(columns=[s for s in states if s not in women])

    def decision_rule(self, states: pd.DataFrame) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
        states = as_frame(states, "states")

        @cache
        def rule(regional_wage: bool, husbands: bool) -> Callable[..., pd.DataFrame]:
            return self.specification(regional_wage, husbands).build().decision_rule(states)

        # Only the parameters tell whether the fit had a manufacturing wage or husbands' earnings.
        return lambda params: rule(self.has_regional_wage(params), "husband_earnings" in params)(
            params
        )

    def demo(self, seed: int) -> Demo:
        # One manufacturing wage and two levels of schooling make eight groups: a single tile.
        truth = self.published()
        for name, vector in truth.items():
            if isinstance(vector, pd.Series) and "manufacturing_wage" in vector:
                vector["baseline"] += MEAN_MANUFACTURING_WAGE * vector["manufacturing_wage"]
                truth[name] = vector.drop("manufacturing_wage")
        women = draw_women(1000, np.random.default_rng([seed, 1]))
        education = np.where(women["education"] > 13, 16, 12)
        women = women.assign(education=education, age=education + 6)
        return Demo(self, self.simulate(truth, seed=seed, people=women), truth)

    def policies(self) -> dict[str, Policy]:
        return experiments.table_6(structural=self.form == "structural")

    def replication(self) -> pd.DataFrame:
        from bayes_dcdp.models.work_marriage.replication import at_published_values

        return at_published_values(WorkMarriage(form="structural"))

    def estimated_targets(self, dc: Any) -> pd.DataFrame:
        """The rest of `bayes-dcdp replicate`: Table 7 and the paper's tests, on simulated women."""
        from bayes_dcdp.models.work_marriage.replication import by_estimating

        return by_estimating(WorkMarriage(form="structural", types=4), dc)
