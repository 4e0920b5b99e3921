"""The options of `LabourSupply`, which documents them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_dcdp.data.arguments import check_count, check_option
from bayes_dcdp.data.cells import tidy_name
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.base import Model
from bayes_dcdp.models.labour_supply import targets

GRIDS = ("rough", "coarse", "default", "fine", "finest")


@dataclass(frozen=True, kw_only=True, eq=False)
class LabourSupplyOptions(Model):
    name = "labour_supply"
    title = "Women's labour supply over the life cycle"
    citation = (
        "Attanasio, O., P. Levell, H. Low and V. Sánchez-Marcos (2018). Aggregating elasticities: "
        "intensive and extensive margins of women's labour supply. Manuscript of 7 August."
    )
    period_years = 1.0

    steps: int | Sequence[int] | None = None
    moments: Any = None
    utility: str = "flexible"
    experience: bool = False
    utility_shifters: bool = False
    selection: bool = True
    trend_degree: int = 5
    instruments: Sequence[str] = ()
    estimator: str = "fuller"
    grid: str | None = None
    surrogate: bool = True

    def __post_init__(self) -> None:
        check_option("utility", self.utility, ["flexible", "ces", "separable"])
        check_option("estimator", self.estimator, ["fuller", "liml", "2sls", "ols"])
        check_option("grid", self.grid, [None, *GRIDS])
        check_count("trend_degree", self.trend_degree, 1, 10)
        for name in ("experience", "utility_shifters", "selection", "surrogate"):
            check_option(name, getattr(self, name), [True, False])
        names = [self.instruments] if isinstance(self.instruments, str) else self.instruments
        object.__setattr__(self, "instruments", tuple(map(tidy_name, names)))
        if self.steps is not None:
            steps = self.steps if isinstance(self.steps, list | tuple | range) else [self.steps]
            for step in steps or [None]:
                check_option("steps", step, [1, 2, 3])
            object.__setattr__(self, "steps", tuple(sorted(set(steps))))
        if self.moments is not None and not (
            isinstance(self.moments, str) and self.moments == "paper"
        ):
            object.__setattr__(self, "moments", targets.checked_moments(self.moments))
        if not self.run:
            raise InputError("Separable utility has no step 2 to run.")
        if 3 in self.run and len(self.run) > 1 and self.moments is None:
            raise InputError("Step 3 needs the option moments: a table of your own, or 'paper'.")

    @property
    def run(self) -> tuple[int, ...]:
        steps: Any = self.steps or ((1, 2) if self.moments is None else (1, 2, 3))
        return tuple(step for step in steps if step != 2 or self.utility != "separable")

    @property
    def life_cycle_grid(self) -> str:
        return self.grid or ("fine" if self.experience else "default")

    @property
    def moment_table(self) -> pd.DataFrame:
        """The option `moments`; without it, or for `"paper"`, Table 5's with assumed errors."""
        return (
            self.moments.copy()
            if isinstance(self.moments, pd.DataFrame)
            else targets.paper_moments()
        )
