"""The paper's estimates: Tables 4, 7, A1 and A3."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dcdp.core.mixture import type_labels
from bayes_dcdp.models.work_marriage.structure import INCOME, REDUCED, reduced_equation
from bayes_dcdp.models.work_marriage.terms import BIRTH_TERMS, CENTRES, EQUATIONS, Regressors

MEAN_MANUFACTURING_WAGE = 33.63
SELECTION = ["married_home", "single_working", "married_working"]


class _Column(NamedTuple):
    """Of Tables 4 and A3, for one discount factor."""

    equations: dict[str, list[float]]  # As in `EQUATIONS`, with the paper's uncentred constants.
    own: float  # β1 + β2
    married_difference: float  # β3
    husband_if_home: float  # (β1 + β3) ψ(0)
    share_if_working: float  # ψ(1)
    earnings_selection: list[float]
    husband_selection: list[float]


_DYNAMIC = _Column(
    {
        "marriage_taste": [-3.965, -0.036, -0.140, 0.188, 0.266, 0.886, 3.686, -0.006],
        "work_taste": [-1.829, -0.124, -0.004, -0.314, 0.206, -0.150, 1.429],
        "joint_taste": [-0.698, 0.073, 0.106, -0.057, -0.160, -0.403, 0.792, -0.067, 0.026],
        "offer": [5.352, -0.271, -0.037, -0.323, -0.092],
        "earnings": [-5.746, 1.379, -0.127, -0.045, -0.766, 2.082, 0.588, 0.498, -0.019],
        "husband_earnings": [-8.231, 1.266, -3.708, -0.272, 0.331, 1.086, -0.023, 0.033],
    },
    own=0.199,
    married_difference=-0.037,
    husband_if_home=0.242,
    share_if_working=0.344,
    earnings_selection=[-0.602, 0.152, 0.303],
    husband_selection=[0.931, 2.323, -0.473],
)
_STATIC = _Column(
    {
        "marriage_taste": [-2.500, 0.079, -0.275, 0.078, 0.544, 1.423, 3.533, 0.046],
        "work_taste": [0.221, -0.233, -0.032, -0.497, 0.351, -0.372, 1.033],
        "joint_taste": [-0.832, 0.100, 0.133, 0.341, -0.168, -0.397, 1.004, -0.072, 0.052],
        "offer": [5.216, -0.251, -0.045, -0.656, -0.058],
        "earnings": [-6.020, 1.384, -0.130, -0.113, -0.718, 1.987, 0.682, -0.283, -0.014],
        "husband_earnings": [-11.751, 1.297, -3.648, -0.019, 0.287, 1.335, -0.033, 0.084],
    },
    own=0.376,
    married_difference=-0.111,
    husband_if_home=0.368,
    share_if_working=0.633,
    earnings_selection=[-0.607, 0.174, 0.334],
    husband_selection=[0.910, 2.128, -0.528],
)
COLUMNS = {0.85: _DYNAMIC, 0.0: _STATIC}
_TABLE_A1 = [-1.439, -0.098, 0.091, -0.223, 0.258, 0.013, 1.175]
_SHARES, _TYPE_TASTE, _MARRIED_WORK_FACTOR = [0.126, 0.431, 0.108, 0.335], [0.728, 0.726], 0.237
_MADE_UP_EARNINGS = [3.0, 6.0, 9.0]


def _series(values: Any, labels: Sequence[str]) -> pd.Series:
    return pd.Series(np.asarray(values, dtype=float), index=list(labels))


def _structural(column: _Column) -> dict[str, Any]:
    params: dict[str, Any] = {}
    for name, values in column.equations.items():
        vector = _series(values, EQUATIONS[name])
        vector["baseline"] += sum(vector[term] * CENTRES.get(term, 0) for term in vector.index)
        params[name] = vector
    married = column.own + column.married_difference
    income = [column.own, married, column.husband_if_home, married * column.share_if_working]
    return params | {
        "income_utility": _series(income, INCOME),
        "earnings_selection": _series(column.earnings_selection, SELECTION),
        "husband_earnings_selection": _series(column.husband_selection, SELECTION),
        # Not printed: Table 1's standard deviations, less the share that Table A3 explains.
        "earnings_sd": round(6.340 * (1 - 0.318) ** 0.5, 2),
        "husband_earnings_sd": round(9.764 * (1 - 0.150) ** 0.5, 2),
    }


def _with_type_earnings(params: dict[str, Any]) -> dict[str, Any]:
    """The same tastes, and made-up differences in earnings that leave the average as it was."""
    (marriage, work), joint = params.pop("type_taste"), params.pop("type_joint_taste")
    params["earnings"]["baseline"] -= np.dot(_SHARES[1:], _MADE_UP_EARNINGS)
    by_type = {
        "type_earnings": _MADE_UP_EARNINGS,
        "type_marriage_taste": [marriage, 0, marriage],
        "type_work_taste": [0, work, work],
        "type_both_taste": [0, joint, joint],
    }
    return params | {name: _series(values, type_labels(4)[1:]) for name, values in by_type.items()}


def published(form: str, types: int, type_earnings: bool, discount: float) -> dict[str, Any]:
    params = _structural(COLUMNS[discount])
    extra: dict[str, Any] = {"birth": _series(_TABLE_A1, BIRTH_TERMS), "discount": discount}
    if types == 4:
        # Only Table 7's heterogeneity is used, so the average woman keeps Table 4's tastes.
        marriage, work = _TYPE_TASTE
        joint, likes_work = _MARRIED_WORK_FACTOR * work, _SHARES[2] + _SHARES[3]
        params["marriage_taste"]["baseline"] -= marriage * (_SHARES[1] + _SHARES[3])
        params["work_taste"]["baseline"] -= work * likes_work
        params["joint_taste"]["baseline"] -= joint * likes_work
        extra["type_taste"] = _series(_TYPE_TASTE, ["marriage", "work"])
        extra |= {"type_joint_taste": joint, "type_shares": _series(_SHARES, type_labels(4))}
    if form == "structural":
        return _with_type_earnings(params | extra) if type_earnings else params | extra
    return utilities_of(params) | {"offer": params["offer"]} | extra


def utilities_of(structural: Mapping[str, Any]) -> dict[str, pd.Series]:
    """The reduced form that these values imply, with the paper's regressors."""
    arrays = {name: np.asarray(value) for name, value in structural.items()}
    return {
        name: _series(reduced_equation(name, arrays, Regressors(), True), EQUATIONS[name])
        for name in REDUCED
    }
