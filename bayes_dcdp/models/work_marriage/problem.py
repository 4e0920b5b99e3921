"""The model bound to a panel: data checks, the first step and reported quantities."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.abilities import Stages
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.first_step import FirstStep, binary_first_step
from bayes_dcdp.core.hints import Hints
from bayes_dcdp.core.parameters import Derived, Tensors, Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.panels.people import check_people, fill_constant
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.engine.simulation.scenarios import Arm, Followed, Presentation
from bayes_dcdp.engine.simulation.starts import Starts, starts_at_first_rows
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.work_marriage import experiments, histories, school_leaving, terms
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
    fill_constant(table, "education", table.number("education", 0, 25, integer=True, optional=True))
    for name in ("nonwhite", "south"):
        fill_constant(table, name, table.flag(name, optional=True))
    if regional_wage:
        units = "it is in thousands of 1983 dollars a year, about 33.6"
        wage = table.number(
            "manufacturing_wage", 0, 200, positive=True, optional=True, remedy=units
        )
        fill_constant(table, "manufacturing_wage", wage)


def starts_of(model: Declaration, women: pd.DataFrame) -> Starts:
    """Women whom a user lists leave school at their `age`, unless they have a `first_age`."""
    table, seen = check_people(model, women)
    return starts_at_first_rows(model, table, seen, school_leaving.stated_first_ages(table))


class WorkMarriageProblem(DeclaredProblem):
    presentation = Presentation(histories.in_data_columns)

    def __init__(self, model: WorkMarriageOptions, data: pd.DataFrame) -> None:
        table = Checker(data, "woman")
        table.order_by("age", AGES[0], AGES[-1], model.gaps, "the model ends at 44")
        spec = model.specification(
            table.has_values("manufacturing_wage"), table.has_values("husband_earnings")
        )
        optional = model.gaps == "sum"
        work, married, child = (
            table.flag(name, optional=optional) for name in ("work", "married", "child")
        )
        lost = child < pd.Series(child).groupby(table.person).cummax().to_numpy()
        table.report(lost, "child", "cannot fall from 1 to 0: it means having had a child")
        table.table = table.table.assign(child=child)  # Already reported on.
        check_women(table, spec.regressors.regional_wage)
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
        choices = np.arange(4)
        reported = (work[:, None] != 1 - choices // 2) & (married[:, None] != 1 - choices % 2)
        nodes = model.wage_nodes
        if nodes is None:
            groups = table.clean.filter(spec.build().covariates).drop_duplicates()
            nodes = 3 * (len(groups) > MOST_EXACT_GROUPS)
        if not spec.joint_births and _few_yearly_births(table):
            spec = replace(spec, joint_births=True)
            table.notes.append("Few rows are a year apart, so births are estimated with the rest.")
        self.spec = spec
        definition = replace(spec, wage_nodes=nodes * spec.regressors.regional_wage).build()
        first_ages = school_leaving.first_ages(table)
        super().__init__(definition, table, reported, first_ages)
        self._first_age = pd.Series(first_ages, self.ids)
        self._all_rows = self.data  # A forecast's `data` are only its later rows.
        self.model = self.options = model
        own = self.people[list(model.covariates)]
        self.parameters = {
            name: terms.in_units_of(own, name, p) for name, p in self.parameters.items()
        }
        first = "husband_terms_home" if spec.structural else "married_utility"
        bend_axes = [
            # It multiplies the coefficients of earnings, and the data pin down only the products.
            "income_utility[own_if_married]",
            # The data end before the model does. This term decides whether marriage is worth having
            # in the years between, and a patient woman's values have a kink where that changes.
            f"{first}[potential_experience_squared]",
        ]
        needs_walnuts = spec.types > 1 or (spec.structural and not spec.husbands)
        self.hints = Hints(bend_axes=bend_axes, needs_walnuts=needs_walnuts)
        self._note_omissions()

    def _note_omissions(self) -> None:
        if not self.spec.regressors.regional_wage:
            self.notes.append("The data have no manufacturing_wage, so its terms are left out.")
        if self.spec.structural and not self.spec.husbands:
            self.notes.append(_NO_HUSBANDS)

    def refuse_guesses(self) -> None:
        history_known = {"experience", "marriage_duration", "worked_last_year"} <= set(self.people)
        if "first_age" not in self.data and not (history_known and self.spec.types == 1):
            school_leaving.refuse_late_entrants(self.people, self.spec.types > 1)

    def held(self, names: set[str]) -> Values:
        step = self.first_step() if "birth" in names else None
        return {"birth": step.estimate} if step else {}

    def first_step(self) -> FirstStep | None:
        if self.spec.joint_births:
            return None
        at_risk, following = _at_risk_of_birth(self.data)
        columns = self.data.loc[at_risk, ["education", "age", "nonwhite", "south", "married"]]
        design = terms.birth_regressors(*columns.to_numpy(float).T)
        births = following[at_risk]
        return binary_first_step(self, "birth", "probit", at_risk, design, births)

    def derived(self, params: Tensors) -> Derived:
        spec = self.spec
        equations = [*terms.TASTES] if spec.structural else [*REDUCED]
        equations += ["offer", *spec.earnings_equations]
        constants = [terms.paper_constant(spec.labels(name), params[name]) for name in equations]
        return {"paper_constant": (equations, pt.stack(constants))}

    def refined(self) -> Problem | None:
        if not self.units.interpolates:
            return None
        nodes = 2 * self.definition.interpolated["manufacturing_wage"]
        return self.options.with_options(wage_nodes=nodes if nodes <= 8 else 0).bind(self.data)

    def stages(self) -> Stages:
        if not self.spec.structural or self.spec.type_earnings:
            raise InputError(
                "Minimum distance needs form='structural', and types that differ only in tastes; "
                "otherwise use dc.mle."
            )
        options = self.options.with_options(form="reduced", wage_nodes=0)
        return three_stages(self, self.spec, WorkMarriageProblem(options, self.data))

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        """A copy tells no more of a woman's past than the data do, and no less."""
        lives = super().replicate(values, rng)
        if "first_age" in self.data:
            lives["first_age"] = lives["id"].map(self._first_age)
        if self.likelihood.histories.is_one_path:
            return lives
        return lives.filter(self.data.columns)

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        rows, begins = self._all_rows, data.groupby("id")["age"].min()
        return histories.summarise(
            self.population,
            data.filter(rows.columns),
            self._first_age,
            self.spec.earnings_equations,
            earlier=rows[rows["age"] < rows["id"].map(begins)],
        )

    def row_labels(self) -> pd.DataFrame:
        return histories.table_5_cells(self.data, self._first_age)

    def changed_definition(self, policy: Policy) -> Declaration:
        changed = self.options.with_options(**policy.options)
        return changed.specification(self.spec.regressors.regional_wage, self.spec.husbands).build()

    def starts_of(self, people: pd.DataFrame) -> Starts:
        return starts_of(self.definition, people)

    def follow_up(self, policy: Policy, starts: Starts) -> int:
        return len(AGES)

    def arm(self, policy: Policy, followed: Followed) -> Arm:
        """Table 6's outcomes are of lives from leaving school to 35. Others get yearly averages."""
        presentation = self.presentation
        is_late = policy.from_last_row or school_leaving.any_late(followed.starts.people)
        if not (is_late or policy.periods):
            presentation = replace(
                presentation, outcomes=experiments.life_at_35, last_time=experiments.LAST_AGE
            )
        return Arm(policy, followed, self.changed_definition(policy), presentation)


def _at_risk_of_birth(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The childless years whose marital status and next year are seen, and that next `child`."""
    following = data.groupby("id")[["age", "child"]].shift(-1)
    seen = (
        (following["age"] == data["age"] + 1) & following["child"].notna() & data["married"].notna()
    )
    return (seen & (data["child"] == 0)).to_numpy(), following["child"].to_numpy()


def _few_yearly_births(table: Checker) -> bool:
    """Whether a first step on the years that follow each other would lose most of the evidence."""
    data = table.finish()
    followed = (data["child"] == 0) & data["id"].duplicated(keep="last")
    return bool(_at_risk_of_birth(data)[0].sum() < followed.sum() / 2)
