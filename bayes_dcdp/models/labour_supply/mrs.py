"""Step 1:  log w + θ log l − φ log c = log α,  among women who work."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.models.binary import fit_binary, mills_ratio
from bayes_dcdp.models.labour_supply import instrumental, survey
from bayes_dcdp.models.labour_supply.options import LabourSupplyOptions
from bayes_dcdp.models.labour_supply.parameters import CURVATURES, SHIFTERS, centring, curvatures
from bayes_dcdp.models.parameters import Values
from bayes_dcdp.models.steps import Classical, Misfit

_TASTES = ["constant", *SHIFTERS]


def weights(p: Mapping[str, Any], xp: Any = np) -> Any:
    theta, phi = curvatures(p)
    return xp.stack([xp.ones_like(phi), theta, -phi])


class _Selection:
    """`terms` are the first three moments of the participation probit's error, given that she works."""

    def __init__(self, data: pd.DataFrame, known: list[np.ndarray]) -> None:
        employed, works = data["husband_employed"].to_numpy(), data["works"].to_numpy()
        earnings = np.log(data["husband_earnings"].where(employed == 1))
        design = np.column_stack([*known, employed, (earnings - earnings.mean()).fillna(0)])
        remedy = "Set the option selection=False."
        k = design @ fit_binary(design, works, "probit", "participation", remedy).coefficients
        ratio, self._scores = mills_ratio(k), np.where(works, mills_ratio(k), -mills_ratio(-k))
        self.terms = np.column_stack([ratio, 1 - k * ratio, (2 + k**2) * ratio])
        slope = -ratio * (k + ratio)
        slopes = np.column_stack([slope, -ratio - k * slope, 2 * k * ratio + (2 + k**2) * slope])
        self._response = works @ slopes / (self._scores @ (self._scores + k))

    def errors(self, coefficients: np.ndarray) -> np.ndarray:
        """What each row adds to the reduced form's errors, by moving the probit's estimates.

        The probit has a coefficient for every instrument, so its noise lies exactly where the
        instruments' signal is looked for. Left out, it biases LIML when that signal is weak.
        """
        return -np.outer(self._scores, self._response @ coefficients)


