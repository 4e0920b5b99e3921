"""Step 1:  log w + θ log l − φ log c = log α,  among women who work."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.steps import Classical, Linearised, Misfit
from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.models.labour_supply import design, instrumental, survey
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import CURVATURES, centring, curvatures
from bayes_dcdp.models.labour_supply.selection import Selection

_SYMBOLS = dict(zip(CURVATURES, "θφ"))
_CURVATURE_OF = dict(zip(["leisure", "consumption"], CURVATURES))
# The middle 90% of a curvature's default prior, and the fall in the likelihood that rejects a value.
_PLAUSIBLE, _REJECTS = (0.2, 5.0), 1.92


def weights(p: Mapping[str, Any], xp: Any = np) -> Any:
    theta, phi = curvatures(p)
    return xp.stack([xp.ones_like(phi), theta, -phi], axis=-1)


def _instruments(model: LabourSupplyOptions, data: pd.DataFrame) -> tuple[Any, list[str]]:
    if model.instrument_set == "years":
        return design.yearly_instruments(data)
    if not model.instruments:
        return design.grouped_instruments(data, model.trend_degree)
    columns = design.named_columns(data, model.instruments)
    return (columns - columns.mean()).to_numpy(), list(columns)


class Mrs:
    """Attributes:
    y: Workers' log wage, leisure and consumption; `fitted` is what the controls predict of them.
    curvatures: The names of those in the equation; CES utility has only one.
    shifters: A constant and the taste shifters, for everyone.
    """

    def __init__(self, model: LabourSupplyOptions, data: pd.DataFrame) -> None:
        self.model, self.works = model, data["works"].to_numpy() == 1
        self.curvatures = CURVATURES[1:] if model.utility == "ces" else CURVATURES
        if not self.works.any():
            raise InputError("Nobody in the data works, so the MRS equation cannot be estimated.")
        wage, hours, consumption = (
            data.loc[self.works, ["wage", "hours", "consumption"]].to_numpy().T
        )
        self.y = np.log(np.column_stack([wage, 100 - hours, consumption]))
        named = survey.shifters_in_use(model, data)
        shifters = design.shifter_columns(data, named)
        self.shifter_names = list(shifters)
        self.shifters = np.column_stack([np.ones(len(data)), shifters])
        everyone = design.controls(data, shifters, [*named, *(model.excluded or ())])
        instruments, names = _instruments(model, data)
        household = pd.factorize(data["household"])[0]
        cluster, controls = household[self.works], everyone[self.works]
        selection = inherited = None
        if model.selection:
            excluded = design.excluded_columns(data, model.excluded or survey.HUSBAND)
            selection = Selection([everyone, instruments, excluded], self.works)
            controls = design.side_by_side(controls, selection.terms[self.works])
        basis = instrumental.partialler(controls)
        coefficients = basis.T @ (basis @ (controls.T @ self.y))
        if selection:
            inherited = instrumental.sums_by(household, selection.errors(coefficients[-3:]))
        for_gmm = model.estimator == "gmm"
        self.reduced = instrumental.reduce(
            self.y, controls, instruments[self.works], names, cluster, inherited, for_gmm
        )
        self.fitted = controls @ coefficients
        # Without selection, the three moments of the probit's error are those of a standard normal.
        unselected = np.array([0.0, 1.0, 0.0] if selection else [])
        size = everyone.shape[1]
        self._known = everyone @ coefficients[:size] + unselected @ coefficients[size:]
        self._known[self.works] = self.y
        self._idle_shifters = self.shifters * ~self.works[:, None]
        average = np.r_[everyone.mean(axis=0), unselected]
        self._estimate_tastes(controls, basis.T @ basis, coefficients, average, cluster)

    def _estimate_tastes(
        self,
        controls: Any,
        inverse: np.ndarray,
        coefficients: np.ndarray,
        average: np.ndarray,
        cluster: np.ndarray,
    ) -> None:
        """The constant is at the average of the other controls."""
        picks = np.eye(controls.shape[1])[: len(self.shifter_names)]
        lost = np.abs(picks @ inverse @ design.cross_product(controls) - picks).max(axis=1) > 1e-5
        if lost.any():
            raise InputError(
                f"Among workers, {self.shifter_names[lost.argmax()]} is constant or follows from the "
                "other controls. Leave it out, by listing the others in the option shifters."
            )
        picks = np.vstack([average * (1 - picks.sum(axis=0)), picks])
        self._tastes, residuals = picks @ coefficients, self.y - self.fitted
        leverage = controls @ (inverse @ picks.T)
        sums = np.hstack(
            [instrumental.sums_by(cluster, own[:, None] * residuals) for own in leverage.T]
        )
        self._spread = (sums.T @ sums).reshape(len(picks), 3, len(picks), 3).transpose(0, 2, 1, 3)

    def loglik(self, p: Mapping[str, Any], xp: Any = np) -> Any:
        if self.model.utility == "ces":
            reduced = self.reduced.of(np.array([[1, 0], [0, 1], [0, -1]]))
            return reduced.loglik(weights(p, xp)[..., :2], xp)
        return self.reduced.loglik(weights(p, xp), xp)

    def _equation(self, values: Values, free: Sequence[str]) -> instrumental.Reduced:
        """Of log w on the free curvatures' −log l and log c, with a held one moved to the left."""
        on_consumption = [0, -1, 1] if self.model.utility == "ces" else [0, 0, 1]
        regressors = dict(zip(CURVATURES, np.array([[0, -1, 0], on_consumption])))
        outcome = np.array([1.0, 0, 0])
        for name, column in regressors.items():
            if name in values and name not in free:
                outcome -= values[name] * column
        return self.reduced.of(np.column_stack([outcome, *(regressors[name] for name in free)]))

    def estimate(
        self, values: Values, free: Sequence[str], estimator: str, dependent: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """The free curvatures and their covariance, with the variable `dependent` on the left.

        That regression gives the equation as Y v = error, with a 1 in v for the dependent variable.
        The curvatures are −v[1:] / v[0], and their covariance follows by the delta method.
        """
        curvature = _CURVATURE_OF.get(dependent)
        if curvature and self.model.utility == "ces":
            curvature = "consumption_curvature"
        # A variable whose curvature is held is already on the left, with the wage.
        left = 1 + list(free).index(curvature) if curvature and curvature in free else 0
        right = [column for column in range(len(free) + 1) if column != left]
        columns = np.eye(len(free) + 1)
        equation = self._equation(values, free).of(columns[:, [left, *right]])
        coefficients, covariance = equation.estimate(estimator)
        v = columns[:, left] - columns[:, right] @ coefficients
        estimates = -v[1:] / v[0]
        jacobian = (columns[1:, right] + np.outer(estimates, columns[0, right])) / v[0]
        return estimates, jacobian @ covariance @ jacobian.T

    def classical(self, values: Values, free: Sequence[str]) -> Classical:
        equation, estimator = self._equation(values, free), self.model.estimator
        statistics = {f"mrs_{name}": value for name, value in equation.statistics().items()}
        if estimator != "gmm":
            statistics["mrs_k"] = float(equation.k(estimator))
        return Classical(*self.estimate(values, free, estimator, self.model.dependent), statistics)

    def tastes(self, p: Mapping[str, Any], xp: Any = np) -> tuple[Any, Any]:
        """The regression's shifters at these curvatures, and their covariance."""
        v, count = weights(p, xp), len(self._tastes)
        spread = (self._spread.reshape(-1, 9) @ (v[:, None] * v).ravel()).reshape((count, count))
        return self._tastes @ v - np.eye(count)[0] * centring(*curvatures(p)), spread

    def taste_loglik(self, p: Mapping[str, Any], xp: Any) -> Any:
        mean, spread = self.tastes(p, xp)
        gap = p["taste_shifters"] - mean
        loglik = -0.5 * gap @ xp.linalg.inv(spread) @ gap
        if self.model.posterior == "joint":
            # Otherwise curvatures that leave large residuals would gain from the room they give.
            return loglik - 0.5 * xp.log(xp.linalg.det(spread))
        return loglik

    def _whitened_tastes(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = self.tastes(values)
        return mean, np.linalg.inv(np.linalg.cholesky(spread))

    def taste_misfit(self, values: Values) -> Misfit:
        mean, whiten = self._whitened_tastes(values)
        return lambda points: (points - mean) @ whiten.T

    def linearised_tastes(self, values: Values) -> Linearised:
        mean, whiten = self._whitened_tastes(values)
        return whiten @ (values["taste_shifters"] - mean), {"taste_shifters": whiten}

    def log_alpha(self, p: Mapping[str, Any], xp: Any = np) -> Any:
        """A worker's from her own MRS, and anyone else's from the controls."""
        departure = p["taste_shifters"] - self.tastes(p, xp)[0]
        return self._known @ weights(p, xp) + self._idle_shifters @ departure

    def findings(self, held: Values) -> list[Finding]:
        """`held` has the curvatures that were not estimated."""
        tests = self._equation({}, self.curvatures).statistics()
        strength = (
            f"In the MRS equation Cragg and Donald's statistic is {tests['cragg_donald']:.2f} "
            f"with {tests['instruments']} instruments."
        )
        return list(self.unidentified(held).values()) + instrument_findings(
            "MRS", strength, tests["underidentification_p"], tests["sargan_p"]
        )

    def unidentified(self, held: Values) -> dict[str, Finding]:
        """By name, each curvature that is not held and about which the data say too little."""
        free = [name for name in self.curvatures if name not in held]
        return {name: finding for name in free if (finding := self._unidentified(name, held))}

    def _unidentified(self, name: str, held: Values) -> Finding | None:
        """If the data reject few of the values that anyone would entertain.

        The other curvature is averaged over its default prior, unless it is held.
        """
        grid = np.geomspace(*_PLAUSIBLE, 161)
        if self.model.utility == "ces":
            profile = self.loglik({name: grid})
        else:
            (other,) = set(CURVATURES) - {name}
            others = np.atleast_1d(held.get(other, np.geomspace(0.01, 100, 1001)))
            rest, own = np.meshgrid(others, grid)
            profile = logsumexp(
                self.loglik({name: own, other: rest}) - np.log(rest) ** 2 / 2, axis=1
            )
        kept = grid[profile >= profile.max() - _REJECTS]
        if len(kept) < 0.75 * len(grid):
            return None
        verdict = (
            f"{name} ({_SYMBOLS[name]}) is not identified by these data, and its posterior is mostly "
            f"its prior: the likelihood cannot tell {kept[0]:.2g} from {kept[-1]:.2g}."
        )
        remedy = (
            "Do not report it, or elasticities that rest on it, as an estimate. Find stronger "
            "instruments, or fix it and show how the rest depends on its value."
        )
        return Finding(f"Identification of {name}", False, verdict, remedy)


def instrument_findings(name: str, strength: str, irrelevant: float, valid: float) -> list[Finding]:
    """From the p-values of the tests that the instruments are irrelevant, and that they are valid."""
    relevant, agree = irrelevant < 0.05, valid > 0.01
    weak = (
        "That could be chance. The posterior allows for it and is then mostly the prior; the "
        "classical errors do not."
    )
    rejected = (
        "The instruments disagree, so some are invalid or the equation is wrong, and the "
        "intervals are too narrow."
    )
    verdict = (
        f"The test of the {name} equation's over-identifying restrictions has p = {valid:.3f}."
    )
    return [
        Finding(f"{name} instruments", relevant, strength, "" if relevant else weak),
        Finding(f"{name} over-identification", agree, verdict, "" if agree else rejected),
    ]
