"""`DynamicModel`: a dynamic logit declared in a page of Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.models import mixture
from bayes_dcdp.models.base import Model, check_count, check_option
from bayes_dcdp.models.dynamic.parts import Offer, Outcome, Shock, State, Types
from bayes_dcdp.models.parameters import DISCOUNT, NAIVETY, PRESENT_BIAS, Parameter, as_values

if TYPE_CHECKING:
    from bayes_dcdp.models.dynamic.problem import DynamicProblem

AGENTS = ("exponential", "sophisticated", "naive", "partly_naive")
_RESERVED = ("id", "choice", "chose", "type", "probability")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DynamicModel(Model):
    """A dynamic discrete choice model with Gumbel shocks.

    Attributes:
        utility: For each choice, `utility(x, p)` or a number. The keys name the choices.
        states: The states by name.
        parameters: A `Parameter`, or just its prior, by name. `discount` and whatever `agent`,
            `types` and `misclassification` need are added unless given here.
        periods: The model's periods, such as `range(18, 65)`; `None` for an infinite horizon.
        time: The name of the period, in `x` and in the data.
        choice: The data column of choices.
        codes: The values that stand for the choices in that column; by default their names.
        covariates: Data columns that are constant for a person.
        feasible: For some choices, `feasible(x)`, from the states and time.
        shocks: Random draws that the laws of motion use, by name.
        offers: Random choice sets.
        outcomes: Continuous outcomes by data column.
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

    utility: Mapping[str, Any]
    states: Mapping[str, State]
    parameters: Mapping[str, Any]
    periods: Sequence[int] | None
    time: str = "period"
    choice: str = "choice"
    codes: Sequence[Any] | None = None
    covariates: Sequence[str] = ()
    feasible: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    shocks: Mapping[str, Shock] = field(default_factory=dict)
    offers: Sequence[Offer] = ()
    outcomes: Mapping[str, Outcome] = field(default_factory=dict)
    agent: str = "exponential"
    types: Types | None = None
    misclassification: bool | Callable[..., Any] = False
    fit_transitions: bool = True
    start_at_entry: bool = False
    counted: Callable[..., Any] | None = None
    interpolate: tuple[str, int] | None = None
    gaps: str = "error"
    period_years: float | None = None  # type: ignore[misc]
    name: str = "custom"  # type: ignore[misc]

    def __post_init__(self) -> None:
        # Copies, so that later edits to the caller's dictionaries cannot change the model.
        kinds = {"states": State, "shocks": Shock, "outcomes": Outcome}
        for part in ("utility", "parameters", "feasible", *kinds):
            if not isinstance(given := getattr(self, part), Mapping):
                raise InputError(f"{part} must be a dictionary by name.")
            if not all(isinstance(item, kinds.get(part, object)) for item in given.values()):
                raise InputError(f"Each entry of {part} must be a dc.{kinds[part].__name__}.")
            object.__setattr__(self, part, dict(given))
        check_count("The number of choices", len(self.utility), 2, 31)
        check_option("agent", self.agent, AGENTS)
        check_option("gaps", self.gaps, ["error", "cut"])
        if self.periods is not None and not (len(self.periods) and all(np.diff(self.periods) == 1)):
            raise InputError("periods must be consecutive whole numbers, or None for no horizon.")
        if self.codes is not None and len(set(self.codes)) != len(self.utility):
            raise InputError("codes needs one distinct value for each choice.")
        names = [self.time, *self.states, *self.shocks, *self.person_columns, *self.outcomes]
        for name in names:
            if name in (*_RESERVED, self.choice) or names.count(name) > 1:
                raise InputError(f"The name {name!r} is reserved or used twice. Choose another.")
        named = [*self.feasible, *(choice for offer in self.offers for choice in offer.choices)]
        for choice in named + [c for outcome in self.outcomes.values() for c in outcome.when or ()]:
            self.index_of(choice)
        if self.counted is not None and self.misclassification:
            raise InputError("`counted` cannot be combined with misclassification.")
        if self.interpolate is not None:
            check_option("interpolate", self.interpolate[0], self.covariates)
            check_count("The number of interpolation nodes", self.interpolate[1], 2, 20)
        _ = self.all_parameters

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {', '.join(self.choices)}>"

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.name

    @property
    def choices(self) -> list[str]:
        return list(self.utility)

    @property
    def choice_codes(self) -> list[Any]:
        return list(self.choices if self.codes is None else self.codes)

    @property
    def type_count(self) -> int:
        return self.types.count if self.types else 1

    @property
    def person_columns(self) -> list[str]:
        return list(
            dict.fromkeys([*self.covariates, *(self.types.covariates if self.types else ())])
        )

    def index_of(self, choice: str) -> int:
        if choice not in self.utility:
            raise unknown("choice", choice, self.utility)
        return self.choices.index(choice)

    @cached_property
    def all_parameters(self) -> dict[str, Parameter]:
        added = {"discount": DISCOUNT}
        if self.agent != "exponential":
            added["present_bias"] = PRESENT_BIAS
        if self.agent == "partly_naive":
            added["naivety"] = NAIVETY
        if self.misclassification is True:
            # Beyond this rate a report would point away from the true choice.
            upper = 1 - 1 / len(self.utility)
            description = "Probability of reporting another choice"
            added["misclassification"] = Parameter(
                "Beta(1.5, 15)", upper=upper, start=0.05, description=description
            )
        if self.types:
            added |= mixture.share_parameters(self.types.count, self.types.covariates)
        found = {}
        for name, given in self.parameters.items():
            if not isinstance(given, Parameter):
                given = replace(added[name], prior=given) if name in added else Parameter(given)
            if name in ("discount", "present_bias"):
                given = replace(given, lower=0.0, upper=1.0, neutral=not given.by_type)
            found[name] = given
        found |= {name: parameter for name, parameter in added.items() if name not in found}
        return self._spread_over_types(found)

    def _spread_over_types(self, parameters: dict[str, Parameter]) -> dict[str, Parameter]:
        varying = [name for name, parameter in parameters.items() if parameter.by_type]
        if varying and not self.types:
            raise InputError(f"{varying[0]!r} varies by type, so pass types=dc.Types(2) or more.")
        ordered = self.types and (self.types.ordered_by or next(iter(varying), None))
        if ordered and ordered not in varying:
            raise unknown("by_type parameter", ordered, varying)
        for name in varying:
            if parameters[name].labels:
                raise InputError(f"{name!r} varies by type and so cannot have labels of its own.")
            labels = mixture.type_labels(self.type_count)
            parameters[name] = replace(parameters[name], labels=labels, ordered=name == ordered)
        return parameters

    def options(self) -> dict[str, Any]:
        return {} if type(self) is DynamicModel else super().options()

    def with_options(self, **changes: Any) -> Self:
        if type(self) is not DynamicModel and set(changes) <= set(self.options()):
            return super().with_options(**changes)
        parts = {part.name: getattr(self, part.name) for part in fields(DynamicModel)}
        for name, change in changes.items():
            if name not in parts:
                raise unknown(f"option of {self.name}", name, [*self.options(), *parts])
            parts[name] = parts[name] | dict(change) if isinstance(parts[name], dict) else change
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
        seen = [name for name, shock in self.shocks.items() if shock.observed]
        columns |= dict.fromkeys(seen, "the draw that led to this row; may be empty")
        columns |= dict.fromkeys(self.person_columns, "constant for a person")
        return columns | dict.fromkeys(self.outcomes, "outcome; may be empty")

    def bind(self, data: pd.DataFrame) -> "DynamicProblem":
        from bayes_dcdp.data.checks import Checker
        from bayes_dcdp.models.dynamic.problem import DynamicProblem

        return DynamicProblem(self, Checker(data))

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
        from bayes_dcdp.models.dynamic.simulate import Simulator

        check_count("n", n)
        if periods is None and self.periods is None:
            raise InputError("The horizon is infinite, so say how long to simulate: periods=100.")
        check_count("periods", length := len(self.periods or ()) if periods is None else periods)
        people = pd.DataFrame({"id": np.arange(1, n + 1)}) if people is None else people
        simulator = Simulator.for_people(self, people, length)
        return simulator.run(as_values(self.all_parameters, params), np.random.default_rng(seed))
