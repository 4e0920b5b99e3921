"""A declared model bound to a panel."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core import mixture
from bayes_dcdp.core.abilities import NO_TYPES
from bayes_dcdp.core.base import Outcomes, Problem
from bayes_dcdp.core.parameters import Derived, Tensors, Values
from bayes_dcdp.core.policy import LIFETIME_UTILITY, Policy
from bayes_dcdp.core.summaries import statistics
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.panel import check_people, order_rows
from bayes_dcdp.engine.saving.engine import Engine
from bayes_dcdp.engine.saving.likelihood import Rows
from bayes_dcdp.engine.saving.panel import check_wealth, follow_states, report_below_limit
from bayes_dcdp.engine.saving.simulate import Simulator, averages, choice_indicators
from bayes_dcdp.errors import Finding, InputError

_AUDITED_DRAWS = 10
_LARGE_WEALTH = 2000


class SavingProblem(Problem):
    remedy_for_jumps = (
        "Consumption jumps in wealth when little smooths it. Allow larger taste shocks or risk to "
        "income, lower the floor, or empty the consumption column, as choices' probabilities do not jump."
    )

    def __init__(self, model: SavingDeclaration, table: Checker) -> None:
        self.model = self.definition = model
        self.parameters, self._table = model.all_parameters, table
        order_rows(model.discrete, table)
        wealth = check_wealth(model, table, optional=True)
        if len(model.utility) == 1 and model.choice not in table:
            table.table = table.table.assign(**{model.choice: model.choice_codes[0]})
        choice = table.label(model.choice, model.choice_codes, optional=True, names=model.choices)
        in_logs = model.consumption_error == "logs"
        consumption = table.number("consumption", positive=in_logs, optional=True)
        digits = check_people(model.discrete, table)
        self.data, self.notes = table.finish(), table.notes

        people = self.data[table.first]
        self.ids = pd.Index(people["id"])
        self._type_covariates = people[list(model.types.covariates if model.types else ())]
        self.engine = Engine(model, people, digits[table.first], wealth)
        tree = self.engine.tree
        self._discrete = follow_states(model, tree.space, tree.entry, table, choice, digits)
        self.rows = Rows(self.engine, table.person, self._discrete, wealth, choice, consumption)
        self._say_what_counts()
        self._start_error_from(np.log(consumption) if in_logs else consumption)

    def _start_error_from(self, consumption: np.ndarray) -> None:
        """A search that starts with too small an error sees little but the misfit."""
        error, seen = self.parameters["consumption_error_sd"], consumption[~np.isnan(consumption)]
        spread, (lower, upper) = seen.std() if len(seen) else 0.0, error.bounds[0]
        if error.start is None and not error.by_type and lower < spread < upper:
            error = replace(error, start=spread)
            self.parameters = {**self.parameters, "consumption_error_sd": error}

    def _say_what_counts(self) -> None:
        rows, model = self.rows, self.definition
        present = {
            "choices": len(model.utility) > 1 and (rows.choice >= 0).any(),
            "transitions": rows.has_transitions,
            "consumption": not np.isnan(rows.consumption).all(),
        }
        self.explains = [name for name, found in present.items() if found]
        if not self.explains:
            raise InputError("No row has both its wealth and a choice or consumption to explain.")
        if lost := int(self.data["wealth"].isna().sum()):
            self.notes.append(f"{lost:,} rows have no wealth, and add nothing to the likelihood.")
        if lost := int((self._discrete < 0).sum()):
            self.notes.append(
                f"{lost:,} rows add nothing to the likelihood, because their discrete state does "
                "not follow from the earlier rows. Fill in the states' columns to use them."
            )
        if "consumption" not in self.explains:
            self.notes.append("No consumption is seen, so consumption_error_sd is not estimated.")
        if "choices" in self.explains and (usual := np.median(rows.wealth)) > _LARGE_WEALTH:
            self.notes.append(
                f"Median wealth is {usual:,.0f}. In such units utility hardly varies with "
                "consumption, and the default priors and starts of the tastes do not suit. Measure "
                "money so that a period's consumption is between about 1 and 10."
            )
        if model.types:
            self.notes.append(
                "The likelihood takes wealth as given, and so omits what its growth says about a "
                "person's type. That is an approximation, good where the types are well "
                "separated, which dc.check measures."
            )

    def _parts(self, params: Tensors, unit: np.ndarray) -> tuple[dict[str, Any], Any]:
        """[types, units] by part, given each row's unit, and whether the parameters make sense."""
        tables, rows = self.engine.tables(params), self.rows
        shape = self.definition.discrete.type_count, int(unit.max()) + 1
        place = rows.kind * shape[1] + unit[rows.row]
        parts: dict[str, Any] = {}
        for name, at, terms in rows.terms(params, tables):
            parts[name] = parts.get(name, pt.constant(np.zeros(np.prod(shape))))[place[at]].inc(
                terms
            )
        return {name: part.reshape(shape) for name, part in parts.items()}, rows.is_sound(tables)

    def _by_type(self, params: Tensors) -> Any:
        parts, sound = self._parts(params, self._table.person)
        first, *others = parts.values()
        return pt.switch(sound, sum(others, first), -np.inf)

    def type_logliks(self, params: Tensors) -> Any:
        if not self.definition.types:
            raise InputError(NO_TYPES)
        shares = mixture.log_shares(params, self._type_covariates.to_numpy(float))
        return self._by_type(params) + shares

    def loglik(self, params: Tensors) -> Any:
        if self.definition.types:
            return mixture.log_sum_first(self.type_logliks(params))
        return self._by_type(params)[0]

    def terms(self, params: Tensors) -> dict[str, Any]:
        if self.definition.types:
            return super().terms(params)
        parts = self._parts(params, np.arange(len(self.data)))[0]
        return {name: parts[name][0] for name in self.explains}

    def held(self, names: set[str]) -> Values:
        if "consumption" in self.explains or "consumption_error_sd" not in names:
            return {}
        return {"consumption_error_sd": np.array(0.0)}

    def derived(self, params: Tensors) -> Derived:
        covariates = self._type_covariates.to_numpy(float)
        return mixture.derived_shares(params, self.definition.discrete.type_count, covariates)

    def validate(self, values: Values) -> None:
        solution, rows = self.engine.solution(values, sharpen=False), self.rows
        report_below_limit(self._table, rows.row, rows.wealth, solution.lowest(rows.state))
        solution.check_reach(rows.state, rows.wealth)

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        try:
            for values in draws[:: max(len(draws) // _AUDITED_DRAWS, 1)]:
                self.validate(values)
        except InputError as error:
            verdict = "The model cannot be solved reliably at some posterior draws."
            return [Finding("Solution", False, verdict, str(error))]
        return []

    def refined(self) -> Problem:
        """Twice the points over twice the span, and twice the nodes of a true normal."""
        model = self.definition
        wider = {"quadrature": "even", "max_wealth": 2 * self.engine.richest}
        return model.with_options(**model.finer_settings | wider).bind(self.data)

    @cached_property
    def _entrants(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Each person at her first row with a known state and wealth, and her rows from there."""
        usable, person = np.unique(self.rows.row), self._table.person
        first = usable[np.unique(person[usable], return_index=True)[1]]
        model = self.definition
        people = self.data.iloc[first][["id", "wealth", *model.person_columns]]
        people = people.assign(**self.engine.tree.space.columns(self._discrete[first]))
        length = np.cumsum(np.bincount(person))[person[first]] - first
        return people.reset_index(drop=True), length

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.definition, *self._entrants)

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        return self._simulator.run(values, rng)

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        series = choice_indicators(self.definition, data) | {"mean wealth": data["wealth"]}
        if "consumption" in self.explains:
            series["mean consumption"] = data["consumption"]
        time = data[self.definition.time]
        return statistics({name: column.groupby(time).mean() for name, column in series.items()})

    def experiment(
        self, policy: Policy, outcomes: Outcomes | None
    ) -> Callable[[Values, int], pd.Series]:
        if policy.money is not None:
            raise InputError(
                "With concave utility, money has no one value. Pass only welfare=True, and compare "
                "with a policy that adds to wealth."
            )
        model = self.definition
        if policy.options:
            model = model.with_options(**policy.options)
        people, length = self._entrants
        if policy.people is not None:
            people, length = as_frame(policy.people, "people"), np.array(len(model.times))
        people = policy.change_data(people, ["wealth", *model.person_columns, model.time])
        simulator = Simulator(model, people, length)

        def run(values: Values, seed: int) -> pd.Series:
            changed = policy.change_values(model.all_parameters, values)
            lives = simulator.run(changed, np.random.default_rng(seed), true=True)
            found = dict(outcomes(lives) if outcomes else averages(model, lives))
            if policy.welfare:
                for name in ("discount", "risk_aversion"):
                    if not np.array_equal(values[name], changed[name]):
                        raise InputError(
                            f"Lifetime utilities under two values of {name} cannot be compared."
                        )
                found[LIFETIME_UTILITY] = simulator.lifetime_utility(changed)
            return pd.Series(found, dtype=float)

        return run
