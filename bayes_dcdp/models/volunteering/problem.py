"""The model bound to a panel, before and after its likelihood is anchored."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.abilities import Search, approximation_of, rebuild
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.hints import Hints
from bayes_dcdp.core.mixture import log_sum_first
from bayes_dcdp.core.parameters import Derived, Tensors, Values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.scenario import Scenario
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import Finding
from bayes_dcdp.models.volunteering import coefficients, histories, simulate
from bayes_dcdp.models.volunteering.experiments import VolunteeringScenario
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.likelihoods import guards
from bayes_dcdp.models.volunteering.likelihoods.direct import Adjusted, Direct, with_shares
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.search import near_the_maximum, near_the_mode
from bayes_dcdp.models.volunteering.likelihoods.unlikely import unlikely_women
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import (
    ELEMENTS,
    PARAMETERS,
    TYPES,
    changed,
    free_elements,
    keeping_pace,
)
from bayes_dcdp.models.volunteering.women import Sample, check_first_rows, check_panel
from bayes_dcdp.ops.evaluate import evaluate, is_constant

DIRECT_HISTORIES = 1024
_ON_THE_APPROXIMATION = (
    "The sampler and the MLE ran on an approximation to the paper's equations 24 to 26: their slope and "
    "curvature near the mode, from simulations with smoothed choices, corrected for the smoothing "
    "and widened for simulation noise. The option reweighted runs them on the op itself."
)
_ON_THE_OP = (
    "The sampler and the MLE ran on the op itself, the paper's equations 24 to 26 with smoothed choices. "
    "Each step solves the model again on a small simulation, adjusted to the slope of the large ones."
)


class VolunteeringProblem(Problem):
    explains = ("reports",)
    parameters = PARAMETERS
    hints = Hints(freed_by_prior=tuple(PARAMETERS))
    period_column = "age"
    takes_weights = False
    approximation: Linearised | None = None

    def __init__(self, model: VolunteeringOptions, data: pd.DataFrame) -> None:
        table = Checker(data, "woman")
        self.model = self.options = model
        self.data, self.notes = check_panel(table), table.notes
        self._data_notes = self.notes
        self.ids = self.women = pd.Index(self.data["id"].unique(), name="id")
        self.sample = Sample.of(self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (self.model, self.data, approximation_of(self))

    @property
    def population(self) -> Population:
        return Population.of(self.women)

    @property
    def counted(self) -> np.ndarray:
        """Between interviews, only a year with an answer."""
        return self.data[["responded", "married", "birth"]].notna().any(axis=1).to_numpy()

    def held(self, names: set[str]) -> Values:
        free = free_elements(self.options.free)
        numbers = dict(zip(ELEMENTS, coefficients.flat(changed({}))))
        return {name: np.array(value) for name, value in numbers.items() if name not in free}

    def validate(self, values: Values) -> None:
        coefficients.validate(values)

    def type_logliks(self, params: Tensors) -> Any:
        """Equation 24, with particles drawn at the numbers given and, for symbols, at `start`.

        Once there is an anchor, the likelihood given each type is the one simulated there.
        """
        if self.approximation:
            return with_shares(self._given_type, self.sample, params)
        numeric = [name for name in PARAMETERS if is_constant(params[name])]
        given = dict(zip(numeric, evaluate(*(params[name] for name in numeric))))
        drawn = self._direct(keeping_pace(self.options.start_values) | given)
        moves = set(PARAMETERS) - {*numeric, "type_logit"}
        return with_shares(
            drawn.given_type(params) if moves else drawn.at_anchor, self.sample, params
        )

    def _direct(self, anchor: Values) -> Direct:
        model, evenly = self.options, np.ones(len(self.sample))
        lives = model.reweighted or min(model.histories, DIRECT_HISTORIES)
        return Direct(
            self.sample, anchor, model.temperature, model.look_ahead_draws, lives, evenly, 0
        )

    @property
    def _local(self) -> Linearised:
        assert self.approximation is not None
        return self.approximation

    @cached_property
    def _given_type(self) -> np.ndarray:
        stored = self._local.given_type
        return stored if stored.size else self._direct(self._local.anchor_values).at_anchor

    @property
    def _is_on_the_op(self) -> bool:
        """An older fit's adjustment belongs to another simulator, so its approximation is used."""
        return bool(self.options.reweighted) and self._local.has_guards

    @cached_property
    def _adjusted(self) -> Adjusted:
        return Adjusted(
            self.sample, self._local, self.options.look_ahead_draws, self.options.reweighted
        )

    def loglik(self, params: Tensors) -> Any:
        if self.approximation is None:
            return log_sum_first(self.type_logliks(params))
        if self._is_on_the_op:
            return self._adjusted.loglik(params)
        return self.approximation.loglik(self.sample, params)

    def approximate(self, search: Search) -> Linearised:
        return near_the_mode(self.options, self.sample, self.women, search)

    def unidentified(self) -> dict[str, float]:
        values = coefficients.flat(self._local.anchor_values)
        return {ELEMENTS[i]: float(values[i]) for i in self._local.unidentified.astype(int)}

    def approximate_at_maximum(self, search: Search) -> Linearised:
        if not self._local.has_guards:
            return self._local
        return near_the_maximum(self.options, self.sample, self._local, search)

    def using(self, stored: Mapping[str, np.ndarray]) -> Problem:
        local, problem = (
            Linearised.from_arrays(stored),
            VolunteeringProblem(self.options, self.data),
        )
        problem.approximation = local
        problem.ids = self.women if local.scores.size else pd.Index(["all"])
        problem.notes = [
            *self._data_notes,
            _ON_THE_OP if problem._is_on_the_op else _ON_THE_APPROXIMATION,
        ]
        if held := len(ELEMENTS) - len(local.free):
            problem.notes.append(
                f"{held} of the {len(ELEMENTS)} parameters are held fixed, so the intervals are "
                "conditional on them."
            )
        return problem.with_attributes(**self.sampling, _data_notes=self._data_notes)

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        local = self._local
        findings = guards.all_guards(self.options, self.sample, local, draws)
        if local.logliks.size:
            logliks = local.logliks - self.sample.log_density_constants
            findings.append(unlikely_women(self.options, self.sample, local.anchor_values, logliks))
        return findings

    def derived(self, params: Tensors) -> Derived:
        groups = [self.sample.education, self.sample.entry]
        (education, entry), counts = np.unique(groups, axis=1, return_counts=True)
        by_group = pt.exp(coefficients.log_type_shares(params, education, entry, pt))
        shares = by_group @ (counts / counts.sum())
        return {"risk_aversion": ((), 1 - params["crra_exponent"]), "type_shares": (TYPES, shares)}

    @cached_property
    def _first_rows(self) -> pd.DataFrame:
        ages = self.sample.entry + at.FIRST_AGE
        return pd.DataFrame({"id": self.women, "education": self.sample.education, "age": ages})

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        simulated = histories.draw_like(values, self.options.look_ahead_draws, self.sample, rng)
        return simulated.to_panel(self.women.to_numpy(), self.data["year"].min())

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        return simulate.summarise(self.population, data)

    def scenarios(self, policy: Policy) -> Callable[[Values], Scenario]:
        policy.refuse_dates(self.model.name)
        draws = self.options.with_options(**policy.options).look_ahead_draws
        people = self._first_rows if policy.people is None else policy.people
        before = check_first_rows(people)
        women = check_first_rows(policy.change_data(people, ["education", "age"]))
        population, first_year = Population.of(women["id"]), self.data["year"].min()

        def solved(fitted: Values) -> Scenario:
            values = policy.change_values(PARAMETERS, fitted)
            shares = coefficients.women_shares(values, before)
            return VolunteeringScenario(
                population, values, fitted, draws, women, shares, first_year
            )

        return solved
