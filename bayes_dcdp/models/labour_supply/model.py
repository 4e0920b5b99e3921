"""`LabourSupply`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Demo, Problem
from bayes_dcdp.core.parameters import Parameters, Values, as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.data.arguments import check_count, check_option
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply import distribution, household_elasticities, targets
from bayes_dcdp.models.labour_supply.mrs import Mrs
from bayes_dcdp.models.labour_supply.normalisations import comparison
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import (
    SHIFTERS,
    named_shifters,
    parameters_of,
    published,
    validate,
    with_births,
)
from bayes_dcdp.models.labour_supply.survey import COLUMNS, check_for_moments, check_survey

if TYPE_CHECKING:
    from bayes_dcdp.models.labour_supply.life_cycle.solve import LifeCycle


def _checked(survey: pd.DataFrame) -> pd.DataFrame:
    return check_for_moments(Checker(survey, "household", key="household"))


def _fitted_survey(params: Any) -> pd.DataFrame | None:
    """That of a fit or an estimate, if it has one with ages."""
    data = params.data if getattr(params, "has_data", False) else ()
    return data if "works" in data and "age" in data else None


def _beside(table: pd.DataFrame, data: pd.DataFrame | None) -> pd.DataFrame:
    """With the data's columns, and whatever marks the table."""
    return table if data is None else table.assign(**data.reindex(table.index))


