"""What the life cycle takes from outside its nine moments, read from a survey where it can be.

With t the years since 22, and a the age at mid-year, the model says of his log hourly earnings y:

    E y   = log(husband_wage) + (ι1 − σ²/2)(a − 22) + ι2 (a² − 22²)
    Var y = σ0² + σ² t
    Cov(Δy, Δ her log wage) = ρ σ σ_her × the years between two interviews.

These make a step of their own, whose errors are carried into step 3. The interest rate and the
timing of births are held at the survey's figures.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import optimize

from bayes_dcdp.core.parameters import Tensors, Values
from bayes_dcdp.core.steps import Linearised, Misfit, Step
from bayes_dcdp.errors import InputError, listing
from bayes_dcdp.models.labour_supply import design, parameters
from bayes_dcdp.models.labour_supply.life_cycle import environment as env
from bayes_dcdp.models.labour_supply.life_cycle import survey_statistics
from bayes_dcdp.models.labour_supply.life_cycle.matching import Matching
from bayes_dcdp.models.labour_supply.life_cycle.survey_statistics import (
    FEWEST,
    OLDEST,
    YOUNGEST,
    Regression,
    Statistic,
    ages_of,
    husbands_earnings,
)
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions

FEWEST_HUSBANDS, FEWEST_AGES, _MOST_WAGE_RATIO = 300, 15, 3.5
# The shocks' variance is estimated if it is this many standard errors above zero, and their
# correlation if its standard error is at most this.
_LEAST_T, _MOST_CORRELATION_ERROR = 3.0, 0.15
# Earnings under this share of the usual are left out of the variance, which they would dominate.
_NEGLIGIBLE = 0.1
# The statistic that each parameter adds to the step.
_STATISTICS = {
    "husband_wage": ["level"],
    "husband_growth": ["slope", "curvature"],
    "husband_initial_sd": ["variance"],
    "husband_shock_sd": ["variance_growth"],
    "wage_correlation": ["covariance"],
}


def _polynomial(
    data: pd.DataFrame, among: np.ndarray, terms: list[np.ndarray], outcome: np.ndarray
) -> tuple[list[Statistic | None], np.ndarray]:
    """The constant and the terms' coefficients at the average cohort; and every row's residual."""
    parts = [np.column_stack([np.ones(len(data)), *terms])[among]]
    if "cohort" in data:
        cohorts = design.dummies(data["cohort"][among]).toarray()
        parts.append(cohorts - cohorts.mean(axis=0))
    regression = Regression(np.hstack(parts), outcome[among], among)
    residuals = np.full(len(data), np.nan)
    residuals[among] = regression.residuals
    return [regression.contrast(pick) for pick in np.eye(1 + len(terms))], residuals


def _shock_covariance(data: pd.DataFrame, log_earnings: np.ndarray) -> Statistic | None:
    """A year's, between successive interviews at which both work. Rows are sorted by time.

    Errors in measuring the two, if independent, add nothing to it.
    """
    if "year" not in data:
        return None
    age, seen = ages_of(data)
    date = design.period_of(data) / (4 if "quarter" in data else 1)
    levels = pd.DataFrame(
        {"hers": np.log(data["wage"].to_numpy()), "his": log_earnings, "age": age, "date": date}
    )
    changes = levels.groupby(data["household"].to_numpy()).diff()
    pairs = seen & (changes.notna().all(axis=1) & (changes["date"] > 0)).to_numpy()
    if pairs.sum() < FEWEST_HUSBANDS:
        return None
    hers, his, older, elapsed = changes[pairs].to_numpy().T
    growth = np.column_stack([np.ones(len(older)), older, older * age[pairs]])
    her_shock, his_shock = (Regression(growth, x, pairs).residuals for x in (hers, his))
    products = Regression(elapsed[:, None], her_shock * his_shock, pairs)
    return products.contrast(np.ones(1))


def _check_units(data: pd.DataFrame, log_earnings: np.ndarray) -> None:
    """His earnings set the life cycle's level of wages, so a month's or a year's would spoil it."""
    ratio = np.exp(np.median(log_earnings)) / data["wage"].median()
    if not 1 / _MOST_WAGE_RATIO < ratio < _MOST_WAGE_RATIO:
        raise InputError(
            f"At {env.HIS_HOURS} hours, the median husband's wage is {ratio:.2g} times the median "
            "wife's. Give husband_earnings in dollars a week and wage in dollars an hour, or set "
            "survey_inputs=False and fix husband_wage."
        )


