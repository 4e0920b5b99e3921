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
from bayes_dcdp.models.volunteering import coefficients, simulate
from bayes_dcdp.models.volunteering.experiments import VolunteeringScenario
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.likelihoods import (
    guards,
    particles,
    projection,
    sml_search,
    synthetic,
)
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.reweighted import Reweighted
from bayes_dcdp.models.volunteering.likelihoods.unlikely import unlikely_women
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import (
    BEHAVIOURAL,
    ELEMENTS,
    PARAMETERS,
    SETS,
    TASTES,
    TYPES,
    changed,
    free_elements,
)  # fmt: skip
from bayes_dcdp.models.volunteering.women import Sample, check_first_rows, check_panel, to_rows
from bayes_dcdp.ops.evaluate import evaluate, is_constant

DIRECT_HISTORIES = 1024
_LABELS = {
    "synthetic": (
        "Likelihood: synthetic. It is not the paper's, but a normal approximation for 146 summaries of the "
        "reports, and its log-likelihood is not comparable with the paper's."
    ),
    "sml": (
        "Likelihood: sml, the paper's equations 24 to 26 with smoothed choices, approximated by its slope "
        "and curvature near the mode, corrected for the smoothing and widened for simulation noise. The "
        "draws are checked against new simulations, but not reweighted by them."
    ),
    "reweighted": (
        "Likelihood: sml, the paper's equations 24 to 26 with smoothed choices. Each step solves the model "
        "again on a small simulation, adjusted to the slope and curvature of the large ones."
    ),
}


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
        self.ids = self.women = pd.Index(self.data["id"].unique(), name="id")
        self.sample = Sample(to_rows(self.data))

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
            return particles.with_shares(self._given_type, self.sample.rows, params)
        numeric = [name for name in PARAMETERS if is_constant(params[name])]
        given = dict(zip(numeric, evaluate(*(params[name] for name in numeric))))
        drawn = self._simulation(changed(self.options.start_values) | given)
        moves = set(PARAMETERS) - {*numeric, "type_logit"}
        logs = drawn.reweighted(params) if moves else drawn.logs
        return particles.with_shares(logs, self.sample.rows, params)

    def _simulation(self, anchor: Values) -> particles.Simulation:
        count = self.options.reweighted or min(self.options.histories, DIRECT_HISTORIES)
        return particles.Simulation(self.options, self.sample.rows, anchor, count, [0])

    @property
    def _local(self) -> Linearised:
        assert self.approximation is not None
        return self.approximation

    @cached_property
    def _given_type(self) -> np.ndarray:
        stored = self._local.given_type
        return stored if stored.size else self._simulation(self._anchor).logs

    @property
    def _anchor(self) -> Values:
        return projection.line_of(self._local).values(self._local.anchor)

    def loglik(self, params: Tensors) -> Any:
        if self.approximation is None:
            return log_sum_first(self.type_logliks(params))
        if self.approximation.method == "reweighted":
            return self._reweighted.loglik(params)
        return projection.loglik(self.approximation, self.sample, params)

    @cached_property
    def _reweighted(self) -> Reweighted:
        return Reweighted(self.options, self.sample, self._local)

    def approximate(self, search: Search) -> Linearised:
        method = sml_search if self.options.likelihood == "sml" else synthetic
        return method.find_anchor(self, search)

    def projected(self, local: Linearised) -> "VolunteeringProblem":
        ids = self.women if local.scores.size else pd.Index(["all"])
        return self.with_attributes(approximation=local, ids=ids)

    def using(self, stored: Mapping[str, np.ndarray]) -> Problem:
        local = Linearised.from_arrays(stored)
        found, free = self.projected(local), [ELEMENTS[i] for i in local.free]
        by_summaries = local.method == "synthetic"
        found.notes = [*self.notes, _LABELS[local.method]]
        if held := len(ELEMENTS) - len(free):
            found.notes.append(
                f"{held} of the {len(ELEMENTS)} parameters are held fixed, so the intervals are "
                "conditional on them and too narrow for real data. The option free='all' frees them."
            )
        if {"crra_exponent", *TASTES} <= set(free):
            found.notes.append(
                "The exponent trades off against the scale of the tastes, so its posterior rests "
                "partly on their priors, which come from the paper. Report the MLE beside it."
            )
        if "income_share" in free and any(name.startswith("children_utility") for name in free):
            found.notes.append(
                "With income_share and children_utility free, the search can end below the highest "
                "maximum, with narrow intervals in the wrong place, and still pass the Summaries "
                "check. Report only what fits from different values of the option start agree on."
            )
        if by_summaries and set(free) & set(BEHAVIOURAL) - set(SETS["standard"]):
            found.notes.append(
                "Behavioural parameters beyond the standard 24 are free. That has not been "
                "validated for the synthetic likelihood."
            )
        if by_summaries and self.sample.blanks.any():
            found.notes.append(
                "Some answers are missing. Simulated reports lose theirs at random, at the same rates."
            )
        return found

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        local, rows = self._local, self.sample.rows
        summaries = synthetic.Summaries(self.sample, self.options.look_ahead_draws)
        findings = guards.all_guards(local, summaries, draws)
        if local.logliks.size:
            logliks = local.logliks - particles.density_constants(rows)
            findings.append(unlikely_women(self.options, rows, self._anchor, logliks))
        return findings

    def doubts(self, values: Values) -> list[str]:
        return guards.beyond_the_anchor(self._local, values)

    def derived(self, params: Tensors) -> Derived:
        by_group = projection.type_shares(params, self.sample, pt)
        shares = by_group @ self.sample.counts / len(self.women)
        return {"risk_aversion": ((), 1 - params["crra_exponent"]), "type_shares": (TYPES, shares)}

    @cached_property
    def _first_rows(self) -> pd.DataFrame:
        education, entry = self.sample.rows[:, [at.R_EDUCATION, at.R_ENTRY]].astype(int).T
        return pd.DataFrame({"id": self.women, "education": education, "age": entry + at.FIRST_AGE})

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        return simulate.draw_panel(
            values, self.options.look_ahead_draws, self._first_rows, rng, self.data["year"].min(),
            minutes=self.sample.minutes, blanks=self.sample.blanks,
        )  # fmt: skip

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
            return VolunteeringScenario(population, values, draws, women, shares, first_year)

        return solved
