"""`DynamicModel`: a dynamic discrete choice model declared in a page of Python."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.normal import EXACT_NODES
from bayes_dcdp.engine.declared_model import DeclaredModel

if TYPE_CHECKING:
    from bayes_dcdp.engine.problems.declared import DeclaredProblem


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DynamicModel(DeclaredModel):
    """A dynamic discrete choice model, with Gumbel shocks or jointly normal ones.

    Attributes:
        utility: For each choice, `utility(x, p)` or a number. The keys name the choices.
        states: By name, each a `State`, a `Markov` or an `AR1`.
        parameters: A `Parameter`, or just its prior, by name. `discount` and whatever `agent`,
            `types` and `misclassification` need are added unless given here.
        periods: The model's periods, such as `range(18, 65)`; `None` for an infinite horizon.
        time: The name of the period, in `x` and in the data.
        choice: The data column of choices.
        codes: The values that stand for the choices there, in order; by default their names.
        covariates: Data columns that are constant for a person.
        foreseen: Covariates that change over time, by name: a `Foreseen`, or just its values.
        terminal: Choices after which nothing more happens; their utility is all that they pay.
        terminal_value: `terminal_value(x, p)` of the states reached after the last period.
        survival: `survival(x, p)`, or a number: the probability of being alive next period.
        nests: Choices with correlated shocks, by the nest's name. Each adds `NAME_nesting`.
        feasible: For some choices, `feasible(x)`, from the states, time, covariates and type.
        shocks: Random draws that the laws of motion use, by name.
        offers: Random choice sets.
        outcomes: Continuous outcomes by data column.
        normal_shocks: Normal shocks in place of Gumbel ones, and the wages that they multiply.
        agent: `"exponential"`, `"sophisticated"`, `"naive"` or `"partly_naive"`.
        types: Unobserved types.
        random_coefficients: Parameters that each person draws once, unseen.
        varies: By parameter, a `Varies` that says how it depends on covariates or a group.
        misclassification: `True` for one rate of reporting any other choice, or a function of
            `p`, or of `x` and `p`, that gives the matrix of P(reported | true), with true choices as rows.
        fit_transitions: Whether the states' movements add to the likelihood.
        start_at_entry: Whether the states' `start` values hold in a person's first row even if
            that row comes after the first period.
        steady_state: With no horizon, whether people are met in the model's long-run distribution.
        counted: `counted(data)` marks the rows whose choices add to the likelihood.
        interpolate: Continuous covariates and counts, as in `{"income": 3}`. People who differ
            only in them are solved at that many values and their log-likelihoods interpolated.
        gaps: `"sum"` sums over what may have happened in a skipped period or an empty cell. `"cut"`
            ends a history at its first gap, and `"error"` refuses it.
        period_years: A period's length, so that carried discount factors can be converted.
        name: Shown in results.
    """

    def bind_checked(self, table: Checker) -> "DeclaredProblem":
        if self.normal_shocks is None:
            return super().bind_checked(table)
        from bayes_dcdp.engine.corrected.problem import NormalProblem

        return NormalProblem(self, table)

    def exact(self) -> Self:
        if self.normal_shocks is None or self.normal_shocks.nodes:
            return self
        return self.with_options(normal_shocks=replace(self.normal_shocks, nodes=EXACT_NODES))
