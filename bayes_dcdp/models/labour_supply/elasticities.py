"""Elasticities at the intensive margin, with the paper's misprints corrected (see the model card)."""

from typing import Any

import numpy as np
import pandas as pd


def utility_index(
    theta: Any, phi: Any, log_alpha: Any, log_c: Any, log_l: Any, xp: Any = np
) -> Any:
    """M. A power of exactly zero is nudged, so that it gives the logarithm."""
    goods, leisure = (
        1 - curvature + 1e-12 * (abs(1 - curvature) < 1e-13) for curvature in (phi, theta)
    )
    return xp.expm1(goods * log_c) / goods + xp.exp(log_alpha) * xp.expm1(leisure * log_l) / leisure


def intensive(theta: float, phi: float, gamma: float, households: pd.DataFrame) -> pd.DataFrame:
    c, h, w = (households[name] for name in ("consumption", "hours", "wage"))
    leisure = 100 - h
    log_alpha = np.log(w) + theta * np.log(leisure) - phi * np.log(c)
    index = utility_index(theta, phi, log_alpha, np.log(c), np.log(leisure))
    a, b = gamma * c ** (1 - phi) / index, gamma * w * leisure * c**-phi / index
    static, dynamic = theta * c + phi * w * leisure, theta * phi + a * theta + b * phi
    return households.assign(
        marshallian_hours=(c - phi * w * h) * leisure / (static * h),
        hicksian_hours=c * leisure / (static * h),
        frisch_hours=(phi + a) * leisure / (dynamic * h),
        interest_hours=phi * leisure / (dynamic * h),
        marshallian_consumption=w * (theta * h + leisure) / static,
        hicksian_consumption=w * leisure / static,
        frisch_consumption=b / dynamic,
        interest_consumption=-theta / dynamic,
    )
