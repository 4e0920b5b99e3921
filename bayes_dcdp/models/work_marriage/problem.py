"""The model bound to a panel: data checks, the first step and reported quantities."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.abilities import Stages
from bayes_dcdp.core.base import Outcomes, Problem
from bayes_dcdp.core.first_step import FirstStep, binary_first_step
from bayes_dcdp.core.parameters import Derived, Tensors, Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.engine.experiment import welfare
from bayes_dcdp.engine.problem import DynamicProblem
from bayes_dcdp.engine.simulate import Simulator
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.work_marriage import histories, terms
from bayes_dcdp.models.work_marriage.definition import AGES
from bayes_dcdp.models.work_marriage.options import WorkMarriageOptions
from bayes_dcdp.models.work_marriage.stages import three_stages
from bayes_dcdp.models.work_marriage.structure import REDUCED

MOST_EXACT_GROUPS = 150
_NO_HUSBANDS = (
    "The data have no husbands' earnings. Their equation and the utility of a husband's income, "
    "(β1+β3)ψ(0) and ψ(1), are not identified; marriage_taste and joint_taste include the effect "
    "of his expected earnings, and income_utility[own_if_married] rests on the curvature of her "
    "earnings in experience alone."
)


def check_women(table: Checker, regional_wage: bool) -> None:
    table.constant("education", table.number("education", 0, 25, integer=True))
    for name in ("nonwhite", "south"):
        table.constant(name, table.flag(name))
    if regional_wage:
        units = "it is in thousands of 1983 dollars a year, about 33.6"
        wage = table.number("manufacturing_wage", 0, 200, positive=True, remedy=units)
        table.constant("manufacturing_wage", wage)


class WorkMarriageProblem(DynamicProblem):
    def __init__(self, model: WorkMarriageOptions, data: pd.DataFrame) -> None:
        table = Checker(data, "woman")
        table.order_by("age", AGES[0], AGES[-1], model.gaps, "the model ends at 44")
        self.spec = spec = model.specification(
            table.has_values("manufacturing_wage"), table.has_values("husband_earnings")
        )
        work, married, child = (table.flag(name) for name in ("work", "married", "child"))
        lost = ~table.first & (np.diff(child, prepend=0) < 0)
        table.report(lost, "child", "cannot fall from 1 to 0: it means having had a child")
        table.table = table.table.assign(child=np.nan_to_num(child))  # Already reported on.
        check_women(table, spec.regional_wage)
        for name, status, when in [
            ("earnings", work, "work"),
            ("husband_earnings", married, "married"),
        ]:
            if name in spec.earnings_equations:
                units = "it is in thousands of 1983 dollars a year"
                seen = table.number(name, upper=1000, optional=True, remedy=units)
                table.report(
                    ~np.isnan(seen) & (status == 0), name, f"must be empty where {when} is 0"
                )
        if spec.structural and "earnings" in table and not table.has_values("earnings"):
            table.problems.append("Column 'earnings' is empty; without it use form='reduced'.")
        choice = np.nan_to_num(2 * work + married).astype(int)
        nodes = model.wage_nodes
        if nodes is None:
            groups = table.clean.filter(spec.build().covariates).drop_duplicates()
            nodes = 3 * (len(groups) > MOST_EXACT_GROUPS)
        super().__init__(
            replace(spec, wage_nodes=nodes * spec.regional_wage).build(), table, choice
        )
        self.model = self.options = model
        first = "husband_terms_home" if spec.structural else "married_utility"
        self.bend_axes = [
            # It multiplies the coefficients of earnings, and the data pin down only the products.
            "income_utility[own_if_married]",
            # The data end before the model does. This term decides whether marriage is worth having
            # in the years between, and a patient woman's values have a kink where that changes.
            f"{first}[potential_experience_squared]",
        ]
        self.needs_walnuts = spec.types > 1 or (spec.structural and not spec.husbands)
        self._note_omissions()

    def _note_omissions(self) -> None:
        if not self.spec.regional_wage:
            self.notes.append("The data have no manufacturing_wage, so its terms are left out.")
        if self.spec.structural and not self.spec.husbands:
            self.notes.append(_NO_HUSBANDS)
        women = self.people
        late = int((women["age"] - women["education"] > 15).sum())
        if late and "experience" not in self.data:
            self.notes.append(
                f"{late} women first appear ten or more years after their schooling would end, "
                "and are taken to start single and without experience. If that is wrong, add the "
                "columns experience, marriage_duration and worked_last_year."
            )

    def held(self, names: set[str]) -> Values:
        step = self.first_step() if "birth" in names else None
        return {"birth": step.estimate} if step else {}

    def first_step(self) -> FirstStep | None:
        if self.spec.joint_births:
            return None
        following = self.data["child"].groupby(self.data["id"]).shift(-1)
        at_risk = ((self.data["child"] == 0) & following.notna()).to_numpy()
        columns = self.data.loc[at_risk, ["education", "age", "nonwhite", "south", "married"]]
        design = terms.birth_regressors(*columns.to_numpy(float).T)
        births = following[at_risk].to_numpy()
        return binary_first_step(self, "birth", "probit", at_risk, design, births)

    def derived(self, params: Tensors) -> Derived:
        spec = self.spec
        equations = (
            ["marriage_taste", "work_taste", "joint_taste"] if spec.structural else [*REDUCED]
        )
        equations += ["offer", *spec.earnings_equations]
        constants = [terms.paper_constant(spec.labels(name), params[name]) for name in equations]
        return {"paper_constant": (equations, pt.stack(constants))}

    def refined(self) -> Problem | None:
        return (
            self.options.with_options(wage_nodes=0).bind(self.data) if self.interpolates else None
        )

    def stages(self) -> Stages:
        if not self.spec.structural or self.spec.types != 1:
            raise InputError(
                "Minimum distance needs form='structural' and one type; otherwise use dc.mle."
            )
        options = self.options.with_options(form="reduced", wage_nodes=0)
        return three_stages(self, self.spec, WorkMarriageProblem(options, self.data))

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        return histories.in_data_columns(super().replicate(values, rng))

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        return histories.summarise(data, self.spec.earnings_equations)

    def experiment(
        self, policy: Policy, outcomes: Outcomes | None
    ) -> Callable[[Values, int], pd.Series]:
        changed = self.options.with_options(**policy.options)
        model = changed.specification(self.spec.regional_wage, self.spec.husbands).build()
        women = self.people if policy.people is None else policy.people
        women = policy.change_data(women, [*model.person_columns, "age"])
        simulator = Simulator.for_people(model, women, len(AGES), until=histories.LAST_AGE)

        def run(values: Values, seed: int) -> pd.Series:
            changed = policy.change_values(model.all_parameters, values)
            lives = simulator.run(changed, np.random.default_rng(seed), true=True)
            found = dict((outcomes or histories.life_at_35)(histories.in_data_columns(lives)))
            return pd.Series(found | welfare(simulator, policy, self.parameters, values, changed))

        return run
