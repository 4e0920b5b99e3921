"""What `DynamicModel` and `SavingModel` do alike: join a declaration to the engine."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.read import MAX_ROWS
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.errors import InputError

if TYPE_CHECKING:
    from bayes_dcdp.engine.problems.declared import DeclaredProblem

MAX_SIMULATED_ROWS, SIMULATED_NODES = 50_000_000, 400


class DeclaredModel(Declaration):
    """A declaration that can be bound to data and simulated."""

    @classmethod
    def _users_class(cls) -> type["DeclaredModel"]:
        return next(base for base in cls.__mro__ if DeclaredModel in base.__bases__)

    def _merged(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """A choice that is added is coded by its name, or by the next number."""
        merged, codes = super()._merged(changes), self.codes
        if codes is None or "codes" in changes or "utility" not in changes:
            return merged
        added = list(merged["utility"])[len(codes) :]
        if isinstance(codes[0], str):
            return merged | {"codes": [*codes, *map(str, added)]}
        return merged | {"codes": [*codes, *(max(codes) + 1 + i for i in range(len(added)))]}

    def columns(self) -> dict[str, str]:
        noun = self.noun.one
        columns = {"id": f"the {noun}", self.time: "whole numbers, which may skip periods"}
        if self.saves:
            columns["wealth"] = "at the start of the period, income included; may be empty"
        columns[self.choice] = f"{', '.join(map(str, self.choice_codes))}; may be empty"
        if self.saves:
            columns["consumption"] = "measured with error; may be empty"
        for name, state in self.states.items():
            need = "" if state.start is None else f"; optional, starts at {state.start}"
            columns[name] = f"state, {min(state.values)} to {max(state.values)}{need}"
            if name in self.named_states:
                columns[name] = f"state, one of {', '.join(map(str, state.values))}{need}"
            elif name in self.processes and self.processes[name].binned:
                columns[name] = "state; any number, counted as the nearest of its values"
        seen = [name for name, shock in self.shocks.items() if shock.observed]
        columns |= dict.fromkeys(seen, "the draw that led to this row; may be empty")
        columns |= dict.fromkeys(self.person_columns, f"constant for a {noun}")
        columns |= dict.fromkeys(
            self.key_columns, f"constant for a {noun}; picks a path or a market"
        )
        columns |= dict.fromkeys(self.foreseen, "optional; checked against the foreseen values")
        columns |= dict.fromkeys(self.wage_columns, "of the choice made; empty if unpaid or unseen")
        return columns | dict.fromkeys(self.outcomes, "outcome; may be empty")

    def bind(self, data: pd.DataFrame) -> "DeclaredProblem":
        return self.bind_checked(Checker(data))

    def bind_checked(self, table: Checker) -> "DeclaredProblem":
        """For models that first bring a table into their own columns."""
        from bayes_dcdp.engine.problems.declared import DeclaredProblem

        return DeclaredProblem(self, table)

    def decision_rule(self, states: pd.DataFrame) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
        from bayes_dcdp.engine.simulation.accuracy import AccurateDecisions

        return AccurateDecisions(self, states)

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 500,
        seed: int | None = None,
        *,
        people: pd.DataFrame | None = None,
        periods: int | None = None,
    ) -> pd.DataFrame:
        """Simulated histories in the model's columns.

        Args:
            params: A value for every parameter.
            n: How many people, unless `people` is given.
            seed: The same seed gives the same data.
            people: One row per person, with covariates and any starting states, wealth or period.
            periods: How long each is followed; by default to the horizon.
        """
        from bayes_dcdp.engine.simulation.accuracy import accurate_simulator
        from bayes_dcdp.engine.simulation.starts import starts_of

        check_count("n", n, 1, MAX_ROWS)
        if seed is not None:
            check_count("seed", seed, 0)
        if periods is None and self.periods is None:
            raise InputError("The horizon is infinite, so say how long to simulate: periods=100.")
        length = len(self.periods or ()) if periods is None else periods
        check_count("periods", length)
        length = min(int(length), len(self.periods or ()) or int(length))
        rng = np.random.default_rng(seed)
        people = self.default_people(n, rng) if people is None else as_frame(people, "people")
        # A period costs about as much as 100 people, however few there are.
        if max(len(people), 100) * length > MAX_SIMULATED_ROWS:
            raise InputError(
                f"The simulation is too large: {self.noun.counted(len(people))} over {length:,} periods. "
                "Use fewer of either, or simulate in parts."
            )
        values = as_values(self.all_parameters, self.usable(params, self.all_parameters))
        starts = starts_of(self._for_simulation(), people)
        simulator = accurate_simulator(starts, length, values, starts.probabilities(values))
        return simulator.run(values, rng)

    def _for_simulation(self) -> Self:
        """Random coefficients are drawn from their nodes, so these should be many."""
        random = self.random_coefficients
        if random is None:
            return self
        nodes = max(random.nodes, min(int(SIMULATED_NODES ** (1 / len(random.distributions))), 40))
        return self.with_options(random_coefficients=replace(random, nodes=nodes))

    def default_people(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Whom `simulate` follows if it is not told."""
        return pd.DataFrame({"id": np.arange(1, n + 1)})
