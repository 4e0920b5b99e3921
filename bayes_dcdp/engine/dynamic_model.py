"""`DynamicModel`: a dynamic discrete choice model declared in a page of Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.frozen import by_name
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.data.read import MAX_ROWS
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import EXACT_NODES
from bayes_dcdp.errors import InputError, unknown

if TYPE_CHECKING:
    from bayes_dcdp.engine.problem import DynamicProblem

MAX_SIMULATED_ROWS = 50_000_000


def _extended(codes: Sequence[Any], choices: list[Any]) -> list[Any]:
    """A choice that is added later is coded by its name, or by the next number."""
    new = choices[len(codes) :]
    if isinstance(codes[0], str):
        return [*codes, *map(str, new)]
    return [*codes, *(max(codes) + 1 + i for i in range(len(new)))]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DynamicModel(Declaration):
    """A dynamic discrete choice model, with Gumbel shocks or jointly normal ones.

    Attributes:
        utility: For each choice, `utility(x, p)` or a number. The keys name the choices.
        states: By name, each a `State`, a `Markov` or an `AR1`.
        parameters: A `Parameter`, or just its prior, by name. `discount` and whatever `agent`,
            `types` and `misclassification` need are added unless given here.
        periods: The model's periods, such as `range(18, 65)`; `None` for an infinite horizon.
        time: The name of the period, in `x` and in the data.
        choice: The data column of choices.
        codes: The values that stand for the choices in that column; by default their names.
        covariates: Data columns that are constant for a person.
        foreseen: Covariates that change over time, by name: a `Foreseen`, or just its values.
        terminal: Choices after which nothing more happens; their utility is all that they pay.
        terminal_value: `terminal_value(x, p)` of the states reached after the last period.
        nests: Choices with correlated shocks, by the nest's name. Each adds `NAME_nesting`.
        feasible: For some choices, `feasible(x)`, from the states, time, covariates and type.
        shocks: Random draws that the laws of motion use, by name.
        offers: Random choice sets.
        outcomes: Continuous outcomes by data column.
        normal_shocks: Normal shocks in place of Gumbel ones, and the wages that they multiply.
        agent: `"exponential"`, `"sophisticated"`, `"naive"` or `"partly_naive"`.
        types: Unobserved types.
        misclassification: `True` for one rate of reporting any other choice, or a function of
            `p` that gives the matrix of P(reported | true), with true choices as rows.
        fit_transitions: Whether the states' movements add to the likelihood.
        start_at_entry: Whether the states' `start` values hold in a person's first row even if
            that row comes after the first period.
        counted: `counted(data)` marks the rows whose choices add to the likelihood.
        interpolate: A continuous covariate and a count, as in `("income", 3)`. People who differ
            only in it are solved at that many values and their log-likelihoods interpolated.
        gaps: `"cut"` ends a history at its first gap; `"error"` refuses it.
        period_years: A period's length, so that carried discount factors can be converted.
        name: Shown in results.
    """

    def options(self) -> dict[str, Any]:
        return {} if type(self) is DynamicModel else super().options()

    def with_options(self, **changes: Any) -> Self:
        if type(self) is not DynamicModel and set(changes) <= set(self.options()):
            return super().with_options(**changes)
        parts = {part.name: getattr(self, part.name) for part in fields(DynamicModel)}
        for name, change in changes.items():
            if name not in parts:
                raise unknown(f"option of {self.name}", name, [*self.options(), *parts])
            merges = isinstance(parts[name], dict)
            parts[name] = parts[name] | by_name(name, change) if merges else change
        if self.codes is not None and "codes" not in changes:
            parts["codes"] = _extended(self.codes, list(parts["utility"]))
        return DynamicModel(**parts)  # type: ignore[return-value]

    def columns(self) -> dict[str, str]:
        columns = {
            "id": "the person",
            self.time: "consecutive whole numbers",
            self.choice: ", ".join(map(str, self.choice_codes)),
        }
        for name, state in self.states.items():
            need = "" if state.start is None else f"; optional, starts at {state.start}"
            columns[name] = f"state, {min(state.values)} to {max(state.values)}{need}"
            if name in self.processes and self.processes[name].binned:
                columns[name] = "state; any number, counted as the nearest of its values"
        seen = [name for name, shock in self.shocks.items() if shock.observed]
        columns |= dict.fromkeys(seen, "the draw that led to this row; may be empty")
        columns |= dict.fromkeys(self.person_columns, "constant for a person")
        columns |= dict.fromkeys(self.key_columns, "constant for a person; picks a foreseen path")
        columns |= dict.fromkeys(self.foreseen, "optional; checked against the foreseen values")
        columns |= dict.fromkeys(self.wage_columns, "of the choice made; empty if unpaid or unseen")
        return columns | dict.fromkeys(self.outcomes, "outcome; may be empty")

    def bind(self, data: pd.DataFrame) -> "DynamicProblem":
        return self.bind_checked(Checker(data))

    def bind_checked(self, table: Checker) -> "DynamicProblem":
        """For models that first bring a table into their own columns."""
        if self.normal_shocks:
            from bayes_dcdp.engine.normal.problem import NormalProblem

            return NormalProblem(self, self.normal_shocks, table)
        from bayes_dcdp.engine.problem import DynamicProblem

        return DynamicProblem(self, table)

    def exact(self) -> Self:
        if self.normal_shocks is None or self.normal_shocks.nodes:
            return self
        return self.with_options(normal_shocks=replace(self.normal_shocks, nodes=EXACT_NODES))

    def decision_rule(self, states: pd.DataFrame) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
        if self.normal_shocks:
            from bayes_dcdp.engine.normal.decisions import decision_rule
        else:
            from bayes_dcdp.engine.decisions import decision_rule

        return decision_rule(self, states)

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
            people: One row per person, with covariates and any starting states or period.
            periods: How long each is followed; by default to the horizon.
        """
        from bayes_dcdp.engine.normal.simulate import NormalSimulator
        from bayes_dcdp.engine.simulate import Simulator

        check_count("n", n, 1, MAX_ROWS)
        if periods is None and self.periods is None:
            raise InputError("The horizon is infinite, so say how long to simulate: periods=100.")
        length = len(self.periods or ()) if periods is None else periods
        check_count("periods", length)
        length = min(int(length), len(self.periods or ()) or int(length))
        people = pd.DataFrame({"id": np.arange(1, n + 1)}) if people is None else people
        people = as_frame(people, "people")
        # A period costs about as much as 100 people, however few there are.
        if max(len(people), 100) * length > MAX_SIMULATED_ROWS:
            raise InputError(
                f"The simulation is too large: {len(people):,} people over {length:,} periods. "
                "Use fewer of either, or simulate in parts."
            )
        kind = NormalSimulator if self.normal_shocks else Simulator
        simulator = kind.for_people(self.exact(), people, length)
        return simulator.run(as_values(self.all_parameters, params), np.random.default_rng(seed))
