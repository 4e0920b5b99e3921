"""`Replacement`, written with nothing but the interface that users have."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Demo
from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.declare.parts import Shock, State
from bayes_dcdp.engine.dynamic_model import DynamicModel
from bayes_dcdp.engine.states import MAX_STATIONARY_STATES
from bayes_dcdp.errors import InputError


@dataclass(frozen=True, kw_only=True, init=False, eq=False, repr=False)
class Replacement(DynamicModel):
    """Each month a bus's engine is kept, at a cost that grows with mileage, or replaced.

    Attributes:
        bins: The number of mileage states; the last absorbs all higher mileage.
        max_usage: The most bins that a bus travels in a month.
        gaps: `"sum"` sums over missing months, `"cut"` ends a history at the first, and `"error"`
            refuses them.
    """

    name: str = "replacement"  # type: ignore[misc]
    title = "Bus engine replacement"
    citation = (
        "Rust, J. (1987). Optimal replacement of GMC bus engines: an empirical model of "
        "Harold Zurcher. Econometrica 55(5), 999–1033."
    )
    period_years: float = 1 / 12  # type: ignore[misc]
    bins: int
    max_usage: int

    def __init__(self, *, bins: int = 90, max_usage: int = 2, gaps: str = "sum") -> None:
        check_count("bins", bins, 2, MAX_STATIONARY_STATES)
        check_count("max_usage", max_usage, 1, MAX_STATIONARY_STATES)
        bins, max_usage = int(bins), int(max_usage)
        vars(self).update(bins=bins, max_usage=max_usage)
        usages = range(max_usage + 1)
        super().__init__(
            name=self.name,
            period_years=self.period_years,
            utility={
                "keep": lambda x, p: -0.001 * p.maintenance_cost * x.state,
                "replace": lambda x, p: -p.replacement_cost,
            },
            states={
                "state": State(
                    range(bins),
                    next=lambda x: np.minimum(x.state * x.chose("keep") + x.usage, bins - 1),
                )
            },
            shocks={"usage": Shock(usages, lambda x, p: p.usage, observed=True)},
            parameters={
                "replacement_cost": Parameter("Normal(10, 10)", description="Net of scrap value"),
                "maintenance_cost": Parameter(
                    "Normal(0, 100)", description="Monthly cost per thousand mileage bins"
                ),
                "usage": Parameter(
                    "Dirichlet(1)", labels=list(map(str, usages)), description="Bins a month"
                ),
                # Beta(8, 2) a year, roughly, in months.
                "discount": Parameter("Beta(100, 2)", description="Monthly discount factor"),
            },
            periods=None,
            choice="replace",
            codes=[0, 1],
            # As in the paper, the month in which a bus is first seen only sets its state.
            counted=lambda data: data["usage"].notna() | data["id"].duplicated(),
            gaps=gaps,
        )

    def published(self) -> dict[str, Any]:
        """Table IX, group 4."""
        usage = pd.Series([1682, 2555, 55], index=["0", "1", "2"]) / 4292
        usage = usage.reindex(list(map(str, range(self.max_usage + 1))), fill_value=0.0)
        costs = {"replacement_cost": 10.0750, "maintenance_cost": 2.2930}
        return costs | {"usage": usage / usage.sum(), "discount": 0.9999}

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 100,
        seed: int | None = None,
        *,
        people: pd.DataFrame | None = None,
        periods: int | None = 117,
    ) -> pd.DataFrame:
        """New buses, by default followed for as long as Rust's group 4."""
        return super().simulate(params, n, seed, people=people, periods=periods)

    def default_people(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return pd.DataFrame({"state": np.zeros(n, dtype=int)})

    def demo(self, seed: int) -> Demo:
        # Held as in the paper: the data cannot tell 0.9999 from the prior's 0.98.
        return replace(super().demo(seed), fixed=("discount",))

    def replication(self) -> pd.DataFrame:
        raise InputError(
            "Table IX needs Rust's data: run mle replacement --data FILE --fix discount=0.9999 "
            "on bus group 4. The model card lists the figures."
        )

    def policies(self) -> dict[str, Policy]:
        return {"half_price": Policy(parameters={"replacement_cost": lambda cost: cost / 2})}
