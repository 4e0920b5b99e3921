"""`Entry`, written with nothing but the interface that users have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Demo
from bayes_dcdp.core.parameters import Parameter, Tensor
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_has_order, plain
from bayes_dcdp.declare.markov import Markov
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.declare.parts import State, as_names
from bayes_dcdp.engine.games.game import Game
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.entry import published
from bayes_dcdp.models.entry.replication import replication


def _profit(firms: Sequence[str], firm: str, x: Namespace, p: Namespace) -> Tensor:
    rivals = sum(x[rival] for rival in firms if rival != firm)
    earned = p.fixed_profit[firms.index(firm)] + p.market_size * x.size
    return earned - p.rivalry * np.log1p(rivals) - p.entry_cost * (1 - x[f"{firm}_before"])


@dataclass(frozen=True, kw_only=True, init=False, eq=False, repr=False)
class Entry(Game):
    """Each year every firm decides whether to be active in a market, where rivals lower its profit.

    Attributes:
        firms: Their names, which are also their columns; as a list, or with commas between them.
        size_moves: P(next year's size | this year's), with a row for each size from 1. By default
            it is that of the wholesale clubs' counties.
        gaps: `"sum"` sums over missing years, `"cut"` ends a history at the first, and `"error"`
            refuses them.
    """

    name: str = "entry"  # type: ignore[misc]
    title = "Entry and exit in oligopoly"
    citation = (
        "Aguirregabiria, V. and P. Mira (2007). Sequential estimation of dynamic discrete games. "
        "Econometrica 75(1), 1–53."
    )
    period_years: float = 1.0  # type: ignore[misc]
    firms: Sequence[str]
    size_moves: Any

    def __init__(
        self,
        *,
        firms: Sequence[str] = published.CLUBS,
        size_moves: Any = published.COUNTY_MOVES,
        gaps: str = "sum",
    ) -> None:
        if isinstance(firms, str):
            firms = [name.strip() for name in firms.split(",")]
        check_has_order("firms", firms)
        firms = as_names("firms", firms)
        if not firms or len(set(firms)) < len(firms) or not all(isinstance(f, str) for f in firms):
            raise InputError(f"firms must be a list of distinct names, not {firms!r}.")
        if not isinstance(size_moves, pd.DataFrame | Sequence | np.ndarray):
            raise InputError("size_moves must be a matrix, with a row and a column for each size.")
        size: State | Markov = State([1])
        if plain(np.asarray(size_moves, dtype=object)) != ((1,),):
            size = Markov(range(1, len(size_moves) + 1), matrix=size_moves)
        vars(self).update(firms=firms, size_moves=getattr(size, "matrix", ((1.0,),)))
        before = {f"{f}_before": State([0, 1], next=itemgetter(f)) for f in firms}
        super().__init__(
            name=self.name,
            period_years=self.period_years,
            players={firm: {"out": 0, "active": partial(_profit, firms, firm)} for firm in firms},
            states={"size": size, **before},
            parameters={
                "fixed_profit": Parameter(labels=firms, description="A year, by firm"),
                "market_size": Parameter("Normal(0, 2)", description="Profit from a unit of size"),
                "rivalry": Parameter(description="Profit lost by log(1 + active rivals)"),
                "entry_cost": Parameter("Normal(0, 10)", description="Paid after a year out"),
            },
            periods=None,
            time="year",
            fit_transitions=False,
            gaps=gaps,
        )

    def published(self) -> dict[str, Any]:
        """Dearing and Blevins's estimates. Any other firm has the clubs' mean fixed profit."""
        profits = pd.Series(published.ESTIMATES["fixed_profit"])
        profits = profits.reindex(list(self.firms), fill_value=profits.mean())
        return published.ESTIMATES | {"fixed_profit": profits}

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 500,
        seed: int | None = None,
        *,
        people: pd.DataFrame | None = None,
        periods: int | None = 12,
        equilibrium: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """Markets from the steady state, by default followed for as long as the clubs' counties."""
        return super().simulate(
            params, n, seed, people=people, periods=periods, equilibrium=equilibrium
        )

    def demo(self, seed: int) -> Demo:
        """Counties of every size, with the clubs' estimates and the paper's discount factor."""
        rng, truth = np.random.default_rng([seed, 1]), self.published()
        counties = pd.DataFrame({"size": rng.integers(1, len(self.size_moves) + 1, 1_000)})
        for firm in self.firms:
            counties[f"{firm}_before"] = (rng.random(1_000) < 0.3).astype(int)
        return Demo(self, self.simulate(truth, seed=seed, people=counties), truth, ("discount",))

    def replication(self) -> pd.DataFrame:
        return replication(Entry(firms=published.FIVE_FIRMS, size_moves=published.FIVE_SIZES))

    def policies(self) -> dict[str, Policy]:
        return {"no_rivalry": Policy(parameters={"rivalry": 0.0})}
