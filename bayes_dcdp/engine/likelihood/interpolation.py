"""Solving for a few values of a continuous covariate in place of everyone's own."""

import numpy as np
import pandas as pd


def stand_ins(
    people: pd.DataFrame, covariates: list[str], name: str, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Values of `name` and polynomial interpolation weights, both [count, people].

    People who share the other covariates share Chebyshev nodes over their own range. If they
    have no more than `count` distinct values, each keeps her own, exactly.
    """
    own = people[name].to_numpy(float)
    values, weights = np.tile(own, (count, 1)), np.full((count, len(own)), 1 / count)
    others = [people[other] for other in covariates if other != name] or [np.zeros(len(own))]
    unit = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    for rows in people.groupby(others).indices.values():
        if len(np.unique(own[rows])) > count:
            middle, half = (own[rows].max() + own[rows].min()) / 2, np.ptp(own[rows]) / 2
            values[:, rows] = (middle + half * unit)[:, None]
            basis = np.polynomial.chebyshev.chebvander((own[rows] - middle) / half, count - 1)
            weights[:, rows] = np.linalg.solve(
                np.polynomial.chebyshev.chebvander(unit, count - 1).T, basis.T
            )
    return values, weights
