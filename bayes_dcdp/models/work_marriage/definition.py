"""The model as a `DynamicModel`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.declare.parts import Offer, Outcome, Shock, State, Types
from bayes_dcdp.engine.dynamic_model import DynamicModel
from bayes_dcdp.models.work_marriage import terms
from bayes_dcdp.models.work_marriage.heterogeneity import of_type, type_parameters, type_utility
from bayes_dcdp.models.work_marriage.published import SELECTION
from bayes_dcdp.models.work_marriage.selection import selection_terms
from bayes_dcdp.models.work_marriage.structure import INCOME, REDUCED, reduced_equation

AGES = range(12, 45)
CHOICES = ["single_home", "married_home", "single_working", "married_working"]
MARRIED, WORKING = CHOICES[1::2], CHOICES[2:]


def normal_cdf(index: Any) -> Any:
    return 0.5 * pt.erfc(index * -np.sqrt(0.5))


class _Definition(DynamicModel):
    """A policy's outcomes by age include the two margins that the paper is about."""

    def choice_outcomes(self, choice: pd.Series) -> dict[str, pd.Series]:
        margins = {"share working": choice.isin(WORKING), "share married": choice.isin(MARRIED)}
        return margins | super().choice_outcomes(choice)


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The options, and what the data hold."""

    structural: bool
    types: int
    type_earnings: bool
    joint_births: bool
    offer_scale: float
    regressors: terms.Regressors
    husbands: bool
    gaps: str
    wage_nodes: int | None = None

    def labels(self, equation: str) -> list[str]:
        return self.regressors.of(equation)

    @property
    def earnings_equations(self) -> list[str]:
        return ["earnings", "husband_earnings"][: (1 + self.husbands) * self.structural]

    def parameters(self) -> dict[str, Parameter]:
        found = self._structural_parameters() if self.structural else self._reduced_parameters()
        found["offer"] = Parameter(
            ["Normal(0, 1)", "Normal(0, 0.5)", "Normal(0, 0.25)"]
            + ["Normal(0, 1)"] * (len(self.labels("offer")) - 3),
            labels=self.labels("offer"),
            # Few weddings can mean few offers or a high cost of entering marriage.
            weak=["baseline"],
            trades_with=(f"{next(iter(found))}[married_last_year]", 0.4),
            widen=False,
            description="Probit index of a marriage offer",
        )
        found["birth"] = Parameter(
            [f"Normal(0, {scale})" for scale in (10, 0.5, 1, 2, 1, 1, 2)],
            labels=terms.BIRTH_TERMS,
            widen=False,
            description="Probit index of a first birth"
            + ("" if self.joint_births else "; estimated first"),
        )
        if self.types == 4:
            found |= type_parameters(self.type_earnings)
        return found

    def _reduced_parameters(self) -> dict[str, Parameter]:
        titles = ["married and at home", "single and working", "married and working"]
        return {
            name: terms.coefficients(self.labels(name), f"Utility when {title}")
            for name, title in zip(REDUCED, titles)
        }

    def _structural_parameters(self) -> dict[str, Parameter]:
        titles = {
            "marriage_taste": "Direct utility of marriage",
            "work_taste": "Direct utility of work when single",
            "joint_taste": "What marriage adds to the utility of work",
        }
        if not self.husbands:
            titles["husband_terms_home"] = "What only his earnings add, when she is at home"
            titles["husband_terms_working"] = "What only his earnings add, when she works"
        found = {n: terms.coefficients(self.labels(n), t, 2) for n, t in titles.items()}
        found["income_utility"] = Parameter(
            "Normal(0, 0.5)",
            labels=INCOME[: 4 if self.husbands else 2],
            description="Utility of $1,000 of her own or her husband's earnings",
        )
        for name in self.earnings_equations:
            title = "Thousands of 1983 dollars a year"
            found[name] = terms.coefficients(self.labels(name), title, 5, widen=False)
            found[f"{name}_selection"] = Parameter(
                "Normal(0, 5)", labels=SELECTION, widen=False, description="Dubin–McFadden terms"
            )
            found[f"{name}_sd"] = Parameter("LogNormal(2, 1)", start=7, description="Residual s.d.")
        return found

    def utility_coefficients(self, name: str, p: Any) -> Any:
        """Of one of the reduced form's equations."""
        return (
            reduced_equation(name, p, self.regressors, self.husbands)
            if self.structural
            else p[name]
        )

    def _utility(self, choice: int) -> Any:
        def utility(x: Any, p: Any) -> Any:
            name = REDUCED[choice - 1]
            total = terms.index(self.labels(name), self.utility_coefficients(name, p), x)
            if self.types == 4:
                total += type_utility(self.type_earnings, choice, x, p)
            return total

        return utility

    def _offer(self, x: Any, p: Any) -> Any:
        return self.offer_scale * normal_cdf(terms.index(self.labels("offer"), p.offer, x))

    def _birth(self, x: Any, p: Any) -> list[Any]:
        design = terms.birth_regressors(x.education, x.age, x.nonwhite, x.south, x.chose(*MARRIED))
        index = terms.dot(design, p.birth)
        return [normal_cdf(-index), normal_cdf(index)]

    def selection(self, x: Any, p: Any) -> list[Any]:
        offer = 1 + (x.marriage_duration == 0) * (self._offer(x, p) - 1)
        return selection_terms([x.probability(choice) for choice in CHOICES], offer, x.choice)

    def _outcome(self, name: str) -> Outcome:
        def mean(x: Any, p: Any) -> Any:
            level = terms.dot(terms.regressors(self.labels(name), x), p[name])
            if name == "earnings" and self.type_earnings:
                level += of_type(p.type_earnings, x)
            shifts = (p[f"{name}_selection"][i] * t for i, t in enumerate(self.selection(x, p)))
            return sum(shifts, level)

        when = WORKING if name == "earnings" else MARRIED
        return Outcome(mean, lambda x, p: p[f"{name}_sd"], when=when)

    def build(self) -> DynamicModel:
        years = range(len(AGES))
        return _Definition(
            name="work_marriage",
            utility={c: self._utility(j) if j else 0.0 for j, c in enumerate(CHOICES)},
            states={
                "experience": State(
                    years, start=0, next=lambda x: x.experience + x.chose(*WORKING)
                ),
                "marriage_duration": State(
                    years, start=0, next=lambda x: (x.marriage_duration + 1) * x.chose(*MARRIED)
                ),
                "worked_last_year": State([0, 1], start=0, next=lambda x: x.chose(*WORKING)),
                "child": State([0, 1], start=0, next=lambda x: np.maximum(x.child, x.birth)),
            },
            parameters=self.parameters(),
            periods=AGES,
            time="age",
            covariates=["education", "nonwhite", "south"]
            + ["manufacturing_wage"] * self.regressors.regional_wage
            + list(self.regressors.covariates),
            shocks={"birth": Shock([0, 1], self._birth)},
            offers=[Offer(MARRIED, self._offer, needed=lambda x: x.marriage_duration == 0)],
            outcomes={name: self._outcome(name) for name in self.earnings_equations},
            types=Types(4) if self.types == 4 else None,
            fit_transitions=self.joint_births,
            start_at_entry=True,
            gaps=self.gaps,
            period_years=1,
            interpolate=("manufacturing_wage", self.wage_nodes) if self.wage_nodes else None,
        )