class Mrs:
    """Attributes:
    y: Workers' log wage, leisure and consumption.
    usual: The same as the controls predict them for everyone, with no selection.
    """

    def __init__(self, model: LabourSupplyOptions, data: pd.DataFrame) -> None:
        self.model, self.works = model, data["works"].to_numpy() == 1
        if not self.works.any():
            raise InputError("Nobody in the data works, so the MRS equation cannot be estimated.")
        workers, everyone = data[self.works], survey.controls(data)
        self.y = np.log(
            np.column_stack([workers["wage"], 100 - workers["hours"], workers["consumption"]])
        )
        if model.instruments:
            instruments = data[list(model.instruments)].to_numpy(float)
            names = list(model.instruments)
        else:
            instruments, names = survey.grouped_instruments(data, model.trend_degree)
        controls = everyone[self.works]
        selection = _Selection(data, [everyone, instruments]) if model.selection else None
        if selection:
            controls = np.column_stack([controls, selection.terms[self.works]])
            everyone = np.column_stack([everyone, np.tile([0.0, 1.0, 0.0], (len(data), 1))])
        household, by_household = pd.factorize(data["household"])[0], None
        if selection:
            basis = instrumental.partialler(controls)
            errors = selection.errors((basis.T @ (basis @ (controls.T @ self.y)))[-3:])
            by_household = np.column_stack([np.bincount(household, column) for column in errors.T])
        cluster = household[self.works]
        self.reduced = instrumental.reduce(
            self.y, controls, instruments[self.works], names, cluster, by_household
        )
        self._regress_on(controls, everyone, cluster)

    def _regress_on(self, controls: np.ndarray, everyone: np.ndarray, cluster: np.ndarray) -> None:
        basis, count = instrumental.partialler(controls), len(SHIFTERS)
        inverse, picks = basis.T @ basis, np.eye(controls.shape[1])[:count]
        picks = np.vstack([everyone.mean(axis=0) * (1 - picks.sum(axis=0)), picks])
        lost = np.abs(picks @ inverse @ (controls.T @ controls) - picks).max(axis=1)[1:] > 1e-5
        if lost.any():
            raise InputError(
                f"Among workers, {SHIFTERS[lost.argmax()]} is constant or follows from the other controls."
            )
        coefficients = inverse @ (controls.T @ self.y)
        self.usual, self.fitted = everyone @ coefficients, controls @ coefficients
        self.shifters = np.column_stack([np.ones(len(everyone)), everyone[:, :count]])
        self._tastes = picks @ coefficients
        influence = (controls @ (inverse @ picks.T))[:, :, None] * (self.y - self.fitted)[:, None]
        sums = pd.DataFrame(influence.reshape(len(controls), -1)).groupby(cluster).sum().to_numpy()
        self._spread = (
            (sums.T @ sums).reshape(len(_TASTES), 3, len(_TASTES), 3).transpose(0, 2, 1, 3)
        )

    def loglik(self, p: Mapping[str, Any], xp: Any = np) -> Any:
        if self.model.utility == "ces":
            return self.reduced.of(np.array([[1, 0], [0, 1], [0, -1]])).loglik(
                weights(p, xp)[:2], xp
            )
        return self.reduced.loglik(weights(p, xp), xp)

    def classical(self, values: Values, free: Sequence[str]) -> Classical:
        """Of log w on −log l and log c, with a held curvature moved to the left."""
        by_name = dict(zip(CURVATURES, [[0, -1, 0], [0, -(self.model.utility == "ces"), 1]]))
        held = sum(
            values[name] * np.array(column)
            for name, column in by_name.items()
            if name in values and name not in free
        )
        reduced = self.reduced.of(
            np.column_stack([np.array([1, 0, 0]) - held, *(by_name[name] for name in free)])
        )
        statistics = {f"mrs_{name}": value for name, value in reduced.statistics().items()}
        return Classical(
            *reduced.estimate(self.model.estimator),
            statistics | {"mrs_k": float(reduced.k(self.model.estimator))},
        )

    def tastes(self, p: Mapping[str, Any], xp: Any = np) -> tuple[Any, Any]:
        """The regression's shifters at these curvatures, and their covariance."""
        v = weights(p, xp)
        spread = (self._spread.reshape(-1, 9) @ (v[:, None] * v).ravel()).reshape(
            (len(_TASTES), len(_TASTES))
        )
        return self._tastes @ v - np.eye(len(_TASTES))[0] * centring(*curvatures(p)), spread

    def taste_loglik(self, p: Mapping[str, Any], xp: Any) -> Any:
        mean, spread = self.tastes(p, xp)
        return (
            -0.5
            * (p["taste_shifters"] - mean)
            @ xp.linalg.inv(spread)
            @ (p["taste_shifters"] - mean)
        )

    def taste_misfit(self, values: Values) -> Misfit:
        mean, spread = self.tastes(values)
        whiten = np.linalg.inv(np.linalg.cholesky(spread))
        return lambda points: (points - mean) @ whiten.T

    def log_alpha(self, p: Mapping[str, Any], xp: Any = np) -> Any:
        """A worker's from her own MRS, and anyone else's from the controls."""
        known, idle = self.usual.copy(), ~self.works
        known[self.works] = self.y
        return known @ weights(p, xp) + idle * (
            self.shifters @ (p["taste_shifters"] - self.tastes(p, xp)[0])
        )

    def findings(self) -> list[Finding]:
        found = self.classical({}, CURVATURES[self.model.utility == "ces" :]).statistics
        strength = (
            f"In the MRS equation Cragg and Donald's statistic is {found['mrs_cragg_donald']:.2f} "
            f"with {found['mrs_instruments']} instruments."
        )
        return instrument_findings(
            "MRS", strength, found["mrs_underidentification_p"], found["mrs_sargan_p"]
        )


def instrument_findings(name: str, strength: str, irrelevant: float, valid: float) -> list[Finding]:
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
        Finding(f"{name} instruments", irrelevant < 0.05, strength, weak * (irrelevant >= 0.05)),
        Finding(f"{name} over-identification", valid > 0.01, verdict, rejected * (valid <= 0.01)),
    ]
