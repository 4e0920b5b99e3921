"""From parameters to the kernels' inputs, with NumPy or PyTensor as `xp`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, PARAMETERS

_EDUCATION = np.eye(3)[np.arange(at.CELLS) // at.TYPES, 1:]
_LEVELS = np.column_stack(
    [np.ones(at.CELLS), _EDUCATION, np.eye(4)[np.arange(at.CELLS) % at.TYPES, 1:]]
)
_CONSTANTS = np.eye(at.COEFFICIENTS)[[at.PT_CONSTANT, at.FT_CONSTANT, at.H_CONSTANT, at.GLOW]]
_BOUNDS = np.array([bound for parameter in PARAMETERS.values() for bound in parameter.bounds])
_ENDS = np.cumsum([parameter.size for parameter in PARAMETERS.values()])


def _joined(xp: Any, *parts: Any) -> Any:
    return xp.concatenate([xp.atleast_1d(part) for part in parts])


def flat(p: Mapping[str, Any], xp: Any = np) -> Any:
    """In the order of `ELEMENTS`."""
    return _joined(xp, *(p[name] for name in PARAMETERS))


def behaviour(p: Mapping[str, Any], xp: Any = np) -> Any:
    """[cells, coefficients]."""
    part, full, his = p["part_time_wage"], p["full_time_wage"], p["husband_wage"]
    glow, shocks = p["warm_glow"], p["shock_cholesky"]
    zero = np.zeros(1)
    shared = _joined(
        xp, zero, p["volunteer_return_part_time"], part[6:], zero, p["volunteer_return_full_time"], full[6:],
        shocks[3:], zero, his[3:], p["husband_sd"], p["husband_persistence"], shocks[:3], zero, glow[3:],
        p["crra_exponent"], p["benefit"], p["income_share"], np.ones(1), p["effort"], p["marriage_duration"],
        p["children_utility"], p["child_cost"], p["older_child_cost"], p["future_value"], p["full_time_offer"],
        p["marriage_offer"], p["discount"],
    )  # fmt: skip
    constants = xp.stack([_LEVELS @ part[:6], _LEVELS @ full[:6]])
    by_education = xp.stack([_LEVELS[:, :3] @ his[:3], _LEVELS[:, :3] @ glow[:3]])
    return shared + xp.concatenate([constants, by_education]).T @ _CONSTANTS


def _error_patterns() -> np.ndarray:
    """[6 × 6, 4]: what each error rate adds to the matrix of reports given true states."""
    wrong = np.zeros((6, 6, 4))
    wrong[[0, 2], :, 2] = wrong[[1, 3, 4, 5], :, 3] = 1
    wrong[[1, 3, 4, 5], [4, 2, 5, 4]] = np.eye(4)[[0, 0, 0, 1]]
    wrong[range(6), range(6)] = 0
    wrong[range(6), range(6)] = -wrong.sum(axis=1)
    return wrong.reshape(36, 4)


def _report_chances(p: Mapping[str, Any], xp: Any) -> Any:
    errors = _joined(xp, p["employment_error"], p["stray_error"])
    work = np.eye(6).ravel() + _error_patterns() @ errors
    single, married, birth = p["marriage_error"][0], p["marriage_error"][1], p["birth_error"]
    return _joined(
        xp, work, 1 - single, single, married, 1 - married, 1 - birth, birth, birth, 1 - birth
    )


def reporting(p: Mapping[str, Any], xp: Any = np) -> Any:
    positive = _joined(xp, _report_chances(p, xp), p["wage_error_sd"], p["husband_error_sd"])
    return _joined(xp, xp.log(xp.maximum(positive, 1e-100)), p["non_response"])


def validate(values: Values) -> None:
    if abs(values["crra_exponent"]) < 1e-4:
        raise InputError("crra_exponent cannot be 0, since utility divides by it. Use 0.001.")
    if _report_chances(values, np).min() < 0:
        raise InputError(
            "employment_error and stray_error leave no chance of a true report. Lower them."
        )
    if min(values["wage_error_sd"].min(), values["husband_error_sd"].min()) <= 0:
        raise InputError("wage_error_sd and husband_error_sd must be positive.")


def log_type_shares(
    p: Mapping[str, Any], education: np.ndarray, entry: np.ndarray, xp: Any = np
) -> Any:
    """[types, rows], by equation 25. Entries count from age 21."""
    design = np.array(
        [np.ones(len(entry)), education == 1, education == 2, entry + at.FIRST_AGE - 25]
    )
    index = xp.concatenate([np.zeros((1, len(entry))), p["type_logit"].reshape((3, 4)) @ design])
    return index - xp.log(xp.exp(index).sum(axis=0))


def women_shares(values: Values, women: pd.DataFrame) -> np.ndarray:
    """[types, women], given each woman's `education` and first `age`."""
    entry = women["age"].to_numpy() - at.FIRST_AGE
    return np.exp(log_type_shares(values, women["education"].to_numpy(), entry))


class Line:
    """Some elements as one vector on the real line, where a linear approximation holds longest.

    Rates go through logits and scales through logs. `base` supplies the other elements.
    """

    def __init__(self, names: Sequence[str], base: np.ndarray) -> None:
        self.names, self.base = list(names), base
        self.at = np.array([ELEMENTS.index(name) for name in names], dtype=int)
        lower, upper = np.isfinite(_BOUNDS[self.at].T)
        self.rate, self.scale = upper, lower & ~upper

    def of(self, p: Mapping[str, Any], xp: Any = np) -> Any:
        natural = flat(p, xp)[self.at]
        bounded = self.rate | self.scale
        logged = xp.log(natural * bounded + ~bounded) - xp.log1p(-natural * self.rate)
        return logged + natural * ~bounded

    def values(self, x: Any, xp: Any = np) -> dict[str, Any]:
        bounded = self.rate | self.scale
        raised = xp.exp(x * bounded)
        natural = raised / (1 + raised * self.rate) * bounded + x * ~bounded
        places = np.eye(len(ELEMENTS))[:, self.at]
        whole = self.base * (1 - places.sum(axis=1)) + places @ natural
        return {
            name: whole[end - parameter.size : end] if parameter.labels else whole[end - 1]
            for (name, parameter), end in zip(PARAMETERS.items(), _ENDS)
        }

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """The slope of each natural value in its coordinate."""
        bounded = special.expit(x) * special.expit(-x)
        return np.where(self.rate, bounded, np.exp(x * self.scale))

    def jacobian(self, function: Callable[[Values], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Of the smooth maps in this file, with the coordinate last."""
        steps = 1e-6 * np.eye(len(x)) * np.maximum(np.abs(x), 1)
        changes = [function(self.values(x + h)) - function(self.values(x - h)) for h in steps]
        return np.stack(changes, axis=-1) / (2 * np.diag(steps))
