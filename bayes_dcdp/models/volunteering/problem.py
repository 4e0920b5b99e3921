"""The model bound to a panel, before and after its likelihood is anchored."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import Finding
from bayes_dcdp.models.abilities import Search, rebuild
from bayes_dcdp.models.base import Outcomes, Problem
from bayes_dcdp.models.mixture import log_sum_first
from bayes_dcdp.models.parameters import Arrays, Derived, Tensors, Values
from bayes_dcdp.models.policy import Policy
from bayes_dcdp.models.volunteering import (
    coefficients,
    experiments,
    guards,
    projection,
    simulate,
    sml,
)
from bayes_dcdp.models.volunteering.anchors import find_anchor
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import (
    BEHAVIOURAL,
    ELEMENTS,
    PARAMETERS,
    SETS,
    TYPES,
    changed,
    free_elements,
)  # fmt: skip
from bayes_dcdp.models.volunteering.synthetic import Summaries
from bayes_dcdp.models.volunteering.women import Sample, check_first_rows, check_panel, to_rows
from bayes_dcdp.ops.evaluate import evaluate, is_constant

DIRECT_HISTORIES = 400
_LABELS = {
    "synthetic": (
        "Likelihood: synthetic. It is not the paper's, but a normal approximation for 146 summaries of the "
        "reports, and its log-likelihood is not comparable with the paper's."
    ),
    "sml": (
        "Likelihood: sml, the paper's equations 24 to 26 with smoothed choices. Its slope and curvature are "
        "measured near the mode, and widened for simulation noise."
    ),
}


class VolunteeringProblem(Problem):
    explains = ("reports",)
    parameters = PARAMETERS
    freed_by_prior = tuple(PARAMETERS)
    approximation: Mapping[str, np.ndarray] = MappingProxyType({})

    def __init__(self, model: VolunteeringOptions, data: pd.DataFrame) -> None:
        table = Checker(data, "woman")
        self.model = self.options = model
        self.data, self.notes = check_panel(table), table.notes
        self.ids = self.women = pd.Index(self.data["id"].unique(), name="id")
        self.sample = Sample(to_rows(self.data))

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (self.model, self.data, dict(self.approximation))

    def held(self, names: set[str]) -> Values:
        free = free_elements(self.options.free)
        numbers = dict(zip(ELEMENTS, coefficients.flat(changed({}))))
        return {name: np.array(value) for name, value in numbers.items() if name not in free}

    def validate(self, values: Values) -> None:
        coefficients.validate(values)

    def type_logliks(self, params: Tensors) -> Any:
        """Equation 24, with histories drawn at the numbers given and, for symbols, at `start`."""
        numeric = [name for name in PARAMETERS if is_constant(params[name])]
        given = dict(zip(numeric, evaluate(*(params[name] for name in numeric))))
        anchor = changed(self.options.start_values) | given
        moves = bool({element.partition("[")[0] for element in BEHAVIOURAL} - set(numeric))
        count = self.options.reweighted or DIRECT_HISTORIES
        drawn = sml.Reweighted(self.options, self.sample, anchor, count, [0])
        return drawn.type_logliks(params, moves)

    def loglik(self, params: Tensors) -> Any:
        if "shrink" in self.approximation:
            return sml.adjusted(self._reweighted, self.approximation, params)
        if self.approximation:
            return projection.log_density(self.approximation, self.sample, params)
        return log_sum_first(self.type_logliks(params))

    def approximate(self, search: Search) -> Arrays:
        return find_anchor(self, search)

    def projected(self, arrays: Mapping[str, np.ndarray]) -> "VolunteeringProblem":
        """The likelihood then has one term for the whole sample."""
        found = object.__new__(VolunteeringProblem)  # A copy would bind the data again.
        found.__dict__.update(self.__dict__)
        found.approximation, found.ids = arrays, pd.Index(["all"])
        return found

    def using(self, approximation: Mapping[str, np.ndarray]) -> Problem:
        found, free = self.projected(approximation), [ELEMENTS[i] for i in approximation["free"]]
        found.notes = [*self.notes, _LABELS[self.options.likelihood]]
        if held := len(ELEMENTS) - len(free):
            found.notes.append(
                f"{held} of the {len(ELEMENTS)} parameters are held fixed, so the intervals are "
                "conditional on them and too narrow for real data."
            )
        if set(free) & set(BEHAVIOURAL) - set(SETS["standard"]):
            found.notes.append(
                "Behavioural parameters beyond the standard 24 are free. That has not been validated."
            )
        if self.options.likelihood == "synthetic" and self.sample.blanks.any():
            found.notes.append(
                "Some answers are missing. Simulated reports lose theirs at random, at the same rates."
            )
        return found

    def reweighted(self, arrays: Mapping[str, np.ndarray]) -> sml.Reweighted:
        anchor = projection.line_of(arrays).values(arrays["anchor"])
        seed = [int(arrays["seed"][0]), 0]
        return sml.Reweighted(self.options, self.sample, anchor, self.options.reweighted, seed)

    @cached_property
    def _reweighted(self) -> sml.Reweighted:
        return self.reweighted(self.approximation)

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        summaries = Summaries(self.sample, self.options.look_ahead_draws)
        return guards.all_guards(self.approximation, summaries, draws)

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
        return simulate.summarise(data)

    def experiment(
        self, policy: Policy, outcomes: Outcomes | None
    ) -> Callable[[Values, int], pd.Series]:
        """Table 13's outcomes, for this sample's mix of education and types."""
        draws = self.options.with_options(**policy.options).look_ahead_draws
        women = self._first_rows if policy.people is None else policy.people
        women = check_first_rows(policy.change_data(women, ["education", "age"]))

        def run(values: Values, seed: int) -> pd.Series:
            values, rng = policy.change_values(PARAMETERS, values), np.random.default_rng(seed)
            if outcomes is not None:
                panel = simulate.draw_panel(values, draws, women, rng)
                return pd.Series(outcomes(panel), dtype=float)
            weights = experiments.cell_weights(values, women)
            return experiments.life_outcomes(values, draws, weights, 200, rng)

        return run
