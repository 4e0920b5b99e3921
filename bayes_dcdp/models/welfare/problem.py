"""The joint likelihood of choices and wages."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core import mixture
from bayes_dcdp.core.base import Outcomes, Problem
from bayes_dcdp.core.first_step import FirstStep, binary_first_step
from bayes_dcdp.core.parameters import Derived, Tensors, Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.summaries import statistics
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.engine.outcomes import log_density
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.welfare.lives import Lives
from bayes_dcdp.models.welfare.options import WelfareOptions
from bayes_dcdp.models.welfare.parameters import parameters_of
from bayes_dcdp.models.welfare.solver import Solver
from bayes_dcdp.models.welfare.women import CHOICES, TRAITS, check_first_rows, check_panel
from bayes_dcdp.ops.normal import mean_orthant

ROW_ARC_NODES = 12
MOST_LISTED = 20  # A counterfactual for this few women reports each.


class WelfareProblem(Problem):
    explains = ("choices", "wage")

    def __init__(self, model: WelfareOptions, data: pd.DataFrame) -> None:
        if model.time_limit is not None or model.workfare:
            raise InputError(
                "time_limit and workfare are for counterfactuals; estimate without them."
            )
        table = Checker(data, "woman")
        self.model = self.options = model
        self.data, self.notes = check_panel(table, model.max_children, model.gaps), table.notes
        self._person, self._first = table.person, np.flatnonzero(table.first)
        self.ids = pd.Index(self.data["id"].iloc[self._first])
        self.parameters = parameters_of(model.agent)
        self.solver = Solver(model, self.data, interpolate=model.accuracy in (None, "fast"))
        if self.solver.interpolates:
            self.notes.append(
                "Continuation values are interpolated across benefits and schooling, an "
                "approximation that dc.check measures."
            )

    def held(self, names: set[str]) -> Values:
        return {"fertility": self.first_step().estimate} if "fertility" in names else {}

    def first_step(self) -> FirstStep:
        data = self.data
        births = data["children"].groupby(self._person).shift(-1) - data["children"]
        at_risk = births.notna() & (data["children"] < self.options.max_children)
        columns = [
            np.ones(len(data)),
            data["age"],
            data["children"],
            *(data["choice"] == c for c in CHOICES[:2]),
        ]
        design = np.column_stack(columns).astype(float)[at_risk]
        event = births[at_risk].to_numpy()
        return binary_first_step(self, "fertility", "logit", at_risk.to_numpy(), design, event)

    def _row_logliks(self, params: Tensors) -> list[tuple[np.ndarray, Any]]:
        """Rows, and their log-likelihoods as [types, rows], for each kind of row."""
        solver, nodes = self.solver, self.options.nodes
        (welfare, log_wage, home), (gap0, gap2) = solver.at(
            params, solver.state, solver.group, nodes[:2]
        )
        value = {0: welfare + gap0, 2: home + gap2}
        sd = {0: params["welfare_sd"], 2: params["home_sd"]}
        rho, between = params["shock_correlation"], pt.sqrt(solver.shocks(params)[2])
        choice = self.data["choice"].map(CHOICES.index).to_numpy()
        seen = self.data["wage"].to_numpy()

        def log_wins(d: int, rows: np.ndarray, wage: Any, wage_nodes: int) -> Any:
            """log P(d is best) as [types, rows], given the median wage. One node takes it as sure."""
            of = {j: value[j][:, rows] for j in value}
            if d == 1:
                h, k, r = *((-of[j] / sd[j], wage / sd[j]) for j in value), rho
            else:
                h, k = (of[d] / sd[d], -wage / sd[d]), ((of[d] - of[2 - d]) / between, 0.0)
                r = (sd[d] - rho * sd[2 - d]) / between
            shape, counts = (3, len(rows)), (wage_nodes, ROW_ARC_NODES)
            return pt.log(mean_orthant(h, k, r, params["wage_sd"], shape, counts))

        found = []
        for d in range(3):
            rows = np.flatnonzero((choice == d) & np.isnan(seen))
            if len(rows):
                # Rows that share a state, group and choice share a probability.
                key = solver.state[rows] * len(solver.groups) + solver.group[rows]
                _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
                logs = log_wins(d, rows[first], pt.exp(log_wage[:, rows[first]]), nodes[2])
                found.append((rows, logs[:, inverse]))
        rows = np.flatnonzero(~np.isnan(seen))
        if len(rows):
            density = log_density("lognormal", seen[rows], log_wage[:, rows], params["wage_sd"])
            found.append((rows, density + log_wins(1, rows, seen[rows], 1)))
        return found

    def type_logliks(self, params: Tensors) -> Any:
        total = self.solver.log_shares(params, self._first)
        for rows, logliks in self._row_logliks(params):
            total = total[:, self._person[rows]].inc(logliks)
        return total

    def loglik(self, params: Tensors) -> Any:
        return mixture.log_sum_first(self.type_logliks(params))

    def derived(self, params: Tensors) -> Derived:
        return mixture.derived_shares(params, 3, self.solver.type_covariates(self._first))

    def validate(self, values: Values) -> None:
        for name in ("welfare_sd", "home_sd", "wage_sd"):
            if values[name] <= 0:
                raise InputError(f"Parameter {name!r} must be positive.")

    def refined(self) -> Problem | None:
        accuracy = {"fine": "finest", "finest": None}.get(str(self.options.accuracy), "fine")
        return self.options.with_options(accuracy=accuracy).bind(self.data) if accuracy else None

    @cached_property
    def _women(self) -> pd.DataFrame:
        columns = ["id", "age", "children", "experience", "previous_choice", *TRAITS]
        return self.data.iloc[self._first][columns].reset_index(drop=True)

    @cached_property
    def _lives(self) -> Lives:
        model = self.options.with_options(accuracy=self.options.accuracy or "fast")
        return Lives(
            model, self._women.assign(last_age=self.data.groupby(self._person)["age"].max())
        )

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        return self._lives.simulate(values, rng)

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        tables = {
            f"share choosing {c}": (data["choice"] == c).groupby(data["age"]).mean()
            for c in CHOICES
        }
        later = data[data.duplicated("id")]
        moves = pd.crosstab(later["previous_choice"], later["choice"], normalize="index").stack()
        moves.index = pd.Index([f"{a} to {b}" for a, b in moves.index], name="move")
        wages = {
            f"mean wage ($) by {by}": data["wage"].groupby(data[by]).mean()
            for by in ("age", "experience")
        }
        return statistics(tables | wages | {"share of transitions": moves})

    def experiment(
        self, policy: Policy, outcomes: Outcomes | None
    ) -> Callable[[Values, int], pd.Series]:
        """The default outcomes are exact expectations, free of simulation noise."""
        model = self.options.with_options(
            **{"accuracy": self.options.accuracy or "fast", **policy.options}
        )
        women = self._women if policy.people is None else policy.people
        women = policy.change_data(women, [*TRAITS, "age", "children", "experience"])
        lives = Lives(model, check_first_rows(women, model.max_children))

        def run(values: Values, seed: int) -> pd.Series:
            changed = policy.change_values(self.parameters, values)
            if outcomes is not None:
                return pd.Series(
                    outcomes(lives.simulate(changed, np.random.default_rng(seed))), dtype=float
                )
            found = lives.expectations(changed)
            found = pd.DataFrame(
                {
                    "% of years working": found["work"],
                    "% of years on welfare": found["welfare"],
                    "lifetime utility ($)": found["flow"] + found["terminal"],
                }
            )
            if len(found) > MOST_LISTED:
                return found.mean()
            return pd.Series(
                {f"{what}: {who}": value for (what, who), value in found.T.stack().items()}
            )

        return run
