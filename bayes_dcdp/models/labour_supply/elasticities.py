"""Elasticities at the intensive margin, with the paper's misprints corrected (see the model card)."""

from typing import Any

import numpy as np
import pandas as pd


def box_cox(log: Any, power: Any, xp: Any = np) -> Any:
    """(x^power − 1) / power from log x. Near a power of zero, a series keeps its slope accurate."""
    small = abs(power) < 1e-5
    if xp is np and not np.any(small):
        return np.expm1(power * log) / power
    safe, x = xp.where(small, 1.0, power), power * log
    return xp.where(small, log * (1 + x * (1 / 2 + x / 6)), xp.expm1(safe * log) / safe)


def utility_index(
    theta: Any, phi: Any, log_alpha: Any, log_c: Any, log_l: Any, xp: Any = np
) -> Any:
    """M."""
    return box_cox(log_c, 1 - phi, xp) + xp.exp(log_alpha) * box_cox(log_l, 1 - theta, xp)


def intensive(theta: float, phi: float, gamma: float, households: pd.DataFrame) -> pd.DataFrame:
    """For working women's `consumption` c, `hours` h and `wage` w; the model card has the formulas.

    A negative γ can make a household's utility convex. It then has no Frisch elasticities.
    """
    c, h, w = (households[name].to_numpy(float) for name in ("consumption", "hours", "wage"))
    leisure = 100 - h
    log_alpha = np.log(w) + theta * np.log(leisure) - phi * np.log(c)
    index = utility_index(theta, phi, log_alpha, np.log(c), np.log(leisure))
    a = gamma * c ** (1 - phi) / index
    b = a * w * leisure / c
    static, dynamic = theta * c + phi * w * leisure, theta * phi + a * theta + b * phi
    dynamic = np.where(dynamic > 0, dynamic, np.nan)
    elasticities = {
        "marshallian_hours": (c - phi * w * h) * leisure / (static * h),
        "hicksian_hours": c * leisure / (static * h),
        "frisch_hours": (phi + a) * leisure / (dynamic * h),
        "interest_hours": phi * leisure / (dynamic * h),
        "marshallian_consumption": w * (theta * h + leisure) / static,
        "hicksian_consumption": w * leisure / static,
        "frisch_consumption": b / dynamic,
        "interest_consumption": -theta / dynamic,
    }
    return pd.DataFrame(elasticities, households.index)