class Husbands:
    """His earnings' process, from the statistics in this module's equations.

    Attributes:
        estimated: The parameters that these data can give, which may be none.
        notes: Why they cannot give others.
    """

    def __init__(self, data: pd.DataFrame, her_shock_sd: float, calibrated: list[str]) -> None:
        self.her_shock_sd, self.notes = her_shock_sd, list[str]()
        statistics = self._earnings(data)
        self.estimated = [
            name
            for name, own in _STATISTICS.items()
            if set(own) <= set(statistics) and name not in calibrated
        ]
        self._names = [own for name in self.estimated for own in _STATISTICS[name]]
        if self.estimated:
            used = [statistics[name] for name in self._names]
            self._observed = np.array([statistic.value for statistic in used])
            covariance = survey_statistics.covariance(used, data["household"])
            self._whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    def _earnings(self, data: pd.DataFrame) -> dict[str, Statistic]:
        age, seen = ages_of(data)
        log_earnings = np.log(husbands_earnings(data) / env.HIS_HOURS)
        earners = seen & np.isfinite(log_earnings)
        if earners.sum() < FEWEST_HUSBANDS or len(set(age[earners])) < FEWEST_AGES:
            self.notes.append(
                f"The husbands' earnings could not be estimated: that needs husband_earnings for "
                f"{FEWEST_HUSBANDS} couples, over {FEWEST_AGES} of the ages {YOUNGEST} to {OLDEST}."
            )
            return {}
        _check_units(data, log_earnings[earners])
        years, middle = age - env.FIRST_AGE, age + 0.5
        terms = [middle - env.FIRST_AGE, middle**2 - env.FIRST_AGE**2]
        profile, residuals = _polynomial(data, earners, terms, log_earnings)
        usual = residuals > np.log(_NEGLIGIBLE)
        self._mean_years = years[usual].mean()
        squares = (residuals - residuals[usual].mean()) ** 2
        spread, _ = _polynomial(data, usual, [years - self._mean_years], squares)
        names = ["level", "slope", "curvature", "variance", "variance_growth"]
        statistics = {name: found for name, found in zip(names, [*profile, *spread]) if found}
        if len(statistics) < len(names) or statistics["variance"].value < 1e-4:
            self.notes.append(
                "The husbands' earnings could not be estimated: they hardly vary, or age cannot "
                "be told from cohort."
            )
            return {}
        return self._with_shocks(data, statistics, np.where(usual, log_earnings, np.nan))

    def _with_shocks(
        self, data: pd.DataFrame, statistics: dict[str, Statistic], log_earnings: np.ndarray
    ) -> dict[str, Statistic]:
        """Without the statistics of his shocks where they say too little, and with the rest."""

        def error(statistic: Statistic) -> float:
            return float(
                np.sqrt(survey_statistics.covariance([statistic], data["household"]).item())
            )

        growth, his_variance = statistics["variance_growth"], parameters.HUSBAND_SHOCK_SD**2
        if growth.value >= _LEAST_T * error(growth):
            his_variance = growth.value
        else:
            del statistics["variance_growth"]
            self.notes.append(
                f"The variance of husbands' log earnings grows by {growth.value:.4f} a year of age "
                f"(s.e. {error(growth):.4f}), which is too near zero to give husband_shock_sd."
            )
        covariance = _shock_covariance(data, log_earnings)
        if covariance is None:
            return statistics
        scale = np.sqrt(his_variance) * self.her_shock_sd
        correlation, se = covariance.value / scale, error(covariance) / scale
        text = (
            f"Repeated interviews put wage_correlation at {correlation:.2f} (s.e. {se:.2f}), "
            f"taking the s.d. of her shocks as {self.her_shock_sd:.3f}."
        )
        if 0 < se <= _MOST_CORRELATION_ERROR and abs(correlation) + 2 * se < 0.95:
            statistics["covariance"] = covariance
        else:
            text += " That is too imprecise or too large to use."
        self.notes.append(text)
        return statistics

    def _residuals(self, p: Mapping[str, Any], xp: Any = np) -> Any:
        shock_sd = p["husband_shock_sd"]
        predicted = {
            "level": xp.log(p["husband_wage"]),
            "slope": p["husband_growth"][0] - shock_sd**2 / 2,
            "curvature": p["husband_growth"][1],
            "variance": p["husband_initial_sd"] ** 2 + self._mean_years * shock_sd**2,
            "variance_growth": shock_sd**2,
            "covariance": p["wage_correlation"] * shock_sd * self.her_shock_sd,
        }
        return self._whiten @ (xp.stack([predicted[name] for name in self._names]) - self._observed)

    def loglik(self, params: Tensors) -> Any:
        return -0.5 * (self._residuals(params, pt) ** 2).sum()

    def _at(self, values: Values, point: np.ndarray) -> np.ndarray:
        ends = np.cumsum([len(_STATISTICS[name]) for name in self.estimated])
        own = {name: part.squeeze() for name, part in zip(self.estimated, np.split(point, ends))}
        return self._residuals(values | own)

    def misfit(self, values: Values) -> Misfit:
        return partial(np.apply_along_axis, partial(self._at, values), 1)

    def linearised(self, values: Values) -> Linearised:
        """The Jacobian is by complex steps, which are exact to rounding."""
        point = np.hstack([values[name] for name in self.estimated])
        jacobian = self.misfit(values)(point + 1e-30j * np.eye(len(point))).imag.T * 1e30
        ends = np.cumsum([len(_STATISTICS[name]) for name in self.estimated])
        return self._residuals(values), dict(zip(self.estimated, np.split(jacobian, ends, axis=1)))


