"""`Volunteering`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Demo, Problem
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import warn
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import PARAMETERS, published

_DEMO_CHANGES = {
    "crra_exponent": 0.29,
    "volunteer_return_part_time": 0.06,
    "volunteer_return_full_time": 0.04,
}


@dataclass(frozen=True, kw_only=True)
class Volunteering(VolunteeringOptions):
    """Each year from 21 to 55 a woman chooses paid work, volunteering, marriage and conception.

    Attributes:
        likelihood: `"sml"`, the paper's simulated likelihood of equations 24 to 26.
        free: What is estimated: by default all 102 parameters. Or name parameters, elements, and
            the sets `"core"` (6), `"standard"` (24) and `"reporting"`; the rest are then held at
            the paper's values, unless given a prior.
        histories: Simulated lives for each education and type in one round. The average woman
            continues an eighth as many through her five years.
        anchors: Scales the most steps that the search for the mode may take; 1 stays at `start`.
        rounds: The most rounds that are pooled. A fit stops sooner if its guards pass.
        start: Where the search begins, by parameter; by default the paper's values.
        reweighted: Histories a cell that NUTS and the MLE solve again and reweight at every step.
            With 0 they use an approximation from each woman's score, which is far faster.
        temperature: Of the logit that smooths choices in equation 24, in the paper's utils.
        look_ahead_draws: Draws of next year's shocks, the paper's S.
    """

    def columns(self) -> dict[str, str]:
        from bayes_dcdp.models.volunteering.women import COLUMNS

        return dict(COLUMNS)

    def bind(self, data: pd.DataFrame) -> Problem:
        from bayes_dcdp.models.volunteering.problem import VolunteeringProblem

        return VolunteeringProblem(self, data)

    def published(self) -> dict[str, Any]:
        return published()

    def logp(self, params: Mapping[str, Any], data: pd.DataFrame) -> Any:
        """Equation 24 for each woman, from one set of histories drawn at `start`."""
        warn(
            "This is equation 24 from one small set of histories. In a large sample its simulation "
            "noise exceeds the posterior's width; only dc.sample and dc.mle allow for that."
        )
        return super().logp(params, data)

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 2479,
        seed: int | None = None,
        *,
        people: pd.DataFrame | None = None,
        hidden: bool = False,
    ) -> pd.DataFrame:
        """Five years of simulated reports. `people` gives each woman's `education` and first `age`.

        With `hidden`, her `type` and her true states follow, in columns such as `true_employment`.
        """
        from bayes_dcdp.models.volunteering.simulate import draw_panel
        from bayes_dcdp.models.volunteering.women import assumed_women, check_first_rows

        check_count("n", n)
        rng, values = np.random.default_rng(seed), as_values(PARAMETERS, params)
        women = check_first_rows(assumed_women(n, rng) if people is None else people)
        return draw_panel(values, self.look_ahead_draws, women, rng, hidden)

    def demo(self, seed: int) -> Demo:
        """Six parameters are estimated, unless `free` names fewer than all."""
        small = self.with_options(histories=min(self.histories, 2048), anchors=min(self.anchors, 3))
        if self.free == "all":
            small = small.with_options(free="core")
        truth = self.published()
        if (
            small.free == "core"
        ):  # The search starts at the published values, so the truth is elsewhere.
            truth |= _DEMO_CHANGES
        return Demo(small, self.simulate(truth, seed=seed), truth)

    def policies(self) -> dict[str, Policy]:
        from bayes_dcdp.models.volunteering.experiments import POLICIES

        return dict(POLICIES)

    def selection(self, lives: pd.DataFrame) -> dict[str, float]:
        """Table 12's regressions of volunteering and wages on education and type.

        It takes true lives, so pass it as `outcomes` to `fit.counterfactual`.
        """
        from bayes_dcdp.models.volunteering.selection import selection

        return selection(lives)

    def replication(self) -> pd.DataFrame:
        from bayes_dcdp.models.volunteering.replication import replication

        return replication()