@dataclass(frozen=True, kw_only=True, eq=False)
class LabourSupply(LabourSupplyOptions):
    """A couple chooses consumption, saving, and whether and how much the wife works.

    Attributes:
        steps: Any of 1 (the MRS equation), 2 (the Euler equation) and 3 (the life cycle). By
            default all that the data allow; a fit's `model.steps` are those that ran. For step 3
            alone, the table of moments is the data.
        moments: For step 3: a table or file with `moment`, `value` and `se`, or `"paper"`.
        survey_moments: Whether step 3 computes its moments from the survey. By default it does so
            for any that `moments` lacks, and holds a parameter whose moment neither gives. If true,
            the survey's come first, and the rest from `moments` or else from the paper.
        utility: `"flexible"`; `"ces"`, with one curvature; or `"separable"`, with no step 2.
        experience: Whether wages grow with years worked, rather than with age.
        utility_shifters: Whether Table 4's demographic terms multiply the life cycle's utility.
        selection: Whether step 1 corrects for who works.
        shifters: Columns that shift the taste for leisure, or `log_family_size` and `any_child`.
            By default, those of the paper's five that the data have. Text becomes dummies.
        instrument_set: Step 1's: `"trends"` for each cohort and education, or their `"years"`.
        trend_degree: Of those trends.
        instruments: Columns to use in their place.
        excluded: Columns that move participation but not tastes, for the selection correction. By
            default the husband's employment and log earnings.
        estimator: For `dc.mle`: `"fuller"`, `"liml"`, `"2sls"`, `"gmm"` or `"ols"`.
        dependent: For `dc.mle`, the left of the MRS equation: `"wage"`, `"leisure"` or
            `"consumption"`. The posterior is the same for all.
        participation_term: Whether the Euler equation lets working shift utility, by
            `participation_utility`. The life cycle has no such term, so step 3 does not run.
        posterior: `"cut"`, where no step informs an earlier one, or `"joint"`.
        grid: The life cycle's: `"rough"`, `"coarse"`, `"default"`, `"fine"` or `"finest"`. By
            default the default, or fine with experience.
        surrogate: Whether NUTS runs on an approximation of step 3 that exact solutions correct.
            Without it, every step of every trajectory solves the life cycle.
        survey_inputs: Whether step 3 takes the husbands' earnings, the interest rate, the timing of
            births and `net_worth` from the survey, where its columns allow. Otherwise the first two
            are the paper's unless you fix them, and so are the births, which are then no parameter.
        free: Parameters that the paper takes from elsewhere, such as `"pension"`, to calibrate in
            step 3. Fix as many of its usual ones, or give these priors of your own.
    """

    def columns(self) -> dict[str, str]:
        if self.run == (3,):
            return {
                "moment": ", ".join(targets.MOMENTS),
                "value": "in your data",
                "se": "its standard error",
            }
        own = [name for name in self.shifters or () if name not in ("log_family_size", "any_child")]
        named = dict.fromkeys(own, "a taste shifter")
        named |= dict.fromkeys(self.excluded or (), "moves participation but not tastes")
        return COLUMNS | named | dict.fromkeys(self.instruments, "an instrument")

    def bind(self, data: pd.DataFrame) -> Problem:
        from bayes_dcdp.models.labour_supply.problem import LabourSupplyProblem

        return LabourSupplyProblem(self, data)

    @classmethod
    def restore(cls, options: Mapping[str, Any]) -> Self:
        """A fit that was saved without one of these options took nothing for it from its survey."""
        return cls(**{"survey_moments": False, "survey_inputs": False, **options})

    def published(self) -> dict[str, Any]:
        return published(self)

    def usable(self, params: Mapping[str, Any], parameters: Parameters) -> Mapping[str, Any]:
        params = with_births(params, parameters)
        tastes, labels = params.get("taste_shifters"), parameters["taste_shifters"].labels
        if not isinstance(tastes, pd.Series):
            return params
        dropped = [name for name in SHIFTERS if name in tastes and name not in labels]
        return {**params, "taste_shifters": tastes.drop(dropped)}

    def _life_cycle(self, params: Mapping[str, Any]) -> tuple["LifeCycle", Values]:
        """With the taste shifters that a fit's parameters are labelled by, or else the model's."""
        from bayes_dcdp.models.labour_supply.life_cycle.solve import LifeCycle

        shifters = named_shifters(self)
        tastes = params.get("taste_shifters") if isinstance(params, Mapping) else None
        if isinstance(tastes, pd.Series) and "constant" in tastes:
            shifters = [str(label) for label in tastes.index if label != "constant"]
        parameters = parameters_of(self, shifters)
        values = as_values(parameters, with_births(params, parameters))
        validate(values)
        return LifeCycle(self, shifters), values

    def moments_of(self, survey: pd.DataFrame) -> pd.DataFrame:
        """Step 3's moments as this model finds them in a survey, with their correlations.

        `source` says which come from the survey and which from a table. The result can be
        the option `moments`, or the data of step 3 alone.
        """
        from bayes_dcdp.models.labour_supply.survey_moments import survey_table

        return survey_table(self, _checked(survey))

    def simulate(
        self,
        params: Mapping[str, Any],
        n: int = 79_000,
        seed: int | None = None,
        *,
        strength: float = 1.0,
    ) -> pd.DataFrame:
        """A survey of `n` households that live the solved life cycle.

        For step 3 alone, the result is the table of moments with sampling error. `strength` scales
        the shocks to groups that the instruments draw on; above 1 they also blur step 3's moments.
        """
        from bayes_dcdp.models.labour_supply.simulate import draw_survey

        check_count("n", n)
        (life_cycle, values), rng = self._life_cycle(params), np.random.default_rng(seed)
        if self.run == (3,):
            table = self.moment_table
            moments = life_cycle.moments(values)[table["moment"]]
            return table.assign(
                value=rng.multivariate_normal(moments, targets.covariance_of(table))
            )
        if values["intertemporal_curvature"] < 0 or not 0 <= strength <= 20:
            raise InputError(
                "Simulating needs intertemporal_curvature of at least 0, and strength from 0 to 20."
            )
        tastes = pd.Series(values["taste_shifters"], ["constant", *life_cycle.shifters])
        return draw_survey(life_cycle.inputs(values), life_cycle.shape, tastes, n, strength, rng)

    def elasticities(self, params: Any, households: pd.DataFrame) -> pd.DataFrame:
        """Of hours and consumption, for working women's `consumption`, `hours` and `wage`.

        `params` needs only the three curvatures. Given a fit or an estimate in its place, the result
        has a row for each household and elasticity, with a 90% interval. Frisch elasticities rest
        on `intertemporal_curvature`, and are left out if that was held at the paper's value.
        """
        workers = household_elasticities.workers_in(households)
        if hasattr(params, "derive"):
            workers = workers if workers.index.is_unique else workers.reset_index(drop=True)
            return household_elasticities.with_intervals(params, workers, lambda table: table)
        table = household_elasticities.at_values(self, params, workers)
        return pd.concat([workers, table], axis=1)

    def elasticity_distribution(
        self, params: Any, households: pd.DataFrame | None = None, *, by: str = "percentile"
    ) -> pd.DataFrame:
        """How those elasticities differ between households: the paper's Table 7 and Figure 3.

        Args:
            params: A fit or an estimate, which gives 90% intervals, or else the three curvatures.
            households: As in `elasticities`; by default the fit's own working women.
            by: `"percentile"` gives means around percentiles of the Marshallian elasticity.
                `"hours"` and `"wage"` give smoothed curves, which `dc.plots.policy` draws.
        """
        check_option("by", by, distribution.AXES)
        is_result = hasattr(params, "derive")
        if households is None:
            if not is_result or "wage" not in params.data:
                raise InputError(
                    "Give the households: a table of women's consumption, hours and wage. Only a "
                    "fit to a survey has its own."
                )
            households = params.data
        workers = household_elasticities.workers_in(households)
        summary = distribution.summary_by(by, workers)
        if is_result:
            table = household_elasticities.with_intervals(params, workers, summary)
            names = {"mean": "elasticity", "q05": "elasticity_q05", "q95": "elasticity_q95"}
            table = table.drop(columns="sd").rename(columns=names)
        else:
            table = summary(household_elasticities.at_values(self, params, workers))
            table = table.stack().to_frame("elasticity")
        return table.rename_axis([by, "outcome"])

    def compare_estimators(self, survey: pd.DataFrame) -> pd.DataFrame:
        """Step 1 by each estimator and with each variable on the left: Tables 15 to 17.

        A row has the curvatures, their standard errors and the median elasticities of hours. Rows
        that disagree are a sign of weak instruments.
        """
        model = self.with_options(steps=1, estimator="gmm", participation_term=False)
        data = check_survey(Checker(survey, "household", key="household"), model)
        return comparison(Mrs(model, data), data[data["works"] == 1])

    def responses(self, params: Any, households: int = 8192, *, draws: int = 100) -> pd.DataFrame:
        """The life cycle's extensive, intensive and aggregate responses to wages.

        These are Tables 8 to 11, 24 and 25, and the responses of mothers. Given a fit or an
        estimate in place of `params`, they come with 90% intervals from so many `draws`.
        """
        from bayes_dcdp.models.labour_supply.life_cycle.responses import responses

        check_count("households", households, 256, 1_000_000)
        return self._of_life_cycle(
            params, "Each response", partial(responses, count=households), draws
        )

    def profiles(
        self, params: Any, survey: pd.DataFrame | None = None, *, draws: int = 100
    ) -> pd.DataFrame:
        """Participation, hours and wages at each age from 25 to 55: Figures 2 and 4.

        There is a row for each outcome and age. The life cycle's figure is in `mean` and, given a
        fit or an estimate in place of `params`, has a 90% interval. Beside it are `data` and
        `data_se`, from `survey` or else from the survey that was fitted.
        """
        from bayes_dcdp.models.labour_supply.life_cycle import profiles

        data = _fitted_survey(params) if survey is None else _checked(survey)
        table = self._of_life_cycle(params, "A profile", profiles.of_life_cycle, draws)
        return _beside(table, None if data is None else profiles.of_survey(data))

    def goodness_of_fit(
        self, params: Any, survey: pd.DataFrame | None = None, *, draws: int = 100
    ) -> pd.DataFrame:
        """The nine moments and the statistics of Tables 6 and 23, beside the data's.

        The columns are those of `profiles`, and `matched`, which marks step 3's targets. The data
        are `survey`, or else those that were fitted, or else the option `moments` or the paper's.
        """
        from bayes_dcdp.models.labour_supply.life_cycle import goodness
        from bayes_dcdp.models.labour_supply.survey_moments import moments_of

        data = _fitted_survey(params) if survey is None else _checked(survey)
        moments, matched = self.moment_table, []
        if survey is not None:
            moments = moments_of(data, None)
        elif hasattr(params, "derive"):
            matching = self._fitted(params, "The goodness of fit").bind(params.data).matching
            moments, matched = matching.table, matching.table["moment"][matching.used]
        table = self._of_life_cycle(params, "The goodness of fit", goodness.of_life_cycle, draws)
        table = _beside(table, goodness.of_data(moments, data))
        return table.assign(matched=table.index.isin(matched))

    def simulate_cohorts(
        self,
        params: Mapping[str, Any],
        n: int = 79_000,
        seed: int | None = None,
        *,
        cohorts: Mapping[str, Mapping[str, Any]] | None = None,
        taste_sd: float = 0.25,
    ) -> pd.DataFrame:
        """The study of Appendix G: women who select into work by a lasting taste for leisure.

        The life cycle is solved for five tastes in each cohort, whose label is in `wage_cohort`.

        Args:
            params: Every parameter.
            n: How many households, each interviewed once.
            seed: The same seed gives the same data.
            cohorts: By label, changes to the parameters as a policy takes them. By default five
                cohorts, in which her offered wage is from 30% lower to 30% higher.
            taste_sd: Of the log weight on leisure.
        """
        from bayes_dcdp.models.labour_supply.simulate import draw_cohorts

        rng = np.random.default_rng(seed)
        return draw_cohorts(*self._life_cycle(params), cohorts, taste_sd, n, rng)

    def _fitted(self, result: Any, what: str) -> Any:
        """A result's own model, but on this one's grid if it names one."""
        if not isinstance(result.model, LabourSupply):
            raise InputError(f"This is a result of {result.model.name!r}, not of labour_supply.")
        result.model.require_life_cycle(what)
        return result.model.with_options(grid=self.grid or result.model.grid)

    def _of_life_cycle(
        self, params: Any, what: str, table: Callable[..., Any], draws: int
    ) -> pd.DataFrame:
        """`table(inputs, shape)` at some parameters, or with intervals over a result's."""

        def at(model: LabourSupply, params: Mapping[str, Any]) -> Any:
            life_cycle, values = model._life_cycle(params)
            return table(life_cycle.inputs(values), life_cycle.shape)

        if hasattr(params, "derive"):
            return params.derive(partial(at, self._fitted(params, what)), draws=draws)
        figures = at(self, params)
        return figures.to_frame("mean") if isinstance(figures, pd.Series) else figures

    def demo(self, seed: int) -> Demo:
        small, truth = self.with_options(grid=self.grid or "coarse"), self.published()
        survey = small.simulate(truth, n=30_000, seed=seed, strength=2)
        # Each draw solves the life cycle, and they are nearly independent.
        return Demo(small, survey, truth, draws=250 if 3 in small.run else None)

    def policies(self) -> dict[str, Policy]:
        return {
            "wage_rise": Policy(parameters={"offered_gap": lambda gap: 1.1 * gap}),
            "free_childcare": Policy(parameters={"childcare_cost": 0}),
        }

    def estimated_targets(self, dc: ModuleType) -> pd.DataFrame:
        from bayes_dcdp.models.labour_supply.estimated_replication import estimated_targets
        from bayes_dcdp.models.labour_supply.replication import estimated_life_cycle

        model = LabourSupply()
        return pd.concat([estimated_targets(model, dc), estimated_life_cycle(model, dc)])

    def replication(self) -> pd.DataFrame:
        from bayes_dcdp.models.labour_supply.replication import replication

        return replication(LabourSupply(grid="fine"))
