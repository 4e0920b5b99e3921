"""`SavingModel`: consumption, saving and discrete choices, declared in a page of Python."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.saving import SavingDeclaration
from bayes_dcdp.engine.declared_model import DeclaredModel
from bayes_dcdp.errors import InputError

if TYPE_CHECKING:
    from bayes_dcdp.engine.problems.saving import SavingProblem


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SavingModel(SavingDeclaration, DeclaredModel):
    """Each period she sees shocks, makes a discrete choice and consumes out of her wealth.

    Utility is `utility[choice] + multiplier[choice] × u(c)`, where u(c) = (c^(1−ρ) − 1) / (1 − ρ),
    or log c at ρ = 1. Unless said otherwise, an entry is a number or a function of `x` and `p`.

    The other arguments are `DynamicModel`'s, and mean the same: `states`, `shocks`, `feasible`,
    `covariates`, `foreseen`, `terminal`, `offers`, `nests`, `normal_shocks` (without wages), `agent`,
    `types`, `outcomes`, `misclassification`, `time`, `choice`, `codes`, `start_at_entry`,
    `fit_transitions`, `counted`, `interpolate`, `gaps`, `period_years` and `name`.

    Attributes:
        utility: What each choice adds to utility. The keys name the choices; one is enough.
        budget: `budget(x, p)` is next period's wealth, from `x.saving` and `x.income`. It must be
            continuous and rise with saving.
        periods: How many periods, counted from 0, or the periods, such as `range(25, 90)`.
        parameters: A `Parameter`, or just its prior, by name. `discount`, `risk_aversion`,
            `taste_scale`, `consumption_error_sd` and whatever `agent`, `types` and the processes
            need are added unless given here.
        multiplier: What some choices multiply u(c) by; positive, and by default 1.
        income: An `Income`. Without one, `x.income` is 0.
        borrowing_limit: The most she may owe at the end of a period. After the last it is 0.
        floor: Next period's wealth is topped up to this.
        survival: The probability that she is alive next period; by default 1.
        bequest: A `Bequest`, which is paid on death in any period.
        consumption_error: Whether the normal error of measurement is in `"levels"` or `"logs"`.
        grid_points: The points of the saving grid, rounded up to a multiple of 8.
        income_nodes: The nodes of the income shock.
        quadrature: `"even"` spaces them evenly. `"legendre"` takes the normal quantiles of
            Gauss–Legendre points, as some papers do, which understates the variance.
        max_wealth: Makes the grid for this much wealth, if the data hold less.
    """

    def bind_checked(self, table: Checker) -> "SavingProblem":
        from bayes_dcdp.engine.problems.saving import SavingProblem

        return SavingProblem(self, table)

    def default_people(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        raise InputError("Pass people=DataFrame with each person's starting wealth.")
