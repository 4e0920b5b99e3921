"""The options of `WorkMarriage`, which documents them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bayes_dcdp.core.base import Model
from bayes_dcdp.data.arguments import check_count, check_option, make_plain
from bayes_dcdp.declare.declaration import GAPS
from bayes_dcdp.declare.parts import as_names
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.work_marriage.terms import EQUATIONS, Regressors

if TYPE_CHECKING:
    from bayes_dcdp.models.work_marriage.definition import Specification


@dataclass(frozen=True, kw_only=True)
class WorkMarriageOptions(Model):
    name = "work_marriage"
    title = "Women's work and marriage"
    citation = (
        "van der Klaauw, W. (1996). Female labour supply and marital status decisions: "
        "a life-cycle model. Review of Economic Studies 63(2), 199–235."
    )
    period_years = 1.0

    form: str = "reduced"
    types: int = 1
    births: str = "first_step"
    offer_scale: float = 1.0
    wage_nodes: int | None = None
    gaps: str = "sum"
    type_earnings: bool = False
    covariates: Sequence[str] = ()

    def __post_init__(self) -> None:
        make_plain(self, *self.options())
        check_option("form", self.form, ["reduced", "structural"])
        check_option("types", self.types, [1, 4])
        check_option("type_earnings", self.type_earnings, [False, True])
        if self.type_earnings and (self.form, self.types) != ("structural", 4):
            raise InputError("type_earnings needs form='structural' and types=4.")
        check_option("births", self.births, ["first_step", "joint"])
        check_option("gaps", self.gaps, GAPS)
        names = self.covariates.split(",") if isinstance(self.covariates, str) else self.covariates
        object.__setattr__(self, "covariates", as_names("covariates", names))
        for name in set(self.covariates).intersection(
            term for terms in EQUATIONS.values() for term in terms
        ):
            raise InputError(f"The model has {name!r} already. Leave it out of covariates.")
        check_option("wage_nodes", self.wage_nodes, [None, 0, *range(2, 9)])
        check_count("wage_nodes", self.wage_nodes or 0, 0)
        if not isinstance(self.offer_scale, int | float) or not 0 < self.offer_scale <= 1:
            raise InputError(
                f"offer_scale must be above 0 and at most 1, not {self.offer_scale!r}."
            )

    def has_regional_wage(self, params: Mapping[str, Any]) -> bool:
        """Whether these values come from data with a manufacturing wage."""
        equation = "earnings" if self.form == "structural" else "work_utility"
        return len(params.get(equation, ())) == len(EQUATIONS[equation]) + len(self.covariates)

    def specification(self, regional_wage: bool, husbands: bool) -> "Specification":
        from bayes_dcdp.models.work_marriage.definition import Specification

        return Specification(
            structural=self.form == "structural",
            types=self.types,
            type_earnings=self.type_earnings,
            joint_births=self.births == "joint",
            offer_scale=self.offer_scale,
            regressors=Regressors(regional_wage, self.covariates),
            gaps=self.gaps,
            husbands=husbands,
        )