def first_births(data: pd.DataFrame) -> np.ndarray | None:
    """The shares of the nine kinds of family that best match the mothers at each age.

    By least squares, weighted by rows, on the shares with a child under 18 and with one under 3.
    None if the data have neither, or too few ages to tell the kinds apart.
    """
    columns = {"kids_0_2": data.get("kids_0_2"), "children": survey_statistics.children_of(data)}
    counts = {name: pd.Series(count) for name, count in columns.items() if count is not None}
    years = ages_of(data)[0] - env.FIRST_AGE
    sizes = pd.Series(years[(years >= 0) & (years < env.WORKING)]).value_counts()
    sizes = sizes[sizes >= FEWEST]
    if not counts or sizes.empty:
        return None
    weights = np.sqrt(sizes.to_numpy() / sizes.sum())
    kinds = [env.families(name)[sizes.index] > 0 for name in counts]
    mothers = [(count > 0).groupby(years).mean()[sizes.index] for count in counts.values()]
    # A last, heavy row makes the shares sum to one.
    regressors = np.vstack([*(weights[:, None] * has for has in kinds), np.full(env.KINDS, 1e3)])
    if np.linalg.matrix_rank(regressors) < env.KINDS:
        return None
    shares = optimize.nnls(regressors, np.hstack([*(weights * has for has in mothers), 1e3]))[0]
    with_infants = env.families("kids_0_2")[env.FIRST_SEEN :].any(axis=0)
    return shares / shares.sum() if shares[with_infants].any() else None


def interest_rate(data: pd.DataFrame) -> float | None:
    """The geometric mean of the periods' real rates, for a year."""
    if "real_rate" not in data or "year" not in data:
        return None
    by_period = np.log1p(data["real_rate"]).groupby(design.period_of(data)).first()
    return float(np.expm1(by_period.mean() * (4 if "quarter" in data else 1)))


class Outside:
    """Attributes:
    steps: The husbands' step, if the survey allows it.
    notes: What was read from the survey, and why anything more was not.
    """

    def __init__(self, model: LabourSupplyOptions, data: pd.DataFrame, matching: Matching) -> None:
        self._paper, self._calibrated = parameters.published(model), matching.calibrated
        self.steps, self.notes, self._read = list[Step](), list[str](), dict[str, Any]()
        if "age" not in data:
            self.notes.append("Without the column age, the survey gives the life cycle no inputs.")
            return
        variance = matching.table.set_index("moment")["value"]["wage_growth_variance"]
        her_shock_sd = self._paper["wage_shock_sd"] if np.isnan(variance) else variance**0.5
        husbands = Husbands(data, her_shock_sd, matching.calibrated)
        if husbands.estimated:
            self.steps.append(
                Step(
                    "the husbands' earnings",
                    husbands.estimated,
                    husbands.loglik,
                    misfit=husbands.misfit,
                    linearised=husbands.linearised,
                )
            )
            self.notes.append(
                f"Unless you fixed them, {listing(husbands.estimated)} are estimated from the "
                "husbands' earnings in your survey, and their errors are carried into step 3."
            )
        self.notes += husbands.notes
        self._read_without_error(data)

    def _read_without_error(self, data: pd.DataFrame) -> None:
        rate, births = interest_rate(data), first_births(data)
        if rate is not None and "interest_rate" not in self._calibrated:
            self._read["interest_rate"] = rate
            text = f"Unless you fixed it, interest_rate is held at your survey's mean, {rate:.4f}."
            if "discount" not in self._calibrated:
                text += (
                    " No moment gives discount, so it then keeps the paper's discount × "
                    "(1 + interest_rate), on which saving depends."
                )
            self.notes.append(text)
        if births is not None:
            self._read["first_births"] = births
            shares = ", ".join(f"{age}: {s:.2f}" for age, s in zip(parameters.FIRST_BIRTHS, births))
            self.notes.append(
                "Unless you fixed it, first_births is held at the shares that best match your "
                f"survey's mothers by age ({shares})."
            )

    def held(self, names: set[str]) -> Values:
        """Those of `names`, which the user left open, that the survey settles."""
        held = {name: value for name, value in self._read.items() if name in names}
        if "interest_rate" in held and "discount" in names and "discount" not in self._calibrated:
            patience = self._paper["discount"] * (1 + self._paper["interest_rate"])
            held["discount"] = patience / (1 + held["interest_rate"])
        return held
