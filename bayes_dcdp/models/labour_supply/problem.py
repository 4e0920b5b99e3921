"""The three steps, bound to a survey and to nine moments."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.models.base import Outcomes, Problem
from bayes_dcdp.models.labour_supply import life_cycle, survey, targets
from bayes_dcdp.models.labour_supply.euler import Euler
from bayes_dcdp.models.labour_supply.mrs import Mrs, weights
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import (
    CALIBRATED,
    CURVATURES,
    centring,
    curvatures,
    parameters_of,
    published,
)
from bayes_dcdp.models.parameters import Derived, Tensors, Values
from bayes_dcdp.models.policy import Policy
from bayes_dcdp.models.steps import Misfit, Step
from bayes_dcdp.models.summaries import statistics

MAX_GRID_ERROR, MAX_AT_EDGES = 1.0, 0.01
_QUASI = (
    "Each step has a quasi-likelihood for the whole sample, and later steps do not inform earlier ones. "
    "The classical column holds {} estimates for the two equations and matched moments for the life cycle."
)


class LabourSupplyProblem(Problem):
    explains = ("quasi-likelihoods",)
    ids = pd.Index(["all"])

    def __init__(self, model: LabourSupplyOptions, data: pd.DataFrame) -> None:
        self.model = self.options = model
        self.parameters = parameters_of(model)
        run = model.run
        self.notes = [_QUASI.format(model.estimator.upper().replace("FULLER", "Fuller"))]
        self.mrs = self.euler = self.targets = None
        if run == (3,) and model.moments is None:
            self.data = self.targets = targets.checked_moments(data)
        elif run == (3,):
            raise InputError(
                "Step 3 alone takes the table of moments as its data. Drop the option moments."
            )
        else:
            table = Checker(data, "household", key="household")
            self.data = survey.check_survey(table, model.selection, 2 in run, model.instruments)
            self.notes += table.notes
            self.mrs = Mrs(model, self.data)
            self.euler = Euler(self.mrs, self.data) if 2 in run else None
            self.targets = model.moment_table if 3 in run else None
        if self.targets is not None:
            # With returns to experience nothing sets later wage growth apart, and the paper lets it go.
            self._used = np.flatnonzero(
                [name != "wage_growth_over_40" or not model.experience for name in targets.MOMENTS]
            )
            self._covariance = targets.covariance_of(self.targets)
            self._whiten = np.linalg.inv(
                np.linalg.cholesky(self._covariance[np.ix_(self._used, self._used)])
            )
            if np.allclose(self.targets["value"], targets.paper_moments()["value"]):
                self.notes.append(targets.PAPER_NOTE)
            if model.experience:
                self.notes.append(
                    "Returns to experience are solved approximately, and miss the paper's Table 22."
                )
        if skipped := [
            str(step)
            for step in (1, 2, 3)
            if step not in run and (step, model.utility) != (2, "separable")
        ]:
            self.notes.append(
                f"Without step {' or '.join(skipped)}, the parameters that it would estimate are held "
                "at the paper's values, unless you fixed them."
                + " For step 3, set the option moments."
                * (3 not in run)
            )

    def steps(self) -> Sequence[Step]:
        found, mrs, euler = [], self.mrs, self.euler
        if mrs and 1 in self.options.run:
            names = [name for name in CURVATURES if name in self.parameters]
            found.append(
                Step(
                    "the MRS equation", names, lambda p: mrs.loglik(p, pt), classical=mrs.classical
                )
            )
        if mrs:
            found.append(
                Step(
                    "the taste shifters",
                    ["taste_shifters"],
                    lambda p: mrs.taste_loglik(p, pt),
                    mrs.taste_misfit,
                )
            )
        if euler:
            found.append(
                Step(
                    "the Euler equation",
                    ["intertemporal_curvature"],
                    lambda p: euler.loglik(p, pt),
                    euler.misfit,
                    euler.classical,
                )
            )
        if self.targets is not None:
            found.append(
                Step(
                    "the life cycle",
                    self._calibrated,
                    self._life_loglik,
                    self._life_misfit,
                    surrogate=self.options.surrogate,
                )
            )
        return found

    @property
    def _calibrated(self) -> list[str]:
        return [name for name in CALIBRATED if name in self.parameters]

    def _residuals(self, moments: Any) -> Any:
        assert self.targets is not None
        return self._whiten @ (moments - self.targets["value"].to_numpy())[self._used]

    def _life_loglik(self, params: Tensors) -> Any:
        return (
            -0.5 * (self._residuals(life_cycle.symbolic_moments(self.options, params)) ** 2).sum()
        )

    def _life_misfit(self, values: Values) -> Misfit:
        ends = np.cumsum([self.parameters[name].size for name in self._calibrated])

        def one(point: np.ndarray) -> np.ndarray:
            parts = {
                name: part.squeeze() for name, part in zip(self._calibrated, np.split(point, ends))
            }
            found = life_cycle.solve(
                life_cycle.inputs(self.options, values | parts), self.options.life_cycle_grid
            )
            return self._residuals(found[0][:-1])

        return lambda points: np.array([one(point) for point in points])

    def loglik(self, params: Tensors) -> Any:
        return pt.stack([step.loglik(params) for step in self.steps()]).sum()[None]

    def held(self, names: set[str]) -> Values:
        estimated = {name for step in self.steps() for name in step.parameters}
        return {
            name: value
            for name, value in published(self.options).items()
            if name in names - estimated
        }

    def validate(self, values: Values) -> None:
        life_cycle.validate(values)

    def derived(self, params: Tensors) -> Derived:
        theta, phi = curvatures(params)
        found: Derived = {"leisure_curvature": ((), theta)} if self.options.utility == "ces" else {}
        if self.targets is not None:
            found["leisure_constant"] = ((), params["leisure_taste"] + centring(theta, phi))
            found["wage_profile"] = (["age", "age_squared"], pt.stack(life_cycle.age_terms(params)))
        return found

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        found = self.mrs.findings() if self.mrs and 1 in self.options.run else []
        if len(draws):
            centre = {
                name: np.median([values[name] for values in draws], axis=0)
                for name in self.parameters
            }
            found += self.euler.findings(centre) if self.euler else []
            found += (
                [self._grid_error(list(draws[:: len(draws) // 3 + 1]))]
                if self.targets is not None
                else []
            )
        return found

    def _grid_error(self, draws: list[Values]) -> Finding:
        grid, names = self.options.life_cycle_grid, list(life_cycle.GRIDS)
        other = names[-2] if grid == names[-1] else names[max(names.index(grid) + 1, 3)]
        ours, theirs = (
            np.array([life_cycle.solve(life_cycle.inputs(self.options, v), g)[0] for v in draws])
            for g in (grid, other)
        )
        errors = (np.abs(ours - theirs)[:, :-1].max(axis=0) / np.sqrt(np.diag(self._covariance)))[
            self._used
        ]
        verdict = (
            f"At {len(draws)} draw(s), the {other} grid moves the moments by up to "
            f"{errors.max():.2f} standard errors "
            f"({targets.MOMENTS[self._used[errors.argmax()]]}), and {ours[:, -1].max():.2%} of "
            "households are at the asset grid's ends."
        )
        passed = bool(errors.max() <= MAX_GRID_ERROR and ours[:, -1].max() <= MAX_AT_EDGES)
        return Finding(
            "Numerical error",
            passed,
            verdict,
            "" if passed else "The grid matters. Refit with a finer one, by the option grid.",
        )

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        """Wages as the MRS equation predicts them from hours and consumption, and noisy moments."""
        data = self.data.copy()
        if mrs := self.mrs:
            errors = (mrs.y - mrs.fitted) @ weights(values)
            data.loc[mrs.works, "wage"] *= np.exp(rng.choice(errors, len(errors)) - errors)
        if self.targets is not None:
            data.attrs["moments"] = rng.multivariate_normal(
                life_cycle.moments(self.options, values), self._covariance
            ).tolist()
        return data

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        tables = {}
        if self.mrs:
            log_wage, years = np.log(data["wage"]), data["year"] // 3 * 3
            for label, rows in list(data.groupby("education").groups.items())[:4]:
                tables[f"mean log wage, education {label}"] = (
                    log_wage[rows].groupby(years).mean().dropna()
                )
        if self.targets is not None:
            observed = self.targets.set_index("moment")
            tables["moments less their targets, in standard errors"] = (
                (data.attrs.get("moments", observed["value"]) - observed["value"]) / observed["se"]
            ).iloc[self._used]
        return statistics(tables)

    def experiment(
        self, policy: Policy, outcomes: Outcomes | None
    ) -> Callable[[Values, int], pd.Series]:
        """The life cycle's nine moments, which need no random draws."""
        if outcomes is not None or policy.covariates or policy.people is not None:
            raise InputError(
                "This model's policies change parameters and options. For other outcomes use fit.derive."
            )
        model = self.options.with_options(**policy.options)
        return lambda values, _: life_cycle.moments(
            model, policy.change_values(parameters_of(model), values)
        )
