"""The paper's estimates at a discount factor of 0.85: Tables 4, 7, A1 and A3."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.mixture import type_labels
from bayes_dcdp.models.work_marriage.structure import INCOME, REDUCED, reduced_form
from bayes_dcdp.models.work_marriage.terms import BIRTH_TERMS, CENTRES, EQUATIONS, Regressors

MEAN_MANUFACTURING_WAGE = 33.63
SELECTION = ["married_home", "single_working", "married_working"]

# In the order of `EQUATIONS`, each starting with the paper's uncentred constant.
_TABLE_4 = {
    "marriage_taste": [-3.965, -0.036, -0.140, 0.188, 0.266, 0.886, 3.686, -0.006],
    "work_taste": [-1.829, -0.124, -0.004, -0.314, 0.206, -0.150, 1.429],
    "joint_taste": [-0.698, 0.073, 0.106, -0.057, -0.160, -0.403, 0.792, -0.067, 0.026],
    "offer": [5.352, -0.271, -0.037, -0.323, -0.092],
    "earnings": [-5.746, 1.379, -0.127, -0.045, -0.766, 2.082, 0.588, 0.498, -0.019],
    "husband_earnings": [-8.231, 1.266, -3.708, -0.272, 0.331, 1.086, -0.023, 0.033],
}
_OWN, _MARRIED_DIFFERENCE, _HUSBAND_HOME, _SHARE_WORKING = 0.199, -0.037, 0.242, 0.344
_TABLE_A1 = [-1.439, -0.098, 0.091, -0.223, 0.258, 0.013, 1.175]
_SHARES, _TYPE_TASTE, _MARRIED_WORK_FACTOR = [0.126, 0.431, 0.108, 0.335], [0.728, 0.726], 0.237
_MADE_UP_EARNINGS = [3.0, 6.0, 9.0]


def _series(values: Any, labels: Sequence[str]) -> pd.Series:
    return pd.Series(np.asarray(values, dtype=float), index=list(labels))


def _structural() -> dict[str, Any]:
    params: dict[str, Any] = {}
    for name, values in _TABLE_4.items():
        vector = _series(values, EQUATIONS[name])
        vector["baseline"] += sum(vector[term] * CENTRES.get(term, 0) for term in vector.index)
        params[name] = vector
    married = _OWN + _MARRIED_DIFFERENCE
    return params | {
        "income_utility": _series([_OWN, married, _HUSBAND_HOME, married * _SHARE_WORKING], INCOME),
        "earnings_selection": _series([-0.602, 0.152, 0.303], SELECTION),
        "husband_earnings_selection": _series([0.931, 2.323, -0.473], SELECTION),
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


def published(form: str, types: int, type_earnings: bool = False) -> dict[str, Any]:
    params = _structural()
    extra: dict[str, Any] = {"birth": _series(_TABLE_A1, BIRTH_TERMS), "discount": 0.85}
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
    reduced = reduced_form({k: np.asarray(v) for k, v in params.items()}, Regressors(), True)
    utilities = {name: _series(reduced[name], EQUATIONS[name]) for name in REDUCED}
    return utilities | {"offer": params["offer"]} | extra
