"""From parameters to the kernels' inputs, with NumPy or PyTensor as `xp`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.parameters import COSTS, ELEMENTS, PARAMETERS, UNITS, pace

_EDUCATION = np.eye(3)[np.arange(at.CELLS) // at.TYPES, 1:]
_LEVELS = np.column_stack(
    [np.ones(at.CELLS), _EDUCATION, np.eye(4)[np.arange(at.CELLS) % at.TYPES, 1:]]
)
_CONSTANTS = np.eye(at.BEHAVIOUR)[[at.PT_CONSTANT, at.FT_CONSTANT, at.H_CONSTANT, at.GLOW]]
# A slope that the gradient may leave out. The exponent's score is a small difference of large terms,
# so that 1e-5 would already move its estimate by over an s.d.
_NEGLIGIBLE = 1e-11
_LEAST_CHANCE, _LEAST_SD = 1e-15, 1e-4  # The kernels divide by these.
_PUBLISHED_SHOCK, _LEAST_SHOCK = 1.19, 0.4
_RAMP_A_DEGREE = 0.4  # The ramp's top as a share of the costs, for each unit of temperature.
_BOUNDS = np.array([bound for parameter in PARAMETERS.values() for bound in parameter.bounds])
_PUBLISHED = np.hstack([parameter.start for parameter in PARAMETERS.values()])
_ENDS = np.cumsum([parameter.size for parameter in PARAMETERS.values()])


def _joined(xp: Any, *parts: Any) -> Any:
    return xp.concatenate([xp.atleast_1d(part) for part in parts])


def flat(p: Mapping[str, Any], xp: Any = np) -> Any:
    """In the order of `ELEMENTS`."""
    return _joined(xp, *(p[name] for name in PARAMETERS))


def by_name(whole: Any) -> dict[str, Any]:
    """The inverse of `flat`."""
    return {
        name: whole[end - parameter.size : end] if parameter.labels else whole[end - 1]
        for (name, parameter), end in zip(PARAMETERS.items(), _ENDS)
    }


def _behaviour(p: Mapping[str, Any], xp: Any) -> Any:
    part, full, his = p["part_time_wage"], p["full_time_wage"], p["husband_wage"]
    glow, shocks = p["warm_glow"], p["shock_cholesky"]
    zero, his_sd = np.zeros(1), xp.maximum(p["husband_sd"], _LEAST_SD)
    shared = _joined(
        xp, zero, p["volunteer_return_part_time"], part[6:], zero, p["volunteer_return_full_time"], full[6:],
        shocks[3:], zero, his[3:], his_sd, p["husband_persistence"], shocks[:3], zero, glow[3:],
        p["crra_exponent"], p["benefit"], p["income_share"], np.ones(1), p["effort"], p["marriage_duration"],
        p["children_utility"], p["child_cost"], p["older_child_cost"], p["future_value"], p["full_time_offer"],
        p["marriage_offer"], p["discount"], pace(p["crra_exponent"]), zero,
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


def by_cell(p: Mapping[str, Any], xp: Any = np) -> Any:
    """[cells, coefficients], in the order of `layout`."""
    chances = xp.maximum(_report_chances(p, xp), _LEAST_CHANCE)
    odds, slopes = xp.exp(p["non_response"][:5]), p["non_response"][5:]
    reporting = _joined(xp, chances, p["wage_error_sd"], p["husband_error_sd"], odds, slopes)
    return xp.concatenate([_behaviour(p, xp), np.ones((at.CELLS, 1)) * reporting], axis=1)


def settings(anchor: Values, temperature: float) -> np.ndarray:
    """[cells, settings]: the smoothing and the suitors' proposal, which the anchor's values set.

    The temperature is that at the paper's values. It follows the smaller of the shocks to being at
    home and to the warm glow, and the floor's ramp follows the costs of children.
    """
    l11, l21, l22 = anchor["shock_cholesky"][:3]
    shock = max(min(abs(l11), np.hypot(l21, l22)) / pace(anchor["crra_exponent"]), _LEAST_SHOCK)
    costs = _RAMP_A_DEGREE * temperature * np.abs(anchor["child_cost"])
    found = np.empty((at.CELLS, at.WITH_SETTINGS))
    found[:, at.TEMPERATURE] = temperature * shock / _PUBLISHED_SHOCK
    found[:, at.RAMP_A_CHILD], found[:, at.RAMP_A_BIRTH] = costs[1:4].mean(), costs[0]
    found[:, at.RAMP_LENGTH] = 2 / (
        1 + max(float(anchor["crra_exponent"]), 0)
    )  # This keeps the area.
    found[:, at.NEGLIGIBLE] = _NEGLIGIBLE
    found[:, at.PROPOSAL :] = _behaviour(anchor, np)[:, at.H_CONSTANT : at.H_EFFECT + 1]
    return found[:, at.COEFFICIENTS :]


def validate(values: Values) -> None:
    if abs(values["crra_exponent"]) < 1e-4:
        raise InputError("crra_exponent cannot be 0, since utility divides by it. Use 0.001.")
    if abs(values["crra_exponent"]) > 2:
        raise InputError("crra_exponent, the power of consumption, must be from -2 to 2.")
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

    Rates go through logits and scales through logs. The tastes and efforts among `paced` are in
    units that keep pace with the exponent, and its costs are relative to the paper's. `base`
    supplies the other elements.
    """

    def __init__(self, names: Sequence[str], base: np.ndarray, paced: Sequence[str]) -> None:
        self.names, self.base = list(names), base
        self.at = np.array([ELEMENTS.index(name) for name in names], dtype=int)
        lower, upper = np.isfinite(_BOUNDS[self.at].T)
        self.rate, self.bounded = upper, lower
        units = [UNITS.get(element) if element in paced else None for element in ELEMENTS]
        self._origins = np.array([unit.origin if unit else 0.0 for unit in units])
        relative = np.isin(ELEMENTS, COSTS) & np.isin(ELEMENTS, list(paced))
        self._fixed_sizes = np.where(relative, _PUBLISHED, 1.0)
        self._in_unit = {
            unit: np.array([own == unit for own in units]) for unit in dict.fromkeys(UNITS.values())
        }

    def sizes(self, exponent: Any) -> Any:
        """Of every element's unit."""
        paced = sum((unit.size(exponent) - 1) * marks for unit, marks in self._in_unit.items())
        return self._fixed_sizes + paced

    def of(self, p: Mapping[str, Any], xp: Any = np) -> Any:
        whole = self._origins + (flat(p, xp) - self._origins) / self.sizes(p["crra_exponent"])
        own, bounded = whole[self.at], self.bounded
        return xp.log(own * bounded + ~bounded) - xp.log1p(-own * self.rate) + own * ~bounded

    def values(self, x: np.ndarray) -> Values:
        whole = self.base.copy()
        bounded = np.where(self.rate, special.expit(x), np.exp(x * self.bounded))
        whole[self.at] = np.where(self.bounded, bounded, x)
        exponent = whole[ELEMENTS.index("crra_exponent")]
        return by_name(whole + (self.sizes(exponent) - 1) * (whole - self._origins))

    def jacobian(self, function: Callable[[Values], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Of a smooth function of the values, by central differences, with the coordinate last."""
        steps = 1e-6 * np.eye(len(x))
        changes = [function(self.values(x + h)) - function(self.values(x - h)) for h in steps]
        return np.stack(changes, axis=-1) / 2e-6
