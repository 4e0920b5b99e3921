"""The model bound to a panel: its first step, and what it reports beyond a declared model."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.first_step import FirstStep, binary_first_step
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import with_ids
from bayes_dcdp.core.summaries import cell_means, statistics
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.panels.people import check_people
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.engine.simulation.scenarios import Arm, Presentation
from bayes_dcdp.engine.simulation.starts import Starts
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.welfare.definition import declare
from bayes_dcdp.models.welfare.options import ACCURACIES, WelfareOptions
from bayes_dcdp.models.welfare.outcomes import default_outcomes
from bayes_dcdp.models.welfare.solver import WelfareSolver
from bayes_dcdp.models.welfare.women import (
    AGES,
    CHOICES,
    LAGS,
    check_histories,
    first_rows,
    in_data_columns,
)

_STOCKS = ("children", "experience")  # States whose starting values a policy may change.


class WelfareProblem(DeclaredProblem):
    solver: WelfareSolver
    presentation = Presentation(in_data_columns, default_outcomes)

    def __init__(self, model: WelfareOptions, data: pd.DataFrame) -> None:
        if model.time_limit is not None or model.workfare:
            raise InputError(
                "time_limit and workfare are for counterfactuals; estimate without them."
            )
        table = Checker(data, "woman")
        check_histories(table, model.max_children, model.gaps)
        rows = table.finish()
        at_risk = (rows["children"] < model.max_children) & rows["id"].duplicated(keep="last")
        joint = bool(_yearly_births(rows, model.max_children).notna().sum() < at_risk.sum() / 2)
        if joint:
            table.notes.append(
                "Few rows are a year apart, so fertility is estimated with the rest."
            )
        self._declare = partial(declare, twins=_has_twins(rows), joint_fertility=joint)
        super().__init__(self._declare(model), table)
        self.model = self.options = model
        self.data = self.data.drop(columns=LAGS)
        if model.accuracy and self.solver.recursion.interpolates:
            self.notes.append(
                "With accuracy='fast', continuation values are interpolated across benefits and "
                "schooling. A fit measures that error, but loglik does not."
            )

    def held(self, names: set[str]) -> Values:
        step = self.first_step() if "fertility" in names else None
        return {"fertility": step.estimate} if step else {}

    def first_step(self) -> FirstStep | None:
        if self.definition.fit_transitions:
            return None
        births = _yearly_births(self.data, self.options.max_children)
        at_risk = births.notna().to_numpy()
        rows = self.data[at_risk]
        choices = [rows["choice"] == choice for choice in CHOICES[:2]]
        design = np.column_stack([np.ones(len(rows)), rows[["age", "children"]], *choices])
        event = (births[at_risk] > 0).to_numpy(float)
        return binary_first_step(self, "fertility", "logit", at_risk, design, event)

    def refined(self) -> Problem | None:
        finer = ACCURACIES[ACCURACIES.index(self.options.accuracy or "fast") + 1 :]
        return self.options.with_options(accuracy=finer[0]).bind(self.data) if finer else None

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        wages = {
            f"mean wage ($) by {by}": cell_means(self.population, data, data["wage"], data[by])
            for by in ("age", "experience")
        }
        return pd.concat([super().summarise(data), statistics(wages)])

    def changed_definition(self, policy: Policy) -> Declaration:
        return self._declare(self.options.with_options(**policy.options), limit_from=policy.start)

    def follow_up(self, policy: Policy, starts: Starts) -> int:
        return len(AGES)

    def scenarios(self, policy: Policy) -> Arm:
        stocks = {name: policy.covariates[name] for name in _STOCKS if name in policy.covariates}
        if stocks and policy.is_dated:
            raise InputError(
                f"A policy changes {min(stocks)!r} where each woman starts, so it cannot have dates."
            )
        if policy.people is not None:
            policy = replace(policy, people=first_rows(policy.people, self.options.max_children))
        others = {name: change for name, change in policy.covariates.items() if name not in stocks}
        arm = super().scenarios(replace(policy, covariates=others))
        if stocks:
            given = arm.starts.people if policy.people is None else with_ids(policy.people)
            changed = replace(policy, covariates=stocks).change_data(given, list(stocks))
            checked = check_people(arm.starts.model, changed)[0].finish()
            if checked[list(stocks)].isna().any(axis=None):
                raise InputError(f"The policy leaves {' or '.join(stocks)} unknown for some women.")
            people = arm.starts.people.assign(**checked[list(stocks)])
            arm.starts = arm.starts.moved_to(arm.changed, people)
        return arm


def _yearly_births(rows: pd.DataFrame, cap: int) -> pd.Series:
    """In the years at risk whose choice and next year's children are seen; otherwise NaN."""
    change = rows.groupby("id")[["age", "children"]].shift(-1) - rows[["age", "children"]]
    seen = (change["age"] == 1) & rows["choice"].notna()
    return change["children"].where(seen & (rows["children"] < cap))


def _has_twins(rows: pd.DataFrame) -> bool:
    """Whether anyone's children rise by more than one a year."""
    change = rows.dropna(subset="children").groupby("id")[["age", "children"]].diff()
    return bool((change["children"] > change["age"]).any())
