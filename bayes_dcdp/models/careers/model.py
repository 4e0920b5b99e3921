"""`Careers`: its options, and what it has beyond a declared model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Demo
from bayes_dcdp.core.frozen import FrozenDict
from bayes_dcdp.core.parameters import as_values, labelled
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count, check_option, plain
from bayes_dcdp.declare.normal import EXACT_NODES
from bayes_dcdp.engine.dynamic_model import DynamicModel
from bayes_dcdp.models.careers import definition, men, published
from bayes_dcdp.models.careers.replication import replication

if TYPE_CHECKING:
    from bayes_dcdp.engine.problems.declared import DeclaredProblem

VERSIONS = ("1994-1", "1994-2", "1994-3", "1997")


@dataclass(frozen=True, kw_only=True, init=False, eq=False, repr=False)
class Careers(DynamicModel):
    """Each year a man sees his wages and tastes, and picks an occupation, school or home.

    Attributes:
        version: `"1994-1"`, `"1994-2"` or `"1994-3"`, which differ only in their published
            parameters, or `"1997"`, that paper's basic model.
        types: Unobserved types, for 1997: from 1 to 4, by default 4.
        horizon: The number of periods; by default the paper's, 40 or 50.
        nodes: Nodes of each Emax, a power of two. By default 32; `loglik` takes 1,024.
        knots: Where 1997 is solved: at `"all"` states, or at knots that are `"fine"` (from age
            44), `"medium"` (36) or `"coarse"` (28). By default coarse, corrected by the full
            solution; `loglik` and `simulate` take all.
        gaps: `"sum"` sums over missing years, `"cut"` ends a history at the first, and `"error"`
            refuses it.
    """

    name: str = "careers"  # type: ignore[misc]
    title = "Schooling and occupations"
    citation = (
        "Keane, M. P. and Wolpin, K. I. (1994). Review of Economics and Statistics 76, 648–672; "
        "and (1997). Journal of Political Economy 105, 473–522."
    )
    period_years: float = 1.0  # type: ignore[misc]
    version: str
    _options: Mapping[str, Any]

    def __init__(
        self,
        *,
        version: str = "1997",
        types: int | None = None,
        horizon: int | None = None,
        nodes: int | None = None,
        knots: str | None = None,
        gaps: str = "sum",
    ) -> None:
        version = str(version)  # The command line reads 1997 as a number.
        check_option("version", version, VERSIONS)
        check_option("knots", knots, [None, "coarse", "medium", "fine", "all"])
        early = version != "1997"
        check_option("types", types, [None, 1] if early else [None, 1, 2, 3, 4])
        if horizon is not None:
            check_count("horizon", horizon, 2, 100)
        given = dict(version=version, types=types, horizon=horizon, nodes=nodes)
        given |= dict(knots=knots, gaps=gaps)
        options = FrozenDict((name, plain(value)) for name, value in given.items())
        vars(self).update(version=version, _options=options)
        count, periods = int(types or (1 if early else 4)), int(horizon or (40 if early else 50))
        fields = definition.fields(early, count, periods, nodes, knots or "coarse", gaps)
        super().__init__(name=self.name, period_years=self.period_years, **fields)

    def options(self) -> dict[str, Any]:
        return dict(self._options)

    def exact(self) -> Self:
        nodes, knots = self._options["nodes"] or EXACT_NODES, self._options["knots"] or "all"
        return self.with_options(nodes=nodes, knots=knots)

    def columns(self) -> dict[str, str]:
        columns = super().columns()
        if self.version == "1997":
            columns["id"] = "the man; or Identifier"
            columns["age"] = "consecutive years from 16; rows at 15 are left out"
            columns["choice"] = "school, home, white, blue, military; or 1 to 5 in that order"
            columns["schooling"] = "years completed; or Experience_School"
        if self.types:
            columns["ten_years"] = "whether schooling at 16 was 10 or more; optional if 16 is seen"
        return columns

    def in_own_names(self, data: pd.DataFrame) -> pd.DataFrame:
        return men.renamed(data) if self.version == "1997" else data

    def bind(self, data: pd.DataFrame) -> "DeclaredProblem":
        if self.version != "1997":
            return super().bind(data)
        return self.bind_checked(men.checker(data, self.types is not None))

    def published(self) -> dict[str, Any]:
        estimates = published.estimates(self.version, self.type_count)
        return labelled(self.all_parameters, as_values(self.all_parameters, estimates))

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 500,
        seed: int | None = None,
        *,
        people: pd.DataFrame | None = None,
        periods: int | None = None,
    ) -> pd.DataFrame:
        """In 1997, schooling at 16 is drawn as in the sample unless `people` gives it."""
        if self.types and people is not None:
            people = men.with_ten_years(people)
        return DynamicModel.simulate(self.exact(), params, n, seed, people=people, periods=periods)

    def default_people(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        if self.version != "1997":
            return super().default_people(n, rng)
        people = men.entrants(n, rng.spawn(1)[0])
        return men.with_ten_years(people) if self.types else people

    def demo(self, seed: int) -> Demo:
        """Eight years of a 1994 model, since 1997 takes hours to fit."""
        version = "1994-3" if self.version == "1997" else self.version
        horizon = self._options["horizon"] or 8
        small = self.with_options(version=version, types=None, horizon=horizon)
        # Held, so that the demo is quick.
        held = (
            "a_wage",
            "b_wage",
            "college",
            "reentry",
            "shock_sd",
            "shock_correlation",
            "wage_error_sd",
        )
        truth = small.published()
        return Demo(small, small.simulate(truth, n=200, seed=seed), truth, held)

    def replication(self) -> pd.DataFrame:
        return replication({v: Careers(version=v, nodes=256) for v in published.SHARES})

    def policies(self) -> dict[str, Policy]:
        subsidy = published.SUBSIDIES[self.version]
        return {"tuition_subsidy": Policy(parameters={"college": lambda cost: cost - subsidy})}
