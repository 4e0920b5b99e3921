"""The three steps, bound to a survey and to nine moments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.hints import Hints
from bayes_dcdp.core.parameters import Derived, Parameters, Tensors, Values, as_values, by_element
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.population import Population
from bayes_dcdp.core.scenario import Breakdown, Scenario
from bayes_dcdp.core.steps import Step
from bayes_dcdp.core.summaries import FEWEST_PEOPLE, statistics
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.models.labour_supply import notes, parameters, survey, targets
from bayes_dcdp.models.labour_supply.euler import Euler
from bayes_dcdp.models.labour_supply.life_cycle.matching import Matching
from bayes_dcdp.models.labour_supply.life_cycle.outside import Outside
from bayes_dcdp.models.labour_supply.life_cycle.solve import LifeCycle
from bayes_dcdp.models.labour_supply.mrs import Mrs, weights
from bayes_dcdp.models.labour_supply.options import GRIDS, LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import CURVATURES, parameters_of
from bayes_dcdp.models.labour_supply.survey_moments import survey_table

# A grid may move a policy's effect on a moment by this many of its s.e., or this share of itself.
_GRID_ERROR, _SHARE_OF_EFFECT = 0.25, 0.02


class LabourSupplyProblem(Problem):
    explains = ("quasi-likelihoods",)
    ids = pd.Index(["all"])

    def __init__(
        self,
        model: LabourSupplyOptions,
        data: pd.DataFrame,
        skipped: Mapping[int, str] | None = None,
    ) -> None:
        """`skipped` says why the data do not allow some steps, if that is already known."""
        self.model = self.options = self._asked = model
        self.mrs: Mrs | None = None
        self.euler: Euler | None = None
        self.matching: Matching | None = None
        self.outside: Outside | None = None
        self._skipped = dict(skipped or {})
        self._data_notes: list[str] = []
        self._fixed_curvatures: Values = {}
        if model.run == (3,):
            if model.moments is not None:
                raise InputError(
                    "Step 3 alone takes the table of moments as its data. Drop the option moments."
                )
            self.data = targets.checked_moments(data)
            self.shifters = parameters.named_shifters(model)
            self.matching = Matching(LifeCycle(model, self.shifters), self.data)
            self.parameters = parameters_of(model, self.shifters)
        else:
            self._bind_survey(data)
        estimated = {name for step in self._own_steps() for name in step.parameters}
        self._unestimated = [name for name in self.parameters if name not in estimated]
        self.hints = Hints(
            freed_by_prior=self._freeable(),
            check_free=self.matching.check_free if self.matching else None,
            notes_on_held=partial(notes.on_held_values, self.options, self._inputs()),
        )
        self.notes = [*notes.on_steps(self.options, self._skipped), *self._data_notes]
        if self.matching:
            self.notes += notes.on_life_cycle(self.options, self.matching, self.shifters)
        self.notes += self.outside.notes if self.outside else []

    def _bind_survey(self, data: pd.DataFrame) -> None:
        """Unless the user chose the steps, a later one that the data do not allow is skipped."""
        asked, checker = self.options, Checker(data, "household", key="household")
        for step in () if asked.steps else asked.run[1:]:
            if lacking := survey.lacking_for(step, checker, asked):
                self._skip(step, InputError(f"The data lack the column {lacking[0]!r}."))
        self.data, checked_for = survey.check_survey(checker, self.options), self.options.run
        self._data_notes = checker.notes
        del checker  # It holds two more copies of the data.
        self.people = self.data["household"].nunique()
        self.mrs = Mrs(asked, self.data)
        self.shifters = self.mrs.shifter_names
        if 2 in self.options.run:
            try:
                self.euler = Euler(self.mrs, self.data)
            except InputError as error:
                self._skip(2, error)
        if 3 in self.options.run:
            try:
                table = self._moment_table()
            except InputError as error:
                self._skip(3, error)
        # A saved fit names its steps, and keeps only the columns that those need.
        self.model = self.options = self.options.with_options(steps=self.options.run)
        if self.options.run != checked_for:
            again = Checker(self.data, "household", key="household")
            self.data = survey.check_survey(again, self.options)
        if 3 in self.options.run:
            self.matching = Matching(LifeCycle(self.options, self.shifters), table)
            if self.options.survey_inputs:
                self.outside = Outside(self.options, self.data, self.matching)
        columns = pd.DataFrame(self.mrs.shifters[:, 1:], columns=self.shifters)
        self.parameters = parameters_of(self.options, self.shifters, columns)

    def _is_optional(self, step: int) -> bool:
        """False if the user's options call for it."""
        asked = self._asked
        if step == 2:
            return not (asked.steps or asked.participation_term)
        return not (asked.steps or asked.survey_moments or asked.free) and asked.moments is None

    def _skip(self, step: int, cause: InputError) -> None:
        if not self._is_optional(step):
            raise cause
        self._skipped[step] = str(cause)
        self.options = self._without(step)

    def _without(self, step: int) -> LabourSupplyOptions:
        return self.options.with_options(
            steps=[other for other in self.options.run if other != step]
        )

    def given_fixed(self, fixed: Mapping[str, Any]) -> Problem:
        """By default step 3 is skipped if a free curvature is not identified.

        Its draws would then range so widely that at many of them no parameters reach the moments.
        """
        problem, numbers = self, by_element(self.parameters, fixed, strict=False)
        curvatures = {name: np.array(numbers[name]) for name in CURVATURES if name in numbers}
        may_skip = self.matching and self._is_optional(3)
        if self.mrs and may_skip and (names := list(self.mrs.unidentified(curvatures))):
            skipped = self._skipped | {3: notes.for_lack_of(names[0], self.options)}
            problem = LabourSupplyProblem(self._without(3), self.data, skipped)
            problem.notes = list(dict.fromkeys([*problem.notes, *self._data_notes]))
        return problem.with_attributes(_fixed_curvatures=curvatures)

    def _moment_table(self) -> pd.DataFrame:
        model = self.options
        if not model.uses_survey_moments:
            return model.moment_table
        return survey_table(model, self.data)

    def _inputs(self) -> list[str]:
        """The parameters that no step estimates, and on which the results depend."""
        used = self.parameters if self.matching else [*CURVATURES, "intertemporal_curvature"]
        implied = ["intertemporal_curvature"] if self.options.utility == "separable" else []
        return [name for name in self._unestimated if name in used and name not in implied]

    def _freeable(self) -> list[str]:
        """Shares that sum to one cannot be drawn within a step."""
        return [name for name in self._inputs() if not self.parameters[name].simplex]

    def _own_steps(self) -> list[Step]:
        steps, mrs, euler, matching = [], self.mrs, self.euler, self.matching
        if mrs and 1 in self.options.run:
            names = [name for name in CURVATURES if name in self.parameters]
            loglik = partial(mrs.loglik, xp=pt)
            steps.append(Step("the MRS equation", names, loglik, classical=mrs.classical))
        if mrs:
            steps.append(
                Step(
                    "the taste shifters",
                    ["taste_shifters"],
                    partial(mrs.taste_loglik, xp=pt),
                    misfit=mrs.taste_misfit,
                    linearised=mrs.linearised_tastes,
                )
            )
        if euler:
            steps.append(
                Step(
                    "the Euler equation",
                    euler.parameters,
                    partial(euler.loglik, xp=pt),
                    misfit=euler.misfit,
                    classical=euler.classical,
                )
            )
        if self.outside:
            steps += self.outside.steps
        if matching:
            steps.append(
                Step(
                    "the life cycle",
                    matching.calibrated,
                    matching.loglik,
                    misfit=matching.misfit,
                    linearised=matching.linearised,
                    surrogate=self.options.surrogate,
                )
            )
        return steps

    def steps(self) -> Sequence[Step]:
        """An input that the user gives a prior is drawn from it first, with step 1 if that runs."""
        steps = self._own_steps()
        if 1 in self.options.run:
            steps[0] = replace(steps[0], parameters=[*steps[0].parameters, *self._freeable()])
        else:
            steps.insert(0, Step("the inputs", self._freeable(), lambda params: pt.zeros(())))
        return [replace(step, feeds_back=self.options.posterior == "joint") for step in steps]

    def loglik(self, params: Tensors) -> Any:
        return pt.stack([step.loglik(params) for step in self.steps()]).sum()[None]

    def loglik_of(self, params: Tensors, parts: Sequence[str]) -> Any:
        raise InputError(
            "This model has a quasi-likelihood for the whole sample, which is no probability of the "
            "data, so it gives no score. To hold data out, pass them to predictive_check."
        )

    @property
    def counted(self) -> np.ndarray:
        """Those who do not work count only in the correction for selection and in later steps."""
        if self.mrs and self.options.run == (1,) and not self.options.selection:
            return self.mrs.works
        if self.matching and not self.mrs:
            return np.isin(np.arange(len(self.data)), self.matching.used)
        return super().counted

    def for_estimation(self) -> Problem:
        """Unless the user chose a grid, on the first that suits the precision of her moments."""
        if self.matching is None or self.options.grid is not None:
            return self
        if not (self.matching.table["se"] < targets.paper_moments()["se"]).any():
            return self  # The default grids were chosen for the paper's.
        options, named = self.options, parameters.named_shifters(self.options)
        values = as_values(parameters_of(options, named), parameters.published(options))
        for grid in GRIDS[GRIDS.index(self.options.life_cycle_grid) :]:
            trial = Matching(LifeCycle(options.with_options(grid=grid), named), self.matching.table)
            if grid == GRIDS[-1] or trial.grid_error([values], self._curvature_errors()).passed:
                break
        if grid == self.options.life_cycle_grid:
            return self
        model = self.options.with_options(grid=grid)
        return self.with_attributes(
            model=model,
            options=model,
            matching=Matching(LifeCycle(model, self.shifters), self.matching.table),
            notes=[*self.notes, f"These moments are precise enough to need the {grid} grid."],
        )

    def held(self, names: set[str]) -> Values:
        published = parameters.published(self.options)
        held = {name: published[name] for name in self._unestimated if name in names}
        return held | (self.outside.held(names) if self.outside else {})

    def _curvature_errors(self, values: Values | None = None) -> pd.DataFrame | None:
        """Step 1's classical covariance; None if `values` are not its estimates, and so were fixed."""
        if self.mrs is None or 1 not in self.options.run:
            return None
        names = [n for n in CURVATURES if n in self.parameters and n not in self._fixed_curvatures]
        if not names:
            return None
        estimate = self.mrs.classical(self._fixed_curvatures, names)
        if values and not np.allclose(estimate.values, [values[name] for name in names]):
            return None
        return pd.DataFrame(estimate.covariance, names, names)

    def validate(self, values: Values) -> None:
        parameters.validate(values)

    def derived(self, params: Tensors) -> Derived:
        theta, phi = parameters.curvatures(params)
        found: Derived = {"leisure_curvature": ((), theta)} if self.options.utility == "ces" else {}
        if self.matching:
            constant = params["leisure_taste"] + parameters.centring(theta, phi)
            found["leisure_constant"] = ((), constant)
            found["wage_profile"] = (["age", "age_squared"], pt.stack(parameters.age_terms(params)))
        return found

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        found = []
        if self.mrs and 1 in self.options.run:
            names = [name for name in CURVATURES if name in self.parameters and len(draws) > 1]
            held = [name for name in names if np.ptp([values[name] for values in draws]) == 0]
            found += self.mrs.findings(self._fixed_curvatures | {n: draws[0][n] for n in held})
        if self.euler and len(draws):
            centre = {
                n: np.median([values[n] for values in draws], axis=0) for n in self.parameters
            }
            found += self.euler.findings(centre)
        if self.matching and len(draws):
            found.append(self.matching.grid_error(draws, self._curvature_errors(draws[0])))
        return found

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        """Wages as the MRS equation predicts them from hours and consumption, and noisy moments."""
        data = self.data.copy(deep=False)
        if self.mrs:
            errors = (self.mrs.y - self.mrs.fitted) @ weights(values)
            wage = data["wage"].to_numpy(copy=True)
            wage[self.mrs.works] *= np.exp(rng.choice(errors, len(errors)) - errors)
            data["wage"] = wage
        if self.matching:
            data.attrs["moments"] = self.matching.noisy_moments(values, rng).tolist()
        return data

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        tables = {}
        if self.mrs:
            log_wage = np.log(data["wage"])
            periods = data["year"] // 3 * 3 if "year" in data else data["works"]
            groups = {"mean log wage": data.index}
            if "education" in data:
                by_education = list(data.groupby("education").groups.items())[:4]
                groups = {f"mean log wage, education {label}": rows for label, rows in by_education}
            for title, rows in groups.items():
                cells = log_wage[rows].groupby(periods[rows])
                tables[title] = cells.mean()[cells.count() >= FEWEST_PEOPLE]
        if self.matching:
            observed = self.matching.table.set_index("moment")
            gaps = (data.attrs.get("moments", observed["value"]) - observed["value"]) / observed[
                "se"
            ]
            tables["moments less their targets, in standard errors"] = gaps.iloc[self.matching.used]
        return statistics(tables)

    def _under(self, policy: Policy) -> tuple[LifeCycle, Parameters]:
        policy.refuse_dates(self.model.name)
        if policy.covariates or policy.people is not None:
            raise InputError(
                "This model's policies change only parameters and options. For the effects of wages, "
                "use model.elasticity_distribution(fit) and model.responses(fit)."
            )
        self.options.require_life_cycle("A policy")
        model = self.options.with_options(**policy.options)
        return LifeCycle(model, self.shifters), parameters_of(model, self.shifters)

    def scenarios(self, policy: Policy) -> Callable[[Values], Scenario]:
        life_cycle, changed = self._under(policy)
        return lambda values: _Moments(
            self.population, life_cycle.moments(policy.change_values(changed, values))
        )

    def accurate_for(self, policy: Policy, values: Values) -> Problem:
        """On the first grid whose next would not move the policy's effect on any moment."""
        life_cycle, changed = self._under(policy)
        baseline = LifeCycle(self.options, self.shifters)
        changed_values = policy.change_values(changed, values)

        @cache
        def effect(grid: str) -> pd.Series:
            return life_cycle.moments(changed_values, grid) - baseline.moments(values, grid)

        assert self.matching is not None
        errors = self.matching.table["se"].fillna(targets.paper_moments()["se"]).to_numpy()
        own = self.options.life_cycle_grid
        for grid, finer in pairwise(GRIDS[min(GRIDS.index(own), len(GRIDS) - 2) :]):
            allowed = np.maximum(_GRID_ERROR * errors, _SHARE_OF_EFFECT * effect(finer).abs())
            if ((effect(grid) - effect(finer)).abs() <= allowed).all():
                model = self.options.with_options(grid=max(own, grid, key=GRIDS.index))
                return self.with_attributes(model=model, options=model)
        raise InputError(
            "The policy's effect still changes between the two finest grids, so it cannot be "
            "computed. Try a smaller change."
        )


@dataclass(frozen=True)
class _Moments(Scenario):
    """The life cycle's nine moments, which are about its own families and need no random draws."""

    population: Population
    moments: pd.Series

    def lives(self, rng: np.random.Generator) -> pd.DataFrame:
        raise InputError("This model simulates no lives. For other outcomes use fit.derive.")

    def outcomes(self, rng: np.random.Generator, copies: int, by: Breakdown) -> pd.DataFrame:
        return pd.DataFrame([self.moments.to_dict()])
